"""Displacement and pressure at fixed points, cheap enough for every step."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.hho.reported import displacement_map
from parporo.model.state import State
from parporo.model.system import System
from parporo.results.fields import runs_of
from parporo.results.recovery import pressure_weights, with_correction
from parporo.results.seams import spans_of
from parporo.results.smoothing import Smoother
from parporo.spaces.points import by_batch, locate, modes_at
from parporo.spaces.space import Space


class PointSampler:
    """Where cells meet, a value is the mean over them; outside the mesh it is NaN. Collective.

    `points` is (points, dimension), the same on every rank.
    """

    def __init__(self, space: Space, points: Floats) -> None:
        self.space, self.points = space, points
        self.located = located = locate(space, points)
        self.inside, self._cells = located.counts > 0, located.cells
        self._smoother: Smoother | None = None
        self._functionals = []
        for number, places, rows in by_batch(space, located.cells):
            batch, which = space.batches[number], located.points[places]
            runs = [modes_at(batch, rows[some], points[which[some], :, None]) for some in runs_of(len(rows))]
            modes = np.concatenate(runs)[..., 0] / located.counts[which, None]
            rows, slots = np.unique(rows, return_inverse=True)
            to_polynomial = displacement_map(batch.shapes, rows)
            self._functionals.append((batch, rows, to_polynomial, slots, which, modes))

    def pressure(self, system: System, state: State) -> Floats:
        """The state's, (cells, modes), as `Fields.polynomials` gives it in the points' cells."""
        space = self.space
        pressure = space.split(state.vector).pressure
        if not len(self.points):
            return pressure
        spans = spans_of(system, state).fluid
        if self._smoother is None or space.max((spans != self._smoother.spans).any()):
            self._smoother = Smoother(space, spans, pressure_weights(space), self._cells)
        correction = self._smoother(pressure[:, None], system.darcy.drained_cells)
        return with_correction(pressure, self._smoother.cells, correction[:, 0])

    def __call__(self, displacement: Floats, pressure: Floats) -> Floats:
        """(points, dimension + 1) on every rank, from a vector and a pressure (cells, modes)."""
        space = self.space
        values = np.zeros((len(self.points), space.dimension + 1))
        if not len(values):
            return values
        _, inside, faces = space.split(space.ghosted(displacement))
        for batch, rows, to_polynomial, slots, which, modes in self._functionals:
            cells = batch.cells[rows]
            polynomials = np.zeros((len(rows), space.dimension + 1, modes.shape[1]))
            polynomials[:, :-1] = (
                batch.elastic.join(inside[cells], faces[batch.faces[rows]])[:, 0] @ to_polynomial
            )
            polynomials[:, -1, : pressure.shape[1]] = pressure[cells]
            for some in runs_of(len(slots)):
                np.add.at(values, which[some], np.einsum("pcm,pm->pc", polynomials[slots[some]], modes[some]))
        return np.where(self.inside[:, None], space.sum(values), np.nan)
