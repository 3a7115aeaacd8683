"""G, r and the traces on simplices: the reference's, between changes of basis.

They equal what `strain` and `reconstruction` give, in a fraction of the memory.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.affine import SimplexShapes
from parporo.geometry.basis import mode_count
from parporo.geometry.factors import Diagonal, Mixing, Product
from parporo.geometry.products import inverse_factor, left_inverse
from parporo.geometry.reference import ReferenceSimplex, without_noise
from parporo.hho.reconstruction import curved_strains
from parporo.materials.law import tensor_basis


def factored_gradient(shapes: SimplexShapes) -> Product:
    """`gradient_reconstruction`: -(v_T, div τ) + Σ (v_F, τ n), with div along the reference's axes."""
    basis, dimension = shapes.basis, shapes.normals.shape[2]
    of_cell, of_faces = _gradient_tables(basis.reference)
    moments = Diagonal(Product(basis.low, of_cell), *map(Product, shapes.face_turns, of_faces))
    directions = Mixing(np.concatenate([basis.inverses, shapes.normals], axis=1), shapes.modes)
    return Product(moments, directions, Diagonal(*[basis.low] * dimension).transposed())


@cache
def _gradient_tables(reference: ReferenceSimplex) -> tuple[Floats, list[Floats]]:
    modes = reference.derivatives.shape[3]
    of_cell = -reference.derivatives[:, :, :modes].transpose(0, 3, 1, 2).reshape(1, modes, -1)
    of_faces = np.split(reference.traces[:, :modes].swapaxes(1, 2), reference.dimension + 1, axis=1)
    return of_cell, [np.ascontiguousarray(table) for table in of_faces]


def factored_leading(shapes: SimplexShapes, componentwise: bool) -> Product:
    """The map of `curved_modes` to those of degree k+1.

    With the Jacobian J, on the reference a gradient is ∇v J, and the strain of Jᵀ v is Jᵀ ε J. So the
    reference's fit serves for those of a polynomial. Only what is incompatible needs a correction by cell.
    """
    basis, dimension = shapes.basis, shapes.normals.shape[2]
    pulled = basis.jacobians if componentwise else _on_strains(basis.jacobians)
    fit, products = _fit_tables(basis.reference, componentwise)
    parts = [Diagonal(*[basis.low] * pulled.shape[1]), Mixing(pulled, shapes.modes), fit]
    if defects := products.shape[1]:
        metrics = (pulled.swapaxes(1, 2) @ pulled).reshape(len(pulled), -1)
        sums = (metrics @ products.reshape(len(products), -1)).reshape(-1, *products.shape[1:])
        factors, size = inverse_factor(sums[..., -defects:]), fit.shape[2] - defects
        corrections = -factors.swapaxes(1, 2) @ (factors @ sums[..., :size])
        parts += [Diagonal(np.eye(size)[None], corrections), Mixing(np.ones((1, 2, 1)), size)]
    if componentwise:
        return Product(*parts, basis.top.swapaxes(1, 2))
    back = Diagonal(*[basis.top] * dimension).transposed()
    return Product(*parts, Mixing(basis.inverses, basis.top.shape[1]), back)


def _on_strains(jacobians: Floats) -> Floats:
    """(shapes, components, components): from ε to Jᵀ ε J."""
    tensors = tensor_basis(jacobians.shape[1])
    flat = tensors.reshape(len(tensors), -1)
    squares = (jacobians[:, :, None, :, None] * jacobians[:, None, :, None]).reshape(-1, flat.shape[1])
    return flat @ (squares @ flat.T).reshape(len(jacobians), -1, len(flat))


@cache
def _fit_tables(reference: ReferenceSimplex, componentwise: bool) -> tuple[Floats, Floats]:
    """From a strain to its fit and then its defects of compatibility, (1, components * modes, both).

    Also the products of the defects' rows with all rows, (components * components, defects, both).
    """
    strains = curved_strains(reference.derivatives, componentwise)[0]
    components, curved = strains.shape[:2]
    flat = strains.reshape(components * curved, -1)
    defects = np.linalg.qr(flat, "complete")[0][:, flat.shape[1] :]
    # Of a compatible strain, the modes of degree k are enough.
    lower = mode_count(reference.dimension, reference.degree - 2)
    highest = strains[:, lower - 1 :, :, curved - reference.dimension :]
    inverse = left_inverse(highest.reshape(1, components * highest.shape[1], -1))[0]
    table = np.zeros((components, curved + 1, len(inverse) + defects.shape[1]))
    table[:, lower:, : len(inverse)] = without_noise(inverse).T.reshape(components, -1, len(inverse))
    table[:, 1:, len(inverse) :] = defects.reshape(components, curved, defects.shape[1])
    products = table[:, None, :, len(inverse) :].swapaxes(2, 3) @ table
    return table.reshape(1, -1, table.shape[2]), products.reshape(components**2, *products.shape[2:])
