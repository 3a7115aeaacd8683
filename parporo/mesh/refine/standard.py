"""Find the cells that are simplices, prisms or boxes, however many facets their sides are made of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.mesh.geometry import sum_by
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.refine.shells import Shells, dot

# Cosines of the angles within which facets make one side: a plane one, then ever more warped ones.
COPLANAR = np.cos(1e-5)
FOLDS = np.cos(np.radians([20.0, 45.0]))
# Enough to place a point of any convex side to far better than a cut needs.
NEWTON_STEPS = 6
# A neighbour's cut meets the diagonal of a warped side a quarter of the side's twist away from its middle.
# So points within this share of the twist are taken to be on the cut, short of the next finer cuts.
TWIST_SHARE, LEAST_REACH, FARTHEST = 0.4, 0.002, 0.22

# A shape is the set of the unit cube's corners that it has, a bit each; corner c is at the bits of c.
SIMPLEX = {2: 0x07, 3: 0x17}
BOX = {2: 0x0F, 3: 0xFF}
PRISMS = (0x3F, 0x5F, 0x77)  # along each axis
_BITS = np.arange(256)[:, None] >> np.arange(8) & 1
_BIT_COUNTS = _BITS.sum(axis=1)


@dataclass
class StandardCells:
    """Each as the image of part of the unit square or cube under a multilinear map.

    shapes: (cells,), 0 for a cell that is none of these. warped: its sides are not plane.
    terms: (cells, 2^dimension, dimension); term c multiplies the coordinates at the bits of c.
    coordinates: (points, dimension), in the unit square or cube.
    """

    shapes: Integers
    warped: Booleans
    terms: Floats
    coordinates: Floats


def standard_cells(shells: Shells, rounding: Booleans) -> StandardCells:
    """In the warped ones of the cells marked `rounding`, coordinates near a half become a half."""
    count, dimension = shells.mesh.cell_count, shells.mesh.dimension
    found = StandardCells(
        np.zeros(count, dtype=np.int64),
        np.zeros(count, dtype=bool),
        np.zeros((count, 2**dimension, dimension)),
        np.zeros_like(shells.mesh.points),
    )
    _match(
        shells,
        number_sides(shells, shells.normals, COPLANAR, np.ones(count, dtype=bool)),
        found,
        np.zeros(count, dtype=bool),
    )
    if dimension == 3 and not found.shapes.all():
        plane, (normals, bent) = found.shapes > 0, _whole_normals(shells)
        for fold in FOLDS:
            _match(shells, number_sides(shells, normals, fold, bent & (found.shapes == 0)), found, rounding)
        found.warped = (found.shapes > 0) & ~plane
    return found


def number_sides(shells: Shells, normals: Floats, cosine: float, chosen: Booleans) -> Integers:
    """The side of each facet, from the largest facet down; past a box's number of sides, that number."""
    most, cells = 2 * shells.mesh.dimension, shells.cells
    sides, left = np.full(len(cells), most), np.flatnonzero(chosen[cells])
    left = left[np.lexsort((-shells.geometry.face_measures[left], cells[left]))]
    for side in range(most):
        first = np.diff(cells[left], prepend=-1) != 0
        near = first | (dot(normals[left], normals[left[first]][np.cumsum(first) - 1]) > cosine)
        sides[left[near]], left = side, left[~near]
    return sides


def _whole_normals(shells: Shells) -> tuple[Floats, Booleans]:
    """The mean normal of all facets towards each one's neighbour, and the cells with a warped face."""
    cells, normals, count = shells.cells, shells.normals, shells.mesh.cell_count
    outer = shells.neighbours == OUTSIDE
    sides = number_sides(shells, normals, FOLDS[-1], np.ones(count, dtype=bool))
    beyond = np.where(outer, sides, shells.neighbours + sides.max() + 1)
    faces = np.unique(cells * (beyond.max() + 1) + beyond, return_inverse=True)[1]
    means = sum_by(faces, normals * shells.geometry.face_measures[:, None], len(faces))[faces]
    means /= np.maximum(np.sqrt(dot(means, means)), np.finfo(float).tiny)[:, None]
    bent = np.bincount(cells, dot(means, normals) < COPLANAR, count) > 0
    return np.where(outer[:, None], normals, means), bent


def _match(shells: Shells, sides: Integers, found: StandardCells, rounding: Booleans) -> None:
    """Add to `found` the cells whose sides meet as a standard shape's do."""
    mesh, cells = shells.mesh, shells.point_cells
    count, dimension = mesh.cell_count, mesh.dimension
    on_sides = np.zeros((len(cells), 8), dtype=bool)
    on_sides[mesh.faces.values, np.repeat(sides, mesh.faces.counts)] = True
    masks = np.packbits(on_sides, axis=1, bitorder="little")[:, 0].astype(np.int64)
    meeting = _BIT_COUNTS[masks]
    odd = np.bincount(cells, (meeting > dimension) | on_sides[:, 2 * dimension], count) > 0
    corners = np.flatnonzero((meeting == dimension) & ~odd[cells])

    # A corner's coordinates say which of the sides at the cell's first corner it is off.
    first = np.full(count, 255)
    np.minimum.at(first, cells[corners], masks[corners])
    axes = np.argsort(-_BITS[first], axis=1, kind="stable")[:, :dimension]
    codes = ((~masks[corners, None] >> axes[cells[corners]] & 1) << np.arange(dimension)).sum(axis=1)
    table = np.full((count, 2**dimension), -1)
    table[cells[corners], codes] = corners
    shapes = ((table >= 0) << np.arange(2**dimension)).sum(axis=1)
    good = np.isin(shapes, [SIMPLEX[dimension], BOX[dimension], *PRISMS])
    good &= _BIT_COUNTS[shapes] == np.bincount(cells[corners], minlength=count)

    terms = mesh.points[table] - mesh.points[table[:, :1]]
    for axis in range(dimension):
        upper = np.flatnonzero(_BITS[: 2**dimension, axis])
        terms[:, upper] -= terms[:, upper - 2**axis]
    terms[table < 0] = 0.0
    good[good] = _unfolded(terms[good], table[good] >= 0)

    # Any other point lies between the corners that are on all of its sides.
    others = np.flatnonzero(good[cells] & (meeting < dimension))
    around = table[cells[others]]
    between = (around >= 0) & (masks[around] & masks[others, None] == masks[others, None])
    good[cells[others[between.sum(axis=1) < 2]]] = False
    others, between = others[good[cells[others]]], between[good[cells[others]]]
    arms = mesh.points[others] - mesh.points[table[cells[others], 0]]
    found.coordinates[others] = _place(terms[cells[others]], arms, between, rounding[cells[others]])
    kept = good[cells[corners]]
    found.coordinates[corners[kept]] = _BITS[codes[kept], :dimension]
    found.shapes[good], found.terms[good] = shapes[good], terms[good]


def evaluate(terms: Floats, places: Floats) -> tuple[Floats, Floats]:
    """The maps at (rows, dimension) places, and their derivatives, (rows, axis, dimension)."""
    slopes: list[Floats] = []
    for along in places.T[:, :, None, None]:
        slopes = [slope[:, ::2] + along * slope[:, 1::2] for slope in slopes] + [terms[:, 1::2]]
        terms = terms[:, ::2] + along * terms[:, 1::2]
    return terms[:, 0], np.concatenate(slopes, axis=1)


def _unfolded(terms: Floats, present: Booleans) -> Booleans:
    """Whether each map turns the same way at all its corners."""
    dimension = terms.shape[2]
    good = ~terms[:, _BIT_COUNTS[: 2**dimension] > 1].any(axis=(1, 2))
    rows, corners = np.nonzero(present & ~good[:, None])
    turns = np.sign(np.linalg.det(evaluate(terms[rows], _BITS[corners, :dimension].astype(float))[1]))
    return good | (abs(np.bincount(rows, turns, len(good))) == present.sum(axis=1))


def _place(terms: Floats, arms: Floats, between: Booleans, rounding: Booleans) -> Floats:
    """The coordinates nearest to each arm, on the edge or side with the corners that it is `between`."""
    dimension = arms.shape[1]
    sets, rows = np.unique((between << np.arange(2**dimension)).sum(axis=1), return_inverse=True)
    # Each edge or side by its first corner and two directions from there; an edge's second is zero.
    frames = np.zeros((len(sets), 3, dimension))
    for frame, members in zip(frames, sets, strict=True):
        corners = _BITS[np.flatnonzero(_BITS[members])[:3], :dimension]
        frame[0], frame[1 : len(corners)] = corners[0], corners[1:] - corners[0]
    start, one, two = frames[rows].swapaxes(0, 1)
    base, first, second, last = (evaluate(terms, start + step)[0] for step in (0, one, two, one + two))
    twists = (last - first - second + base) * (between.sum(axis=1) == 4)[:, None]
    first, second, arms = first - base, second - base, arms - base

    places = _nearest(first + twists / 2, second + twists / 2, arms + twists / 4)
    moving = np.flatnonzero(twists.any(axis=1))
    for _ in range(NEWTON_STEPS if len(moving) else 0):
        (along, across), twist = places[moving].clip(0, 1).T[..., None], twists[moving]
        tangents = first[moving] + across * twist, second[moving] + along * twist
        places[moving] = _nearest(*tangents, arms[moving] + along * across * twist)
    rows = moving[rounding[moving]]
    reaches = abs(_nearest(first[rows] + twists[rows] / 2, second[rows] + twists[rows] / 2, twists[rows]))
    near = abs(places[rows] - 0.5) < np.minimum(TWIST_SHARE * reaches + LEAST_REACH, FARTHEST)
    places[rows] = np.where(near, 0.5, places[rows])
    return start + places[:, :1] * one + places[:, 1:] * two


def _nearest(one: Floats, two: Floats, arms: Floats) -> Floats:
    """(rows, 2), the multiples of two vectors whose sum is nearest to each arm. The second may be zero."""
    first, mixed, second = dot(one, one), dot(one, two), dot(two, two)
    second[second == 0] = 1.0
    pulls = dot(one, arms), dot(two, arms)
    multiples: Floats = np.stack(
        [second * pulls[0] - mixed * pulls[1], first * pulls[1] - mixed * pulls[0]], axis=1
    )
    return multiples / np.maximum(first * second - mixed**2, 1e-12 * first * second)[:, None]
