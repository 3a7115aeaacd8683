"""Changes in the solution with those in its residual: what the iterations teach of the Jacobian."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from parporo.arrays import Floats
from parporo.spaces.space import Space

# The latest iterations that are kept, at two vectors each. More save under one iteration in twenty.
DEPTH = 4
# Combinations of the unit changes in the residual whose square is below this fade out, by their precision.
DEPENDENT: dict[type, float] = {np.float64: 1e-10, np.float32: 1e-5}


class Corrections:
    """The latest `depth` steps, and the changes in the residual that they made. Collective."""

    def __init__(self, space: Space, depth: int, kind: type = np.float64) -> None:
        self._space, self._kind = space, kind
        self._products, self._count = np.zeros((depth, depth)), 0

    @cached_property
    def _pairs(self) -> Floats:
        """The steps and their images. Made late, so that rows take no memory until they are written."""
        return np.zeros((2, len(self._products), self._space.size), self._kind)

    def forget(self) -> None:
        self._count = 0

    def add(self, step: Floats, image: Floats, longest: float = np.inf) -> None:
        """A step that is more than `longest` times its image has all of them forgotten instead."""
        length, size = np.sqrt(self._space.sum([step @ step, image @ image]))
        if not 0 < size < np.inf:
            return
        if length > longest * size:
            self._count = 0
            return
        row, self._count = self._count % len(self._products), self._count + 1
        steps, images = self._pairs[:, : self._count]
        np.multiply(step, 1 / size, out=steps[row])
        np.multiply(image, 1 / size, out=images[row])
        products = self._space.sum(images @ images[row])
        products[row] += DEPENDENT[self._kind]
        self._products[row, : len(images)] = self._products[: len(images), row] = products

    def best(self, residual: Floats) -> tuple[Floats | float, Floats]:
        """The combination of the steps that leaves the least of a residual, and what it leaves."""
        if not self._count:
            return 0.0, residual
        steps, images = self._pairs[:, : self._count]
        right = self._space.sum(images @ residual.astype(self._kind, copy=False))
        products = self._products[: len(right), : len(right)]
        weights: Floats = np.linalg.solve(products, right).astype(self._kind)
        return (weights @ steps).astype(float, copy=False), residual - weights @ images


class Secants(Corrections):
    """Anderson's acceleration: those from each iterate to the next, which mend a kept Jacobian."""

    def __init__(self, space: Space) -> None:
        super().__init__(space, DEPTH)
        self.forget()

    def forget(self) -> None:
        super().forget()
        self._last: tuple[Floats, Floats] | None = None

    def split(self, vector: Floats, residual: Floats) -> tuple[Floats | float, Floats]:
        """Keep an iterate, whose arrays must not change, and return the `best` for its residual."""
        if self._last:
            self.add(vector - self._last[0], residual - self._last[1])
        self._last = vector, residual
        return self.best(residual)
