"""Orthonormal polynomial bases, ordered by degree.

Monomials are taken in coordinates that give the shape unit inertia, so stretching costs no
digits, and are then orthogonalised. Both steps are Cholesky factorisations: unlike principal
axes they are unique, which makes a basis a function of the geometry alone. Checkpoints store
coefficients in these bases, so changing them needs a new checkpoint version.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import product
from math import comb

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.products import inverse_factor, invert_lower, pick


def mode_count(dimension: int, degree: int) -> int:
    return comb(degree + dimension, dimension)


def exponents(dimension: int, degree: int) -> list[tuple[int, ...]]:
    """The leading monomial of each mode."""
    powers = product(range(degree, -1, -1), repeat=dimension)
    return sorted((power for power in powers if sum(power) <= degree), key=sum)


@cache
def lowerings(dimension: int, degree: int) -> list[list[tuple[int, int, int]]]:
    """For each monomial, (axis, exponent, the monomial with that exponent one lower) of its factors."""
    powers = exponents(dimension, degree)
    return [
        [
            (axis, exponent, powers.index((*power[:axis], exponent - 1, *power[axis + 1 :])))
            for axis, exponent in enumerate(power)
            if exponent
        ]
        for power in powers
    ]


def monomials(coordinates: Floats, degree: int) -> Floats:
    """In the order of `exponents`, from (shapes, dimension, points) to (shapes, modes, points)."""
    shapes, dimension, points = coordinates.shape
    table = lowerings(dimension, degree)
    values = np.ones((shapes, len(table), points))
    for mode in range(1, len(table)):
        axis, _, lower = table[mode][0]
        np.multiply(values[:, lower], coordinates[:, axis], out=values[:, mode])
    return values


@dataclass(frozen=True)
class Basis:
    """The modes are `coefficients @ monomials(whitening @ (x - centres))`, for each shape of a batch."""

    degree: int
    centres: Floats
    whitening: Floats
    coefficients: Floats

    @classmethod
    def build(cls, points: Floats, weights: Floats, degree: int, exact: bool = True) -> Basis:
        """Orthonormal under the rule: points (shapes, dimension, points), weights (shapes, points).

        If the rule is not `exact` on the squares of the top degree, those modes are only made
        orthogonal to the lower ones.
        """
        shares = (weights / weights.sum(axis=1, keepdims=True))[:, None]
        centres = (points * shares).sum(axis=-1)
        arms = points - centres[..., None]
        whitening = inverse_factor((arms * shares) @ arms.swapaxes(1, 2))
        values = monomials(whitening @ arms, degree)
        low = values.shape[1] if exact else mode_count(points.shape[1], degree - 1)
        gram = values @ (values[:, :low] * weights[:, None]).swapaxes(1, 2)
        inverse = inverse_factor(gram[:, :low])
        if exact:
            return cls(degree, centres, whitening, inverse)
        coefficients = np.eye(values.shape[1]) * inverse[:, :1, :1]
        coefficients[:, :low, :low] = inverse
        coefficients[:, low:, :low] = -gram[:, low:] @ inverse.swapaxes(1, 2) @ inverse * inverse[:, :1, :1]
        return cls(degree, centres, whitening, coefficients)

    def take(self, rows: Integers) -> Basis:
        arrays = self.centres, self.whitening, self.coefficients
        return Basis(self.degree, *(pick(array, rows) for array in arrays))

    def __call__(self, points: Floats, degree: int | None = None) -> Floats:
        """The modes up to `degree` at (shapes, dimension, points), as (shapes, modes, points)."""
        coordinates = self.whitening @ (points - self.centres[..., None])
        values = monomials(coordinates, self.degree if degree is None else degree)
        modes = values.shape[1]
        return self.coefficients[:, :modes, :modes] @ values

    def derivatives(self) -> Floats:
        """(shapes, axis, modes, modes of one degree less): each mode's derivative, expanded in modes."""
        dimension = self.centres.shape[1]
        table = lowerings(dimension, self.degree)
        lower_modes = mode_count(dimension, self.degree - 1)
        slopes = np.zeros((dimension, len(table), lower_modes))
        for mode, factors in enumerate(table):
            for axis, exponent, lower in factors:
                slopes[axis, mode, lower] = exponent
        slopes = np.tensordot(self.whitening, slopes, (1, 0))
        inverse = np.linalg.inv(self.coefficients[:, :lower_modes, :lower_modes])
        return self.coefficients[:, None] @ slopes @ inverse[:, None]

    def thickness(self, directions: Floats) -> Floats:
        """The side of a box of the same inertia along each of (shapes, count, dimension) directions."""
        axes = self.whitening.copy()
        invert_lower(axes)
        extents = directions @ axes
        return np.sqrt(12 * np.einsum("...i,...i->...", extents, extents))
