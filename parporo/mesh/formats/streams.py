"""Cursors over text or binary numbers. No count read from a file is trusted beyond the data present."""

from __future__ import annotations

from typing import Any

import numpy as np

from parporo.arrays import Floats, Integers, Ragged, ranges
from parporo.mesh.formats.parsing import whole
from parporo.mesh.formats.source import FormatError

CUT_SHORT = "the data end too early; is the file cut short?"


class Stream:
    """Numbers taken in turn. `kind` is the NumPy type that a binary file gives them."""

    position = 0

    def take(self, count: int, kind: Any = "f8") -> Floats:
        raise NotImplementedError

    def integers(self, count: int, kind: Any = "i4") -> Integers:
        return whole(self.take(count, kind))

    def integer(self, kind: Any = "i4") -> int:
        return int(self.integers(1, kind)[0])

    def count(self, kind: Any = "i4") -> int:
        value = self.integer(kind)
        if value < 0:
            raise FormatError(f"expected a count but found {value}")
        return value

    def rows(self, count: int, width: int) -> tuple[Integers, Floats]:
        """Rows of a 4-byte label and `width` reals: (count,) and (count, width)."""
        values = self.take(count * (width + 1)).reshape(count, width + 1)
        return whole(values[:, 0]), values[:, 1:]

    def finish(self) -> None:
        """Check that nothing is left."""
        raise NotImplementedError


class TextStream(Stream):
    def __init__(self, values: Floats) -> None:
        self.values = values

    def take(self, count: int, kind: Any = "f8") -> Floats:
        start, self.position = self.position, self.position + int(count)
        if not start <= self.position <= len(self.values):
            raise FormatError(CUT_SHORT)
        return self.values[start : self.position]

    def finish(self) -> None:
        if self.position < len(self.values):
            raise FormatError(f"{len(self.values) - self.position} numbers more than its counts announce")


class BinaryStream(Stream):
    def __init__(self, data: Any, order: str, position: int = 0) -> None:
        self.data, self.order, self.position = data, order, position

    def take(self, count: int, kind: Any = "f8") -> Floats:
        stored = np.dtype(kind).newbyteorder(self.order)  # type: ignore[arg-type]
        start, self.position = self.position, self.position + int(count) * stored.itemsize
        if not 0 <= start <= self.position <= len(self.data):
            raise FormatError(CUT_SHORT)
        return np.frombuffer(self.data, stored, count, start).astype(stored.newbyteorder("="))

    def rows(self, count: int, width: int) -> tuple[Integers, Floats]:
        if not 0 < width <= len(self.data):
            raise FormatError(CUT_SHORT)
        records = self.take(count, [("label", "i4"), ("values", "f8", (width,))])
        return whole(records["label"]), records["values"]

    def finish(self) -> None:
        if self.data[self.position :].strip():
            raise FormatError(f"{len(self.data) - self.position} bytes more than its counts announce")


def gather(values: Integers, starts: Integers, counts: Integers) -> Ragged:
    """The runs `values[start:start + count]`, which must not overlap."""
    if ((counts < 0) | (starts < 0) | (starts + counts > len(values))).any():
        raise FormatError(CUT_SHORT)
    return Ragged.from_counts(counts, values[ranges(starts, counts)])


def counted_rows(values: Integers, count: int) -> Ragged:
    """Exactly `count` rows, each written as its length and then its entries."""
    words = np.ascontiguousarray(values).data
    heads: list[int] = []
    position = 0
    while position < len(words):  # each length says where the next one is, so this cannot be vectorised
        if words[position] < 0:
            raise FormatError(f"list {len(heads) + 1} has a negative length")
        heads.append(position)
        position += words[position] + 1
    if position > len(words) or len(heads) < count:
        raise FormatError(CUT_SHORT)
    if len(heads) != count:
        raise FormatError(f"{len(heads)} lists where {count} are announced")
    starts = np.array(heads, dtype=np.int64)
    return gather(values, starts + 1, values[starts])


def face_streams(streams: Ragged) -> tuple[Ragged, Integers]:
    """Faces and their number per cell, from rows of a face count and then each face's length and nodes."""
    if (streams.counts < 1).any():
        raise FormatError("a polyhedron has no faces")
    values, ends = streams.values, streams.offsets[1:]
    counts = values[streams.offsets[:-1]]
    if ((counts < 1) | (counts > streams.counts)).any():
        raise FormatError("a polyhedron's face count does not fit its list of faces")
    heads = np.empty(counts.sum(), dtype=np.int64)
    slots, cursors = np.cumsum(counts) - counts, streams.offsets[:-1] + 1
    cells = np.arange(len(counts))
    for face in range(counts.max(initial=0)):
        cells = cells[counts[cells] > face]
        at = cursors[cells]
        if (at >= ends[cells]).any() or (values[at] < 0).any():
            raise FormatError("a polyhedron's faces overrun its list")
        heads[slots[cells] + face] = at
        cursors[cells] += values[at] + 1
    if (cursors != ends).any():
        raise FormatError("a polyhedron's faces do not fill its list")
    return gather(values, heads + 1, values[heads]), counts
