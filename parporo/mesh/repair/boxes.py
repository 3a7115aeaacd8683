"""Find the pairs of boxes that meet, in near-linear time whatever their sizes and shapes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.repair.loops import BATCH


def bounds(points: Floats, loops: Ragged) -> tuple[Floats, Floats]:
    """The low and high corners, (dimension, loops), of the box round each loop."""
    corners = points.T[:, loops.values]
    starts = loops.offsets[:-1]
    return np.minimum.reduceat(corners, starts, axis=1), np.maximum.reduceat(corners, starts, axis=1)


class BoxTree:
    """A complete binary tree over boxes, (axes, boxes), split along the first `split_axes` axes."""

    def __init__(self, low: Floats, high: Floats, split_axes: int) -> None:
        count = low.shape[1]
        depth = (count - 1).bit_length()
        # Evenly spread empty copies fill the tree up to a power of two.
        items = np.arange(1 << depth) * count >> depth
        order = _median_order((low + high)[:split_axes, items], depth)
        self.items, copies = items[order], (np.diff(items, prepend=-1) == 0)[order]
        low, high = (
            np.where(copies, np.inf, low[:, self.items]),
            np.where(copies, -np.inf, high[:, self.items]),
        )
        self.levels = [(low, high)]
        for _ in range(depth):
            low, high = np.minimum(low[:, ::2], low[:, 1::2]), np.maximum(high[:, ::2], high[:, 1::2])
            self.levels.append((low, high))

    def pairs(self, other: BoxTree) -> Iterator[tuple[Integers, Integers]]:
        """Batches of (box of this tree, box of the other) that meet."""
        root = np.zeros(1, dtype=np.int64)
        stack = [(len(self.levels) - 1, len(other.levels) - 1, root, root)]
        while stack:
            level, other_level, mine, theirs = stack.pop()
            for low, high, other_low, other_high in zip(
                *self.levels[level], *other.levels[other_level], strict=True
            ):
                meet = (low[mine] <= other_high[theirs]) & (other_low[theirs] <= high[mine])
                mine, theirs = mine[meet], theirs[meet]
            if level == other_level == 0:
                yield self.items[mine], other.items[theirs]
                continue
            if level >= other_level:
                level, mine, theirs = level - 1, _children(mine), np.repeat(theirs, 2)
            else:
                other_level, mine, theirs = other_level - 1, np.repeat(mine, 2), _children(theirs)
            for start in range(0, len(mine), BATCH):
                stack.append((level, other_level, mine[start : start + BATCH], theirs[start : start + BATCH]))


def _children(nodes: Integers) -> Integers:
    return (2 * nodes[:, None] + np.arange(2)).ravel()


def _median_order(centres: Floats, depth: int) -> Integers:
    """Halve every group along its longest axis, level after level."""
    order = np.arange(1 << depth)
    for level in range(depth - 1):
        groups = centres.reshape(len(centres), 1 << level, -1)
        keys = groups[np.ptp(groups, axis=2).argmax(axis=0), np.arange(1 << level)]
        size = keys.shape[1]
        moves = (np.argpartition(keys, size // 2, axis=1) + size * np.arange(1 << level)[:, None]).ravel()
        order, centres = order[moves], centres.take(moves, axis=1)
    return order
