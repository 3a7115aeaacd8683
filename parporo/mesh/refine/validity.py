"""Find the children that are splinters, or whose surfaces pass through themselves."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.mesh.geometry import Geometry, measure, sum_by
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.mesh.refine.cutting import INNER, PIECES, Skeleton
from parporo.mesh.refine.shells import dot, following

# A child with less than this share of its siblings' mean volume is a splinter.
SMALLEST_CHILD = 0.05
# An edge crosses a face's plane only if both its ends are further from it than this share of its length.
GRAZING = 1e-8
# Two faces that meet at a smaller angle lie on each other.
SHARPEST = 1e-6
# Pairs of an edge and a face that are compared at a time.
CHUNK_PAIRS = 200_000


def invalid_parents(skeleton: Skeleton, doubtful: Booleans) -> Integers:
    """Those of the `doubtful` cells, (cells + 1,), that have one child only or an invalid one."""
    sides = doubtful[skeleton.pieces // PIECES]
    faces = np.flatnonzero(sides.any(axis=1))
    if not len(faces):
        return faces
    children, numbers = np.unique(skeleton.pieces[sides], return_inverse=True)
    face_cells = np.full(sides.shape, OUTSIDE)
    face_cells[sides] = numbers
    mesh = FaceMesh(skeleton.points, skeleton.loops.take(faces), face_cells[faces], len(children))
    geometry, parents = measure(mesh), children // PIECES
    counts, sums = np.bincount(parents)[parents], np.bincount(parents, geometry.cell_measures)[parents]
    invalid = (counts < 2) | ~(geometry.cell_measures * counts > SMALLEST_CHILD * sums)
    if mesh.dimension == 3:
        # A child that sees all its faces from its centroid is sound.
        rows, (listed, turned) = mesh.cell_sides.rows, np.divmod(mesh.cell_sides.values, 2)
        heights = dot(
            geometry.face_centres[listed] - geometry.cell_centres[rows], geometry.face_normals[listed]
        )
        hidden = np.flatnonzero((np.bincount(rows, heights * (1 - 2 * turned) <= 0) > 0) & ~invalid)
        costs = np.cumsum(mesh.cell_sides.counts[hidden] ** 2 * 2) // CHUNK_PAIRS
        for cells in np.split(hidden, np.flatnonzero(np.diff(costs)) + 1) if len(hidden) else ():
            invalid[cells] = _tangled(mesh, geometry, skeleton.origins[faces] == INNER, cells)
    return parents[invalid]


def _tangled(mesh: FaceMesh, geometry: Geometry, new: Booleans, cells: Integers) -> Booleans:
    """Whether a `new` face of each cell lies on another, passes through one, or shares an edge with two."""
    sides = mesh.cell_sides.take(cells)
    faces = sides.values // 2
    loops = mesh.faces.take(faces)
    owners, ends = sides.rows[loops.rows], np.sort([loops.values, loops.values[following(loops)]], axis=0)
    numbers = np.unique(owners * len(mesh.points) + ends, return_inverse=True)[1].reshape(2, -1)
    keys = numbers[0] * numbers.size + numbers[1]
    _, firsts, places, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    owners, ends, fresh = owners[firsts], ends[:, firsts], np.bincount(places, new[faces][loops.rows]) > 0
    normals = geometry.face_normals[faces] * (1 - 2 * (sides.values % 2))[:, None]
    openings = sum_by(places, normals[loops.rows], len(counts))
    pinched = (counts > 2) | (dot(openings, openings) < SHARPEST**2)
    tangled = np.bincount(owners, fresh & pinched, len(cells)) > 0

    edges, others = np.arange(len(owners)).repeat(sides.counts[owners]), faces[sides.positions(owners)]
    edges, others = (column[fresh[edges] | new[others]] for column in (edges, others))
    first, second = (mesh.points[end[edges]] - geometry.face_centres[others] for end in ends)
    above, below = dot(first, geometry.face_normals[others]), dot(second, geometry.face_normals[others])
    noises = GRAZING * np.sqrt(dot(first - second, first - second))
    rows = np.flatnonzero((above * below < 0) & (np.minimum(abs(above), abs(below)) > noises))
    meetings = first[rows] + (above[rows] / (above - below)[rows])[:, None] * (second - first)[rows]
    edges, others = edges[rows], others[rows]
    rims = mesh.faces.take(others)
    arms = mesh.points[rims.values] - geometry.face_centres[others][rims.rows] - meetings[rims.rows]
    apart = np.bincount(rims.rows, (rims.values == ends[:, edges[rims.rows]]).any(axis=0), len(rims)) == 0
    tangled[owners[edges[apart & _encircled(rims, arms, geometry.face_normals[others])]]] = True
    return tangled


def _encircled(rims: Ragged, arms: Floats, normals: Floats) -> Booleans:
    """Whether each polygon goes round the point from which its `arms` start."""
    nexts = arms[following(rims)]
    angles = np.arctan2(dot(np.cross(arms, nexts), normals[rims.rows]), dot(arms, nexts))
    return abs(np.bincount(rims.rows, angles, len(rims))) > np.pi
