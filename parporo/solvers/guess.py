"""Starting values for a stage, from the stages before it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import cached_property

import numpy as np

from parporo.arrays import Floats
from parporo.spaces.space import Space

# Entries of each vector that are combined at a time, so that the result stays in cache.
CACHED_ENTRIES = 8192
# The past solutions that a polynomial goes through. Fewer cost iterations where steps are short.
POINTS = 7
# A term must be under this share of the one before. A jump gives equal terms, and must not be followed.
SHRINKING = 0.6
# Through consecutive steps, a polynomial amplifies what their solves left by up to 2 to its degree. A guess
# within so many tolerances is spoilt by that alone, so the older points are then kept so many steps apart.
FORESEEN, SPACING = 50.0, 4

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
        self._vectors[row] = vector

    def _forget_from(self, time: float) -> None:
        """Drop the solutions of a rejected step, or of an earlier stage at the same time."""
        while self._times and self._times[0] >= time:
            del self._times[0], self._rows[0]

    def predict(self, time: float, factors: Floats) -> Floats | None:
        """An unscaled vector, or None. `factors` scale the norm. Collective."""
        if len(self._times) < 3 - self._bold or time <= self._times[0]:
            return None
        weights, squares = self._newton_terms(time), np.zeros(len(self._times) - 1)
        for start in range(0, len(factors), CACHED_ENTRIES):
            part = slice(start, start + CACHED_ENTRIES)
            terms = weights[1:] @ self._vectors[:, part]
            terms *= terms
            squares += terms @ factors[part] ** -2
        sizes = np.sqrt(self._space.sum(squares))
        # As with an asymptotic series, stop where the terms stop shrinking: the rest is noise or a kink.
        shrinking = int(np.cumprod(sizes[1:] < SHRINKING * sizes[:-1]).sum())
        return weights[: shrinking + 2 if shrinking else 1 + self._bold].sum(axis=0) @ self._vectors

    def _newton_terms(self, time: float) -> Floats:
        """(terms, rows): each term of Newton's form of the polynomial, as a combination of the solutions."""
        times = np.array(self._times)
        gaps = np.cumprod(times[:, None] - times + np.eye(len(times)), axis=1).T
        spans = np.cumprod([1.0, *(time - times[:-1])])
        weights = np.zeros((len(times), POINTS))
        weights[:, self._rows] = np.tril(spans[:, None] / gaps)
        return weights


class Projection:
    """For linear equations: the combination of past solutions that leaves the least residual."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._recent: deque[Floats] = deque(maxlen=RESTART)
        self._count = 0

    @cached_property
    def _images(self) -> Floats:
        """Orthonormal left-hand sides. Made late, so that rows take no memory until they are written."""
        return np.empty((LARGEST_BASIS, self._space.size))

    @cached_property
    def _vectors(self) -> Floats:
        """Their solutions."""
        return np.empty_like(self._images)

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
