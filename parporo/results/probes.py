"""Displacement and pressure at fixed points, cheap enough for every step."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.hho.reported import displacement_map
from parporo.spaces.points import by_batch, locate, modes_at
from parporo.spaces.space import Space

# While it is placed or read, each pair of a point and a cell takes a copy of the cell's basis or polynomials.
PAIRS_AT_ONCE = 2048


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
            modes = np.concatenate(
                [
                    modes_at(batch, rows[some], points[which[some], :, None])[..., 0]
                    for some in _runs(len(rows))
                ]
            )
            modes /= located.counts[which, None]
            rows, slots = np.unique(rows, return_inverse=True)
            self._functionals.append(
                (number, rows, displacement_map(batch.shapes, rows), slots, which, modes)
            )

    def __call__(self, displacement: Floats, pressure: Floats) -> Floats:
        """(points, dimension + 1) on every rank, from a vector and a pressure (cells, modes)."""
        space = self._space
        values = np.zeros((len(self.points), space.dimension + 1))
        if not len(values):
            return values
        local = space.localize(displacement)
        for number, rows, to_polynomial, slots, which, modes in self._functionals:
            polynomials = np.zeros((len(rows), space.dimension + 1, modes.shape[1]))
            polynomials[:, :-1] = local[number][rows, 0] @ to_polynomial
            polynomials[:, -1, : space.modes] = pressure[space.batches[number].cells[rows]]
            for some in _runs(len(slots)):
                np.add.at(values, which[some], np.einsum("pcm,pm->pc", polynomials[slots[some]], modes[some]))
        return np.where(self.inside[:, None], space.sum(values), np.nan)


def _runs(count: int) -> list[slice]:
    return [slice(start, start + PAIRS_AT_ONCE) for start in range(0, count, PAIRS_AT_ONCE)]
