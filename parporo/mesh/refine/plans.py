"""Where to cut each cell. A cut is a function on the cell's surface, and runs where that is zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.mesh.refine.shells import Shells, dot, least_of_each
from parporo.mesh.refine.standard import (
    BOX,
    COPLANAR,
    PRISMS,
    SIMPLEX,
    StandardCells,
    evaluate,
    number_sides,
    standard_cells,
)

MOST_CUTS = 6  # a tetrahedron's
UNCUT = -2.0  # the value of a cut that is not made
# A cut goes through the points that are this near, as a share of the cell's width. In a convex polygon it
# may stray further, which spares faces, since it is straight whatever its ends.
NARROW_REACH, WIDE_REACH = 1e-4, 0.1
# A plane cut may move by this share of the width, to the middle of the cell or to one of its points.
SHIFT = 0.1
# It keeps this far from the points that it does not go through, if it can, so as to leave no tiny faces.
CLEARANCE, ON_PLANE = 0.03, 1e-11
# A cell is cut across a direction in which it has less than this share of its width only if it is a slab:
# one that fills this share of the space between its two broad sides.
THIN, SLAB = 0.5, 0.8
# Breaks ties alike in translated copies.
_OBLIQUE = np.array([0.7713, 0.5557, 0.3103])

# What is tried, until a cell's children are valid. First the cuts of a standard shape: as they are, without
# rounding, and without the one through its thickness. Then plane cuts: which of them, from the cell's
# longest direction to its shortest; how far from the centroid, in widths; and whether askew.
_STANDARD_TRIES = 3
_PLANE_TRIES = np.array(
    [
        (cuts, shift, askew)
        for choices in ((7,), (3, 5), (1, 2))
        for askew in (0, 1)
        for shift in (0.0, -0.15, 0.15)
        for cuts in choices
    ]
)
TRIES = _STANDARD_TRIES + len(_PLANE_TRIES)


@dataclass(frozen=True)
class Plans:
    """The cuts of some cells, which are made one after another through all the pieces so far.

    values: (corners of the shells' facets, MOST_CUTS), in such units that up to 1 counts as zero.
    counts: (cells,) how many cuts there are. peeled: the first so many each take off a finished child.
    certain: the children are valid if the cuts can be made and are plane.
    tries: the one that this is, since those that do not apply are passed over.
    """

    values: Floats
    counts: Integers
    peeled: Integers
    certain: Booleans
    tries: Integers


def plan(shells: Shells, tries: Integers, young: Booleans) -> Plans:
    """`tries` are below `TRIES`, one for each cell.

    A `young` cell comes from an earlier split. Where plane cuts have happened to leave a box or a prism, it
    is not cut as one if that would bring warped faces into a mesh of plane ones.
    """
    if not len(tries):
        return Plans(np.zeros((0, MOST_CUTS)), tries, tries, tries > 0, tries)
    mesh, found = shells.mesh, standard_cells(shells, tries == 0)
    dimension, cells = mesh.dimension, shells.point_cells
    standard = (found.shapes > 0) & (tries < _STANDARD_TRIES)
    if len(rows := np.flatnonzero(standard & young & ~found.warped)) and dimension == 3:
        standard[rows] = ~_cuts_warp(found.terms[rows])
    tries = np.where(standard, tries, np.maximum(tries, _STANDARD_TRIES))
    planes = _standard_cuts(found, tries)
    coordinates = np.column_stack([found.coordinates, np.ones(len(cells))])
    if not standard.all():
        planes[~standard] = _plane_cuts(shells, np.maximum(tries - _STANDARD_TRIES, 0))[~standard]
        arms = mesh.points - shells.geometry.cell_centres[cells]
        coordinates[~standard[cells], :-1] = arms[~standard[cells]]
    made = planes[:, :, :-1].any(axis=2)
    planes[~made, -1] = UNCUT
    counts = (made * np.arange(1, MOST_CUTS + 1)).max(axis=1)
    values, most = np.full((len(cells), MOST_CUTS), UNCUT), counts.max()
    values[:, :most] = dot(planes[cells, :most], coordinates[:, None])
    values = values[mesh.faces.values]
    if not standard.all():
        _side_with_facets_in_the_plane(shells, planes, values, ~standard)
    peeled = np.where(standard & (found.shapes == SIMPLEX[dimension]), dimension + 1, 0)
    return Plans(values, counts, peeled, standard & ~found.warped, tries)


def _standard_cuts(found: StandardCells, tries: Integers) -> Floats:
    """(cells, MOST_CUTS, dimension + 1): affine functions of the coordinates in the unit square or cube."""
    shapes, dimension = found.shapes, found.terms.shape[2]
    planes, unit = np.zeros((len(shapes), MOST_CUTS, dimension + 1)), np.eye(dimension)
    halves = np.column_stack([unit, np.full(dimension, -0.5)])
    edges = evaluate(found.terms, np.full((len(shapes), dimension), 0.5))[1]
    lengths = np.sqrt(dot(edges, edges))

    # The longest direction goes first, so that a flat box's centre lies between those of its broad sides.
    boxes = shapes == BOX[dimension]
    planes[boxes, :dimension] = halves[np.argsort(-lengths[boxes], axis=1, kind="stable")]
    planes[boxes & (tries == 2), dimension - 1] = 0.0
    simplices = shapes == SIMPLEX[dimension]
    planes[simplices, : dimension + 1] = [*halves, [-1.0] * dimension + [0.5]]
    if dimension == 3:
        middles = np.column_stack([1 - unit, np.full(3, -0.5)])
        planes[simplices, 4:] = middles[(_best_diagonals(edges[simplices])[:, None] + [1, 2]) % 3]
        for axis, shape in enumerate(PRISMS):
            planes[shapes == shape, :4] = [halves[axis - 1], halves[axis - 2], -middles[axis], halves[axis]]
            planes[(shapes == shape) & (tries == 2), 3] = 0.0
    return planes / NARROW_REACH


def _cuts_warp(terms: Floats) -> Booleans:
    """Whether a surface halfway between two sides of a box or a prism is twisted."""
    edges = evaluate(terms, np.full((len(terms), 3), 0.5))[1]
    normals = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    twists = terms[:, [6, 5, 3]] + terms[:, 7:] / 2
    return (abs(dot(normals, twists)) > NARROW_REACH * abs(dot(normals, edges))).any(axis=1)


def _best_diagonals(edges: Floats) -> Integers:
    """Of the octahedron that a tetrahedron's corners leave: the shortest, which keeps shapes from decaying.

    Among equals, the one whose four tetrahedra are most alike.
    """
    diagonals = edges.sum(axis=1, keepdims=True) - 2 * edges
    unlikeness = abs(dot(diagonals[:, [1, 2, 0]], diagonals[:, [2, 0, 1]]))
    return (dot(diagonals, diagonals) + 1e-3 * unlikeness + 1e-6 * dot(diagonals, _OBLIQUE) ** 2).argmin(
        axis=1
    )


def _plane_cuts(shells: Shells, tries: Integers) -> Floats:
    """(cells, MOST_CUTS, dimension + 1): affine functions of the position from the centroid."""
    mesh, geometry, cells = shells.mesh, shells.geometry, shells.point_cells
    count, dimension = mesh.cell_count, mesh.dimension
    choices, shifts, askew = _PLANE_TRIES[tries].T
    axes = _axes(shells)
    axes[askew > 0, -2:] = np.sqrt(0.5) * (axes[:, -2:] + axes[:, :-3:-1] * [[1], [-1]])[askew > 0]
    heights = dot(axes[cells], (mesh.points - geometry.cell_centres[cells])[:, None])
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    low, high = np.minimum.reduceat(heights, starts), np.maximum.reduceat(heights, starts)
    widths = high - low
    offsets = np.clip((low + high) / 2, -SHIFT * widths, SHIFT * widths) + shifts[:, None] * widths
    noises = 8 * np.spacing(abs(geometry.cell_centres).max(axis=1, keepdims=True)) / widths
    for axis, width in enumerate(widths.T):
        places = (heights[:, axis] - offsets[cells, axis]) / width[cells]
        offsets[:, axis] += width * _clear_shifts(cells, places, noises[:, axis] + ON_PLANE)

    shadows = abs(dot(axes[shells.cells], shells.normals[:, None])) * geometry.face_measures[:, None] / 2
    shadows = np.add.reduceat(shadows, np.flatnonzero(np.diff(shells.cells, prepend=-1)))
    wanted = widths > THIN * widths.max(axis=1, keepdims=True)
    wanted |= geometry.cell_measures[:, None] > SLAB * shadows * widths
    reaches = NARROW_REACH * widths
    if dimension == 2:
        straying = _convex(shells) & (tries == 0)
        reaches[straying] = WIDE_REACH * widths[straying].min(axis=1, keepdims=True)
    cuts = np.concatenate([axes, -offsets[..., None]], axis=2) * (wanted / reaches)[..., None]
    order = np.argsort(-widths * (1 + 1e-6 * np.arange(dimension)), axis=1)
    planes = np.zeros((count, MOST_CUTS, dimension + 1))
    planes[:, :dimension] = np.take_along_axis(cuts, order[..., None], axis=1)
    planes[:, :dimension] *= (choices.astype(int)[:, None] >> np.arange(dimension) & 1)[..., None]
    return planes


def _clear_shifts(cells: Integers, places: Floats, noises: Floats) -> Floats:
    """How far to move each cell's plane, given its points' `places` beyond it: onto some, or between them."""
    places = places[np.lexsort((places, cells))]
    distinct = (np.diff(cells, prepend=-1) != 0) | (np.diff(places, prepend=0) > noises[cells])
    cells, places = cells[distinct], places[distinct]
    above = np.where(np.diff(cells, append=-1) != 0, 0.0, np.diff(places, append=0))
    margins = np.minimum(above / 2, CLEARANCE)
    shifts = np.stack([places, np.clip(0, places + margins, places + above - margins)], axis=1)
    clearances = np.stack([np.minimum(above, np.roll(above, 1)), margins], axis=1)
    crowding = np.log(CLEARANCE / clearances.clip(1e-300, CLEARANCE))
    costs = abs(shifts - 1e-6) + SHIFT * (crowding + [0, 1])
    return shifts.ravel()[least_of_each(cells.repeat(2), costs.ravel())]


def _axes(shells: Shells) -> Floats:
    """(cells, axis, dimension), square to each other, and along the cell's largest sides as far as can be."""
    cells, normals, areas = shells.cells, shells.normals, shells.geometry.face_measures
    count, dimension = shells.mesh.cell_count, shells.mesh.dimension
    sides = number_sides(shells, normals, COPLANAR, np.ones(count, dtype=bool))
    keys = cells * (2 * dimension + 1) + sides
    areas = np.where(sides < 2 * dimension, np.bincount(keys, areas)[keys], areas)
    areas = areas * (1 + 1e-6 * dot(normals, _OBLIQUE[:dimension]))
    axes = np.zeros((count, dimension, dimension))
    for axis in range(dimension):
        best = normals[least_of_each(cells, -areas * dot(normals, normals))]
        axes[:, axis] = best / np.sqrt(dot(best, best))[:, None]
        normals = normals - dot(normals, axes[cells, axis])[:, None] * axes[cells, axis]
    return axes


def _convex(shells: Shells) -> Booleans:
    """Of polygons: at each corner, the edge that leaves turns left from the one that arrives."""
    ends = shells.mesh.faces.values.reshape(-1, 2)
    ends = np.where(shells.sides[:, None] % 2, ends[:, ::-1], ends)
    leaving, arriving = np.zeros((2, len(shells.point_cells), 2))
    leaving[ends[:, 0]] = arriving[ends[:, 1]] = shells.normals
    turns = arriving[:, 0] * leaving[:, 1] - arriving[:, 1] * leaving[:, 0]
    return np.bincount(shells.point_cells, turns < -1e-9, shells.mesh.cell_count) == 0


def _side_with_facets_in_the_plane(shells: Shells, planes: Floats, values: Floats, chosen: Booleans) -> None:
    """A facet in the plane of a cut, as at a notch, gets values of the sign that the cell has behind it."""
    loops = shells.mesh.faces
    facets, cuts = np.nonzero(np.maximum.reduceat(abs(values), loops.offsets[:-1]) <= 1)
    gradients = planes[shells.cells[facets], cuts, :-1]
    slopes = dot(gradients, shells.normals[facets]) / np.sqrt(dot(gradients, gradients))
    level = chosen[shells.cells[facets]] & (abs(slopes) > COPLANAR)
    counts = loops.counts[facets[level]]
    values[loops.positions(facets[level]), np.repeat(cuts[level], counts)] = np.repeat(
        -1e-9 * slopes[level], counts
    )
