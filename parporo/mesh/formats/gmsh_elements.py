"""Gmsh's element types, and the lists of elements in each version of its format."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Integers, ranges
from parporo.mesh.formats.cells import by_value, concatenate
from parporo.mesh.formats.source import FormatError, expect_count
from parporo.mesh.formats.streams import CUT_SHORT, Stream

# Node counts by type number: complete elements by rising order, then those with edge nodes only.
_NODE_COUNTS = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66}
    | {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    "quadrilateral": {3: 4, 10: 9, 36: 16, 37: 25, 38: 36, 47: 49, 48: 64, 49: 81, 50: 100, 51: 121}
    | {16: 8, 39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 71: 84, 72: 120, 73: 165, 74: 220, 75: 286}
    | {137: 16, 32: 22, 33: 28, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58},
    "hexahedron": {5: 8, 12: 27, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000}
    | {17: 20, 99: 32, 100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
    "wedge": {6: 6, 13: 18, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405, 110: 550}
    | {18: 15, 111: 24, 112: 33, 113: 42, 114: 51, 115: 60, 116: 69, 117: 78},
    "pyramid": {7: 5, 14: 14, 118: 30, 119: 55, 120: 91, 121: 140, 122: 204, 123: 285, 124: 385}
    | {19: 13, 125: 21, 126: 29, 127: 37, 128: 45, 129: 53, 130: 61, 131: 69},
}
TYPES = {kind: (shape, count) for shape, counts in _NODE_COUNTS.items() for kind, count in counts.items()}


@dataclass
class Elements:
    """Elements of one type. Nodes are the file's labels; `physicals` is zero in version 4."""

    shape: str
    places: Integers
    labels: Integers
    nodes: Integers
    entities: Integers
    physicals: Integers


def element_type(kind: int) -> tuple[str, int]:
    if kind not in TYPES:
        raise FormatError(f"element type {kind} is not supported")
    return TYPES[kind]


def version_2_elements(values: Integers, count: int, binary: bool) -> list[Elements]:
    """Text has `label type tag_count tags nodes`; binary has runs of `label tags nodes` under a header."""
    heads = _record_heads(values, binary)
    if binary:
        kinds, runs, tag_counts = values[heads], values[heads + 1], values[heads + 2]
        widths = 1 + tag_counts
        for kind, members in by_value(kinds):
            widths[members] += TYPES[kind][1]
        run = np.repeat(np.arange(len(heads)), runs)
        starts = heads[run] + 3 + widths[run] * ranges(0, runs)
        kinds, tag_counts, tags = kinds[run], tag_counts[run], starts + 1
    else:
        starts, kinds, tag_counts, tags = heads, values[heads + 1], values[heads + 2], heads + 3
    expect_count(len(starts), count, "elements")
    physicals = np.where(tag_counts > 0, values[tags], 0)
    entities = np.where(tag_counts > 1, values[np.minimum(tags + 1, len(values) - 1)], 0)
    found = []
    for kind, places in by_value(kinds):
        shape, width = TYPES[kind]
        nodes = values[(tags + tag_counts)[places, None] + np.arange(width)]
        found.append(
            Elements(shape, places, values[starts[places]], nodes, entities[places], abs(physicals[places]))
        )
    return found


def _record_heads(values: Integers, binary: bool) -> Integers:
    words, heads, position = np.ascontiguousarray(values).data, [], 0
    while position + 3 <= len(words):
        first, second, tag_count = words[position], words[position + 1], words[position + 2]
        width = element_type(first if binary else second)[1] + tag_count
        if tag_count < 0 or (binary and second < 0):
            raise FormatError("an element has a negative count")
        heads.append(position)
        position += 3 + (second * (width + 1) if binary else width)
    if position != len(words):
        raise FormatError(CUT_SHORT)
    return np.array(heads, dtype=np.int64)


def version_4_elements(stream: Stream, size: str, early: bool) -> list[Elements]:
    """`size` is the type of a count; `early` means version 4.0."""
    block_count, count = stream.integers(2 if early else 4, size)[:2]
    parts: dict[int, list[tuple[Integers, Integers, Integers]]] = {}
    place = 0
    for _ in range(block_count):
        first, second, kind = stream.integers(3).tolist()
        length, width = stream.count(size), element_type(kind)[1] + 1
        rows = stream.integers(length * width, "i4" if early else size).reshape(length, width)
        entities = np.full(length, first if early else second)
        parts.setdefault(kind, []).append((place + np.arange(length), rows, entities))
        place += length
    stream.finish()
    expect_count(place, count, "elements")
    found = []
    for kind, pieces in parts.items():
        places, rows, entities = (concatenate(column) for column in zip(*pieces, strict=True))
        found.append(Elements(TYPES[kind][0], places, rows[:, 0], rows[:, 1:], entities, 0 * entities))
    return found
