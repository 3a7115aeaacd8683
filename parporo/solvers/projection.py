"""The starting value of a linear stage, from the solutions before it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import cached_property

import numpy as np

from parporo.arrays import Floats
from parporo.spaces.space import Space

# A projection holds so many solutions, at two vectors each, and then starts again from the latest few.
LARGEST_BASIS, RESTART = 16, 4
# A solution that adds less than this share of itself to the basis would add only round-off.
INDEPENDENT = 1e-9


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
