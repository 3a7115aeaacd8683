"""Recognising a cell or a side by its set of nodes.

Each node gets a random-looking 64-bit mark, and a set is known by the sum of its marks. Two of a
hundred million sets share a sum by chance in one mesh out of thousands.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Integers, Ragged, ranges
from parporo.mesh.formats.cells import concatenate, from_one
from parporo.mesh.raw import SIDES, CellBlock, RawMesh
from parporo.mesh.repair.loops import successors


def node_marks(count: int) -> Integers:
    return np.random.default_rng(0).integers(0, 2**64, count, dtype=np.uint64)


def cell_keys(raw: RawMesh, marks: Integers, dimension: int) -> tuple[Integers, Integers]:
    """The key and the place of each cell of one dimension."""
    keys, places = [np.empty(0, dtype=np.uint64)], []
    for block, own in raw.placed_blocks(dimension):
        sums = _row_sums(block, marks)
        if block.face_counts is not None:
            sums = np.add.reduceat(sums, np.cumsum(block.face_counts) - block.face_counts)
        keys.append(sums)
        places.append(own)
    return np.concatenate(keys), concatenate(places)


def side_keys(raw: RawMesh, marks: Integers) -> tuple[Integers, Integers]:
    """The key and the (place, side) of each side of each top-dimensional cell."""
    keys, sides = [np.empty(0, dtype=np.uint64)], [np.empty((0, 2), dtype=np.int64)]
    for block, places in raw.placed_blocks(raw.dimension) if raw.dimension > 1 else ():
        values = _marks_of(block, marks)
        if block.face_counts is not None:
            counts, sums = block.face_counts, _row_sums(block, marks)
        elif isinstance(block.nodes, Ragged):
            counts, sums = block.nodes.counts, values + values[successors(block.nodes)]
        else:
            counts = np.full(len(block), len(SIDES[block.shape]))
            sums = np.stack([values[:, side].sum(axis=1) for side in SIDES[block.shape]], axis=1).ravel()
        keys.append(sums)
        sides.append(np.column_stack([np.repeat(places, counts), ranges(0, counts)]))
    return np.concatenate(keys), np.concatenate(sides)


def outer_sides(raw: RawMesh) -> Integers:
    """The (place, side) of each side that no other cell has."""
    keys, sides = side_keys(raw, node_marks(len(raw.points)))
    _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    return sides[firsts[counts == 1]]


def _marks_of(block: CellBlock, marks: Integers) -> Integers:
    nodes = block.nodes.values if isinstance(block.nodes, Ragged) else block.nodes
    return marks[from_one(nodes + 1, len(marks), "point")]


def _row_sums(block: CellBlock, marks: Integers) -> Integers:
    values = _marks_of(block, marks)
    if isinstance(block.nodes, Ragged):
        return np.add.reduceat(values, block.nodes.offsets[:-1])
    return values.sum(axis=1)
