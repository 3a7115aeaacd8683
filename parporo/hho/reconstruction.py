"""The displacement reconstruction r, in P^(k+1) (section 4.1, between equations 21 and 22)."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import left_inverse, multiply
from parporo.hho.strain import SymmetricGradient
from parporo.materials.law import tensor_basis


def reconstruct(operator: SymmetricGradient, displacement: Floats, derivatives: Floats) -> Floats:
    """The paper's r v, (cells, count, dimension, P^(k+1) modes), given the bases' derivatives."""
    cells, count, dimension, _ = displacement.shape
    curved = _curved_part(derivatives)
    curved = curved.reshape(*curved.shape[:2], -1)
    curved = multiply(operator.strain(displacement), curved).reshape(cells, count * dimension, -1)
    # The closure conditions and the mean strain together fix the mean of the whole gradient.
    mean_slopes = derivatives[..., 0].swapaxes(1, 2)
    missing = operator.full_gradient(displacement).reshape(cells, count * dimension, dimension, -1)[..., 0]
    missing = missing - multiply(curved, mean_slopes[:, dimension + 1 :])
    linear = multiply(missing, np.linalg.inv(mean_slopes[:, 1 : dimension + 1]))
    mean = displacement[..., :1].reshape(cells, -1, 1)
    return np.concatenate([mean, linear, curved], axis=2).reshape(cells, count, dimension, -1)


def leading_modes(derivatives: Floats, componentwise: bool) -> Floats:
    """The map to the modes of degree k+1 of r v, which are all that the scheme needs of it.

    In the paper's r, whose strain is closest to G v, it is (shapes, components * modes, dimension * those
    modes). A `componentwise` r fits each component's whole gradient: (shapes, dimension * modes, those).
    """
    count, _, all_modes, modes = derivatives.shape
    leading = (_curved_component if componentwise else _curved_part)(derivatives)[..., modes - all_modes :]
    return np.ascontiguousarray(leading.reshape(count, leading.shape[1], -1))


def _curved_component(derivatives: Floats) -> Floats:
    """(shapes, dimension * modes, modes above degree 1): the scalar field whose gradient is closest.

    On a flat cell that is curved or tapered this is well conditioned, where fitting a strain is not.
    """
    count, dimension, all_modes, modes = derivatives.shape
    slopes = derivatives[:, :, dimension + 1 :, 1:].swapaxes(2, 3).reshape(count, dimension * (modes - 1), -1)
    result = np.zeros((count, dimension, modes, all_modes - dimension - 1))
    result[:, :, 1:] = left_inverse(slopes).swapaxes(1, 2).reshape(count, dimension, modes - 1, -1)
    return result.reshape(count, dimension * modes, -1)


def _curved_part(derivatives: Floats) -> Floats:
    """(shapes, components * modes, dimension, modes above degree 1): the field whose strain is closest.

    Affine fields take up the mean strain, so the rest is fitted to the other modes alone.
    """
    count, dimension, all_modes, modes = derivatives.shape
    tensors = tensor_basis(dimension)
    curved = all_modes - dimension - 1
    strains = np.einsum("sij,njba->nsaib", tensors, derivatives[:, :, -curved:, 1:], optimize=True)
    strains = strains.reshape(count, len(tensors) * (modes - 1), dimension * curved)
    solution = left_inverse(strains)
    result = np.zeros((count, len(tensors), modes, dimension, curved))
    result[:, :, 1:] = solution.swapaxes(1, 2).reshape(count, len(tensors), modes - 1, dimension, curved)
    return result.reshape(count, -1, dimension, curved)
