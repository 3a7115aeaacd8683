"""Starting values for a stage, from the stages before it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from parporo.arrays import Floats
from parporo.assembly.space import Space


class Extrapolation:
    """A polynomial in time through past solutions, of the highest degree that their differences support.

    Through consecutive steps it amplifies what their solves left by up to 2 to the degree. Where that
    is all that spoils the guesses, the older points are kept `SPACING` steps apart.
    """

    POINTS = 7
    SPACING = 4

    def __init__(self, space: Space) -> None:
        self._space = space
        self._times: list[float] = []
        self._differences: list[Floats] = []

    def record(self, time: float, vector: Floats, foreseen: bool = False) -> None:
        """A solution; `foreseen` if its guess was nearly within the tolerance."""
        self._forget_from(time)
        if foreseen and len(self._times) == self.POINTS:
            newest, before = self._times[:2]
            if newest - before < (self.SPACING - 0.5) * (time - newest):
                self._forget_from(newest)
        differences = [vector]
        for earlier, difference in list(zip(self._times, self._differences, strict=True))[: self.POINTS - 1]:
            differences.append((differences[-1] - difference) / (time - earlier))
        self._times, self._differences = [time, *self._times][: self.POINTS], differences

    def _forget_from(self, time: float) -> None:
        """Drop the solutions of a rejected step, or of an earlier stage at the same time."""
        while self._times and self._times[0] >= time:
            newest, *self._times = self._times
            pairs = zip(self._times, pairwise(self._differences), strict=True)
            self._differences = [lower - (newest - earlier) * higher for earlier, (lower, higher) in pairs]

    def predict(self, time: float, factors: Floats) -> Floats | None:
        """An unscaled vector, or None. `factors` scale the norm. Collective."""
        if len(self._times) < 3 or time <= self._times[0]:
            return None
        weights = np.cumprod([time - earlier for earlier in self._times[:-1]])
        scaled = (difference / factors for difference in self._differences[1:])
        sizes = weights * np.sqrt(self._space.sum([np.vdot(vector, vector) for vector in scaled]))
        # As with an asymptotic series, stop where the terms stop shrinking: the rest is noise or a kink.
        shrinking = int(np.cumprod(sizes[1:] < 0.6 * sizes[:-1]).sum())
        guess = self._differences[0].copy()
        for weight, difference in zip(
            weights[: shrinking and shrinking + 1], self._differences[1:], strict=False
        ):
            guess += weight * difference
        return guess


class Projection:
    """For linear equations: the combination of past solutions that leaves the least residual."""

    LARGEST = 16
    KEPT = 4

    def __init__(self, space: Space) -> None:
        self._space = space
        self._recent: deque[Floats] = deque(maxlen=self.KEPT)
        self._vectors: list[Floats] = []
        self._images: list[Floats] = []

    def record(self, unscaled: Floats, vector: Floats, image: Floats) -> None:
        """A solution, also as the scaled vector and its left-hand side. Collective."""
        self._recent.append(unscaled)
        self._add(vector, image)

    def forget(self) -> None:
        """The equations have changed."""
        self._vectors, self._images = [], []

    def predict(self, right: Floats, factors: Floats, apply: Callable[[Floats], Floats]) -> Floats | None:
        """A scaled vector, or None. Collective."""
        if not self._vectors or len(self._vectors) >= self.LARGEST:
            self.forget()
            for unscaled in reversed(self._recent):
                self._add(unscaled / factors, apply(unscaled / factors))
        if not self._vectors:
            return None
        guess = np.zeros_like(right)
        for weight, vector in zip(self._components(right), self._vectors, strict=True):
            guess += weight * vector
        return guess

    def _components(self, image: Floats) -> Floats:
        return self._space.sum([np.vdot(image, other) for other in self._images])

    def _add(self, vector: Floats, image: Floats) -> None:
        vector, image, size = vector.copy(), image.copy(), self._space.norm(image)
        for _ in range(2):
            for weight, other, other_image in zip(
                self._components(image), self._vectors, self._images, strict=True
            ):
                vector -= weight * other
                image -= weight * other_image
        left = self._space.norm(image)
        if left > 1e-9 * size:
            self._vectors.append(vector / left)
            self._images.append(image / left)
