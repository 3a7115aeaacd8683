"""Quadrature on batches of boxes, polygons and cones.

Corners are (shapes, corners, dimension), points (shapes, dimension, points) and weights
(shapes, points). Weights are signed, so non-convex shapes integrate exactly.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from parporo.arrays import Booleans, Floats, Integers


@cache
def gauss(count: int, power: int = 0) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1] for the weight r**power, from the Jacobi recurrence."""
    index = np.arange(1, count)
    order = 2 * index + power
    diagonal = np.concatenate([[power / (power + 2)], power**2 / (order * (order + 2))])
    beside = 2 * index * (index + power) / (order * np.sqrt(order**2 - 1.0))
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return (nodes + 1) / 2, vectors[0] ** 2 / (power + 1)


@cache
def _multilinear(dimension: int, count: int) -> tuple[Floats, Floats, Floats]:
    """Corner functions (corners, points), their slopes (dimension, corners, points), and weights."""
    nodes, line_weights = gauss(count)
    line, slope = np.stack([1 - nodes, nodes]), np.outer([-1.0, 1.0], np.ones(count))
    tables, weights = [np.ones((1, 1))] * (dimension + 1), np.ones(1)
    for axis in range(dimension):
        tables = [np.kron(slope if which == axis else line, table) for which, table in enumerate(tables)]
        weights = np.kron(line_weights, weights)
    return tables[dimension], np.stack(tables[:dimension]), weights


def box_rule(corners: Floats, count: int) -> tuple[Floats, Floats]:
    """Tensor Gauss rule on multilinear boxes, whose corner j has the binary digits of j as its place."""
    shapes, _, dimension = corners.shape
    values, slopes, weights = _multilinear(dimension, count)
    flat = corners.transpose(2, 0, 1).reshape(dimension * shapes, -1)
    edges = [(flat @ slope).reshape(dimension, shapes, -1) for slope in slopes]
    if dimension == 1:
        stretch = edges[0][0]
    elif dimension == 2:
        stretch = edges[0][0] * edges[1][1] - edges[0][1] * edges[1][0]
    else:
        stretch = (np.cross(edges[0], edges[1], axis=0) * edges[2]).sum(axis=0)
    return (flat @ values).reshape(dimension, shapes, -1).transpose(1, 0, 2), stretch * weights


def polygon_rule(corners: Floats, count: int) -> tuple[Floats, Floats]:
    """Exact to degree 2 count - 2 on segments, and on polygons by a fan of quadrilaterals.

    Short polygons repeat their last corner. The result has an axis for the fan: points are
    (shapes, dimension, pieces, points) and weights (shapes, pieces, points).
    """
    shapes, width, dimension = corners.shape
    if dimension == 1:
        fan = np.array([[0, 1]])
    else:
        fan = np.minimum([[0, first, first + 2, first + 1] for first in range(1, width - 1, 2)], width - 1)
    pieces = corners[:, fan]
    # Pieces made of padding take the first one's points, since data may be singular on an edge.
    padding = (pieces[:, :, 1] == pieces[:, :, dimension]).all(axis=-1) & (len(fan) > 1)
    pieces = np.where(padding[..., None, None], pieces[:, :1], pieces)
    points, weights = box_rule(pieces.reshape(shapes * len(fan), -1, dimension), count)
    weights = weights.reshape(shapes, len(fan), -1) * ~padding[..., None]
    return points.reshape(shapes, len(fan), dimension, -1).transpose(0, 2, 1, 3), weights


def cone_rule(apexes: Floats, bases: Floats, fluxes: Floats, count: int) -> tuple[Floats, Floats]:
    """A rule on the union of cones from each apex over pieces of its shape's surface.

    bases: (shapes, pieces, dimension, points), a rule's points on the pieces.
    fluxes: (shapes, pieces, points), its weights times the pieces' heights above the apex.
    Flat cones are dropped as far as the batch's common length allows.
    """
    shapes, _, dimension, _ = bases.shape
    # A piece of a face that is not convex may cross itself, and have moments but no area.
    order, used = _solid_first(abs(fluxes).sum(axis=-1))
    rows = np.arange(shapes)[:, None]
    arms = bases[rows, order].transpose(0, 2, 1, 3) - apexes[..., None, None]
    radii, radial_weights = gauss(count, dimension - 1)
    offsets = radii[:, None] * arms.reshape(shapes, dimension, 1, -1)
    points = apexes[..., None] + offsets.reshape(shapes, dimension, -1)
    weights = radial_weights[:, None] * (fluxes[rows, order] * used[..., None]).reshape(shapes, 1, -1)
    return points, weights.reshape(shapes, -1)


@cache
def simplex_rule(dimension: int, count: int) -> tuple[Floats, Floats]:
    """Barycentric points (corners, points), and weights that sum to one; exact to degree 2 count - 1."""
    points, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dimension):
        radii, radial_weights = gauss(count, power)
        points = np.vstack([np.kron(radii, points), np.repeat(1 - radii, len(weights))])
        weights = np.kron(radial_weights * (power + 1), weights)
    return points, weights


def tetrahedra_rule(apexes: Floats, triangles: Floats, count: int) -> tuple[Floats, Floats]:
    """On the tetrahedra from each apex over its (shapes, triangles, 3 corners, 3), which turn outward.

    Flat ones are dropped as far as the batch's common length allows.
    """
    arms = triangles - apexes[:, None, None]
    volumes = cone_volumes(arms)
    order, used = _solid_first(volumes)
    rows = np.arange(len(apexes))[:, None]
    nodes, weights = simplex_rule(3, count)
    points = (arms[rows, order].transpose(0, 3, 1, 2).reshape(-1, 3) @ nodes[:3]).reshape(len(apexes), 3, -1)
    weights = (volumes[rows, order] * used)[..., None] * weights
    return points + apexes[..., None], weights.reshape(len(apexes), -1)


def cone_volumes(arms: Floats) -> Floats:
    """Signed, of the tetrahedra from the origin over the triangles (..., 3 corners, 3)."""
    return (np.cross(arms[..., 0, :], arms[..., 1, :]) * arms[..., 2, :]).sum(axis=-1) / 6


def _solid_first(volumes: Floats) -> tuple[Integers, Booleans]:
    """The cones of each shape that are not flat, padded with its first; and which of those are no padding."""
    solid = abs(volumes) > 1e-14 * abs(volumes).sum(axis=1, keepdims=True)
    order = np.argsort(~solid, axis=1, kind="stable")[:, : solid.sum(axis=1).max()]
    used = np.take_along_axis(solid, order, axis=1)
    return np.where(used, order, order[:, :1]), used
