"""XDMF 2 and 3: unstructured grids, collections of them, and the mesh tags of FEniCS."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from parporo.arrays import Floats, Integers, Ragged, look_up
from parporo.mesh.formats.cells import concatenate, extend, join, select
from parporo.mesh.formats.ghosts import drop_ghosts
from parporo.mesh.formats.markup import child, word
from parporo.mesh.formats.matching import cell_keys, node_marks, side_keys
from parporo.mesh.formats.parsing import integer, integers, table, whole
from parporo.mesh.formats.regions import add_array_groups
from parporo.mesh.formats.source import FormatError, expect_count, inside
from parporo.mesh.formats.streams import CUT_SHORT, gather
from parporo.mesh.formats.vtk_cells import POLYHEDRON, vtk_blocks
from parporo.mesh.formats.xdmf_items import XdmfDocument
from parporo.mesh.formats.xdmf_sets import add_set, left_out
from parporo.mesh.raw import CellBlock, RawMesh

# By code in a mixed topology: the names, the VTK type, and the node count unless each cell gives its own.
_TYPES = {
    1: ("polyvertex", 2, 0),
    2: ("polyline", 4, 0),
    3: ("polygon", 7, 0),
    4: ("triangle", 5, 3),
    5: ("quadrilateral", 9, 4),
    6: ("tetrahedron", 10, 4),
    7: ("pyramid", 14, 5),
    8: ("wedge", 13, 6),
    9: ("hexahedron", 12, 8),
    16: ("polyhedron", POLYHEDRON, 0),
    34: ("edge_3", 21, 3),
    35: ("quadrilateral_9 quad_9", 28, 9),
    36: ("triangle_6 tri_6", 22, 6),
    37: ("quadrilateral_8 quad_8", 23, 8),
    38: ("tetrahedron_10 tet_10", 24, 10),
    39: ("pyramid_13", 27, 13),
    40: ("wedge_15", 26, 15),
    41: ("wedge_18", 32, 18),
    48: ("hexahedron_20 hex_20", 25, 20),
    49: ("hexahedron_24 hex_24", 33, 24),
    50: ("hexahedron_27 hex_27", 29, 27),
}
_DEEPEST_COLLECTION = 8
_SIDE_CODE = np.array([2**24, 1])  # makes one number of a place and a side


def read(path: Path) -> RawMesh:
    document = XdmfDocument(path)
    grids = []
    notes: list[str] = []
    for element in _leaves(document, child(document.root, "domain"), 0, notes):
        with inside(f"grid {element.get('name', '')}".strip()):
            grids.append((element.get("name", ""), _grid(document, element)))
    notes += drop_ghosts([grid for _, grid in grids])
    # A grid on the points of an earlier one holds more of its cells, tags on them, or more arrays.
    pieces: list[RawMesh] = []
    for name, grid in sorted(grids, key=lambda pair: -pair[1].dimension):
        host = next((piece for piece in pieces if np.array_equal(piece.points, grid.points)), None)
        if host is None:
            pieces.append(host := grid)
            added = np.arange(grid.place_count)
        else:
            added = _merge(host, grid)
        if name and len(grids) > 1:
            extend(host.groups, name, added)
    raw = join(pieces)
    raw.notes = list(dict.fromkeys(raw.notes + notes))
    raw.groups = {name: np.unique(places) for name, places in raw.groups.items()}
    return raw


def _leaves(document: XdmfDocument, parent: Element, depth: int, notes: list[str]) -> Iterator[Element]:
    """Uniform grids; of a time series, the last step."""
    if depth > _DEEPEST_COLLECTION:
        raise FormatError("collections of grids are nested too deep")
    grids = document.children(parent, "grid")
    notes += [left_out(subset, "it belongs to no single grid") for subset in document.children(parent, "set")]
    for grid in grids[-1:] if word(parent, "collectiontype") == "temporal" else grids:
        if word(grid, "gridtype") in ("collection", "tree") or grid.find("grid") is not None:
            yield from _leaves(document, grid, depth + 1, notes)
        else:
            yield grid


def _grid(document: XdmfDocument, grid: Element) -> RawMesh:
    topology, geometry = (
        (document.children(grid, tag) or [child(grid, tag)])[0] for tag in ("topology", "geometry")
    )
    blocks = _blocks(document, topology)
    raw = RawMesh(_points(document, geometry), blocks)
    for attribute in document.children(grid, "attribute"):
        if word(attribute, "center") == "cell" and raw.place_count:
            name = attribute.get("name", "data")
            with inside(f"attribute {name}"):
                values = document.arrays(attribute)[0]
                if not values.size or values.size % raw.place_count:
                    expect_count(values.size, raw.place_count, "values")
            raw.cell_data[name] = values.reshape(raw.place_count, *[-1] * (values.size > raw.place_count))
    add_array_groups(raw)
    for subset in document.children(grid, "set"):
        add_set(document, subset, raw)
    return raw


def _points(document: XdmfDocument, geometry: Element) -> Floats:
    kind = word(geometry, "geometrytype", word(geometry, "type", "xyz"))
    arrays = document.arrays(geometry)
    if kind in ("xyz", "xy"):
        points = table(arrays[0], len(kind), "the geometry")
    elif kind in ("x_y_z", "x_y") and len(arrays) in (2, 3) and len({array.size for array in arrays}) == 1:
        points = np.column_stack([array.ravel() for array in arrays])
    else:
        raise FormatError(f"the geometry {kind!r} is not supported, or its arrays do not fit it")
    return points if points.dtype.kind == "f" else points.astype(float)


def _blocks(document: XdmfDocument, topology: Element) -> list[CellBlock]:
    name = word(topology, "topologytype", word(topology, "type"))
    known = [(kind, width) for names, kind, width in _TYPES.values() if name in names.split()]
    if not known and name != "mixed":
        raise FormatError(f"the topology {name!r} is not supported; save the mesh as an unstructured grid")
    stored = whole(document.arrays(topology)[0])
    values, base = stored.ravel(), integer(topology.get("baseoffset", "0"))
    if name in ("mixed", "polyhedron"):
        types, cells = _mixed(values, 16 if name == "polyhedron" else 0)
    else:
        kind, width = known[0]
        given = integer(topology.get("nodesperelement", "0"))
        if given > width and name in ("triangle", "quadrilateral", "tetrahedron", "hexahedron"):
            kind = {"tri": 69, "qua": 70, "tet": 71, "hex": 72}[name[:3]]  # Lagrange cells of any order
        width = max(given, width) or (stored.shape[1] if stored.ndim == 2 else 1 + (name == "polyline"))
        cells = Ragged.from_table(table(values, width, "the topology"))
        types = np.full(len(cells), kind)
    if "numberofelements" in topology.attrib and name != "mixed":
        expect_count(len(cells), int(integers(topology.attrib["numberofelements"].encode()).prod()), "cells")
    return [block.renumbered(lambda nodes: nodes - base) for block in vtk_blocks(types, cells)]


def _mixed(values: Integers, only: int) -> tuple[Integers, Ragged]:
    """A cell is its code (unless all have the code `only`), a count if it needs one, and its nodes."""
    words, position, types, starts, ends = np.ascontiguousarray(values).data, 0, [], [], []
    try:
        while position < len(words):
            code = only or words[position]
            if code not in _TYPES:
                raise FormatError(f"the cell type {code} is not supported")
            _, kind, width = _TYPES[code]
            start = position = position + (not only)
            if kind == POLYHEDRON:
                position += 1
                for _face in range(words[start]):
                    position += 1 + max(words[position], 0)
            elif width:
                position += width
            else:
                start, position = start + 1, position + 1 + max(words[position], 0)
            types.append(kind)
            starts.append(start)
            ends.append(position)
    except IndexError:
        raise FormatError(CUT_SHORT) from None
    firsts = np.array(starts, dtype=np.int64)
    return np.array(types, dtype=np.int64), gather(values, firsts, np.array(ends, dtype=np.int64) - firsts)


def _merge(host: RawMesh, grid: RawMesh) -> Integers:
    """Carry a grid's cells, groups and arrays over to the host; return the places of the new cells."""
    marks, places = node_marks(len(host.points)), np.full(grid.place_count, -1)
    for dimension in range(4):
        keys, own = cell_keys(grid, marks, dimension)
        if len(own):
            host_keys, host_places = cell_keys(host, marks, dimension)
            places[own] = concatenate([host_places, np.array([-1])])[look_up(host_keys, keys)]
    new, count = places < 0, host.place_count
    places[new] = count + np.arange(new.sum())
    host.blocks += select(grid, new, places)
    if new.any():
        host.labels = host.file_cells = host.file_cell_count = None  # they count one grid's cells only
        for name, values in host.cell_data.items():
            host.cell_data[name] = np.concatenate([values, np.full((new.sum(), *values.shape[1:]), np.nan)])
    for name, values in grid.cell_data.items():
        shape = (host.place_count, *values.shape[1:])
        known = name in host.cell_data and host.cell_data[name].shape == shape
        host.cell_data[name] = host.cell_data[name].astype(float) if known else np.full(shape, np.nan)
        host.cell_data[name][places] = values
    for name, members in grid.groups.items():
        extend(host.groups, name, places[members])
    for name, members in grid.node_groups.items():
        extend(host.node_groups, name, members)
    if grid.side_groups:  # found by their nodes, since each grid may start a cell at another corner
        (keys, sides), (host_keys, host_sides) = side_keys(grid, marks), side_keys(host, marks)
        for name, members in grid.side_groups.items():
            rows = look_up(sides @ _SIDE_CODE, members @ _SIDE_CODE)
            extend(host.side_groups, name, host_sides[np.isin(host_keys, keys[rows])])
    host.notes += grid.notes
    return places[new]
