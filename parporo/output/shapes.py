"""The mesh's cells as VTK knows them, whole or divided. Nothing here depends on the partition."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.geometry.grouping import equal_rows
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.repair.loops import turned

TRIANGLE, POLYGON, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON, POLYHEDRON = 5, 7, 9, 10, 12, 42
_BOX_CORNERS = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)
# Of a cell's measure, what round-off may give to a flat piece of it.
_FLAT = 1e-7


@dataclass(frozen=True)
class ShapeBlock:
    """Shapes of one kind, each with points of its own. Those of one cell follow each other.

    cells: (shapes,), the mesh cell that each lies in.
    points: (shapes, points, dimension).
    parts: (parts, corners), the points of each VTK cell that a shape is drawn as.
    faces, face_counts: of polyhedra, each face's points within its shape, and the faces of each shape.
    """

    kind: int
    cells: Integers
    points: Floats
    parts: Integers
    faces: Ragged | None = None
    face_counts: Integers | None = None


def blocks_of(mesh: DistributedMesh, subdivisions: int) -> Iterator[ShapeBlock]:
    """With `subdivisions` new points on each edge. A cell that its centroid does not see stays whole."""
    local = mesh.local
    if not local.cell_count:
        return
    cell_sides = local.cell_sides
    sides = cell_sides.values[np.lexsort([mesh.faces.ids[cell_sides.values // 2], cell_sides.rows])]
    loops = turned(local.faces.take(sides // 2), sides % 2 == 1)
    by_cell = Ragged(cell_sides.offsets, np.arange(len(sides)))
    for block in (_polygons if mesh.dimension == 2 else _polyhedra)(mesh, by_cell, loops):
        if not subdivisions:
            yield block
        elif block.kind in (POLYGON, POLYHEDRON):
            simplices, whole = _cones(mesh, block)
            yield from [_divided(simplices, subdivisions + 1)] if len(simplices.cells) else []
            yield from [_chosen(block, np.flatnonzero(whole))] if whole.any() else []
        else:
            yield _divided(block, subdivisions + 1)


def _whole(kind: int, cells: Integers, points: Floats) -> ShapeBlock:
    return ShapeBlock(kind, cells, points, np.arange(points.shape[1])[None])


def _polygons(mesh: DistributedMesh, by_cell: Ragged, edges: Ragged) -> Iterator[ShapeBlock]:
    starts, ends = (by_cell.rows * len(mesh.local.points) + edges.values[end::2] for end in (0, 1))
    following = np.empty(len(starts), dtype=np.int64)
    following[np.argsort(ends, kind="stable")] = np.argsort(starts, kind="stable")
    for cells in equal_rows(by_cell.counts):
        walk = [by_cell.offsets[cells]]
        for _ in range(by_cell.counts[cells[0]] - 1):
            walk.append(following[walk[-1]])
        points = mesh.local.points[edges.values[2 * np.stack(walk, axis=1)]]
        kinds = np.full(len(cells), TRIANGLE if len(walk) == 3 else POLYGON)
        if len(walk) == 4:
            arms = np.roll(points, -1, axis=1) - points
            turns = np.linalg.det(np.stack([arms, np.roll(arms, -1, axis=1)], axis=2))
            kinds[turns.min(axis=1) > _FLAT * turns.max(axis=1)] = QUADRILATERAL
        for rows in equal_rows(kinds):
            yield _whole(int(kinds[rows[0]]), cells[rows], points[rows])


def _polyhedra(mesh: DistributedMesh, by_cell: Ragged, loops: Ragged) -> Iterator[ShapeBlock]:
    points, general = mesh.local.points, np.ones(len(by_cell), dtype=bool)
    for kind, faces, width in ((TETRAHEDRON, 4, 3), (HEXAHEDRON, 6, 4)):
        alike = np.add.reduceat((loops.counts == width).astype(int), by_cell.offsets[:-1])
        cells = np.flatnonzero((by_cell.counts == faces) & (alike == faces))
        if not len(cells):
            continue
        table = loops.values[loops.offsets[by_cell.offsets[cells], None] + np.arange(faces * width)]
        ordered = np.sort(table, axis=1)
        regular = (ordered[:, ::3] == ordered[:, 2::3]).all(axis=1)
        regular &= (ordered[:, 3::3] != ordered[:, :-3:3]).all(axis=1)
        if regular.any():
            corners = _base_and_top(table[regular].reshape(-1, faces, width))
            general[cells[regular]] = False
            yield _whole(kind, cells[regular], points[corners[:, : faces * width // 3]])

    cells = np.flatnonzero(general)
    sides = by_cell.take(cells)
    loops = loops.take(sides.values)
    owners = sides.rows[loops.rows]
    keys = owners * mesh.points.total + mesh.points.ids[loops.values]
    _, first, slots = np.unique(keys, return_index=True, return_inverse=True)
    vertices = Ragged.from_counts(np.bincount(owners[first], minlength=len(cells)), loops.values[first])
    faces_within = Ragged(loops.offsets, slots - vertices.offsets[owners])
    numbers = Ragged(sides.offsets, np.arange(len(loops)))
    for rows in equal_rows(vertices.counts):
        corners, chosen = vertices.padded(rows), numbers.take(rows)
        parts = np.arange(corners.shape[1])[None]
        yield ShapeBlock(
            POLYHEDRON, cells[rows], points[corners], parts, faces_within.take(chosen.values), chosen.counts
        )


def _base_and_top(faces: Integers) -> Integers:
    """The first face seen from inside, then the far end of the third edge at each of its corners."""
    base = faces[:, 0, ::-1]
    starts = faces[:, 1:].reshape(len(faces), 1, -1)
    ends = np.roll(faces[:, 1:], -1, axis=2).reshape(len(faces), 1, -1)
    rising = (starts == base[..., None]) & (ends != base[..., None]).all(axis=1, keepdims=True)
    return np.hstack([base, np.take_along_axis(ends[:, 0], rising.argmax(axis=2), axis=1)])


def _cones(mesh: DistributedMesh, block: ShapeBlock) -> tuple[ShapeBlock, Booleans]:
    """Simplices from each centroid to the cell's surface, and which shapes they cannot fill."""
    count, width, dimension = block.points.shape
    if block.faces is None or block.face_counts is None:
        shapes, corners = np.divmod(np.arange(count * width), width)
        bases = np.column_stack([corners, (corners + 1) % width])
    else:
        faces, inner = block.faces, np.ones(len(block.faces.values), dtype=bool)
        inner[faces.offsets[:-1]] = inner[faces.offsets[1:] - 1] = False
        corners = np.flatnonzero(inner)
        rows = faces.rows[corners]
        shapes = np.repeat(np.arange(count), block.face_counts)[rows]
        bases = faces.values[np.column_stack([faces.offsets[rows], corners, corners + 1])]
    cells = block.cells[shapes]
    apexes, points = mesh.geometry.cell_centres[cells, None], block.points[shapes[:, None], bases]
    shares = np.linalg.det(points - apexes) / mesh.geometry.cell_measures[cells]
    whole = np.bincount(shapes, shares < -_FLAT, count) > 0
    kept = ~whole[shapes] & (shares > 1e-4 * _FLAT)
    kind = TRIANGLE if dimension == 2 else TETRAHEDRON
    return _whole(kind, cells[kept], np.concatenate([apexes, points], axis=1)[kept]), whole


def _chosen(block: ShapeBlock, rows: Integers) -> ShapeBlock:
    if block.faces is None or block.face_counts is None:
        return _whole(block.kind, block.cells[rows], block.points[rows])
    numbers = Ragged.from_counts(block.face_counts, np.arange(len(block.faces))).take(rows)
    faces = block.faces.take(numbers.values)
    return ShapeBlock(block.kind, block.cells[rows], block.points[rows], block.parts, faces, numbers.counts)


def _divided(block: ShapeBlock, pieces: int) -> ShapeBlock:
    lattice = _simplex_lattice if block.kind in (TRIANGLE, TETRAHEDRON) else _box_lattice
    weights, parts = lattice(block.points.shape[2], pieces)
    origins = block.points[:, :1]
    return ShapeBlock(block.kind, block.cells, origins + weights @ (block.points - origins), parts)


@cache
def _box_lattice(dimension: int, pieces: int) -> tuple[Floats, Integers]:
    """Each new point's weights on the corners, and the points of each part."""
    corners = _BOX_CORNERS[: 2**dimension, :dimension]
    nodes = np.array(list(product(range(pieces + 1), repeat=dimension)))
    weights = np.where(corners, nodes[:, None], pieces - nodes[:, None]).prod(axis=2) / pieces**dimension
    parts = nodes[(nodes < pieces).all(axis=1), None] + corners
    return weights, parts @ (pieces + 1) ** np.arange(dimension)[::-1]


@cache
def _simplex_lattice(dimension: int, pieces: int) -> tuple[Floats, Integers]:
    """The same, from those of a cubic lattice's Kuhn simplices that have x ≥ y ≥ z."""
    nodes = [
        node for node in product(range(pieces + 1), repeat=dimension) if node == tuple(sorted(node)[::-1])
    ]
    numbers, steps = {node: number for number, node in enumerate(nodes)}, np.eye(dimension, dtype=int)
    parts = []
    for node, axes in product(nodes, permutations(range(dimension))):
        path = np.cumsum([node, *steps[list(axes)]], axis=0)
        if all(tuple(corner) in numbers for corner in path):
            part = [numbers[tuple(corner)] for corner in path]
            parts.append(part if np.linalg.det(path[1:] - path[0]) > 0 else [part[1], part[0], *part[2:]])
    return -np.diff(np.array(nodes), prepend=pieces, append=0) / pieces, np.array(parts)
