"""Voronoi meshes of a box, built where a cell's mean width is 1 and then stretched."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain, product

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.generate.bisection import BoxRange
from parporo.mesh.generate.patterns import side_name
from parporo.mesh.geometry import measure, sum_by
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.parallel.hashing import uniform

# More than this lets edges of a fine 2D mesh shrink to nothing.
JITTER = 0.18
LLOYD_STEPS = 2
# No point of the box is this far from a seed, so no cell of a seed further in reaches the wall.
_MIRROR_DEPTH = 2.5


def voronoi_mesh(counts: Integers, size: Floats, seed: int, perturbation: float) -> FaceMesh:
    """A whole mesh of `counts.prod()` convex cells."""
    places = BoxRange.of(counts).members()
    draws = 2 * uniform(np.arange(2 * places.size), seed).reshape(2, *places.shape) - 1
    seeds = places + 0.5 + _stagger(places) + JITTER * draws[0]
    for _ in range(LLOYD_STEPS):
        seeds = measure(_tessellate(seeds, counts)).cell_centres
    mesh = _tessellate(np.clip(seeds + perturbation * draws[1], 0.05, counts - 0.05), counts)
    return replace(mesh, points=mesh.points / counts * size)


def _stagger(places: Integers) -> Floats:
    """Shift rows and layers like brickwork: on a square grid four cells would nearly meet at each vertex."""
    shifts = np.zeros(places.shape)
    shifts[:, 0] = places[:, 1:].sum(axis=1) % 2 / 2 - 0.25
    return shifts


def _tessellate(seeds: Floats, counts: Integers) -> FaceMesh:
    """A wall is the bisector between a seed and its mirror image, so mirroring clips the cells exactly."""
    from scipy.spatial import Voronoi

    count, dimension = seeds.shape
    sides = list(product(range(dimension), (False, True)))
    images = []
    for axis, upper in sides:
        wall = counts[axis] * upper
        image = seeds[np.abs(seeds[:, axis] - wall) < _MIRROR_DEPTH]
        image[:, axis] = 2 * wall - image[:, axis]
        images.append(image)
    sites = np.concatenate([seeds, *images])
    site_sides = np.repeat(np.arange(-1, len(sides)), [count, *map(len, images)])
    diagram = Voronoi(sites - counts / 2)

    pairs = np.sort(diagram.ridge_points, axis=1).astype(np.int64)
    kept = np.flatnonzero(pairs[:, 0] < count)
    kept = kept[np.argsort(pairs[kept, 0] * len(sites) + pairs[kept, 1])]
    pairs = pairs[kept]
    ridges = Ragged.from_counts(
        np.fromiter(map(len, diagram.ridge_vertices), np.int64),
        np.fromiter(chain.from_iterable(diagram.ridge_vertices), np.int64),
    ).take(kept)
    used, corners = np.unique(ridges.values, return_inverse=True)
    points, faces = diagram.vertices[used] + counts / 2, Ragged(ridges.offsets, corners)

    boundaries = {}
    for number, (axis, upper) in enumerate(sides):
        members = boundaries[side_name(axis, upper)] = np.flatnonzero(site_sides[pairs[:, 1]] == number)
        points[faces.take(members).values, axis] = counts[axis] * upper
    faces = _wind(points, faces, sites[pairs[:, 1]] - sites[pairs[:, 0]])
    return FaceMesh(points, faces, np.where(pairs < count, pairs, OUTSIDE), count, boundaries=boundaries)


def _wind(points: Floats, faces: Ragged, normals: Floats) -> Ragged:
    """Order the corners of convex faces to suit their normals."""
    rows, corners = faces.rows, points[faces.values]
    arms = corners - (sum_by(rows, corners, len(faces)) / faces.counts[:, None])[rows]
    if points.shape[1] == 2:
        turns = arms[:, 1] * normals[rows, 0] - arms[:, 0] * normals[rows, 1]
    else:
        first = arms[faces.offsets[:-1]]
        second = np.cross(normals / np.linalg.norm(normals, axis=1)[:, None], first)
        turns = np.arctan2(
            np.einsum("ij,ij->i", arms, second[rows]), np.einsum("ij,ij->i", arms, first[rows])
        )
    return Ragged(faces.offsets, faces.values[np.lexsort((turns, rows))])
