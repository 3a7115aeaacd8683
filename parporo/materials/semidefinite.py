"""Mobility tensors that may be zero in some directions, or in all."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.expressions.graph import ZERO, Node
from parporo.expressions.sampling import Requirement, symmetric

# A tensor that is singular but for round-off has less than this share of its mobility in some direction.
NO_MOBILITY = 1e-14
# The share that such a direction gets in a geometric mean, which would else be zero or round-off.
IN_MEANS = 1e-10


def positive_or_zero(key: str, node: Node, preface: str = "") -> Requirement:
    return Requirement(key, f"{preface}must be positive or zero", (node,), lambda values: values >= 0)


def semidefinite(key: str, matrix: list[list[Node]]) -> list[Requirement]:
    """That a matrix be symmetric, with no negative principal value."""
    size, nodes = len(matrix), tuple(node for row in matrix for node in row)
    if all(node is ZERO for place, node in enumerate(nodes) if place % (size + 1)):
        return [positive_or_zero(key, node) for node in dict.fromkeys(nodes[:: size + 1])]

    def holds(values: Floats) -> Booleans:
        tensors = np.moveaxis(values, 0, -1).reshape(*values.shape[1:], size, size)
        # Nothing can flow along an axis that has no mobility.
        idle = np.diagonal(tensors, axis1=-2, axis2=-1) == 0
        stray = (idle & tensors.any(axis=-1)).any(axis=-1)
        return is_symmetric(values).all(axis=(0, 1)) & (_least_eigenvalues(tensors) >= -NO_MOBILITY) & ~stray

    is_symmetric = symmetric(key, matrix).holds
    return [Requirement(key, "must be symmetric and positive definite or semi-definite", nodes, holds)]


def _least_eigenvalues(tensors: Floats) -> Floats:
    """Of (..., dimension, dimension), scaled to a unit diagonal so that anisotropy does not count."""
    scales = np.sqrt(abs(np.diagonal(tensors, axis1=-2, axis2=-1)))
    scales = np.where(scales > 0, scales, 1.0)
    return np.linalg.eigvalsh(tensors / scales[..., None] / scales[..., None, :])[..., 0]


def is_singular(tensors: Floats) -> Booleans:
    """Which mobilities, (cells, dimension, dimension), let nothing flow in some direction."""
    diagonals = np.diagonal(tensors, axis1=1, axis2=2)
    if np.count_nonzero(tensors) == np.count_nonzero(diagonals):
        return np.asarray((diagonals == 0).any(axis=1))
    return _least_eigenvalues(tensors) <= NO_MOBILITY


def made_definite(tensors: Floats) -> Floats:
    """Mobilities whose geometric means can be compared. One that is zero in all directions stays so."""
    floors = IN_MEANS * np.trace(tensors, axis1=1, axis2=2) * is_singular(tensors)
    return np.asarray(tensors + floors[:, None, None] * np.eye(tensors.shape[1]))


def normal_mobilities(normals: Floats, tensors: Floats) -> Floats:
    """n · κ n, (cells or 1, facets). It is exactly zero where round-off alone would open a facet."""
    values = ((normals @ tensors) * normals).sum(axis=-1)
    least = NO_MOBILITY * np.trace(tensors, axis1=1, axis2=2) * is_singular(tensors)
    return np.where(values > least[:, None], values, 0.0)
