"""Gauss-Seidel's sweeps over the rows of `LowerBlocks`, by blocks.c. Nothing here is collective."""

from __future__ import annotations

import mmap
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.kernels.blocks import GHOST, LowerBlocks
from parporo.kernels.calls import Numbers, bound, call

# Of the diagonal at a time, which bounds the temporary arrays.
INVERTED_ENTRIES = 2**18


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
        self._calls: dict[tuple[int, ...], tuple[Callable[[], int], object]] = {}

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
            self._calls[key] = bound(f"relax_rows_{self.kind.__name__}", *arguments), arguments
        self._calls[key][0]()


def _shorten(values: Floats, offsets: Integers, target: Numbers, units: Numbers) -> None:
    """From the slots of some groups to integers, which count in a unit for each row."""
    call("shorten_rows", offsets, len(units), values.shape[1] * values.shape[2], values, target, units)


def _read_often(shape: tuple[int, ...], kind: type) -> Numbers:
    """Zeros on huge pages, where the system has them. Those can be slow to get, but are faster to read."""
    size = int(np.prod(shape))
    room = mmap.mmap(-1, size * np.dtype(kind).itemsize + 1, mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):
        room.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(room, kind, size).reshape(shape)
