"""Symmetric tensors at many points, shaped like a stress: (4 or 6, ...) in Mandel's notation.

In 2D the four components are (xx, yy, √2 xy, zz).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.materials.law import COMPONENTS

# The row and column of each component, by the number of components.
ENTRIES = {4: (*COMPONENTS[2], (2, 2)), 6: COMPONENTS[3]}
NORMALS = {4: (0, 1, 3), 6: (0, 1, 2)}
ROOT_TWO = 2**0.5


def identity(size: int) -> Floats:
    return np.array([float(row == column) for row, column in ENTRIES[size]])


def mean_of(tensor: Floats) -> Floats:
    """A third of the trace."""
    first, second, third = NORMALS[len(tensor)]
    return np.asarray((tensor[first] + tensor[second] + tensor[third]) / 3)


def add_spherical(tensor: Floats, amount: Floats) -> Floats:
    """Adds `amount` times the identity, in place."""
    for normal in NORMALS[len(tensor)]:
        tensor[normal] += amount
    return tensor


def split(tensor: Floats) -> tuple[Floats, Floats]:
    """The mean and the deviator."""
    mean = mean_of(tensor)
    return mean, add_spherical(tensor.copy(), -mean)


def contract(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("i...,i...->...", first, second))


def norm_of(tensor: Floats) -> Floats:
    return np.asarray(np.sqrt(contract(tensor, tensor)))


def hooke_matrix(size: int, bulk: Floats, shear: Floats) -> Floats:
    """(size, size, *the moduli's shape)."""
    lame = bulk - 2 * shear / 3
    matrix = np.zeros((size, size, *np.shape(lame)))
    matrix[np.ix_(NORMALS[size], NORMALS[size])] = lame
    for component in range(size):
        matrix[component, component] += 2 * shear
    return matrix


def as_matrices(tensor: Floats) -> Floats:
    """(3, 3, ...)."""
    matrices = np.zeros((3, 3, *tensor.shape[1:]))
    for part, (row, column) in zip(tensor, ENTRIES[len(tensor)], strict=True):
        matrices[row, column] = matrices[column, row] = part if row == column else part / ROOT_TWO
    return matrices


def from_matrices(matrices: Floats, size: int) -> Floats:
    """The symmetric part of (3, 3, ...)."""
    return np.array(
        [
            matrices[row, row]
            if row == column
            else (matrices[row, column] + matrices[column, row]) / ROOT_TWO
            for row, column in ENTRIES[size]
        ]
    )


@dataclass(frozen=True)
class PrincipalAxes:
    """Of tensors with `size` components. In closed form, which is several times faster than LAPACK.

    values: (3, points), in no order. directions: (3 values, 3, points), orthonormal even where values meet.
    In 2D the last is z.
    """

    size: int
    values: Floats
    directions: Floats

    @classmethod
    def of(cls, tensor: Floats) -> PrincipalAxes:
        if len(tensor) == 4:
            first, second, last = np.broadcast_to(np.eye(3)[..., None], (3, 3, tensor.shape[1]))
            mean, along, across, mixed, apart = 0.0, tensor[0], tensor[1], tensor[2] / ROOT_TWO, tensor[3]
        else:
            mean, deviator = split(tensor)
            matrices = as_matrices(deviator)
            apart, last = _most_distinct(matrices, norm_of(deviator))
            first, second = _perpendiculars(last)
            image = contract(matrices, first)
            along, mixed = contract(image, first), contract(image, second)
            across = -along - apart
        centre, half = (along + across) / 2, (along - across) / 2
        radius, angle = np.sqrt(half**2 + mixed**2), np.arctan2(mixed, half) / 2
        cosine, sine = np.cos(angle), np.sin(angle)
        directions = [cosine * first + sine * second, cosine * second - sine * first, last]
        values = np.array([centre + radius, centre - radius, apart]) + mean
        return cls(len(tensor), values, np.array(directions))

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The axes that can turn into each other."""
        return ((0, 1),) if self.size == 4 else ((0, 1), (0, 2), (1, 2))

    def ranks(self) -> Integers:
        """(3, points), the place of each value from the largest down."""
        above = (self.values[2] > self.values[:2]).astype(np.intp)
        return np.array([above[0], 1 + above[1], 2 - above[0] - above[1]])

    def dyad(self, first: int, second: int) -> Floats:
        """The unit symmetric tensor that two of the directions span, (size, points)."""
        product = self.directions[first][:, None] * self.directions[second]
        return from_matrices(product, self.size) * (1.0 if first == second else ROOT_TWO)


def _most_distinct(deviators: Floats, norms: Floats) -> tuple[Floats, Floats]:
    """The principal value farthest from the others, and its direction. Cardano's formula rounds only it well."""
    spherical = norms == 0
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = deviators / np.where(spherical, 1.0, norms)
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(np.minimum(54**0.5 * abs(determinant), 1.0)) / 3
    value = np.copysign((2 / 3) ** 0.5 * np.cos(angle), determinant)
    # Each row of the adjugate of (deviator - value) lies along the direction. The longest rounds least.
    xx, yy, zz = xx - value, yy - value, zz - value
    first, second, third = yy * zz - yz**2, xx * zz - xz**2, xx * yy - xy**2
    upper, corner, lower = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    direction = np.where(first >= second, [first, upper, corner], [upper, second, lower])
    direction = np.where(third > np.maximum(first, second), [corner, lower, third], direction)
    return value * norms, direction / norm_of(direction)


def _perpendiculars(direction: Floats) -> tuple[Floats, Floats]:
    """Two columns of the reflection that takes z to ± the direction."""
    x, y, z = direction
    sign, weight = np.copysign(1.0, z), 1 / (1 + abs(z))
    mixed = -weight * x * y
    return np.array([1 - weight * x**2, mixed, -sign * x]), np.array([mixed, 1 - weight * y**2, -sign * y])
