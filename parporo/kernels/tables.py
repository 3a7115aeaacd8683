"""Matrices in the layout that sweep.c reads."""

from __future__ import annotations

import weakref
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parporo.arrays import Floats, Integers

# Relative to the largest entries of its row and of its column, an entry this small is round-off. So rows or
# columns may be in units of any size, but not both.
NEGLIGIBLE = 2e-14
# Packing takes about so many entries at a time, so that its passes over them stay in cache.
CACHED_ENTRIES = 30_000


class PackedMatrix(NamedTuple):
    """values: (slots,) if all items share them, else (groups, slots, lanes).

    slots: (inner, outer), where each entry is kept, or -1 if it is zero in every item.
    """

    values: Floats
    slots: Integers


_packed: dict[tuple[Any, ...], PackedMatrix] = {}


def table_of(matrices: Floats, lanes: int) -> PackedMatrix:
    """Of (items or 1, inner, outer), which must not change later. Its transpose and later users share it."""
    if matrices.strides[1] < matrices.strides[2]:
        values, slots = table_of(matrices.swapaxes(1, 2), lanes)
        return PackedMatrix(values, slots.T)
    key = matrices.ctypes.data, matrices.shape, matrices.strides, lanes
    if key not in _packed:
        _packed[key] = _pack(matrices, lanes)
        weakref.finalize(
            matrices.base if isinstance(matrices.base, np.ndarray) else matrices, _packed.pop, key
        )
    return _packed[key]


def aligned(*shape: int) -> Floats:
    """An empty array that starts on a cache line."""
    size = int(np.prod(shape))
    memory = np.empty(size + 7)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


def by_lanes(array: NDArray[Any], lanes: int, result: NDArray[Any]) -> NDArray[Any]:
    """Fill (groups, columns, lanes) from (items, columns), repeating the last item."""
    whole = len(array) // lanes
    result[:whole] = array[: whole * lanes].reshape(whole, lanes, array.shape[1]).swapaxes(1, 2)
    if whole < len(result):
        result[-1] = array.take(np.arange(whole * lanes, (whole + 1) * lanes), axis=0, mode="clip").T
    return result


def _pack(matrices: Floats, lanes: int) -> PackedMatrix:
    items, inner, outer = matrices.shape
    step = lanes * (1 + CACHED_ENTRIES // (lanes * inner * outer + 1))
    parts = [matrices[start : start + step] for start in range(0, items, step)]
    sizes, defects = np.zeros((2, inner, outer))
    mirrored = items > 1 and inner == outer
    with np.errstate(all="ignore"):
        for part in parts:
            # Each item is held against itself, since a batch may mix very large and very small cells.
            scaled = part * (1 / np.maximum(abs(part).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny))
            np.maximum(sizes, abs(scaled).max(axis=0), out=sizes)
            if mirrored:  # Skew, so the largest is also the largest in size.
                np.maximum(defects, (scaled - scaled.swapaxes(1, 2)).max(axis=0), out=defects)
                mirrored = bool(defects.max() <= NEGLIGIBLE)
        floor = NEGLIGIBLE * np.minimum(sizes.max(axis=0), sizes.max(axis=1, keepdims=True))
        # Written so that what is not finite stays, and reaches the result.
        kept, mirrored = ~(sizes <= floor), mirrored and bool((defects <= floor).all())
    stored = np.triu(kept | kept.T) if mirrored else kept
    slots, places = np.where(stored, stored.cumsum().reshape(inner, outer) - 1, -1), np.flatnonzero(stored)
    if items == 1:
        return PackedMatrix(matrices.take(places), slots)
    values = aligned(-(-items // lanes), len(places), lanes)
    for start, part in zip(range(0, len(values), step // lanes), parts, strict=True):
        by_lanes(
            part.reshape(len(part), -1).take(places, axis=1), lanes, values[start : start + step // lanes]
        )
    return PackedMatrix(values, np.maximum(slots, slots.T) if mirrored else slots)
