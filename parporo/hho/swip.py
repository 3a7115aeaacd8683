"""One cell's share of the symmetric weighted interior penalty form c_h (section 4.3, before equation 30)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.geometry.cells import CellShapes
from parporo.geometry.products import inverse_factor, multiply, times_transpose
from parporo.materials.semidefinite import is_singular, normal_mobilities

# The default penalty over the least one for which coercivity can be proved.
PENALTY_MARGIN = 3.0
# Jumps of degree k meet no flux, so coercivity hardly needs them penalised. In full, they would tie
# the pressures of skewed or staggered cells so tightly that orders drop.
TOP_DEGREE_PENALTY = 0.01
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


def darcy_operators(shapes: CellShapes, mobility: Floats) -> DarcyOperators:
    """`mobility` is (cells or 1, dimension, dimension, modes, modes), each entry's weighted mass matrix.

    Where κ varies within a cell, κ ∇q is projected on P^k before its trace is taken.
    """
    modes, facets = shapes.modes, shapes.facets
    dimension = mobility.shape[1]
    slopes = shapes.low_derivatives.swapaxes(1, 2).reshape(-1, modes, dimension * modes)
    conduction = multiply(slopes, mobility.transpose(0, 2, 3, 1, 4).reshape(-1, *[dimension * modes] * 2))
    count, stiffness = len(conduction), conduction @ slopes.swapaxes(1, 2)
    by_axis = conduction.reshape(count, modes, dimension, modes).swapaxes(1, 2).reshape(count, dimension, -1)
    fluxes = (facets.normals @ by_axis).reshape(count, -1, modes, modes) @ facets.traces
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
    relative = inverse_factor(energy) @ weighted.reshape(count, modes - 1, -1)
    constant = np.linalg.eigvalsh(times_transpose(relative))[:, -1:]
    full_degree = (mobility[..., 0, 1:] != 0).any(axis=(1, 2, 3))[:, None]
    penalty = PENALTY_MARGIN * constant * weights
    return DarcyOperators(stiffness, fluxes, normal_mobility, penalty, full_degree)
