"""Sparse matrices of dense blocks, in the layout that blocks.c reads.

They need the compiled kernels, and nothing here is collective. Vectors are (rows, block), and contiguous.
"""

from __future__ import annotations

import ctypes
import mmap
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parporo.arrays import Floats, Integers
from parporo.kernels.library import library
from parporo.kernels.tables import aligned

# Rows are sorted by colour within windows of so many. Larger ones leave the cache; smaller waste lanes.
WINDOW = 2048
# Of the diagonal at a time, which bounds the temporary arrays.
INVERTED_ENTRIES = 2**18
INNER, SHARED, GHOST = range(3)

Numbers = NDArray[Any]


def _aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line."""
    room = aligned(*shape)
    room.fill(0.0)
    return room


def _read_often(shape: tuple[int, ...], kind: type) -> Numbers:
    """Zeros on huge pages, where the system has them. Those can be slow to get, but are faster to read."""
    size = int(np.prod(shape))
    room = mmap.mmap(-1, size * np.dtype(kind).itemsize + 1, mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):
        room.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(room, kind, size).reshape(shape)


def _functions() -> ctypes.CDLL:
    found = library()
    assert found
    return found.functions


def _bound(name: str, *arguments: Numbers | int | None) -> Callable[[], None]:
    """It does not keep the arrays alive."""
    numbers = (item.ctypes.data if isinstance(item, np.ndarray) else item for item in arguments)
    # Addresses and counts are passed alike.
    return partial(getattr(_functions(), name), *map(ctypes.c_void_p, numbers))


def _call(name: str, *arguments: Numbers | int | None) -> None:
    _bound(name, *arguments)()


def _ranks(labels: Integers) -> Integers:
    """For sorted labels: how many before each are the same."""
    return np.arange(len(labels)) - np.searchsorted(labels, labels)


class _Layout:
    """The `layout` of blocks.c, as `fields`, for blocks of a `shape` in the given `rows` and `columns`.

    Rows are stored by rising `kinds`, and only those of one kind share a group.
    places: each row's lane, counting through all groups.
    """

    def __init__(self, kinds: Integers, rows: Integers, columns: Integers, shape: tuple[int, int]) -> None:
        self.lanes = lanes = ctypes.c_int32.in_dll(_functions(), "block_lanes").value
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
        self._room = _aligned(3, max(shape), lanes)
        addresses = (part.ctypes.data for part in (self.offsets, self.rows, self._columns, self._room))
        self.fields = np.array([*addresses, len(self.rows), *shape], dtype=np.intp)
        self.values = _aligned(len(self._columns), *shape[::-1], lanes)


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
        _call("colour_rows", np.searchsorted(rows, np.arange(count + 1)), columns, count, taken, colours)
        windows = np.where(stages == INNER, np.arange(count) // WINDOW, count + stages)
        kinds, pairs = windows * count + colours[:count], np.stack([rows, columns])
        clashing = stages[pairs].sum(axis=0) > GHOST
        self.clashes = np.bincount(pairs[:, clashing].ravel(), minlength=count)
        turned = kinds[rows] < kinds[columns]
        rows, columns = np.where(turned, columns, rows), np.where(turned, rows, columns)
        self.layout = _Layout(kinds, rows, columns, (block, block))
        self.values = self.layout.values

    def new_diagonal(self) -> Floats:
        return _aligned(len(self.layout.rows), self.block * (self.block + 1) // 2, self.layout.lanes)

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
        _call("add_blocks", *stored, factors, *rows.shape, rows, columns, matrices, strides)

    def subtract(self, diagonal: Floats, given: Floats, sums: Floats) -> None:
        """Take the whole matrix's product from `sums`."""
        _call("multiply_blocks", self.layout.fields, self.values, diagonal, given, sums, given, sums)


class Relaxation:
    """Gauss-Seidel's sweeps, on vectors of a `kind`. Beside float32, the blocks have 16 bits.

    Each relaxed row keeps a share of its residual, `kept`, which is negative if it is to overshoot. `invert`
    gives the inverses of some rows' diagonal blocks.
    """

    def __init__(
        self, lower: LowerBlocks, invert: Callable[[Integers], Floats], kept: Floats, kind: type
    ) -> None:
        self._layout = layout = lower.layout
        self.kind, self._starts = kind, np.searchsorted(lower.stages[layout.rows[:, 0]], range(4)).tolist()
        rows, values = layout.rows[: self._starts[GHOST]], lower.values
        units: Numbers = np.ones(layout.rows.shape, kind)
        if short := kind is np.float32:
            values = _read_often(values.shape, np.int16)
            _shorten(lower.values, layout.offsets, values, units)
        self._lower = values, units
        inverses = _read_often((len(rows), *values.shape[1:]), values.dtype.type)
        units, shares = np.ones(rows.shape, kind), kept[rows].astype(kind)
        step = 1 + INVERTED_ENTRIES // (layout.lanes * lower.block**2)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            blocks = invert(rows[part].ravel()).reshape(*rows[part].shape, lower.block, lower.block)
            blocks = np.multiply(np.moveaxis(blocks, 1, 3), 1.0 - shares[part, None, None], order="C")
            if short:
                _shorten(blocks, np.arange(len(blocks) + 1), inverses[part], units[part])
            else:
                inverses[part] = blocks
        self._diagonal = inverses, units, shares
        self._calls: dict[tuple[int, ...], tuple[Callable[[], None], object]] = {}

    def up(self, stage: int, solution: Numbers, residual: Numbers) -> None:
        """From zero. The stages in turn make a right side the residual, but for the ghosts' blocks."""
        self._sweep(solution, residual, self._starts[stage], self._starts[stage + 1])

    def down(self, stage: int, solution: Numbers, right: Numbers) -> None:
        """From the given solution, last row first. It spoils the right side."""
        self._sweep(solution, right, self._starts[stage + 1] - 1, self._starts[stage] - 1)

    def across(self, given: Numbers, sums: Numbers) -> None:
        """Take from `sums` the products of the blocks that reach a ghost."""
        self._sweep(given, sums, *self._starts[GHOST:])

    def _sweep(self, solution: Numbers, residual: Numbers, start: int, stop: int) -> None:
        # A cycle makes the same few calls, and preparing one takes as long as a small sweep.
        if (key := (id(solution), id(residual), start, stop)) not in self._calls:
            diagonal = self._diagonal if start < self._starts[GHOST] else (None,) * 3
            arguments = self._layout.fields, *self._lower, *diagonal, solution, residual, start, stop
            self._calls[key] = _bound(f"relax_rows_{self.kind.__name__}", *arguments), arguments
        self._calls[key][0]()


def _shorten(values: Floats, offsets: Integers, target: Numbers, units: Numbers) -> None:
    """From the slots of some groups to integers, which count in a unit for each row."""
    _call("shorten_rows", offsets, len(units), values.shape[1] * values.shape[2], values, target, units)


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
        _call("multiply_blocks", self._layout.fields, self._layout.values, None, given, sums, weights, others)


class Fits:
    """From `components` values at each point to the first modes of those of `count` rows.

    A component has `stride` modes. Entry i leads from `points[i]` to `rows[i]`, by (modes,) `values[i]`.
    """

    def __init__(
        self, count: int, components: int, stride: int, rows: Integers, points: Integers, values: Floats
    ) -> None:
        order = np.argsort(rows, kind="stable")
        offsets = np.searchsorted(rows[order], np.arange(count + 1))
        self._arguments = offsets, points[order].astype(np.int32), values[order], count, components
        self._sizes = stride, values.shape[1]

    def add(self, fine: Numbers, coarse: Floats, transposed: bool) -> None:
        """To `fine`, in either precision, or to `coarse` if `transposed`."""
        _call(f"add_fits_{fine.dtype.name}", *self._arguments, *self._sizes, fine, coarse, int(transposed))
