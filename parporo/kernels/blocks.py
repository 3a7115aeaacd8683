"""Sparse matrices of dense blocks, in the layout that blocks.c reads."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parporo.arrays import Floats, Integers
from parporo.kernels.library import library

# Numbers that blocks.c may read past the end of an array.
OVERRUN = 32

Numbers = NDArray[Any]


def padded(*shape: int, kind: type = np.float64) -> Numbers:
    """Zeros, with room behind them, as every array that `LowerBlocks` works on must have."""
    size = int(np.prod(shape))
    # Unlike `zeros`, this takes huge pages where NumPy may, and fetching ahead is faster on those.
    return np.full(size + OVERRUN, 0, dtype=kind)[:size].reshape(shape)


class _Layout:
    """The `layout` of blocks.c, which its functions take first."""

    def __init__(self, offsets: Integers, columns: Integers, block: int) -> None:
        found = library()
        assert found
        self._functions = found.functions
        self.offsets, self.columns = offsets.astype(np.int64), columns.astype(np.int32)
        self._room = [padded((np.diff(offsets).max(initial=0) + 1) * block) for _ in range(2)]
        arrays: list[Numbers] = [self.offsets, self.columns, *self._room]
        addresses = [array.ctypes.data for array in arrays]
        self._fields = np.array([*addresses[:2], block, *addresses[2:]], dtype=np.intp)

    def call(self, name: str, *arguments: Numbers | int | None) -> None:
        numbers = (
            item.ctypes.data if isinstance(item, np.ndarray) else item for item in (self._fields, *arguments)
        )
        # Addresses and counts are passed alike.
        getattr(self._functions, name)(*map(ctypes.c_void_p, numbers))


class LowerBlocks:
    """Those below the diagonal of a symmetric matrix. The diagonal is a separate (count, block, block).

    `pattern` lists (rows, columns), each (items, width): all rows of an item meet all its columns.
    Vectors are (count, block). It needs the compiled kernels, and nothing here is collective.
    """

    def __init__(self, count: int, block: int, pattern: Sequence[tuple[Integers, Integers]]) -> None:
        self.count, self.block = count, block
        keys = [np.zeros(0, dtype=np.int64)]
        for rows, columns in pattern:
            rows, columns = rows[:, :, None].astype(np.int64), columns[:, None]
            keys.append((rows * count + columns)[rows > columns])
        rows, columns = np.divmod(np.unique(np.concatenate(keys)), max(count, 1))
        self._layout = _Layout(np.searchsorted(rows, np.arange(count + 1)), columns, block)
        self.values = padded(len(rows) * block**2)
        self._rounded: Numbers | None = None

    def add(
        self, diagonal: Floats, factors: Floats, rows: Integers, columns: Integers, matrices: Floats
    ) -> None:
        """Add (items or 1, width * block, width * block), scaled on both sides by the vector `factors`.

        Blocks above the diagonal are passed over.
        """
        if matrices.strides[2] != matrices.itemsize:
            matrices = np.ascontiguousarray(matrices)
        strides = (
            np.array([matrices.strides[0] * (len(matrices) > 1), matrices.strides[1]]) // matrices.itemsize
        )
        rows, columns = (np.ascontiguousarray(part, dtype=np.int64) for part in (rows, columns))
        self._layout.call(
            "add_blocks", self.values, diagonal, factors, *rows.shape, rows, columns, matrices, strides
        )

    def round(self) -> None:
        """Bring the copy in single precision up to date."""
        if self._rounded is None:
            self._rounded = padded(len(self.values), kind=np.float32)
        self._rounded[:] = self.values

    def subtract(self, diagonal: Numbers | None, given: Numbers, sums: Numbers, start: int = 0) -> None:
        """Take from `sums` the products of the blocks in the rows from `start` on, and of their mirrors."""
        self._rows(diagonal, None, given, sums, start, self.count)

    def relax_up(self, inverses: Numbers, kept: Numbers, solution: Numbers, residual: Numbers) -> None:
        """Gauss-Seidel from zero on the first rows. It turns a right side into the residual.

        Each keeps a share of its residual, `kept`, and `inverses` are its diagonal block's times the rest.
        """
        self._rows(inverses, kept, solution, residual, 0, len(kept))

    def relax_down(self, inverses: Numbers, kept: Numbers, solution: Numbers, right: Numbers) -> None:
        """The same from the given solution, last row first. It spoils the right side."""
        self._rows(inverses, kept, solution, right, len(kept) - 1, -1)

    def _rows(
        self, diagonal: Numbers | None, kept: Numbers | None, solution: Numbers, *others: Numbers | int
    ) -> None:
        single = solution.dtype == np.float32
        name, values = ("block_rows_single", self._rounded) if single else ("block_rows_double", self.values)
        self._layout.call(name, values, diagonal, kept, solution, *others)

    def couplings(self, start: int) -> Integers:
        """(count,), how many blocks of the rows from `start` on stand in each row or column."""
        offsets, columns = self._layout.offsets, self._layout.columns
        counts = np.bincount(columns[offsets[start] :], minlength=self.count)
        counts[start:] += np.diff(offsets[start:])
        return counts


class WideRows:
    """Rows of `lines` unknowns, which meet the given `columns`, each (rows, width), of `block` unknowns.

    tables: for each of those, the values to fill in, (rows, lines, width * block).
    """

    def __init__(self, lines: int, block: int, columns: Sequence[Integers]) -> None:
        widths = np.repeat([part.shape[1] for part in columns], [len(part) for part in columns]).astype(int)
        flat = np.concatenate([np.zeros(0, dtype=int), *(part.ravel() for part in columns)])
        self._layout = _Layout(np.append(0, np.cumsum(widths)), flat, block)
        self._values, self._shape = padded(len(flat) * block * lines), (len(widths), lines)
        parts = np.split(self._values, np.cumsum([part.size * block * lines for part in columns], dtype=int))
        self.tables = [
            values.reshape(len(part), lines, -1) for values, part in zip(parts, columns, strict=False)
        ]

    def subtract(self, given: Floats | None, sums: Floats, weights: Floats | None, others: Floats) -> None:
        """Take the product with `given` from `sums`, and the transpose's with `weights` from `others`."""
        self._layout.call("wide_rows", self._values, *self._shape, given, sums, weights, others)
