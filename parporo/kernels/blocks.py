"""Sparse matrices of dense blocks, in the layout that blocks.c reads.

They need the compiled kernels, and nothing here is collective. Vectors are (rows, block), and contiguous.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.kernels.calls import call, functions, zeros

# Rows are sorted by colour within windows of so many. Larger ones leave the cache; smaller waste lanes.
WINDOW = 2048
INNER, SHARED, GHOST = range(3)


def _ranks(labels: Integers) -> Integers:
    """For sorted labels: how many before each are the same."""
    return np.arange(len(labels)) - np.searchsorted(labels, labels)


class _Layout:
    """The `layout` of blocks.c, as `fields`, for blocks of a `shape` in the given `rows` and `columns`.

    Rows are stored by rising `kinds`, and only those of one kind share a group.
    places: each row's lane, counting through all groups.
    """

    def __init__(self, kinds: Integers, rows: Integers, columns: Integers, shape: tuple[int, int]) -> None:
        self.lanes = lanes = ctypes.c_int32.in_dll(functions(), "block_lanes").value
        counts = np.bincount(rows, minlength=len(kinds))
        order = np.lexsort((counts, kinds))
        lane = _ranks(kinds[order]) % lanes
        group, self.places = np.cumsum(lane == 0) - 1, np.empty(len(kinds), dtype=np.int64)
        self.places[order] = group * lanes + lane
        self.rows = np.repeat(order[lane == 0, None], lanes, axis=1).astype(np.int32)
        self.rows[group, lane] = order
        self.offsets = np.append(0, np.cumsum(counts[self.rows].max(axis=1))).astype(np.int64)
        by_row = np.argsort(rows, kind="stable")
        group, lane = np.divmod(self.places[rows[by_row]], lanes)
        self._columns = np.zeros((self.offsets[-1], lanes), dtype=np.int32)
        self._columns[self.offsets[group] + _ranks(rows[by_row]), lane] = columns[by_row]
        self._room = zeros(3, max(shape), lanes)
        addresses = (part.ctypes.data for part in (self.offsets, self.rows, self._columns, self._room))
        self.fields = np.array([*addresses, len(self.rows), *shape], dtype=np.intp)
        self.values = zeros(len(self._columns), *shape[::-1], lanes)


class LowerBlocks:
    """One of each two mirrored blocks of a symmetric matrix. Its diagonal is apart, from `new_diagonal`.

    `pattern` lists (rows, columns), each (items, width): all rows of an item meet all its columns,
    but for a column of -1.
    Rows are stored by their `stages`, (count,): INNER, SHARED or GHOST. Ghosts are not relaxed.
    clashes: (count,), the blocks in each row or column that join a ghost to a row that is not inner.
    """

    def __init__(self, stages: Integers, block: int, pattern: Sequence[tuple[Integers, Integers]]) -> None:
        self.stages, self.block, count = stages, block, len(stages)
        keys = [np.zeros(0, dtype=np.int64)]
        for rows, columns in pattern:
            rows, columns = rows[:, :, None].astype(np.int64), columns[:, None]
            keys.append((rows * count + columns)[(rows > columns) & (columns >= 0)])
        rows, columns = np.divmod(np.unique(np.concatenate(keys)), max(count, 1))
        # Rows of one colour do not meet, so they can be relaxed at once.
        taken, colours = np.zeros((2, count + 1), dtype=np.int64)
        call("colour_rows", np.searchsorted(rows, np.arange(count + 1)), columns, count, taken, colours)
        windows = np.where(stages == INNER, np.arange(count) // WINDOW, count + stages)
        kinds, pairs = windows * count + colours[:count], np.stack([rows, columns])
        clashing = stages[pairs].sum(axis=0) > GHOST
        self.clashes = np.bincount(pairs[:, clashing].ravel(), minlength=count)
        turned = kinds[rows] < kinds[columns]
        rows, columns = np.where(turned, columns, rows), np.where(turned, rows, columns)
        self.layout = _Layout(kinds, rows, columns, (block, block))
        self.values = self.layout.values

    def new_diagonal(self) -> Floats:
        return zeros(len(self.layout.rows), self.block * (self.block + 1) // 2, self.layout.lanes)

    def diagonal_blocks(self, diagonal: Floats, rows: Integers) -> Floats:
        """(rows, block, block)."""
        groups, lanes = np.divmod(self.layout.places[rows], self.layout.lanes)
        line, entry = np.sort(np.indices((self.block,) * 2), axis=0)
        return diagonal[groups, :, lanes].take(entry * (entry + 1) // 2 + line, axis=1) * (
            1.0 + (line == entry)
        )

    def add(
        self, diagonal: Floats, factors: Floats, rows: Integers, columns: Integers, matrices: Floats
    ) -> None:
        """Add (items or 1, width * block, width * block), scaled on both sides by the vector `factors`.

        Blocks whose mirrors are stored are passed over, and those outside the pattern must be zero.
        """
        if matrices.strides[2] != matrices.itemsize:
            matrices = np.ascontiguousarray(matrices)
        strides = (
            np.array([matrices.strides[0] * (len(matrices) > 1), matrices.strides[1]]) // matrices.itemsize
        )
        rows, columns = (np.ascontiguousarray(part, dtype=np.int64) for part in (rows, columns))
        stored = self.layout.fields, self.layout.places, self.values, diagonal
        call("add_blocks", *stored, factors, *rows.shape, rows, columns, matrices, strides)

    def subtract(self, diagonal: Floats, given: Floats, sums: Floats) -> None:
        """Take the whole matrix's product from `sums`."""
        call("multiply_blocks", self.layout.fields, self.values, diagonal, given, sums, given, sums)


class WideRows:
    """`count` rows of `lines` unknowns, which meet columns of `block` unknowns.

    `pattern` lists (rows, columns), which are (items,) and (items, width). No row comes twice.
    """

    def __init__(
        self, count: int, lines: int, block: int, pattern: Sequence[tuple[Integers, Integers]]
    ) -> None:
        none = np.zeros(0, dtype=int)
        rows = np.concatenate([none, *(np.repeat(rows, columns.shape[1]) for rows, columns in pattern)])
        columns = np.concatenate([none, *(columns.ravel() for _, columns in pattern)])
        self._layout = _Layout(np.arange(count) // WINDOW, rows, columns, (lines, block))

    def set(self, rows: Integers, matrices: Floats) -> None:
        """To (rows or 1, width * block, lines), the transposes of some rows that have the same width."""
        layout = self._layout
        groups, lanes = np.divmod(layout.places[rows, None], layout.lanes)
        blocks = matrices.reshape(len(matrices), -1, *layout.values.shape[1:3])
        layout.values[layout.offsets[groups] + np.arange(blocks.shape[1]), :, :, lanes] = blocks

    def subtract(self, given: Floats | None, sums: Floats, weights: Floats | None, others: Floats) -> None:
        """Take the product with `given` from `sums`, and the transpose's with `weights` from `others`."""
        call("multiply_blocks", self._layout.fields, self._layout.values, None, given, sums, weights, others)
