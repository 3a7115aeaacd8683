"""The matrix of a_T (section 4.1, equation 22), for static condensation.

It is `ElasticOperators.forces` of each unknown, in a fraction of the products. Most of it is made of scalar
blocks, (cells or 1, component, component, scalar unknowns, scalar unknowns).
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.products import inverse_factor, mix_blocks, multiply, times_transpose
from parporo.hho.elasticity import ElasticOperators
from parporo.hho.stabilization import stabilization_matrix
from parporo.hho.strain import symmetrizer
from parporo.kernels.dense import MatrixParts


def elastic_matrix(elastic: ElasticOperators, weights: Floats, stiffness: Floats, order: Integers) -> Floats:
    """(cells or 1, unknowns, unknowns), on those of a flattened local displacement in `order`.

    `weights` are the stabilisation's, and `stiffness` is the law's tangent between modes.
    """
    (gradient, moduli, alike, rest), dimension = (
        matrix_parts(elastic, weights, stiffness, order),
        elastic.dimension,
    )
    if gradient is None or moduli is None or alike is None:
        assert rest is not None
        return rest
    blocks = _blocks(gradient, moduli, alike, dimension)
    entries = _entries(tuple(order.tolist()), dimension)
    matrix = blocks.reshape(len(blocks), -1).take(entries, axis=1, mode="wrap")
    if rest is not None:
        matrix += rest
    return matrix


def matrix_parts(
    elastic: ElasticOperators, weights: Floats, stiffness: Floats, order: Integers
) -> MatrixParts:
    """The same as a sum. All is in the `rest` for rings, and where the stiffness varies within a cell."""
    count, dimension = max(map(len, (elastic.gradient, weights, stiffness))), elastic.dimension
    alike, coupled = _stabilization(elastic, weights)
    rest = None if coupled is None else times_transpose(coupled.take(order, axis=1))
    if elastic.hoop is None and (tensor := _uniform(stiffness, elastic.modes)) is not None:
        return MatrixParts(np.asarray(elastic.gradient), _moduli(tensor, dimension), alike, rest)
    strains = elastic.strain_matrix()[:, order]
    stresses = np.broadcast_to(multiply(strains, stiffness), (count, *strains.shape[1:]))
    matrix = stresses @ strains.swapaxes(1, 2)
    places = np.argsort(order).reshape(dimension, -1)
    entries = (places[:, :, None] * len(order) + places[:, None]).reshape(dimension, -1)
    flat = entries + matrix[0].size * np.arange(count)[:, None, None]
    matrix.reshape(-1)[flat] += alike.reshape(len(alike), 1, -1)
    if rest is not None:
        matrix += rest
    return MatrixParts(None, None, None, matrix)


def _uniform(stiffness: Floats, modes: int) -> Floats | None:
    """The law's own (cells or 1, components, components), if it does not vary within any cell."""
    tensor = stiffness[:, ::modes, ::modes]
    if stiffness[0, 0, 1:modes].any():
        return None
    by_mode = stiffness.reshape(len(tensor), tensor.shape[1], modes, -1, modes)
    return tensor if (by_mode == tensor[:, :, None, :, None] * np.eye(modes)[:, None]).all() else None


def _moduli(tensor: Floats, dimension: int) -> Floats:
    """(C G u, G v) is the sum of the products of two derivatives, times these."""
    full = symmetrizer(dimension) @ tensor @ symmetrizer(dimension).swapaxes(1, 2)
    return full.reshape(-1, *[dimension] * 4).swapaxes(2, 3).reshape(full.shape)


def _blocks(gradient: Floats, moduli: Floats, alike: Floats, dimension: int) -> Floats:
    (shapes, unknowns, _), pairs = gradient.shape, dimension**2
    count = max(shapes, len(alike))
    slopes = gradient.reshape(shapes, unknowns, dimension, -1).swapaxes(1, 2)
    products = np.empty((count, pairs + 1, unknowns, unknowns))
    of_slopes = products[:, :pairs].reshape(count, dimension, dimension, unknowns, unknowns)
    np.matmul(slopes[:, :, None], slopes.swapaxes(2, 3).copy()[:, None], out=of_slopes)
    products[:, pairs] = alike
    factors = np.empty((len(moduli), pairs, pairs + 1))
    factors[..., :pairs], factors[..., pairs] = moduli, np.eye(dimension).ravel()
    return factors @ products.reshape(count, pairs + 1, -1)


@lru_cache(maxsize=4)
def _entries(order: tuple[int, ...], dimension: int) -> Integers:
    """Where each entry of the matrix stands among a cell's scalar blocks."""
    unknowns = len(order) // dimension
    components, scalars = np.divmod(order, unknowns)
    rows = (components * dimension * unknowns + scalars) * unknowns
    return rows[:, None] + components * unknowns**2 + scalars


def _stabilization(elastic: ElasticOperators, weights: Floats) -> tuple[Floats, Floats | None]:
    """s_T as a scalar block that is alike for all components, plus V Vᵀ unless r is `componentwise`.

    Only the modes of degree k+1 of r couple the components. Completing the square in them leaves V as many
    columns as there are of those.
    """
    if elastic.componentwise:
        return stabilization_matrix(elastic.component_residuals(), weights), None
    (shapes, unknowns, _), modes, dimension = elastic.gradient.shape, elastic.modes, elastic.dimension
    low, top = elastic.traces[:, :modes], elastic.traces[:, modes:]
    of_faces = np.broadcast_to(-np.eye(unknowns - modes), (shapes, unknowns - modes, unknowns - modes))
    jumps, tests = np.concatenate([low, of_faces], axis=1), (top * weights).swapaxes(1, 2)
    gram = top @ tests
    inverse = inverse_factor(gram).swapaxes(1, 2).copy()
    shifts = jumps @ (tests @ inverse)
    leading = mix_blocks(
        elastic.leading.reshape(shapes, 1, -1, modes * elastic.leading.shape[2]),
        symmetrizer(dimension).swapaxes(1, 2),
    )
    leading = elastic.gradient[:, None] @ leading.reshape(shapes, dimension, dimension * modes, -1)
    coupled = leading.reshape(shapes, -1, gram.shape[1]) @ (gram @ inverse)
    by_component = coupled.reshape(len(coupled), dimension, unknowns, dimension, -1)
    for component in range(dimension):
        by_component[:, component, :, component] += shifts
    alike = stabilization_matrix(jumps, weights) - times_transpose(shifts)
    return alike, coupled.reshape(len(coupled), dimension * unknowns, -1)
