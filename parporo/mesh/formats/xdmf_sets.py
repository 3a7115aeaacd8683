"""The sets of an XDMF grid: its cells, nodes and faces by name."""

from __future__ import annotations

from xml.etree.ElementTree import Element

import numpy as np

from parporo.arrays import Integers
from parporo.mesh.formats.cells import extend
from parporo.mesh.formats.ghosts import mark_ghosts
from parporo.mesh.formats.markup import word
from parporo.mesh.formats.parsing import whole
from parporo.mesh.formats.source import FormatError, expect_count, inside
from parporo.mesh.formats.xdmf_items import XdmfDocument
from parporo.mesh.raw import RawMesh

# For each shape, the row of `SIDES` that is face 0, 1, ... in VTK, by which ParaView shows a face set.
_FACES = {
    "tetrahedron": (0, 1, 2, 3),
    "pyramid": (4, 0, 1, 2, 3),
    "wedge": (3, 4, 0, 1, 2),
    "hexahedron": (3, 1, 0, 2, 4, 5),
}


def add_set(document: XdmfDocument, subset: Element, raw: RawMesh) -> None:
    kind, name = word(subset, "settype", word(subset, "type")), subset.get("name", "set")
    with inside(f"set {name}"):
        if kind == "node":
            extend(raw.node_groups, name, _members(_lists(document, subset)[0], len(raw.points), kind))
        elif kind == "cell":
            places = _members(_lists(document, subset)[0], raw.place_count, kind)
            if word(subset, "ghost") in ("", "0"):
                extend(raw.groups, name, places)
            else:
                mark_ghosts(raw, np.bincount(places, minlength=raw.place_count) > 0)
        elif kind != "face":
            raw.notes.append(left_out(subset, "only sets of cells, nodes and faces are read"))
        elif raw.dimension == 3 and len(document.children(subset, "dataitem")) == 2:
            extend(raw.side_groups, name, _sides(raw, *_lists(document, subset)))
        else:  # writers differ on what a single list means
            raw.notes.append(left_out(subset, "a face set needs a list of 3D cells and one of their faces"))


def left_out(subset: Element, reason: str) -> str:
    return f"Left out the set {subset.get('name', 'set')!r}: {reason}."


def _lists(document: XdmfDocument, subset: Element) -> list[Integers]:
    return [whole(array).ravel() for array in document.arrays(subset)]


def _members(numbers: Integers, count: int, what: str) -> Integers:
    if (wrong := (numbers < 0) | (numbers >= count)).any():
        raise FormatError(f"{what} {numbers[wrong][0]} does not exist; they run from 0 to {count - 1}")
    return numbers


def _sides(raw: RawMesh, cells: Integers, faces: Integers) -> Integers:
    expect_count(len(faces), len(cells), "faces")
    counts = raw.by_place(
        lambda block: len(_FACES.get(block.shape, ())) if block.face_counts is None else block.face_counts
    )
    if (wrong := (faces < 0) | (faces >= counts[_members(cells, raw.place_count, "cell")])).any():
        raise FormatError(f"cell {cells[wrong][0]} has no face {faces[wrong][0]}")
    sides = np.column_stack([cells, faces])
    for block, places in raw.placed_blocks():
        if block.shape in _FACES:
            own = np.isin(cells, places)
            sides[own, 1] = np.take(_FACES[block.shape], faces[own])
    return sides
