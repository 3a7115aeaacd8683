"""Surround a whole mesh with rock. Nothing here is collective."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parporo.activity import activity
from parporo.arrays import Floats, Integers, Ragged
from parporo.errors import InputError
from parporo.expressions.burden import IN_BURDEN
from parporo.mesh.burden.carving import bag
from parporo.mesh.burden.extent import Burden, padded
from parporo.mesh.burden.filling import fill
from parporo.mesh.burden.names import name_groups
from parporo.mesh.burden.shells import ShellPlan, Skin, plan_cuts
from parporo.mesh.distribute import without_loose_points
from parporo.mesh.geometry import Geometry, measure
from parporo.mesh.mesh import OUTSIDE, AnyMesh, FaceMesh
from parporo.mesh.repair.loops import edge_keys, edges_of, join, turned
from parporo.mesh.repair.shapes import round_off
from parporo.spelling import counted

SMALL_BUDGET = 2500  # the cells that a mesh may gain however few it has
SHARE = 0.1  # of its cells, the boxes that a large one gets; each costs several of its own cells
FEWEST_ACROSS = 6  # cells along the reservoir, or the burden could not bend over it
LARGEST_TABLE = 4e6  # of the finest boxes within the reservoir's bounds, which plans the cuts
CROWD = 40  # a cell that lies on more sides than this is divided, as its cost grows with their square
COARSENING = 1.2  # from one try to the next, while there are too many cells
LEAST_GAIN = 0.97  # a try that keeps more than this share of the cells is the last
ON_PLANE = 1e-11  # as a share of the finest width, far below the warp that a planar face may have
MOST_FACES = 24  # of a generated mesh, that a cell of the burden lies on in the mean


@activity("Adding the burden")
def surround(mesh: AnyMesh, burden: Burden) -> AnyMesh:
    """The mesh's cells keep their numbers and shapes, though their outer faces may be divided."""
    if IN_BURDEN in mesh.cell_data:
        raise InputError("mesh.burden: the mesh was converted with a burden, and cannot take another")
    mesh = without_loose_points(mesh)
    box = burden.box(mesh.points)
    boxes = len(mesh.boundary_faces) // MOST_FACES if burden.generated else int(SHARE * mesh.cell_count)
    boxes, most = (
        max(SMALL_BUDGET, each) for each in (boxes, boxes if burden.generated else mesh.cell_count)
    )
    points, faces, face_cells, origins = _filled(mesh, box, boxes, most)
    count = int(face_cells.max()) + 1
    added = count - mesh.cell_count
    result = replace(mesh, points=points, faces=faces, face_cells=face_cells, cell_count=count)
    result.cell_data = {name: padded(values, count) for name, values in mesh.cell_data.items()}
    result.cell_data[IN_BURDEN] = (np.arange(count) >= mesh.cell_count).astype(float)
    result.notes = [*mesh.notes, f"Surrounded the reservoir with a burden of {counted(added, 'cell')}."]
    result = without_loose_points(result)
    name_groups(result, mesh, origins)
    return result


def _filled(mesh: FaceMesh, box: Floats, boxes: int, most: int) -> tuple[Floats, Ragged, Integers, Integers]:
    """Points, faces and their cells, and the face of `mesh` that each is part of, or -1.

    The box is cut into at most `boxes`, whose pieces should not be more than `most`.
    """
    width, plane = _width(mesh, boxes), mesh.dimension == 2
    rows, points, edges = _extruded(mesh, width) if plane else _skin(mesh)
    if plane:
        box = np.insert(box, 1, [0.0, width], axis=1)
    # While the burden is carved, the reservoir's cells count down from -2.
    cells = np.where(mesh.face_cells[rows] == OUTSIDE, 0, -2 - mesh.face_cells[rows])
    outer = edges[np.isin(edges[:, 0], np.flatnonzero(cells[:, 1] == 0))]
    spans = _bounds(outer[:, 0], points[outer[:, 1]])
    cells = np.vstack([cells, *[[-2, 0]] * (2 * plane)])
    tolerance = ON_PLANE * width + round_off(points)
    marks = np.insert(_marks(mesh), 1, 0.0, axis=1) if plane else _marks(mesh)
    skin, count = Skin(spans, marks, (0, 2) if plane else (0, 1, 2), tolerance), np.inf
    for plan in _plans(box, skin, width, boxes):
        carving = fill(points, edges, cells, box, plan, tolerance)
        made = carving.polygons()
        # Each void in the reservoir is a cell at least, however coarse the plan.
        if made.cell_count <= most or made.cell_count > LEAST_GAIN * count:
            break
        count = made.cell_count

    faces, kept = made.faces, np.arange(made.face_count)
    if plane:
        front = (made.points[carving.edges[:, 1:], 1] == 0).all(axis=1)
        front &= carving.normals[carving.sheets[carving.edges[:, 0]], 1] == 0
        faces, kept = Ragged.from_table(carving.edges[front][:, [2, 1]]), carving.edges[front, 0]
    cells = made.face_cells[kept]
    cells = np.where(cells < 0, -2 - cells, mesh.cell_count + cells)
    origins = np.append(rows, -1)[np.minimum(carving.sheets[kept], len(rows))]
    points, inward = made.points[:, ::2] if plane else made.points, cells[:, 0] == OUTSIDE
    faces, cells[inward] = turned(faces, inward), cells[inward, ::-1]
    # Faces of no area served only to close the surface edge by edge.
    areas = measure(FaceMesh(points, faces, cells, 0)).face_measures
    real = np.flatnonzero(areas > tolerance * 1e-3 * width ** (mesh.dimension - 2))
    rest = np.setdiff1d(np.arange(mesh.face_count), rows)
    return (
        points,
        join([mesh.faces.take(rest), faces.take(real)]),
        np.vstack([mesh.face_cells[rest], cells[real]]),
        np.append(rest, origins[real]),
    )


def _plans(box: Floats, skin: Skin, width: float, boxes: int) -> Iterator[ShellPlan]:
    """Ever coarser ones, of at most so many boxes."""
    for step in itertools.count():
        plan = plan_cuts(box, skin, width * COARSENING**step, CROWD * COARSENING**step)
        if len(plan.bounds) <= boxes:
            yield plan


def _width(mesh: FaceMesh, boxes: int) -> float:
    """Of the finest cells: the usual length of the reservoir's outer cells, if so many boxes can cover it."""
    sides = mesh.cell_sides.take(np.unique(mesh.boundary_cells))
    faces = mesh.faces.take(sides.values // 2)
    lengths = np.ptp(_bounds(sides.rows[faces.rows], mesh.points[faces.values]), axis=1).max(axis=1)
    extent, area = np.ptp(mesh.points, axis=0), _outer_geometry(mesh).face_measures.sum()
    covering = (area / boxes) ** (1 / (mesh.dimension - 1))
    tabled = (extent.prod() / LARGEST_TABLE) ** (1 / mesh.dimension)
    return float(min(max(np.median(lengths), covering, tabled), extent.max() / FEWEST_ACROSS))


def _outer_geometry(mesh: FaceMesh) -> Geometry:
    """Of the outer faces alone."""
    faces = mesh.boundary_faces
    return measure(FaceMesh(mesh.points, mesh.faces.take(faces), mesh.face_cells[faces], 0))


def _marks(mesh: FaceMesh) -> Floats:
    """A point just outside each outer side of a cell. The facets that face one way count as one side."""
    geometry, dimension = _outer_geometry(mesh), mesh.dimension
    normals, depths = geometry.face_normals, 1e-4 * geometry.face_measures ** (1 / (dimension - 1))
    ways = (np.hstack([normals, -normals]) + 1e-6 * np.arange(2 * dimension)).argmax(axis=1)
    firsts = np.unique(mesh.boundary_cells * 2 * dimension + ways, return_index=True)[1]
    return (geometry.face_centres + depths[:, None] * normals)[firsts]


def _bounds(groups: Integers, points: Floats) -> Floats:
    """(groups, 2, dimension), of points that come group after group."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    return np.stack([np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)], axis=1)


def _skin(mesh: FaceMesh) -> tuple[Integers, Floats, Integers]:
    """The outer faces and those that share an edge with one, which a cut may divide; points; their edges."""
    keys = edge_keys(*edges_of(mesh.faces))
    rows = np.unique(mesh.faces.rows[np.isin(keys, keys[mesh.faces.positions(mesh.boundary_faces)])])
    return rows, mesh.points, bag(mesh.faces.take(rows), np.arange(len(rows)))


def _extruded(mesh: FaceMesh, depth: float) -> tuple[Integers, Floats, Integers]:
    """As `_skin`, of a 2D mesh drawn out along a new middle axis. Its front and back are two more faces."""
    rows, count = mesh.boundary_faces, len(mesh.points)
    points = np.vstack([np.insert(mesh.points, 1, level, axis=1) for level in (0.0, depth)])
    starts, ends = mesh.faces.take(rows).values.reshape(-1, 2).T
    walls = Ragged.from_table(np.column_stack([ends, starts, starts + count, ends + count]))
    front = np.column_stack([np.full(len(rows), len(rows)), starts, ends])
    back = front[:, [0, 2, 1]] + [1, count, count]
    return rows, points, np.vstack([bag(walls, np.arange(len(rows))), front, back])
