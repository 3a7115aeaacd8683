"""VTK's XML formats: unstructured grids, their parallel form, polygonal data and structured grids."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.formats.cells import join, lattice_block, lattice_points
from parporo.mesh.formats.ghosts import GHOST_TYPE, drop_ghosts, mark_blanked
from parporo.mesh.formats.markup import child, word
from parporo.mesh.formats.parsing import integer, integers, reals, whole
from parporo.mesh.formats.regions import add_array_groups
from parporo.mesh.formats.source import (
    BYTES_PER_CELL,
    FormatError,
    companion,
    expect_count,
    expect_room,
    inside,
    load,
    spend,
)
from parporo.mesh.formats.streams import face_streams
from parporo.mesh.formats.vtk_arrays import NUMBER_TYPES, VtkDocument
from parporo.mesh.formats.vtk_cells import (
    POLYDATA_TYPES,
    POLYHEDRON,
    cell_array,
    polydata_blocks,
    rows_from_ends,
    vtk_blocks,
)
from parporo.mesh.raw import CellBlock, RawMesh

_DATASETS = ("unstructuredgrid", "polydata", "structuredgrid", "rectilineargrid", "imagedata")


def read(path: Path) -> RawMesh:
    document = VtkDocument(load(path))
    if word(document.root, "type") in [f"p{kind}" for kind in _DATASETS]:
        pieces = list(_within_memory(_listed_pieces(path, document)))
    else:
        pieces = _pieces(document)
    raw = join([piece for piece in pieces if piece.place_count])
    raw.notes += drop_ghosts([raw])
    add_array_groups(raw)
    return raw


def _listed_pieces(path: Path, document: VtkDocument) -> Iterator[RawMesh]:
    seen = set()
    for piece in document.root.findall("*/piece"):
        file = companion(path, piece.get("source", ""))
        with inside(piece.get("source")):
            if file.resolve() in seen:
                raise FormatError("the piece is listed twice")
            seen.add(file.resolve())
            yield from _pieces(VtkDocument(load(file)))


def _within_memory(pieces: Iterable[RawMesh]) -> Iterator[RawMesh]:
    cells = 0
    for piece in pieces:
        cells += piece.place_count
        expect_room(BYTES_PER_CELL * cells, "the pieces")
        yield piece


def read_with_bulk_nodes(path: Path) -> tuple[RawMesh, Integers] | None:
    """An OpenGeoSys sub-mesh and the number of each of its points in the main mesh, if it is one."""
    document = VtkDocument(load(path))
    arrays = document.root.findall("*/piece/pointdata/dataarray[@name='bulk_node_ids']")
    if len(arrays) != 1:
        return None
    part = _pieces(document)[0]
    return part, whole(document.values(arrays[0], len(part.points)))


def _pieces(document: VtkDocument) -> list[RawMesh]:
    kind = word(document.root, "type")
    if kind not in _DATASETS:
        raise FormatError(f"VTK files of type {kind!r} are not supported; save the mesh as one .vtu file")
    dataset = child(document.root, kind)
    return list(_within_memory(_piece(document, dataset, piece) for piece in dataset.findall("piece")))


def _piece(document: VtkDocument, dataset: Element, piece: Element) -> RawMesh:
    if dataset.tag in ("unstructuredgrid", "polydata"):
        count = integer(piece.get("numberofpoints", ""))
        if not count:
            return RawMesh(np.empty((0, 3)), [])
        cells = _polygons if dataset.tag == "polydata" else _unstructured
        raw = RawMesh(_points(document, piece, count), cells(document, piece))
    else:
        raw = _structured(document, dataset, piece)
        # The file need not list these cells, so its size says nothing of how large their arrays are.
        spend(-BYTES_PER_CELL * raw.place_count)
    for array in piece.findall("celldata/dataarray"):
        if word(array, "type") in NUMBER_TYPES:
            name, components = array.get("name", "data"), integer(array.get("numberofcomponents") or "1")
            values = document.values(array, raw.place_count * components)
            raw.cell_data[name] = cell_array(values, raw.place_count, components, name)
    flags = piece.find(f"pointdata/dataarray[@name='{GHOST_TYPE}']")
    if flags is not None and dataset.tag not in ("unstructuredgrid", "polydata"):
        mark_blanked(raw, document.values(flags, len(raw.points)))
    return raw


def _points(document: VtkDocument, piece: Element, count: int) -> Floats:
    array = child(piece, "points/dataarray")
    values, width = document.values(array, 3 * count), 2 if word(array, "numberofcomponents") == "2" else 3
    expect_count(len(values), count * width, "coordinates")
    return (values if values.dtype.kind == "f" else values.astype(float)).reshape(count, width)


class _Lists:
    """The integer arrays under one element, by name."""

    def __init__(self, document: VtkDocument, parent: Element) -> None:
        self.document = document
        self.arrays = {word(array, "name"): array for array in parent.findall("dataarray")}

    def read(self, name: str, most: int | None = None) -> Integers:
        if name not in self.arrays:
            raise FormatError(f"the cells have no array {name!r}")
        return whole(self.document.values(self.arrays[name], most))

    def rows(self, ends: str, values: str, count: int | None = None) -> Ragged:
        offsets = self.read(ends, count)
        if count is not None:
            if len(offsets) == count + 1 and offsets[0] == 0:
                offsets = offsets[1:]
            expect_count(len(offsets), count, ends)
        return rows_from_ends(offsets, self.read(values, int(offsets.max(initial=0))), values)


def _unstructured(document: VtkDocument, piece: Element) -> list[CellBlock]:
    count = integer(piece.get("numberofcells", ""))
    if not count:
        return []
    lists = _Lists(document, child(piece, "cells"))
    cells, types = lists.rows("offsets", "connectivity", count), lists.read("types", count)
    expect_count(len(types), count, "cell types")
    polyhedra = np.flatnonzero(types == POLYHEDRON)
    if not len(polyhedra):
        return vtk_blocks(types, cells)
    if "polyhedron_to_faces" in lists.arrays:
        faces = lists.rows("face_offsets", "face_connectivity")
        members = lists.rows("polyhedron_offsets", "polyhedron_to_faces", count).take(polyhedra)
        if ((members.values < 0) | (members.values >= len(faces))).any():
            raise FormatError("a polyhedron refers to a face that does not exist")
        return vtk_blocks(types, cells, (faces.take(members.values), members.counts))
    ends = lists.read("faceoffsets", count)
    if len(ends) != len(polyhedra):
        expect_count(len(ends), count, "faceoffsets")
        ends = ends[polyhedra]
    streams = rows_from_ends(ends, lists.read("faces", int(ends.max())), "faces")
    return vtk_blocks(types, cells, face_streams(streams))


def _polygons(document: VtkDocument, piece: Element) -> list[CellBlock]:
    counts = {name: integer(piece.get(f"numberof{name}", "0")) for name in POLYDATA_TYPES}
    return polydata_blocks(
        {
            name: _Lists(document, child(piece, name)).rows("offsets", "connectivity", count)
            for name, count in counts.items()
            if count
        }
    )


def _structured(document: VtkDocument, dataset: Element, piece: Element) -> RawMesh:
    extent = integers(piece.get("extent", "").encode())
    expect_count(len(extent), 6, "numbers in Extent")
    counts = (extent[1::2] - extent[::2] + 1).tolist()
    if dataset.tag == "structuredgrid":
        points = _points(document, piece, counts[0] * counts[1] * counts[2])
        return RawMesh(points, [lattice_block(counts)])
    if dataset.tag == "rectilineargrid":
        axes = [document.values(array, max(counts)) for array in piece.findall("coordinates/dataarray")]
        if [len(axis) for axis in axes] != counts:
            raise FormatError("the coordinates do not fit the extent")
        block = lattice_block(counts)
        return RawMesh(lattice_points([axis * 1.0 for axis in axes]), [block])
    defaults = {"origin": "0 0 0", "spacing": "1 1 1", "direction": "1 0 0 0 1 0 0 0 1"}
    origin, spacing, direction = (reals(dataset.get(*item).encode()) for item in defaults.items())
    expect_count(len(origin) + len(spacing) + len(direction), 15, "numbers in Origin, Spacing and Direction")
    block = lattice_block(counts)
    steps = lattice_points([np.arange(first, last + 1) for first, last in extent.reshape(3, 2)])
    return RawMesh(origin + (steps * spacing) @ direction.reshape(3, 3).T, [block])
