"""The displacement reconstruction r, in P^(k+1) (section 4.1, between equations 21 and 22).

Δ sees only its modes of degree k+1, so its affine part, which the closure conditions fix, is never formed.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import left_inverse
from parporo.materials.law import tensor_basis


def curved_modes(derivatives: Floats, componentwise: bool = False) -> Floats:
    """The map from G v to the modes of r v above degree 1: (shapes, components * modes, dimension, those).

    The paper's r has the strain closest to G v. A `componentwise` r fits each component's whole gradient
    instead, which stays well conditioned on a flat cell that is curved or tapered. Its map is (shapes,
    dimension * modes, 1, those). Affine fields take up the mean, so only the other modes are fitted.
    """
    strains = curved_strains(derivatives, componentwise)
    count, components, curved, *shape = strains.shape
    solution = left_inverse(strains.reshape(count, components * curved, -1))
    result = np.zeros((count, components, curved + 1, *shape))
    result[:, :, 1:] = solution.swapaxes(1, 2).reshape(strains.shape)
    return result.reshape(count, -1, *shape)


def curved_strains(derivatives: Floats, componentwise: bool = False) -> Floats:
    """What is fitted: (shapes, components, modes above the mean, dimension or 1, modes above degree 1)."""
    dimension = derivatives.shape[1]
    tensors = np.eye(dimension)[:, None] if componentwise else tensor_basis(dimension)
    return np.einsum("sij,njba->nsaib", tensors, derivatives[:, :, dimension + 1 :, 1:], optimize=True)
