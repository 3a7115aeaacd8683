"""Starting values for a stage, from the stages before it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from parporo.arrays import Floats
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

# A projection holds so many solutions, at two vectors each, and then starts again from the latest few.
LARGEST_BASIS, RESTART = 16, 4
# A solution that adds less than this share of itself to the basis would add only round-off.
INDEPENDENT = 1e-9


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
        if miss < FORESEEN and len(self._times) == POINTS:
            newest, before = self._times[:2]
            if newest - before < (SPACING - 0.5) * (time - newest):
                self._forget_from(newest)
        kept = self._rows[: POINTS - 1]
        row = min(set(range(POINTS)).difference(kept))
        self._times, self._rows = [time, *self._times][:POINTS], [row, *kept]
        self._vectors[row], self._measured = vector, None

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


class Projection:
    """For linear equations: the combination of past solutions that leaves the least residual."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._recent: deque[Floats] = deque(maxlen=RESTART)
        self._count = 0

    @cached_property
    def _images(self) -> Floats:
        """Orthonormal left-hand sides. Made late, so that rows take no memory until they are written."""
        return np.zeros((LARGEST_BASIS, self._space.size))

    @cached_property
    def _vectors(self) -> Floats:
        """Their solutions."""
        return np.zeros(self._images.shape)

    def record(self, unscaled: Floats, vector: Floats, image: Floats) -> None:
        """A solution, also as the scaled vector and its left-hand side. Collective."""
        self._recent.append(unscaled)
        if self._count < LARGEST_BASIS:
            self._add(vector, image)

    def forget(self) -> None:
        """The equations have changed."""
        self._count = 0

    def predict(self, right: Floats, factors: Floats, apply: Callable[[Floats], Floats]) -> Floats | None:
        """A scaled vector, or None. Collective."""
        if self._count in (0, LARGEST_BASIS):
            self.forget()
            for unscaled in reversed(self._recent):
                self._add(unscaled / factors, apply(unscaled / factors))
        return self._components(right) @ self._vectors[: self._count] if self._count else None

    def _components(self, image: Floats) -> Floats:
        return self._space.sum(self._images[: self._count] @ image)

    def _add(self, vector: Floats, image: Floats) -> None:
        count, size = self._count, self._space.norm(image)
        weights = np.zeros(count)
        for _ in range(2 if count else 0):  # Gram-Schmidt once loses orthogonality to round-off.
            components = self._components(image)
            image, weights = image - components @ self._images[:count], weights + components
        left = self._space.norm(image)
        if left > INDEPENDENT * size:
            self._vectors[count] = (vector - weights @ self._vectors[:count]) / left
            self._images[count], self._count = image / left, count + 1
