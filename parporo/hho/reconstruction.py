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
    count, dimension, all_modes, modes = derivatives.shape
    tensors = np.eye(dimension)[:, None] if componentwise else tensor_basis(dimension)
    shape = tensors.shape[1], all_modes - dimension - 1
    strains = np.einsum("sij,njba->nsaib", tensors, derivatives[:, :, dimension + 1 :, 1:], optimize=True)
    solution = left_inverse(strains.reshape(count, len(tensors) * (modes - 1), -1))
    result = np.zeros((count, len(tensors), modes, *shape))
    result[:, :, 1:] = solution.swapaxes(1, 2).reshape(count, len(tensors), modes - 1, *shape)
    return result.reshape(count, -1, *shape)
