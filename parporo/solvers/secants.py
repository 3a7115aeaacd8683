"""Anderson's acceleration: what a kept Jacobian misses, learnt from the iterations themselves."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.spaces.space import Space

# The latest iterations that are kept, at two vectors each. More save under one iteration in twenty.
DEPTH = 4
# Combinations of the changes in the residual whose square is below this share of the largest are left out.
DEPENDENT = 1e-8


class Secants:
    """The changes in the solution and in its residual, from each iterate to the next."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.forget()

    def forget(self) -> None:
        self._last: tuple[Floats, Floats] | None = None
        self._steps: list[Floats] = []
        self._images: list[Floats] = []

    def split(self, vector: Floats, residual: Floats) -> tuple[Floats | float, Floats]:
        """Take an iterate. Returns the best step along the earlier ones, and the residual that it leaves.

        Collective.
        """
        last, self._last = self._last, (vector.copy(), residual.copy())
        if last is None:
            return 0.0, residual
        self._steps = [np.subtract(vector, last[0], out=last[0]), *self._steps][:DEPTH]
        self._images = images = [np.subtract(residual, last[1], out=last[1]), *self._images][:DEPTH]
        products = self._space.sum([[image @ other for other in (*images, residual)] for image in images])
        sizes = np.sqrt(products.diagonal()).clip(np.finfo(float).tiny ** 0.5)
        gram, right = products[:, :-1] / sizes / sizes[:, None], products[:, -1] / sizes
        weights = np.linalg.lstsq(gram, right, rcond=DEPENDENT)[0] / sizes
        step, image = (sum(map(np.multiply, weights, vectors)) for vectors in (self._steps, images))
        return step, residual - image
