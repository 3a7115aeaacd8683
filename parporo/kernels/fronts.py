"""Solves with the Cholesky factors of many small chains of dense fronts."""

from __future__ import annotations

import ctypes
from functools import cache, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parporo.arrays import Floats, Integers, Ragged
from parporo.kernels.library import library

# As in fronts.c.
TILE = 8


class Fronts:
    """A front eliminates its first rows, the pivots, and passes the others to a later front of its chain.

    rows: each front's rows of the vectors, which hold `block` numbers a row. Chains may share pivots, and
        their solutions then add up; a row that is passed on belongs to one chain.
    pivots: (fronts,), how many each has.
    chains: (fronts,), rising: the chain of each.

    It works in single precision, which halves what a solve reads and is enough for a smoother.
    Nothing here is collective.
    """

    def __init__(self, rows: Ragged, pivots: Integers, chains: Integers, block: int) -> None:
        self._rows, self._block, self._library = rows, block, library()
        self._sets: list[tuple[Integers, Floats]] = []
        kinds, which = np.unique(np.stack([rows.counts, pivots]) * block, axis=1, return_inverse=True)
        lengths = np.array([len(_tiled(*kind)) for kind in kinds.T.tolist()], dtype=np.int64)[which.ravel()]
        self._starts = np.cumsum(lengths) - lengths
        self._values = np.empty(lengths.sum() if self._library else 0, dtype=np.float32)
        self._table = np.stack(
            [self._values.ctypes.data + 4 * self._starts, rows.offsets[:-1], pivots, rows.counts], axis=1
        )
        ends = np.append(np.flatnonzero(np.diff(chains, prepend=-1)), len(chains))
        halves = np.zeros(np.diff(rows.offsets[ends]).max(initial=0) * block + TILE, dtype=np.float32)
        work = np.zeros(rows.counts.max(initial=0) * block * TILE, dtype=np.float32)
        self._arrays = self._table, rows.values.astype(np.int32), ends.astype(np.int64), halves, work
        if self._library:
            table, numbers, bounds, *room = (ctypes.c_void_p(array.ctypes.data) for array in self._arrays)
            counts = ctypes.c_int64(len(ends) - 1), ctypes.c_int64(block)
            self._compiled = partial(
                self._library.functions.solve_chains, table, numbers, bounds, *counts, *room
            )

    def set(self, fronts: Integers, factors: Floats) -> None:
        """Give fronts their factors, after those that pass rows to them.

        `factors` is (fronts, unknowns, pivots' unknowns): [L⁻¹; -B L⁻ᵀ L⁻¹] for the matrix
        [[L Lᵀ, Bᵀ], [B, ·]].
        """
        count, size, pivots = factors.shape
        if self._library is None:
            self._sets.append((self._rows.padded(fronts), factors.astype(np.float32)))
            return
        padded = np.zeros((count, -(-size // TILE) * TILE, pivots), dtype=np.float32)
        padded[:, :size] = factors
        values = padded.reshape(count, -1).take(_tiled(size, pivots), axis=1)
        sliding_window_view(self._values, values.shape[1], writeable=True)[self._starts[fronts]] = values

    def __call__(self, given: Floats, sums: Floats) -> None:
        """Add the solutions to zeroed `sums`, and spoil `given`. Both are contiguous (rows, block)."""
        if self._library:
            self._compiled(ctypes.c_void_p(given.ctypes.data), ctypes.c_void_p(sums.ctypes.data))
            return
        halves = []
        for rows, factors in self._sets:
            pivots, passed = np.split(rows, [factors.shape[2] // self._block], axis=1)
            half = (factors @ given[pivots].reshape(len(rows), -1, 1)).reshape(*rows.shape, -1)
            given[passed] += half[:, pivots.shape[1] :]
            halves.append((pivots, passed, half))
        for (_, factors), (pivots, passed, half) in zip(self._sets[::-1], halves[::-1], strict=True):
            half[:, pivots.shape[1] :] = sums[passed]
            np.add.at(sums, pivots, (half.reshape(len(half), 1, -1) @ factors).reshape(*pivots.shape, -1))


@cache
def _tiled(size: int, pivots: int) -> Integers:
    """Where the entries that fronts.c reads stand in a factor."""
    tiles = [
        (np.arange(start, start + TILE) * pivots + np.arange(min(start + TILE, pivots))[:, None]).ravel()
        for start in range(0, size, TILE)
    ]
    return np.concatenate(tiles)
