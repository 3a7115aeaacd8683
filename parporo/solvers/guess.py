"""Starting values for a stage, from the stages before it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parporo.arrays import Floats
from parporo.solvers.projection import Projection as Projection  # Programs import it from here.
from parporo.spaces.space import Space

# Entries of each vector that are combined at a time, so that the result stays in cache.
CACHED_ENTRIES = 8192
# The past solutions that a polynomial goes through. Fewer cost iterations where steps are short.
POINTS = 7
# It takes so many to tell a trend from a jump.
FEWEST_POINTS = 3
# A term must be under this share of the one before. A jump gives equal terms, and must not be followed.
SHRINKING = 0.6
# Through consecutive steps, a polynomial amplifies what their solves left by up to 2 to its degree. A guess
# within so many tolerances is spoilt by that alone, so the older points are then kept so many steps apart.
FORESEEN, SPACING = 15.0, 7


class Extrapolation:
    """A polynomial in time through past solutions, of the highest degree that their differences support.

    bold: whether it is at least a straight line, for a caller that tests the guess.
    """

    def __init__(self, space: Space, bold: bool = False) -> None:
        self._space, self._bold = space, int(bold)
        # Newest first: the times, and the rows of `_vectors` that hold their solutions.
        self._times: list[float] = []
        self._rows: list[int] = []
        # The scaled norms of the divided differences, and the factors that they were taken with.
        self._measured: tuple[Floats, Floats] | None = None

    @cached_property
    def _vectors(self) -> Floats:
        return np.zeros((POINTS, self._space.size))

    def record(self, time: float, vector: Floats, miss: float = np.inf) -> None:
        """A solution, whose guess left a residual of `miss` tolerances."""
        self._forget_from(time)
        measured, self._measured = self._measured, None
        if miss < FORESEEN and len(self._times) == POINTS:
            newest, before = self._times[:2]
            if newest - before < (SPACING - 0.5) * (time - newest):
                self._forget_from(newest)
                self._measured = measured  # It is on the same polynomial.
        kept = self._rows[: POINTS - 1]
        row = min(set(range(POINTS)).difference(kept))
        self._times, self._rows = [time, *self._times][:POINTS], [row, *kept]
        self._vectors[row] = vector

    def _forget_from(self, time: float) -> None:
        """Drop the solutions of a rejected step, or of an earlier stage at the same time."""
        while self._times and self._times[0] >= time:
            del self._times[0], self._rows[0]

    def predict(self, time: float, factors: Floats) -> Floats | None:
        """An unscaled vector, or None. `factors` scale the norm. Collective."""
        if len(self._times) < FEWEST_POINTS - self._bold or time <= self._times[0]:
            return None
        differences, spans = _newton_form(self._times, time)
        weights = np.zeros((len(spans), POINTS))
        weights[:, self._rows] = differences
        if self._measured is None or self._measured[1] is not factors:
            self._measured = self._norms(weights[1:], factors), factors
        sizes = spans[1:] * self._measured[0]
        # As with an asymptotic series, stop where the terms stop shrinking: the rest is noise or a kink.
        shrinking = int(np.cumprod(sizes[1:] < SHRINKING * sizes[:-1]).sum())
        terms = shrinking + 2 if shrinking else 1 + self._bold
        return spans[:terms] @ weights[:terms] @ self._vectors

    def _norms(self, weights: Floats, factors: Floats) -> Floats:
        """Of combinations of the solutions, (combinations, POINTS)."""
        squares = np.zeros(len(weights))
        for start in range(0, len(factors), CACHED_ENTRIES):
            part = slice(start, start + CACHED_ENTRIES)
            terms = weights @ self._vectors[:, part]
            terms *= terms
            squares += terms @ np.square(1 / factors[part])
        return np.sqrt(self._space.sum(squares))


def _newton_form(known: Sequence[float], time: float) -> tuple[Floats, Floats]:
    """The divided differences as (terms, times) weights of the values, and each term's factor at a time.

    Time counts in the span of the known ones, so that neither overflows.
    """
    unit = np.ptp(known)
    times = np.array(known)
    gaps = np.cumprod((times[:, None] - times) / unit + np.eye(len(times)), axis=1).T
    return np.tril(1 / gaps), np.cumprod([1.0, *((time - times[:-1]) / unit)])


class FirstStages:
    """For the stages that have too few before them to `predict` from: a polynomial through the first state.

    A sudden load makes that a poor guess, so the caller must test it.
    """

    def __init__(self) -> None:
        self._solutions: dict[float, Floats] = {}

    def begin(self, time: float, vector: Floats) -> None:
        self._solutions = {time: vector}

    def record(self, time: float, vector: Floats) -> None:
        if self._solutions and time > min(self._solutions):
            self._solutions = {past: kept for past, kept in self._solutions.items() if past < time}
            self._solutions[time] = vector
        if len(self._solutions) > FEWEST_POINTS:
            self._solutions = {}

    def predict(self, time: float) -> Floats | None:
        """An unscaled vector, or None."""
        if len(self._solutions) < 2 or time <= max(self._solutions):
            return None
        differences, spans = _newton_form(list(self._solutions), time)
        return np.asarray(spans @ differences @ np.array(list(self._solutions.values())))
