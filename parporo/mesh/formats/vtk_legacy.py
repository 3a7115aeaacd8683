"""VTK's legacy format, versions 1 to 5.1, as text or binary."""

from __future__ import annotations

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.formats.cells import lattice_block, lattice_points
from parporo.mesh.formats.ghosts import GHOST_LEVELS, GHOST_TYPE, drop_ghosts, mark_blanked
from parporo.mesh.formats.parsing import integer, integers, reals, whole
from parporo.mesh.formats.regions import add_array_groups
from parporo.mesh.formats.source import FormatError, expect_count, inside, load, quote
from parporo.mesh.formats.streams import CUT_SHORT, BinaryStream, counted_rows
from parporo.mesh.formats.vtk_cells import cell_array, polydata_blocks, rows_from_ends, vtk_blocks
from parporo.mesh.raw import RawMesh
from parporo.text import decode_narrow

_TYPES = {"float": "f4", "double": "f8", "char": "i1", "signed_char": "i1", "unsigned_char": "u1"}
_TYPES |= {"short": "i2", "unsigned_short": "u2", "int": "i4", "unsigned_int": "u4", "vtkidtype": "i4"}
_TYPES |= {"long": "i8", "unsigned_long": "u8", "vtktypefloat32": "f4", "vtktypefloat64": "f8"}
_TYPES |= {f"vtktype{u}int{bits}": f"{u or 'i'}{bits // 8}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_CELL_LISTS = {"cells": "cells", "vertices": "verts", "lines": "lines", "polygons": "polys"}
_CELL_LISTS |= {"triangle_strips": "strips"}
_COMPONENTS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6}
_COMPONENTS |= {"global_ids": 1, "pedigree_ids": 1, "edge_flags": 1}
_WORD = re.compile(rb"\s*(\S*)")
_REST_OF_LINE = re.compile(rb"([^\n]*)\n?")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")


def read(path: Path) -> RawMesh:
    file = _LegacyFile(load(path))
    while keyword := file.word(optional=True).lower():
        with inside(keyword.upper() if keyword.isidentifier() else "after the last section"):
            file.section(keyword)
    raw = file.mesh()
    raw.notes += drop_ghosts([raw])
    add_array_groups(raw)
    return raw


class _Cursor:
    """Words and arrays in turn."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = data.lstrip().rstrip(b"\x1a" if b"\0" not in data else b""), 0
        self.line()
        title = self.line().strip().lower()
        untitled = title in (b"ascii", b"binary") and self.peek() == "dataset"
        layout = title.decode() if untitled else self.word().lower()
        if layout not in ("ascii", "binary"):
            raise FormatError(f"expected ASCII or BINARY on the third line but found {quote(layout)}")
        self.binary = layout == "binary"
        if not self.binary:
            # Where each word ends, so that an array is cut out by its count: names may look like numbers.
            blank = np.frombuffer(self.data + b" ", np.uint8) <= ord(" ")
            self.word_ends = np.flatnonzero(blank[1:] & ~blank[:-1]) + 1

    def _match(self, pattern: re.Pattern[bytes]) -> bytes:
        match = pattern.match(self.data, self.position)
        assert match is not None
        self.position = match.end()
        return match[1]

    def line(self) -> bytes:
        return self._match(_REST_OF_LINE)

    def word(self, optional: bool = False) -> str:
        found = self._match(_WORD)
        if not found and not optional:
            raise FormatError(CUT_SHORT)
        return decode_narrow(found)

    def peek(self) -> str:
        position = self.position
        found, self.position = self.word(optional=True), position
        return found.lower()

    def count(self) -> int:
        value = integer(self.word())
        if value < 0:
            raise FormatError(f"expected a count but found {value}")
        return value

    def array(self, count: int, name: str) -> Floats | None:
        """`count` values of the named type, which start on the next line. Text gives nothing."""
        name = name.lower()
        if name in ("string", "utf8_string"):
            self._skip_strings(count)
            return None
        if name not in _TYPES and name != "bit":
            raise FormatError(f"the type {quote(name)} is not supported")
        kind = _TYPES.get(name, "u1")
        if self.binary:
            if self.data[self.position - 1 : self.position] != b"\n":
                self.line()
            stream = BinaryStream(self.data, ">", self.position)
            values = stream.take(-(-count // 8) if name == "bit" else count, kind)
            self.position = stream.position
            return np.unpackbits(values)[:count] if name == "bit" else values
        last = int(np.searchsorted(self.word_ends, self.position, "right")) + count - 1
        if last >= len(self.word_ends) or count < 0:
            raise FormatError(CUT_SHORT)
        start, self.position = self.position, int(self.word_ends[last]) if count else self.position
        text = self.data[start : self.position]
        values = reals(text).astype(kind) if kind[0] == "f" else integers(text)
        expect_count(len(values), count, "numbers")
        return values

    def numbers(self, count: int, name: str = "") -> Floats:
        values = self.array(count, name or self.word())
        if values is None:
            raise FormatError("expected numbers but found text")
        self.skip_metadata()
        return values

    def skip_metadata(self) -> None:
        if self.peek() == "metadata":
            end = _BLANK_LINE.search(self.data, self.position + 2)
            self.position = end.end() if end else len(self.data)
            if self.peek() == "information":  # an unnamed component leaves a blank line before it
                self.word()
                end = _BLANK_LINE.search(self.data, self.position)
                self.position = end.end() if end else len(self.data)

    def _skip_strings(self, count: int) -> None:
        self.line()
        for _ in range(count):
            if self.position >= len(self.data):
                raise FormatError(CUT_SHORT)
            if self.binary:  # the top two bits say how many bytes hold the length
                size = 8 >> (self.data[self.position] >> 6)
                length = int.from_bytes(self.data[self.position : self.position + size], "big")
                self.position += size + length % 2 ** (8 * size - 2)
            else:
                self.line()


class _LegacyFile(_Cursor):
    """The sections read so far."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self.dataset = ""
        self.arrays: dict[str, Floats] = {}
        self.lists: dict[str, Ragged] = {}
        self.on_cells, self.row_count = False, 0
        self.cell_data: dict[str, tuple[Floats, int]] = {}
        self.point_flags: Floats | None = None

    def section(self, keyword: str) -> None:
        if keyword == "dataset":
            self.dataset = self.word().lower()
        elif keyword in ("points", "x_coordinates", "y_coordinates", "z_coordinates"):
            values = self.numbers(self.count() * (3 if keyword == "points" else 1))
            self.arrays[keyword] = values if values.dtype.kind == "f" else values.astype(float)
        elif keyword in ("dimensions", "origin", "spacing", "aspect_ratio"):
            values = reals(" ".join(self.word() for _ in range(3)).encode())
            self.arrays[keyword.replace("aspect_ratio", "spacing")] = values
        elif keyword in _CELL_LISTS:
            self.lists[_CELL_LISTS[keyword]] = self._cells(self.count(), self.count())
        elif keyword == "cell_types":
            self.arrays[keyword] = whole(self.numbers(self.count(), "int"))
        elif keyword in ("cell_data", "point_data"):
            self.on_cells, self.row_count = keyword == "cell_data", self.count()
        else:
            self._attribute(keyword)

    def _cells(self, count: int, size: int) -> Ragged:
        if self.peek() != "offsets":
            return counted_rows(whole(self.numbers(size, "int")), count)
        self.word()
        offsets: Integers = whole(self.numbers(count))
        if self.word().lower() != "connectivity":
            raise FormatError("CONNECTIVITY must follow the OFFSETS")
        return rows_from_ends(offsets[1:], whole(self.numbers(size)), "cells")

    def _attribute(self, keyword: str) -> None:
        colour = "unsigned_char" if self.binary else "float"
        if keyword == "field":
            self.word()
            for _ in range(self.count()):
                if (name := self.word()).lower() != "null_array":
                    components, rows = self.count(), self.count()
                    self._keep(name, components, self.word(), rows)
        elif keyword == "scalars":
            name, kind, components = self.word(), self.word(), integer(self.line().strip() or b"1")
            if self.peek() == "lookup_table":
                self.word(), self.word()
            self._keep(name, components, kind, self.row_count)
        elif keyword in _COMPONENTS:
            self._keep(self.word(), _COMPONENTS[keyword], self.word(), self.row_count)
        elif keyword == "texture_coordinates":
            self._keep(self.word(), self.count(), self.word(), self.row_count)
        elif keyword == "color_scalars":
            name, components = self.word(), self.count()
            values = self.numbers(components * self.row_count, colour)
            # VTK writes any active scalars of single bytes as colours, which in text run from 0 to 1.
            if name in (GHOST_TYPE, GHOST_LEVELS):
                self._store(name, values if self.binary else np.rint(255 * values), components)
        elif keyword == "lookup_table":
            self.word()
            self.numbers(4 * self.count(), colour)
        else:
            raise FormatError(f"expected a keyword but found {quote(keyword)}")

    def _keep(self, name: str, components: int, kind: str, rows: int) -> None:
        values = self.array(rows * components, kind)
        self.skip_metadata()
        if values is not None and rows == self.row_count:
            self._store(unquote(name), values, components)

    def _store(self, name: str, values: Floats, components: int) -> None:
        if self.on_cells:
            self.cell_data[name] = values, components
        elif name == GHOST_TYPE:
            self.point_flags = values

    def _required(self, keyword: str) -> Floats:
        if keyword not in self.arrays:
            raise FormatError(f"{keyword.upper()} is missing; is the file cut short?")
        return self.arrays[keyword]

    def mesh(self) -> RawMesh:
        if self.dataset == "unstructured_grid":
            points, types = self._required("points").reshape(-1, 3), self._required("cell_types")
            raw = RawMesh(points, vtk_blocks(types, self.lists["cells"]) if "cells" in self.lists else [])
        elif self.dataset == "polydata":
            raw = RawMesh(self._required("points").reshape(-1, 3), polydata_blocks(self.lists))
        elif self.dataset in ("structured_grid", "rectilinear_grid", "structured_points"):
            raw = self._structured(whole(self._required("dimensions")).tolist())
        else:
            raise FormatError(f"the DATASET {quote(self.dataset)} is not supported")
        for name, (values, components) in self.cell_data.items():
            raw.cell_data[name] = cell_array(values, raw.place_count, components, name)
        if self.point_flags is not None and self.dataset not in ("unstructured_grid", "polydata"):
            mark_blanked(raw, self.point_flags)
        return raw

    def _structured(self, counts: list[int]) -> RawMesh:
        if self.dataset == "structured_grid":
            points = self._required("points").reshape(-1, 3)
            expect_count(len(points), counts[0] * counts[1] * counts[2], "points")
            return RawMesh(points, [lattice_block(counts)])
        if self.dataset == "rectilinear_grid":
            axes = [self._required(f"{axis}_coordinates") for axis in "xyz"]
            if [len(axis) for axis in axes] != counts:
                raise FormatError("the coordinates do not fit the DIMENSIONS")
            block = lattice_block(counts)
            return RawMesh(lattice_points(axes), [block])
        block, steps = lattice_block(counts), lattice_points([np.arange(count) for count in counts])
        return RawMesh(self.arrays.get("origin", 0.0) + steps * self.arrays.get("spacing", 1.0), [block])
