"""The blocks below the diagonal of a sparse symmetric matrix, in the layout that blocks.c reads."""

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
    # Unlike `zeros`, this asks for huge pages, without which fetching ahead stops at every 4 kB.
    return np.full(size + OVERRUN, 0, dtype=kind)[:size].reshape(shape)


class LowerBlocks:
    """Of a matrix with `count` rows of `block` unknowns. Its diagonal is a separate (count, block, block).

    `pattern` lists (rows, columns), each (items, width): all rows of an item meet all its columns.
    Vectors are (count, block). It needs the compiled kernels, and nothing here is collective.
    """

    def __init__(self, count: int, block: int, pattern: Sequence[tuple[Integers, Integers]]) -> None:
        found = library()
        assert found
        self.count, self.block, self._functions = count, block, found.functions
        keys = [np.zeros(0, dtype=np.int64)]
        for rows, columns in pattern:
            rows, columns = rows[:, :, None].astype(np.int64), columns[:, None]
            keys.append((rows * count + columns)[rows > columns])
        rows, columns = np.divmod(np.unique(np.concatenate(keys)), max(count, 1))
        offsets = np.searchsorted(rows, np.arange(count + 1)).astype(np.int64)
        room = [padded((np.diff(offsets).max(initial=0) + 1) * block) for _ in range(2)]
        self._arrays: tuple[Numbers, ...] = offsets, columns.astype(np.int32), *room
        addresses = [array.ctypes.data for array in self._arrays]
        self._layout = np.array([*addresses[:2], block, *addresses[2:]], dtype=np.intp)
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
        self._call(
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
        self._call(name, values, diagonal, kept, solution, *others)

    def couplings(self, start: int) -> Integers:
        """(count,), how many blocks of the rows from `start` on stand in each row or column."""
        offsets, columns = self._arrays[:2]
        counts = np.bincount(columns[offsets[start] :], minlength=self.count)
        counts[start:] += np.diff(offsets[start:])
        return counts

    def _call(self, name: str, *arguments: Numbers | int | None) -> None:
        numbers = (
            item.ctypes.data if isinstance(item, np.ndarray) else item for item in (self._layout, *arguments)
        )
        # Addresses and counts are passed alike.
        getattr(self._functions, name)(*map(ctypes.c_void_p, numbers))
