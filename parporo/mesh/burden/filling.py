"""Fill the space between a closed surface and a box with polyhedra."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers, Ragged, lowest_connected
from parporo.mesh.burden.carving import Carving, bag, net_edges
from parporo.mesh.burden.shells import ShellPlan
from parporo.mesh.geometry import measure, sum_by
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.mesh.raw import SIDES
from parporo.mesh.repair.cells import FLAT
from parporo.mesh.repair.loops import least_by, trace

SMALL = 0.35  # a piece with less than this share of its box may join a neighbour
BROAD = 0.12  # it does so if this share of its surface lies on that neighbour; a thin void has far less
CRUMB = 0.2  # or if its surface is under this share of its box's largest side
_CORNERS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])


def fill(
    points: Floats, edges: Integers, face_cells: Integers, box: Floats, plan: ShellPlan, tolerance: float
) -> Carving:
    """The faces, as in `Carving`, have cell 0 on the side that is to be filled. Each is its own sheet."""
    carving = _boxed(points, edges, face_cells, box, tolerance)
    for cut in plan.cuts:
        carving.cut(cut.cells, cut.uppers, cut.axis, cut.levels)
    boxes = np.unique(carving.face_cells[carving.edges[:, 0]])
    carving.polygons()
    boxes = boxes[boxes >= 0][carving.separate()]
    mesh = carving.polygons()
    if mesh.cell_count:
        carving.rename(_merged(mesh, boxes, np.diff(plan.bounds, axis=1)[boxes, 0]))
        carving.straighten(len(points))
    return carving


def _boxed(points: Floats, edges: Integers, face_cells: Integers, box: Floats, tolerance: float) -> Carving:
    """The box less the reservoir, as cell 0. It is cut from a larger one, since the two may touch."""
    # Repair leaves out faces of no area, but the surface must close edge by edge.
    slits, _ = trace(*net_edges(edges[face_cells[edges[:, 0], 1] == 0][:, [0, 2, 1]] * [0, 1, 1]).T)
    walls = Ragged.from_table(len(points) + np.array(SIDES["hexahedron"]))
    count = len(face_cells) + len(slits)
    edges = np.vstack(
        [edges, bag(slits, np.arange(len(face_cells), count)), bag(walls, count + np.arange(6))]
    )
    face_cells = np.vstack([face_cells, *[[OUTSIDE, 0]] * len(slits), *[[0, OUTSIDE]] * 6])
    points = np.vstack([points, (box + np.ptp(box, axis=0) * [[-1], [1]])[_CORNERS, np.arange(3)]])
    anchors = np.zeros(len(face_cells), dtype=np.int64)
    anchors[edges[:, 0]] = edges[:, 1]
    arms = points[edges[:, 1:]] - points[anchors[edges[:, :1]]]
    normals = sum_by(edges[:, 0], np.cross(arms[:, 0], arms[:, 1]), len(face_cells))
    carving = Carving(points, edges, face_cells, np.arange(len(face_cells)), normals, tolerance)
    for axis in range(3):
        for end in (0, 1):
            carving.cut(np.array([0]), np.array([1]), axis, box[end, [axis]])
            carving.rename(np.array([0, OUTSIDE] if end else [OUTSIDE, 0]))
    return carving


def _merged(mesh: FaceMesh, boxes: Integers, sizes: Floats) -> Integers:
    """A new number for each piece, shared by those that merge. `sizes` are those of each one's box."""
    geometry, count = measure(mesh), mesh.cell_count
    volumes, areas = geometry.cell_measures, geometry.face_measures
    sides = mesh.cell_sides
    faces, others = sides.values // 2, mesh.face_cells.ravel()[sides.values ^ 1]
    wholes, broadest = sizes.prod(axis=1), sizes.prod(axis=1) / sizes.min(axis=1)

    # A body that lies wholly within a box is a hollow in the largest piece.
    largest = least_by(boxes, -volumes)[np.unique(boxes, return_inverse=True)[1]]
    sealed = np.bincount(sides.rows, others >= 0, count) == 0
    names = np.where(sealed & (volumes < -FLAT * wholes), largest, np.arange(count))
    while True:
        own, other = names[sides.rows], np.where(others < 0, others, names[np.maximum(others, 0)])
        sums = np.bincount(names, volumes, count)
        surfaces = np.bincount(own, areas[faces] * (own != other) * (other != OUTSIDE), count)
        inner = (other >= 0) & (own != other)
        pairs, places = np.unique(own[inner] * count + other[inner], return_inverse=True)
        shared = np.bincount(places, areas[faces[inner]])
        best = least_by(pairs // count, -shared.astype(np.float32))
        (pieces, hosts), shared = np.divmod(pairs[best], count), shared[best]
        flat = sums <= FLAT * surfaces**1.5
        loose = (shared > BROAD * surfaces[pieces]) | (surfaces[pieces] < CRUMB * broadest[pieces])
        joining = flat[pieces] | (loose & (sums[pieces] < SMALL * wholes[pieces]))
        if not joining.any():
            return np.where(flat[names], OUTSIDE, names)
        groups = lowest_connected(count, pieces[joining], hosts[joining])
        names = least_by(groups, -sums)[np.unique(groups, return_inverse=True)[1]][names]
