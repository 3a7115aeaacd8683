"""Displacement and pressure at fixed points, cheap enough for every step."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.assembly.points import by_batch, locate, modes_at
from parporo.assembly.space import Space
from parporo.local.reported import displacement_map


class PointSampler:
    """Where cells meet, a value is the mean over them; outside the mesh it is NaN. Collective.

    `points` is (points, dimension), the same on every rank.
    """

    def __init__(self, space: Space, points: Floats) -> None:
        self.points = points
        self._place(space)

    def follow(self, space: Space) -> None:
        """Sample the vectors of `space` from now on, which is on the same mesh."""
        if space is not self._space:
            self._place(space)

    def _place(self, space: Space) -> None:
        self._space: Space = space
        points = self.points
        located = locate(space, points)
        self.inside = located.counts > 0
        self._functionals = []
        for number, places, rows in by_batch(space, located.cells):
            batch, which = space.batches[number], located.points[places]
            modes = modes_at(batch, rows, points[which, :, None]) / located.counts[which, None, None]
            of_displacement = displacement_map(batch.shapes, rows) @ modes
            self._functionals.append((number, rows, which, of_displacement, modes[:, : space.modes, 0]))

    def __call__(self, displacement: Floats, pressure: Floats) -> Floats:
        """(points, dimension + 1) on every rank, from a vector and a pressure (cells, modes)."""
        space = self._space
        values = np.zeros((len(self.points), space.dimension + 1))
        if not len(values):
            return values
        local = space.localize(displacement)
        for number, rows, which, of_displacement, of_pressure in self._functionals:
            moved = (local[number][rows, 0] @ of_displacement)[..., 0]
            pressed = (pressure[space.batches[number].cells[rows]] * of_pressure).sum(axis=1)
            np.add.at(values, which, np.column_stack([moved, pressed]))
        return np.where(self.inside[:, None], space.sum(values), np.nan)
