"""One cell's share of the symmetric weighted interior penalty form c_h (section 4.3, before equation 30)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.geometry.cells import CellShapes

# The default penalty over the least one for which coercivity can be proved.
PENALTY_MARGIN = 3.0
# Jumps of degree k meet no flux, so coercivity hardly needs them penalised. In full, they would tie
# the pressures of skewed or staggered cells so tightly that orders drop.
TOP_DEGREE_PENALTY = 0.01
# A tensor that is singular but for round-off has less than this share of its mobility in some direction.
NO_MOBILITY = 1e-14
# Stands for a mobility of zero in ratios and logarithms, far below any that a case would give.
NEXT_TO_NONE = 1e-100
# The share of a cell's energy that makes it definite, where some pressures drive no flow.
LEAST_ENERGY = 1e-13


@dataclass(frozen=True)
class DarcyOperators:
    """Per cell, or one for all.

    stiffness: (modes, modes), the integral of κ ∇q · ∇r.
    fluxes: (facets, modes, facet modes), κ ∇q · n outward.
    normal_mobility: (facets,), the mean of n · κ n (section 3.4.2, equation 18).
    penalty: (facets,), a penalty that is safe if the cell carries the whole average on every face.
    full_degree: (1,), whether κ varies within the cell, so that fluxes reach degree k.
    """

    stiffness: Floats
    fluxes: Floats
    normal_mobility: Floats
    penalty: Floats
    full_degree: Booleans


def least_eigenvalues(tensors: Floats) -> Floats:
    """Of (..., dimension, dimension), scaled to a unit diagonal so that anisotropy does not count."""
    scales = np.sqrt(abs(np.diagonal(tensors, axis1=-2, axis2=-1)))
    scales = np.where(scales > 0, scales, 1.0)
    return np.linalg.eigvalsh(tensors / scales[..., None] / scales[..., None, :])[..., 0]


def is_singular(tensors: Floats) -> Booleans:
    """Which mobilities, (cells, dimension, dimension), let nothing flow in some direction."""
    diagonals = np.diagonal(tensors, axis1=1, axis2=2)
    if np.count_nonzero(tensors) == np.count_nonzero(diagonals):
        return np.asarray((diagonals == 0).any(axis=1))
    return least_eigenvalues(tensors) <= NO_MOBILITY


def normal_mobilities(normals: Floats, tensors: Floats) -> Floats:
    """n · κ n, (cells or 1, facets). It is exactly zero where round-off alone would open a facet."""
    values = ((normals @ tensors) * normals).sum(axis=-1)
    least = NO_MOBILITY * np.trace(tensors, axis1=1, axis2=2) * is_singular(tensors)
    return np.where(values > least[:, None], values, 0.0)


def darcy_operators(shapes: CellShapes, mobility: Floats) -> DarcyOperators:
    """`mobility` is (cells or 1, dimension, dimension, modes, modes), each entry's weighted mass matrix.

    Where κ varies within a cell, κ ∇q is projected on P^k before its trace is taken.
    """
    modes, facets = shapes.modes, shapes.facets
    derivatives = shapes.derivatives[:, :, :modes]
    conduction = (derivatives[:, None] @ mobility).sum(axis=2)
    count, dimension = conduction.shape[:2]
    stiffness = (conduction @ derivatives.swapaxes(2, 3)).sum(axis=1)
    along_normals = facets.normals @ conduction.reshape(count, dimension, -1)
    fluxes = along_normals.reshape(count, -1, modes, modes) @ facets.traces
    normal_mobility = normal_mobilities(facets.normals, mobility[..., 0, 0])
    closed = normal_mobility == 0
    fluxes[closed] = 0.0

    # The cell's own trace inequality, as an eigenvalue: the sum of |flux|² / weight is at most
    # `constant` times the energy. That holds for flat cells, tiny faces and any anisotropy alike.
    weights = normal_mobility / facets.thickness
    weighted = (fluxes[:, :, 1:] / np.sqrt(weights + closed)[..., None, None]).swapaxes(1, 2)
    energy = stiffness[:, 1:, 1:] * (1 + LEAST_ENERGY * np.eye(modes - 1))
    diagonals = np.diagonal(energy, axis1=1, axis2=2)
    if (idle := is_singular(mobility[..., 0, 0]) | (diagonals <= 0).any(axis=1)).any():
        floors = LEAST_ENERGY * diagonals[idle].sum(axis=1)
        energy[idle] += np.where(floors > 0, floors, 1.0)[:, None, None] * np.eye(modes - 1)
    relative = np.linalg.solve(np.linalg.cholesky(energy), weighted.reshape(count, modes - 1, -1))
    constant = np.linalg.eigvalsh(relative @ relative.swapaxes(1, 2))[:, -1:]
    full_degree = (mobility[..., 0, 1:] != 0).any(axis=(1, 2, 3))[:, None]
    penalty = PENALTY_MARGIN * constant * weights
    return DarcyOperators(stiffness, fluxes, normal_mobility, penalty, full_degree)
