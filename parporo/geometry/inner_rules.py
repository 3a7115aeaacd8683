"""Rules with few points, all inside the cell, and positive weights, for cells of any shape.

Coordinates give each cell unit inertia about the origin, so a flat cell is no harder than a round one.
A cell's rule follows from its own shape, whatever its numbering and whichever cells share its batch.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from itertools import permutations, product

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.geometry.faces import GENERIC_DIRECTION
from parporo.geometry.moments import adjusted, selected
from parporo.geometry.quadrature import box_rule, gauss, simplex_rule
from parporo.geometry.surfaces import Surfaces, oblique_axes

# Some rows of a batch, with their points (rows, dimension, points) and weights (rows, points).
Rules = tuple[Integers, Floats, Floats]

# By dimension and degree k, the classical symmetric rules on a simplex that are exact to 2k. One point stands
# for each orbit, with its weight and barycentric coordinates. `adjusted` finds the digits that are left out.
ORBITS: dict[tuple[int, int], list[tuple[float, tuple[float, ...]]]] = {
    (2, 1): [(1 / 3, (1 / 6, 1 / 6, 2 / 3))],
    (2, 2): [(0.223382, (0.445948, 0.445948, 0.108104)), (0.109952, (0.091576, 0.091576, 0.816848))],
    (2, 3): [
        (0.116786, (0.249287, 0.249287, 0.501426)),
        (0.050845, (0.063089, 0.063089, 0.873822)),
        (0.082851, (0.053145, 0.310352, 0.636503)),
    ],
    (3, 1): [(1 / 4, (0.138197, 0.138197, 0.138197, 0.585409))],
    (3, 2): [
        (0.112688, (0.310886, 0.310886, 0.310886, 0.067342)),
        (0.073493, (0.092735, 0.092735, 0.092735, 0.721795)),
        (0.042546, (0.045504, 0.045504, 0.454496, 0.454496)),
    ],
    (3, 3): [
        (0.039923, (0.214603, 0.214603, 0.214603, 0.356191)),
        (0.010077, (0.040674, 0.040674, 0.040674, 0.877978)),
        (0.055357, (0.322338, 0.322338, 0.322338, 0.032986)),
        (0.048214, (0.063661, 0.063661, 0.269672, 0.603006)),
    ],
}
# Over (k + 1)³, how far inside a point must be. It is no round number, with which a shape might tie.
CLEARANCE = 0.317
# No plane of a convex cell's facet is as near to the centroid. Those of other cells count as so far.
LEAST_HEIGHT = 1.25
# Steps that turn a cube towards a cell's facets. A fixed number keeps the result continuous in the shape.
TURNS = 5
# Lines through a cell for each one that a box would need. Only thin and crooked cells come to the later ones.
DENSITIES = (10, 40, 160, 640)
# The numbers in the largest array of those lines.
MOST_NUMBERS = 1_000_000
# Their multiples, less their whole parts, fill a line and a square evenly.
STRIDES = {2: [0.6180339887498949], 3: [0.7548776662466927, 0.5698402909980532]}


def inner_rules(surfaces: Surfaces, moments: Floats, degree: int) -> tuple[Floats, Floats, Booleans]:
    """Points, weights that sum to one, and which cells have them, from the moments up to twice the degree.

    A cell with fewer points than the others repeats its first at the end, with no weight.
    """
    attempts: list[Callable[[Surfaces, Floats, int], Rules]] = [
        *(partial(_from_start, start) for start in (_on_simplices, _on_boxes, _on_wedges, _on_round_cells)),
        *(partial(_from_lines, density) for density in DENSITIES),
    ]
    missing, found = np.ones(len(surfaces), dtype=bool), []
    for attempt in attempts:
        if len(rest := np.flatnonzero(missing)):
            rows, points, weights = attempt(surfaces.take(rest), moments[rest], degree)
            missing[rest[rows]] = False
            found += [(rest[rows], points, weights)] if len(rows) else []
    width = max((int(np.count_nonzero(weights, axis=1).max()) for _, _, weights in found), default=1)
    all_points, all_weights = (
        np.zeros((len(missing), surfaces.dimension, width)),
        np.zeros((len(missing), width)),
    )
    for rows, points, weights in found:
        all_points[rows, :, : weights.shape[1]] = points[..., :width]
        all_weights[rows, : weights.shape[1]] = weights[:, :width]
    return np.where(all_weights[:, None] > 0, all_points, all_points[..., :1]), all_weights, ~missing


def _from_start(
    start: Callable[[Surfaces, int], Rules], surfaces: Surfaces, moments: Floats, degree: int
) -> Rules:
    """A rule of a like shape, moved until it is exact. It serves if its points end inside."""
    rows, points, weights = start(surfaces, degree)
    if not (fit := (weights > 0).all(axis=1)).any():
        return rows[fit], points[fit], weights[fit]
    rows, weights = rows[fit], weights[fit] / weights[fit].sum(axis=1, keepdims=True)
    points, weights, found = adjusted(points[fit], weights, moments[rows], 2 * degree)
    found[found] = surfaces.take(rows[found]).hold(points[found], CLEARANCE / (degree + 1) ** 3)
    return rows[found], points[found], weights[found]


def _on_simplices(surfaces: Surfaces, degree: int) -> Rules:
    dimension = surfaces.dimension
    rows, vertices, _ = surfaces.vertices_of(dimension + 1, dimension + 1)
    # The conical rules of high degrees are not symmetric, so the corners need an order.
    order = np.argsort(vertices @ GENERIC_DIRECTION[:dimension], axis=1)
    nodes, weights = _simplex_rule(dimension, degree)
    points = np.take_along_axis(vertices, order[..., None], axis=1).swapaxes(1, 2) @ nodes
    return rows, points, np.tile(weights, (len(rows), 1))


@cache
def _simplex_rule(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """As `simplex_rule`."""
    if (dimension, degree) not in ORBITS:
        return simplex_rule(dimension, degree + 1)
    orbits = ORBITS[dimension, degree]
    rows = [(weight, *node) for weight, first in orbits for node in sorted(set(permutations(first)))]
    table = np.array(rows).T
    return table[1:], table[0]


def _on_boxes(surfaces: Surfaces, degree: int) -> Rules:
    """Gauss's points, which on a parallelepiped or a convex quadrilateral are exact as they are."""
    dimension = surfaces.dimension
    rows, vertices, incidence = surfaces.vertices_of(2 * dimension, 2**dimension)
    like = (incidence.sum(axis=2) == 2 ** (dimension - 1)).all(axis=1)
    rows, vertices, incidence = rows[like], vertices[like], incidence[like]
    if not len(rows):
        return rows, vertices, np.zeros((0, 1))
    on_first = incidence[incidence[..., 0]].reshape(len(rows), dimension, -1)
    order = np.argsort(2 ** np.arange(dimension) @ on_first, axis=1)
    points, weights = box_rule(np.take_along_axis(vertices, order[..., None], axis=1), degree + 1)
    return rows, points, weights * np.sign(weights.sum(axis=1, keepdims=True))


def _on_wedges(surfaces: Surfaces, degree: int) -> Rules:
    """A triangle's points on each of Gauss's levels."""
    rows, vertices, incidence = surfaces.vertices_of(5, 6)
    if not len(rows):
        return rows, vertices, np.zeros((0, 1))
    # Two vertices share an edge if they share two facets. A corner of one end has one such in the other.
    ends = incidence[incidence.sum(axis=2) == 3].reshape(len(rows), 2, 6)
    first = np.argmax(vertices @ GENERIC_DIRECTION, axis=1)
    in_base = ends[np.arange(len(rows)), ends[np.arange(len(rows)), :, first].argmax(axis=1)]
    base = np.argsort(np.where(in_base, vertices @ GENERIC_DIRECTION, np.inf), axis=1)[:, :3]
    shared = incidence.swapaxes(1, 2).astype(int) @ incidence
    top = (np.take_along_axis(shared, base[..., None], axis=1) * ~in_base[:, None]).argmax(axis=2)
    lower, upper = (
        np.take_along_axis(vertices, end[..., None], axis=1).swapaxes(1, 2) for end in (base, top)
    )
    (nodes, weights), (levels, shares) = _simplex_rule(2, degree), gauss(degree + 1)
    slices = lower[:, None] + levels[:, None, None] * (upper - lower)[:, None]
    normals = np.cross(slices[..., 1] - slices[..., 0], slices[..., 2] - slices[..., 0])
    sizes = abs(normals @ (upper - lower) @ nodes) * np.outer(shares, weights)
    return rows, (slices @ nodes).swapaxes(1, 2).reshape(len(rows), 3, -1), sizes.reshape(len(rows), -1)


def _on_round_cells(surfaces: Surfaces, degree: int) -> Rules:
    """Gauss's points of a cube that is turned to face the facets, and stretched on rays to fill the cell."""
    dimension, (normals, heights, shares) = surfaces.dimension, surfaces.planes()
    rows, heights = np.arange(len(surfaces)), np.maximum(heights, LEAST_HEIGHT)
    axes = np.tile(np.eye(dimension), (len(rows), 1, 1))
    for _ in range(TURNS):
        pulls = (normals * shares[..., None]).swapaxes(1, 2) @ (normals @ axes) ** 3
        left, _, right = np.linalg.svd(pulls)
        axes = left @ right
    cube = np.array(list(product([-1.0, 1.0], repeat=dimension)))[None, :, ::-1]
    nodes, weights = box_rule(cube, degree + 1)
    # The middle point has no ray, and stands for them all.
    on_cube = abs(nodes).max(axis=1)
    middle = on_cube < 0.5 / (degree + 1)
    points = axes @ nodes
    stretch = on_cube / np.where(middle, np.inf, (normals @ points / heights[..., None]).max(axis=1))
    stretch = np.where(middle, stretch.sum(axis=1, keepdims=True) / np.count_nonzero(~middle), stretch)
    return rows, points * stretch[:, None], weights * stretch**dimension


def _from_lines(density: int, surfaces: Surfaces, moments: Floats, degree: int) -> Rules:
    """Some of the Gauss points of many chords. Enough of those hold a rule for any cell."""
    dimension, axes = surfaces.dimension, oblique_axes(surfaces.dimension)
    count, (nodes, sizes) = density * (degree + 1) ** (dimension - 1), gauss(degree + 2)
    places = (0.5 + np.outer(np.arange(1, count + 1), STRIDES[dimension])) % 1
    numbers = count * max(surfaces.loops[0].size * dimension, len(nodes) * moments.shape[1])
    parts = []
    for rows in np.array_split(
        np.arange(len(surfaces)), min(1 + len(surfaces) * numbers // MOST_NUMBERS, len(surfaces))
    ):
        own = surfaces.take(rows)
        across = own.corners.reshape(len(rows), -1, dimension) @ axes[1:].T
        lines = across.min(axis=1, keepdims=True) + np.ptp(across, axis=1, keepdims=True) * places
        starts, lengths = own.chords(lines)
        along = (starts[..., None] + lengths[..., None] * nodes).reshape(len(rows), 1, count, -1)
        points = axes[0, :, None, None] * along + (lines @ axes[1:]).swapaxes(1, 2)[..., None]
        measures = (lengths[..., None] * sizes).reshape(len(rows), -1)
        inside = np.argsort(measures == 0, axis=1, kind="stable")[
            :, : np.count_nonzero(measures, axis=1).max()
        ]
        points = np.take_along_axis(points.reshape(len(rows), dimension, -1), inside[:, None], axis=2)
        measures = np.take_along_axis(measures, inside, axis=1)
        hit = np.flatnonzero(np.count_nonzero(measures, axis=1) >= moments.shape[1])
        if len(hit):
            points, weights, found = selected(points[hit], measures[hit], moments[rows[hit]], 2 * degree)
            parts.append((rows[hit[found]], points[found], weights[found]))
    if not parts:
        return np.zeros(0, dtype=np.int64), moments, moments
    rows, points, weights = map(np.concatenate, zip(*parts, strict=True))
    return rows, points, weights
