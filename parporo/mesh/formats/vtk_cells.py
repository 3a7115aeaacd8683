"""VTK's cell types, shared by its XML and legacy formats."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.formats.cells import CORNERS, by_value, polygon_block, polyhedron_block, standard_block
from parporo.mesh.formats.source import FormatError, expect_count
from parporo.mesh.formats.streams import face_streams, gather
from parporo.mesh.raw import CellBlock
from parporo.mesh.repair.loops import join

POLYHEDRON = 42
POLYDATA_TYPES = {"verts": 2, "lines": 4, "polys": 7, "strips": 6}  # in the order of their cell data

_LINEAR = {1: "vertex", 3: "line", 5: "triangle", 8: "quadrilateral", 9: "quadrilateral"}
_LINEAR |= {10: "tetrahedron", 11: "hexahedron", 12: "hexahedron", 13: "wedge", 14: "pyramid"}
# Quadratic, cubic, Lagrange and Bezier cells, which all list their corners first.
_CURVED = {
    kind: shape
    for shape, kinds in {
        "line": (21, 35, 68, 75),
        "triangle": (22, 34, 69, 76),
        "quadrilateral": (23, 28, 30, 70, 77),
        "tetrahedron": (24, 71, 78),
        "hexahedron": (25, 29, 33, 72, 79),
        "wedge": (26, 31, 32, 73, 80),
        "pyramid": (27, 37, 74, 81),
    }.items()
    for kind in kinds
}
_AROUND = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels are numbered like a lattice
_PRISM_SIDES = {15: 5, 16: 6}


def rows_from_ends(ends: Integers, values: Integers, what: str) -> Ragged:
    rows = Ragged(np.concatenate([[0], ends]), values)
    if (rows.counts < 0).any() or rows.offsets[-1] > len(values):
        raise FormatError(f"the offsets of the {what} do not fit their list")
    return Ragged(rows.offsets, values[: rows.offsets[-1]])


def vtk_blocks(
    types: Integers, cells: Ragged, faces: tuple[Ragged, Integers] | None = None
) -> list[CellBlock]:
    """`faces` has the polyhedra's faces and face counts; without it, their rows of `cells` list them."""
    expect_count(len(types), len(cells), "cell types")
    blocks = []
    for kind, places in by_value(types):
        starts = cells.offsets[places]
        counts = cells.offsets[places + 1] - starts
        if kind == POLYHEDRON:
            blocks.append(polyhedron_block(*(faces or face_streams(cells.take(places))), places))
        elif kind == 7:
            blocks.append(polygon_block(cells.take(places), places))
        elif kind == 36:
            corners = polygon_block(gather(cells.values, starts, counts // 2)).nodes
            blocks.append(CellBlock("polygon", corners, places=places, curved=True))
        elif kind in (0, 2, 4):
            # Empty cells, point clouds and long polylines are not sides, but they keep their places.
            lines = (counts == 2) & (kind == 4)
            blocks.append(CellBlock("line", cells.values[starts[lines, None] + [0, 1]], places=places[lines]))
            blocks.append(
                CellBlock("vertex", np.zeros(((~lines).sum(), 1), dtype=np.int64), places=places[~lines])
            )
        elif kind in _LINEAR or kind in _CURVED or kind in _PRISM_SIDES:
            shape = _LINEAR.get(kind) or _CURVED.get(kind, "prism")
            width = CORNERS.get(shape) or 2 * _PRISM_SIDES[kind]
            wrong = counts < width if kind in _CURVED else counts != width
            if wrong.any():
                raise FormatError(f"cell {places[wrong][0]} is a {shape} with {counts[wrong][0]} points")
            nodes = cells.values[starts[:, None] + _AROUND.get(kind, np.arange(width))]
            if kind in _PRISM_SIDES:
                blocks.append(_prisms(nodes, places))
            elif kind in _CURVED:
                blocks.append(CellBlock(shape, nodes, places=places, curved=bool((counts > width).any())))
            else:
                blocks.append(standard_block(shape, nodes, places))
        else:
            raise FormatError(f"cell {places[0]} has VTK type {kind}, which is not supported")
    return [block for block in blocks if len(block)]


def polydata_blocks(lists: dict[str, Ragged]) -> list[CellBlock]:
    given = {kind: lists[name] for name, kind in POLYDATA_TYPES.items() if name in lists}
    types = np.repeat(list(given), [len(rows) for rows in given.values()]) if given else np.arange(0)
    return vtk_blocks(types, join(list(given.values())))


def cell_array(values: Floats, count: int, components: int, name: str) -> Floats:
    """As (count,) or (count, components)."""
    expect_count(values.size, count * components, f"values of the array {name!r}")
    return values.reshape((count, components) if components != 1 else count)


def _prisms(nodes: Integers, places: Integers) -> CellBlock:
    n = nodes.shape[1] // 2
    walls = [[i, (i + 1) % n, n + (i + 1) % n, n + i] for i in range(n)]
    faces = [list(range(n))[::-1], list(range(n, 2 * n)), *walls]
    counts = np.tile([len(face) for face in faces], len(nodes))
    rows = Ragged.from_counts(counts, nodes[:, np.concatenate(faces)].ravel())
    return CellBlock("polyhedron", rows, np.full(len(nodes), n + 2), places)
