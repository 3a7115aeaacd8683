"""Gmsh's MSH format, versions 2 and 4, as text or binary."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.formats.cells import MOST_GROUPS, NodeLabels, by_value, concatenate, extend, standard_block
from parporo.mesh.formats.gmsh_elements import Elements, version_2_elements, version_4_elements
from parporo.mesh.formats.matching import node_marks
from parporo.mesh.formats.parsing import integer, integers, reals, whole
from parporo.mesh.formats.source import FormatError, expect_count, inside, load, quote
from parporo.mesh.formats.streams import CUT_SHORT, BinaryStream, Stream, TextStream
from parporo.mesh.raw import DIMENSIONS, RawMesh
from parporo.text import decode_narrow

_ENTITY_WORDS = ("point", "curve", "surface", "volume")
_LINE = re.compile(rb"\s*+([^\n]*)\n")


def read(path: Path) -> RawMesh:
    file = _GmshFile()
    for name, body in _sections(load(path)):
        with inside(f"${name}"):
            file.add(name.lower(), body)
    return file.mesh()


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position, opening = 0, re.compile(rb"\$(\w+)[ \t\r]*(\n|\Z)")
    while start := opening.search(data, position):
        end = re.compile(rb"\$(?i:end" + start[1] + rb")\b").search(data, start.end())
        name = start[1].decode()
        if end is None:
            raise FormatError(f"${name} has no $End{name}; is the file cut short?")
        yield name, data[start.end() : end.start()]
        position = end.end()


def _line(body: bytes, position: int = 0) -> tuple[bytes, int]:
    """The next line that is not blank, and where the one after it starts."""
    match = _LINE.match(body, position)
    if match is None:
        raise FormatError(CUT_SHORT)
    return match[1].strip(), match.end()


class _GmshFile:
    """The sections read so far."""

    def __init__(self) -> None:
        self.version = 0.0
        self.order = ""  # the byte order, or nothing for text
        self.size = "u8"
        self.names: dict[tuple[int, int], str] = {}
        self.physicals: dict[tuple[int, int], list[int]] = {}
        self.node_labels: list[Integers] = []
        self.points: list[Floats] = []
        self.elements: list[Elements] = []
        self.data: list[tuple[str, Integers, Floats]] = []

    def add(self, section: str, body: bytes) -> None:
        if section == "meshformat":
            self._format(body)
        elif section == "physicalnames":
            self._names(body)
        elif section in ("nod", "elm") or (section in ("nodes", "elements") and not self.version):
            raise FormatError("no $MeshFormat comes first; save the mesh as MSH 4.1 or 2.2")
        elif section in ("entities", "partitionedentities") and self.version >= 4:
            self._entities(self._stream(body), section != "entities")
        elif section == "nodes":
            self._nodes(body)
        elif section == "parametricnodes":
            raise FormatError("not supported; save the mesh without parametric coordinates, or as MSH 4.1")
        elif section == "elements":
            self._elements(body)
        elif section == "elementdata":
            self._element_data(body)

    def _stream(self, body: bytes, position: int = 0) -> Stream:
        return BinaryStream(body, self.order, position) if self.order else TextStream(reals(body[position:]))

    def _format(self, body: bytes) -> None:
        line, position = _line(body)
        values = reals(line)
        if len(values) != 3 or not (2 <= values[0] < 3 or 4 <= values[0] <= 4.1):
            raise FormatError(f"{quote(line)} is not supported; save the mesh as MSH 4.1 or 2.2")
        self.version, self.size = values[0], "u4" if values[2] == 4 else "u8"
        if values[1]:
            self.order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(body[position : position + 4], "")
            if not self.order:
                raise FormatError("the mark of byte order is damaged")

    def _names(self, body: bytes) -> None:
        count, position = _line(body)
        lines = [line for line in body[position:].splitlines() if line.strip()]
        expect_count(len(lines), integer(count), "names")
        for line in lines:
            match = re.fullmatch(rb"\s*(?:([0-3])\s+)?(-?\d{1,15})\s+(.*?)\s*", line)
            if match is None:
                raise FormatError(f"expected a dimension, a number and a name but found {quote(line)}")
            for dimension in [int(match[1])] if match[1] else range(4):  # version 2.0 gives no dimension
                self.names[dimension, abs(int(match[2]))] = decode_narrow(match[3]).strip('"').strip()

    def _entities(self, stream: Stream, partitioned: bool) -> None:
        early = self.version < 4.1
        if partitioned:
            stream.count(self.size)
            stream.take(2 * stream.count(self.size), "i4")
        for dimension, count in enumerate(stream.integers(4, self.size)):
            for _ in range(count):
                tag, parent_dimension = stream.integer(), dimension
                if partitioned:
                    parent_dimension = int(stream.integers(2)[0])
                    stream.take(stream.count(self.size), "i4")
                stream.take(6 if dimension or early else 3)
                physicals = abs(stream.integers(stream.count(self.size))).tolist()
                if parent_dimension == dimension:  # a cut between partitions repeats its parent's tags
                    self.physicals[dimension, tag] = physicals
                if dimension:
                    stream.take(stream.count(self.size), "i4")
        stream.finish()

    def _nodes(self, body: bytes) -> None:
        if self.version < 4:
            line, position = _line(body)
            stream, count = self._stream(body, position), integer(line)
            blocks = [stream.rows(count, 3)]
        else:
            stream = self._stream(body)
            block_count, count = stream.integers(2 if self.version < 4.1 else 4, self.size)[:2].tolist()
            blocks = [self._node_block(stream) for _ in range(block_count)]
        stream.finish()
        expect_count(sum(len(labels) for labels, _ in blocks), count, "nodes")
        self.node_labels += [labels for labels, _ in blocks]
        self.points += [points[:, :3] for _, points in blocks]

    def _node_block(self, stream: Stream) -> tuple[Integers, Floats]:
        first, second, parametric = stream.integers(3).tolist()
        count, dimension = stream.count(self.size), second if self.version < 4.1 else first
        if not 0 <= dimension <= 3:
            raise FormatError(f"an entity has dimension {dimension}")
        width = 3 + (dimension if parametric else 0)
        if self.version < 4.1:
            return stream.rows(count, width)
        return stream.integers(count, self.size), stream.take(count * width).reshape(count, width)

    def _elements(self, body: bytes) -> None:
        if self.version >= 4:
            stream = self._stream(body) if self.order else TextStream(integers(body))
            found = version_4_elements(stream, self.size, self.version < 4.1)
        else:
            line, position = _line(body)
            if self.order:
                values = whole(self._stream(body, position).take((len(body) - position) // 4, "i4"))
            else:
                values = integers(body[position:])
            found = version_2_elements(values, integer(line), bool(self.order))
        earlier = sum(len(elements.places) for elements in self.elements)
        for elements in found:
            elements.places += earlier
        self.elements += found

    def _element_data(self, body: bytes) -> None:
        position, tags = 0, []
        for _ in ("strings", "reals", "integers"):
            count, position = _line(body, position)
            lines = []
            for _line_number in range(integer(count)):
                line, position = _line(body, position)
                lines.append(line)
            tags.append(lines)
        if len(tags[2]) < 3 or not 0 < integer(tags[2][1]) <= len(body):
            raise FormatError("the numbers of components and of elements are missing")
        stream = self._stream(body, position)
        name = decode_narrow(tags[0][0]).strip('"') if tags[0] else ""
        self.data.append((name or "data", *stream.rows(integer(tags[2][2]), integer(tags[2][1]))))
        stream.finish()

    def mesh(self) -> RawMesh:
        if not self.points or not self.elements:
            raise FormatError("no $Nodes or no $Elements; is the file cut short, or the model not meshed?")
        numbering = NodeLabels(concatenate(self.node_labels), "node")
        raw = RawMesh(np.concatenate(self.points), [])
        count = sum(len(elements.places) for elements in self.elements)
        labels, originals = np.empty(count, dtype=np.int64), np.arange(count)
        marks = node_marks(len(raw.points))
        for elements in self.elements:
            elements.nodes = numbering(elements.nodes)
            labels[elements.places] = elements.labels
            originals[elements.places] = elements.places[_originals(elements, marks)]
        kept = originals == np.arange(count)
        places = (np.cumsum(kept) - 1)[originals]
        for elements in self.elements:
            rows = kept[elements.places]
            raw.blocks.append(
                standard_block(elements.shape, elements.nodes[rows], places[elements.places[rows]])
            )
        raw.labels = labels[kept]
        self._add_groups(raw, places)
        self._add_data(raw, labels, places)
        return raw

    def _add_groups(self, raw: RawMesh, places: Integers) -> None:
        physical: dict[tuple[int, int], list[Integers]] = {}
        for elements in self.elements:
            dimension, members = DIMENSIONS[elements.shape], places[elements.places]
            for value, rows in by_value(elements.entities if self.version >= 4 else elements.physicals):
                for tag in self.physicals.get((dimension, value), []) if self.version >= 4 else [value]:
                    if tag:
                        physical.setdefault((dimension, tag), []).append(members[rows])
        taken = {(dimension, name) for (dimension, _), name in self.names.items()}
        for (dimension, tag), parts in sorted(physical.items()):
            if self.names.get((dimension, tag)):
                extend(raw.groups, self.names[dimension, tag], concatenate(parts))
            if (dimension, str(tag)) not in taken:
                extend(raw.groups, str(tag), concatenate(parts))
        if not physical:
            self._add_entities(raw, places)
        raw.groups = {name: np.unique(members) for name, members in raw.groups.items()}
        if self.names and not physical:
            raw.notes.append(
                "The file names physical groups but no element belongs to one, as happens in MSH 2.2 "
                "with SaveAll. Save it as MSH 4.1 to keep them."
            )

    def _add_entities(self, raw: RawMesh, places: Integers) -> None:
        """Named with a prefix, so that none is mistaken for a physical group of that number."""
        for elements in self.elements:
            dimension = DIMENSIONS[elements.shape]
            if dimension >= raw.dimension - 1 and len(np.unique(elements.entities)) <= MOST_GROUPS:
                for entity, rows in by_value(elements.entities):
                    if entity:
                        extend(
                            raw.groups, f"{_ENTITY_WORDS[dimension]}_{entity}", places[elements.places[rows]]
                        )

    def _add_data(self, raw: RawMesh, labels: Integers, places: Integers) -> None:
        """Later steps overwrite earlier ones, and cells without a value hold NaN."""
        if not self.data:
            return
        labels, firsts = np.unique(labels, return_index=True)
        numbering = NodeLabels(labels, "element")
        for name, members, values in self.data:
            found = numbering.find(members)
            values = values[:, 0] if values.shape[1] == 1 else values
            shape = (raw.place_count, *values.shape[1:])
            if (found >= 0).any():
                if name not in raw.cell_data or raw.cell_data[name].shape != shape:
                    raw.cell_data[name] = np.full(shape, np.nan)
                raw.cell_data[name][places[firsts[found[found >= 0]]]] = values[found >= 0]


def _originals(elements: Elements, marks: Integers) -> Integers:
    """The row that each row repeats, or itself: version 2 lists an element once for each of its groups."""
    rows = np.arange(len(elements.places))
    if (elements.physicals == elements.physicals[:1]).all():
        return rows
    _, firsts, inverse = np.unique(marks[elements.nodes].sum(axis=1), return_index=True, return_inverse=True)
    firsts = firsts[inverse]
    return np.where(elements.physicals[firsts] != elements.physicals, firsts, rows)
