"""What meshio needs tidied in the files that each tool writes, and the names that it leaves behind."""

from __future__ import annotations

import re
import shutil
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from parporo.arrays import Integers
from parporo.mesh.formats.cells import NodeLabels, concatenate, extend
from parporo.mesh.formats.hdf5 import open_hdf5
from parporo.mesh.formats.parsing import integers, whole
from parporo.mesh.formats.regions import add_array_groups
from parporo.mesh.formats.source import FormatError, load, load_text
from parporo.mesh.formats.streams import CUT_SHORT
from parporo.mesh.raw import RawMesh
from parporo.text import decode_narrow

_KRATOS_CELLS = "Elements|Conditions|Geometries"
# By dimension and number of nodes.
_KRATOS_SHAPES = {
    1: {1: "Point2D", 2: "Line2D2", 3: "Line2D3"},
    2: {3: "Triangle2D3", 6: "Triangle2D6"} | {nodes: f"Quadrilateral2D{nodes}" for nodes in (4, 8, 9)},
    3: {4: "Tetrahedra3D4", 10: "Tetrahedra3D10", 6: "Prism3D6"}
    | {nodes: f"Hexahedra3D{nodes}" for nodes in (8, 20, 27)},
}
_MEDIT_SECTIONS = re.compile("Vertices|Edges|Triangles|Quadrilaterals|Tetrahedra|Prisms|Pyramids|Hexah?edra")


class Dialect:
    """`name` is meshio's for the format."""

    name = ""

    def __init__(self, path: Path) -> None:
        self.path = path

    def prepared(self, copy: Path) -> Path:
        """The file for meshio to read: the user's own, or `copy` once written."""
        return self.path

    def finish(self, raw: RawMesh, mesh: Any) -> None:
        """Add the groups. `raw` has the cells and arrays of meshio's `mesh`."""
        add_array_groups(raw)


class _Text(Dialect):
    def prepared(self, copy: Path) -> Path:
        self.text = self.tidy(decode_narrow(load_text(self.path)))
        copy.write_text(self.text, "utf-8")
        return copy

    def tidy(self, text: str) -> str:
        raise NotImplementedError


def _without(comment: str, text: str) -> str:
    """Less comments and empty lines, and with single spaces."""
    lines = (" ".join(line.split()) for line in re.sub(comment, "", text).split("\n"))
    return "".join(f"{line}\n" for line in lines if line)


def _name_by_tag(raw: RawMesh, array: str, dimension: int, names: list[tuple[str, int]]) -> None:
    places = np.flatnonzero(raw.by_place(lambda block: block.dimension) == dimension)
    for name, tag in names:
        extend(raw.groups, name, places[raw.cell_data[array][places] == tag])


class _Flac3d(_Text):
    name = "flac3d"

    def prepared(self, copy: Path) -> Path:
        return self.path if b"\0" in load(self.path, 8) else super().prepared(copy)

    def tidy(self, text: str) -> str:
        def heading(match: re.Match[str]) -> str:
            group, slot = match[2].strip("\"'"), match[3] or '"Default"'
            return f'{match[1].upper()} "{group}" SLOT {slot}'

        # Before version 6 a group had no slot, and its name needed no quotes.
        text = _without(r"(?m)^[ \t]*[*;].*", text)
        text = re.sub(r"""(?im)^([ZF]GROUP) ("[^"\n]*"|'[^'\n]*'|\S+)(?: SLOT (.+))?$""", heading, text)
        text = re.sub(r"(?im)^[GZF][ ,].*", lambda line: line[0].upper().replace(",", " "), text)
        text = re.sub(r"(?m)^[ZF]GROUP.*\n(?!\d)", "", text)
        return re.sub(r"(?m)^(\d.*\n)(?=[GZF] )", r"\1\n", text)  # an empty line ends a group

    def finish(self, raw: RawMesh, mesh: Any) -> None:
        # Unlike meshio's other sets, these count cells from the start of the mesh, not of their block.
        sets = {key: whole(concatenate(parts)) for key, parts in mesh.cell_sets.items()}
        names = [key.partition(":")[2].rpartition(":")[0] for key in sets]
        # Released cases name groups as meshio does, which worked for those within the first block.
        keeps_keys = all((places < len(raw.blocks[0])).all() for places in sets.values())
        for (key, places), name in zip(sets.items(), names, strict=True):
            extend(raw.groups, name, places)
            if keeps_keys or names.count(name) > 1:
                extend(raw.groups, key, places)


class _Kratos(_Text):
    """meshio guesses shapes from node counts, takes nodes for numbered from 1, and skips sub-model parts."""

    name = "mdpa"

    def tidy(self, text: str) -> str:
        self._whole = text = _without(r"//.*", text)
        if Counter(re.findall(r"(?m)^Begin (\w+)", text)) != Counter(re.findall(r"(?m)^End (\w+)", text)):
            raise FormatError(CUT_SHORT)
        nodes = "".join(re.findall(r"(?m)^Begin Nodes\n((?:\d.*\n)*+)", text))
        self._nodes = NodeLabels(_first_numbers(nodes), "node")
        flat = len(set(map(float, re.findall(r"(?m) (\S+)$", nodes)))) == 1
        parts = [f"Begin Nodes\n{nodes}End Nodes\n"]
        self._labels: list[tuple[str, Integers]] = []
        self._interfaces = []
        for kind, name, rows in re.findall(rf"(?m)^Begin ({_KRATOS_CELLS}) ?(.*)\n((?:\d.*\n)++)", text):
            if "Interface" in name:
                self._interfaces.append(name)
                continue
            if kind == "Geometries":  # which have no property
                rows = re.sub(r"(?m)^(\d+) ", r"\1 0 ", rows)
            shape = _kratos_shape(kind, name, rows.partition("\n")[0].count(" ") - 1, flat)
            parts.append(f"Begin Elements {shape}\n{rows}End Elements\n")
            self._labels.append((kind, _first_numbers(rows)))
        return "".join(parts)

    def finish(self, raw: RawMesh, mesh: Any) -> None:
        raw.blocks = [block.renumbered(lambda nodes: self._nodes(nodes + 1)) for block in raw.blocks]
        if self._interfaces:
            raw.notes.append(f"Left out what is not supported: {', '.join(self._interfaces)}.")
        # Each kind of cell is numbered apart.
        kinds = np.repeat([kind for kind, _ in self._labels], [len(labels) for _, labels in self._labels])
        labels = concatenate([labels for _, labels in self._labels])
        path: list[str] = []
        for edge, kind, name, rows in re.findall(
            r"(?m)^(Begin|End) SubModelPart(\w*) ?(.*)\n((?:\d.*\n)*+)", self._whole
        ):
            if not kind:
                path = [*path, name] if edge == "Begin" else path[:-1]
            elif kind == "Nodes" and path:
                extend(raw.node_groups, ".".join(path), self._nodes(integers(rows.encode())))
            elif kind in _KRATOS_CELLS.split("|") and rows:
                members = np.flatnonzero((kinds == kind) & np.isin(labels, integers(rows.encode())))
                extend(raw.groups, ".".join(path), members)
        # A part lists the nodes of its cells too, which would make a boundary of every region.
        raw.node_groups = {name: nodes for name, nodes in raw.node_groups.items() if name not in raw.groups}


def _first_numbers(rows: str) -> Integers:
    return integers(re.sub(r" .*", "", rows).encode())


def _kratos_shape(kind: str, name: str, nodes: int, flat: bool) -> str:
    """The geometry, by meshio's name for it, of an element such as `SmallDisplacementElement2D4N`."""
    dimension = (2 if flat else 3) - (kind == "Conditions")
    if nodes < 3 or re.search("Line(?!ar)|Beam|Truss|Cable", name):
        dimension = 1
    elif re.search("Triangle|Quadrilateral|Shell|Membrane", name) or (nodes, dimension) == (3, 3):
        dimension = 2
    if nodes not in _KRATOS_SHAPES[dimension]:
        raise FormatError(f"the {kind.lower()} {name} are not supported; export the mesh as VTK")
    return _KRATOS_SHAPES[dimension][nodes]


class _Med(Dialect):
    name = "med"

    def prepared(self, copy: Path) -> Path:
        """Salome writes families without groups, and cells without families; meshio needs both."""
        import h5py

        with open_hdf5(self.path), h5py.File(shutil.copyfile(self.path, copy), "r+", locking=False) as file:
            items: list[str] = []
            file.visit(items.append)
            has_families = any(re.fullmatch(r"ENS_MAA/.*/MAI/\w+/FAM", item) for item in items)
            for item in items:
                if re.search(r"\bFAS/(.*/)?(ELEME|NOEUD)/[^/]+$", item) and "GRO" not in file[item]:
                    del file[item]
                elif re.fullmatch(r"ENS_MAA/.*/MAI/(POG|PO2|POE)", item):
                    raise FormatError(
                        "MED's polygons and polyhedra are not supported; export the mesh as VTU"
                    )
                elif has_families and re.fullmatch(r"ENS_MAA/.*/MAI/\w+/NOD", item):
                    if "FAM" in (cells := file[item].parent):
                        continue
                    cells.create_dataset("FAM", (file[item].attrs["NBR"],), "i4")
        return copy

    def finish(self, raw: RawMesh, mesh: Any) -> None:
        """Each cell or node has one family, and each family the names of its groups."""
        if not mesh.cell_tags:
            add_array_groups(raw)
        for groups, families, tags in (
            (raw.groups, mesh.cell_tags, raw.cell_data.get("cell_tags")),
            (raw.node_groups, mesh.point_tags, mesh.point_data.get("point_tags")),
        ):
            for family, names in families.items() if tags is not None else ():
                for name in names:
                    extend(groups, name, np.flatnonzero(tags == family))


class _Medit(_Text):
    name = "medit"

    def tidy(self, text: str) -> str:
        """Only the sections that hold the mesh, each with its count on a line of its own."""
        text = re.sub(r"#.*", "", text)
        if not re.match(r"\s*MeshVersionFormatted\s", text):
            raise FormatError("not a Medit mesh, which starts with MeshVersionFormatted")
        parts = []
        for word, count, rest in re.findall(r"(?m)^[ \t]*([A-Z]\w+)\s+(\d+)((?:[^A-Z]|(?<=[\d.])E)*+)", text):
            if re.fullmatch(r"(Triangles|Quadrilaterals|Tetrahedra|Prisms|Pyramids|Hexahedra)[PQ]\d", word):
                raise FormatError(f"{word} are not supported; save the mesh at order 1")
            if word in ("MeshVersionFormatted", "Dimension"):
                parts.append(f"{word} {min(int(count), 2) if word[0] == 'M' else count}\n")
            elif _MEDIT_SECTIONS.fullmatch(word) and int(count):
                parts.append(f"{word}\n{count}\n{rest.strip()}\n")
        return "".join(parts)


class _Nastran(_Text):
    name = "nastran"

    def tidy(self, text: str) -> str:
        text = text.upper().expandtabs()
        if not re.search(r"(?m)^ENDDATA", text):
            raise FormatError("ENDDATA is missing; is the file cut short?")
        return "BEGIN BULK\n" + re.split(r"(?m)^ *BEGIN BULK.*\n", text, maxsplit=1)[-1]

    def finish(self, raw: RawMesh, mesh: Any) -> None:
        add_array_groups(raw)
        cards = re.findall(r"(?m)^(INCLUDE\b|C(?:TETRA|PYRAM?|PENTA|HEXA|TRIA\w|QUAD\w)\*)", self.text)
        if cards:
            raw.notes.append(f"Left out what is not supported: {', '.join(dict.fromkeys(cards))}.")
        if np.any(mesh.point_data.get("nastran:ref", 0)):
            raw.notes.append(
                "Took the coordinates of GRID cards for global, though some name a local system. "
                "Export the mesh in the basic system."
            )


class _Netgen(_Text):
    name = "netgen"

    def tidy(self, text: str) -> str:
        """Only the sections that hold the mesh, with edges in the older form that meshio knows."""
        text = _without(r"(?m)^[ \t]*#.*", text.partition("\nendmesh")[0])
        self._sections = dict(re.findall(r"(?m)^([a-z].*)\n((?:[^a-z].*\n)*+)", text))
        parts = []
        for word, rows in self._sections.items():
            if word == "edgesegmentsgi3":
                word = "edgesegmentsgi2"
                rows = re.sub(r"(?m)^(\d+ \d+) .* (\d+)$", lambda row: f"{int(row[2]) + 1} 0 {row[1]}", rows)
            if re.match(r"mesh3d|dimension|points|surf1 |(point|surface|volume)elements|edgesegments", word):
                parts.append(f"{word}\n{rows}")
        return "".join(parts)

    def finish(self, raw: RawMesh, mesh: Any) -> None:
        add_array_groups(raw)
        for word, lower in (("materials", 0), ("bcnames", 1)):
            rows = re.findall(r"(?m)^(\d+) (.+)", self._sections.get(word, ""))
            names = [(name, int(tag)) for tag, name in rows]
            _name_by_tag(raw, "netgen:index", raw.points.shape[1] - lower, names)


class _Su2(_Text):
    name = "su2"

    def tidy(self, text: str) -> str:
        text = re.sub(r" ?= ?", "= ", _without(r"%.*", text))
        if len(re.findall(r"(?m)^NPOIN=", text)) > 1:
            raise FormatError("it has several zones; save each in a file of its own")
        return text.partition("\nFFD_NBOX")[0] + "\n"

    def finish(self, raw: RawMesh, mesh: Any) -> None:
        add_array_groups(raw)
        names, tag = [], 0
        for name in re.findall(r"(?m)^MARKER_TAG= (.*)", self.text):
            tag = int(name) if name.isdecimal() else tag + 1  # as meshio numbers them
            names += [] if name.isdecimal() else [(name, tag)]
        _name_by_tag(raw, "su2:tag", raw.dimension - 1, names)
        cells = "".join(re.findall(r"(?m)^NELEM=.*\n((?:\d.*\n)*+)", self.text))
        if (np.diff(_first_numbers(cells)) < 0).any():
            raw.notes.append(
                "Sorted the cells by their type's number; a list with one value a cell must follow."
            )


class _Off(_Text):
    name = "off"

    def tidy(self, text: str) -> str:
        text = _without(r"#.*", text)
        if text.count("\n") < 2:
            raise FormatError(CUT_SHORT)
        return text


def _as_it_is(name: str) -> type[Dialect]:
    return type(name, (Dialect,), {"name": name})


DIALECTS: dict[str, type[Dialect]] = {
    ".f3grid": _Flac3d,
    ".mdpa": _Kratos,
    ".med": _Med,
    ".mesh": _Medit,
    ".meshb": _as_it_is("medit"),
    ".bdf": _Nastran,
    ".nas": _Nastran,
    ".vol": _Netgen,
    ".su2": _Su2,
    ".off": _Off,
    ".avs": _as_it_is("avsucd"),
    ".inp": _as_it_is("avsucd"),
    ".xml": _as_it_is("dolfin-xml"),
    ".obj": _as_it_is("obj"),
    ".ugrid": _as_it_is("ugrid"),
}
