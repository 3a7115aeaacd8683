"""How often to halve each cell: those halvings that remove the most error for each new cell come first."""

from __future__ import annotations

from math import ceil, log

import numpy as np
from mpi4py import MPI

from parporo.arrays import Floats, Integers

# By dimension. A cell is halved throughout, so more at once would be wasted beside a singular point.
MOST_LEVELS = {2: 3, 3: 2}
# The mesh grows by no more in a pass, since a prediction from a much coarser one is poor.
LARGEST_GROWTH = 5.0
# Nor by less, or a pass would cost as much as the one before and gain next to nothing.
LEAST_GROWTH = 1.15
# Halvings are ranked in classes, so many to a factor of two. No rank then sorts the others' cells, and cells
# that mirror each other are treated alike.
CLASSES_AN_OCTAVE, CLASSES = 8, 640
# It is no use to remove the rest of the error much below what this pass cannot remove, in squares.
ABOVE_FLOOR = 1.5


class Marking:
    """Building it is collective, and its figures are the same on every rank.

    shares: (owned cells,), the squared errors. reductions: what a halving leaves of each.
    room: how often each may be halved. Some cell with an error must have room.
    growths, errors: (classes,), the predicted factor on the number of cells and the squared error that is
        left, if the halvings up to each class are made.
    """

    def __init__(
        self, comm: MPI.Intracomm, dimension: int, shares: Floats, reductions: Floats, room: Integers
    ) -> None:
        levels = np.arange(MOST_LEVELS[dimension])
        gains = (
            (shares * (1 - reductions))[:, None] * reductions[:, None] ** levels * (levels < room[:, None])
        )
        costs = np.broadcast_to((2**dimension - 1) * 2.0 ** (dimension * levels), gains.shape)
        best = comm.allreduce(float((gains / costs).max(initial=0.0)), max)
        with np.errstate(divide="ignore"):
            classes = (-CLASSES_AN_OCTAVE * np.log2(gains / costs / best)).round().clip(max=CLASSES)
        self._classes = classes.astype(np.int64)
        sums = [np.bincount(self._classes.ravel(), each.ravel(), CLASSES + 1) for each in (costs, gains)]
        added, removed = comm.allreduce(np.array(sums))[:, :CLASSES].cumsum(axis=1)
        cells, total = comm.allreduce(np.array([len(shares), shares.sum()]))
        self.growths, self.errors = 1 + added / cells, total - removed

    def choose(self, target: float, most_growth: float) -> int:
        """The last class to take on the way to a squared error, or -1 if not even the first fits."""
        growths = self.growths
        needed = growths[self._reaching(target)]
        growth = min(needed, most_growth)
        # Passes of equal growth, so that the last is not a small step on a large mesh.
        growth **= 1 / ceil(log(growth) / log(LARGEST_GROWTH))
        growth = min(growth, growths[self._reaching(ABOVE_FLOOR * self.errors[-1])])
        wanted = np.searchsorted(growths, max(growth, LEAST_GROWTH) * (1 - 1e-12))
        return min(int(wanted), self.within(most_growth))

    def within(self, growth: float) -> int:
        """The last class that grows the mesh no more, or -1."""
        return int(np.searchsorted(self.growths, growth, side="right")) - 1

    def levels(self, last: int) -> Integers:
        """(owned cells,)."""
        return np.count_nonzero(self._classes <= last, axis=1)

    def _reaching(self, error: float) -> int:
        return min(int(np.count_nonzero(self.errors > error)), CLASSES - 1)
