"""Pairs of .node and .ele files: RF (REGN_FACE) polyhedra, or TetGen's and Triangle's simplices."""

from __future__ import annotations

import re
from array import array
from pathlib import Path

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.formats.cells import NodeLabels, by_value, extend, polyhedron_block, standard_block
from parporo.mesh.formats.parsing import integers, reals, whole
from parporo.mesh.formats.source import FormatError, companion, expect_count, inside, load_text
from parporo.mesh.formats.streams import CUT_SHORT, gather
from parporo.mesh.raw import RawMesh


def read(path: Path) -> RawMesh:
    node_file, cell_file = (companion(path, path.stem + suffix) for suffix in (".node", ".ele"))
    with inside(node_file.name):
        values = reals(_text(node_file))
        header = whole(values[:4]).tolist()
        if len(header) < 4 or header[1] not in (2, 3) or min(header) < 0:
            raise FormatError("the header must give the counts of points, axes (2 or 3), attributes, markers")
        rows = _rows(values[4:], header[0], 1 + sum(header[1:]))
        points, numbering = rows[:, 1 : 1 + header[1]], NodeLabels(whole(rows[:, 0]), "vertex")
    with inside(cell_file.name):
        text = _text(cell_file)
        header = integers(b" ".join(text.split(maxsplit=2)[:2])).tolist()
        if len(header) < 2:
            raise FormatError(CUT_SHORT)
        if header[1] == 0 and points.shape[1] == 3:
            return _polyhedra(points, numbering, integers(text))
        raw = _simplices(points, numbering, reals(text))
    side_file = companion(path, path.stem + (".face" if points.shape[1] == 3 else ".edge"))
    if side_file.is_file():
        with inside(side_file.name):
            _add_markers(raw, numbering, _text(side_file))
    return raw


def _text(path: Path) -> bytes:
    return re.sub(rb"#[^\n]*", b"", load_text(path))


def _rows(values: Floats, count: int, width: int) -> Floats:
    expect_count(len(values), count * width, "numbers after the header")
    return values.reshape(count, width)


def _polyhedra(points: Floats, numbering: NodeLabels, values: Integers) -> RawMesh:
    """Each cell is `index face_count`, then for each face `index length vertices`."""
    words, position = values.data, 2
    cell_heads, face_heads = array("q"), array("q")
    try:
        for _ in range(values[0]):
            cell_heads.append(position)
            face_count = words[position + 1]
            position += 2
            for _face in range(face_count):
                face_heads.append(position)
                length = words[position + 1]
                if length < 3:
                    raise FormatError(f"a face of cell {words[cell_heads[-1]]} has {length} vertices")
                position += 2 + length
    except IndexError:
        raise FormatError(CUT_SHORT) from None
    expect_count(len(values), position, "numbers")
    cells, heads = np.array(cell_heads, dtype=np.int64), np.array(face_heads, dtype=np.int64)
    faces = gather(values, heads + 2, values[heads + 1])
    block = polyhedron_block(Ragged(faces.offsets, numbering(faces.values)), values[cells + 1])
    return RawMesh(points, [block], labels=values[cells])


def _simplices(points: Floats, numbering: NodeLabels, values: Floats) -> RawMesh:
    shape, widths = ("triangle", (3, 6)) if points.shape[1] == 2 else ("tetrahedron", (4, 10))
    header = whole(values[:3]).tolist()
    if len(header) < 3 or header[1] not in widths or header[2] < 0:
        raise FormatError("the header is neither RF's (cells, 0) nor TetGen's (cells, nodes, attributes)")
    count, width, attributes = header
    rows = _rows(values[3:], count, 1 + width + attributes)
    block = standard_block(shape, numbering(whole(rows[:, 1 : 1 + width])))
    raw = RawMesh(points, [block], labels=whole(rows[:, 0]))
    if attributes:
        regions = raw.cell_data["attribute"] = rows[:, -1]
        if (regions == np.floor(regions)).all():
            raw.groups = {str(number): members for number, members in by_value(whole(regions))}
    return raw


def _add_markers(raw: RawMesh, numbering: NodeLabels, text: bytes) -> None:
    values, corners = integers(text), raw.points.shape[1]
    if len(values) < 2 or values[0] <= 0 or not values[1]:
        return
    # Second-order nodes come before the marker.
    column = 1 + (corners * (corners + 1) // 2 if raw.blocks[0].curved else corners)
    rows = _rows(values[2:], int(values[0]), max(column + 1, (len(values) - 2) // int(values[0])))
    rows = rows[rows[:, column] != 0]
    for marker, members in by_value(rows[:, column]):
        extend(raw.groups, str(marker), raw.place_count + members)
    raw.blocks.append(
        standard_block("line" if corners == 2 else "triangle", numbering(rows[:, 1 : 1 + corners]))
    )
    assert raw.labels is not None
    raw.labels = np.concatenate([raw.labels, rows[:, 0]])
