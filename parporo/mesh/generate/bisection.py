"""Blocks of a grid of boxes, and their recursive bisection among ranks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats, Integers


@dataclass(frozen=True)
class BoxRange:
    """The integer positions from `lower` up to but not including `upper`, the first axis running fastest."""

    lower: Integers
    upper: Integers

    @classmethod
    def of(cls, counts: Integers) -> BoxRange:
        return cls(np.zeros_like(counts), counts)

    @property
    def shape(self) -> Integers:
        return np.maximum(self.upper - self.lower, 0)

    @property
    def count(self) -> int:
        return int(self.shape.prod())

    def members(self) -> Integers:
        """(count, dimension)"""
        return np.indices(self.shape[::-1].tolist()).reshape(len(self.lower), self.count)[::-1].T + self.lower

    def number(self, positions: Integers) -> Integers:
        """Where (..., dimension) positions stand among the members."""
        return (positions - self.lower) @ np.cumprod([1, *self.shape[:-1]])

    def overlap(self, other: BoxRange) -> BoxRange:
        return BoxRange(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def cut(self, axis: int, level: int) -> tuple[BoxRange, BoxRange]:
        along = np.arange(len(self.lower)) == axis
        end, start = np.where(along, level, self.upper), np.where(along, level, self.lower)
        return BoxRange(self.lower, end), BoxRange(start, self.upper)

    def layer(self, axis: int, upper: bool) -> BoxRange:
        """The first or last layer across an axis."""
        return self.cut(axis, self.upper[axis] - 1)[1] if upper else self.cut(axis, self.lower[axis] + 1)[0]


def block_of(grid: BoxRange, spacing: Floats, ranks: int, rank: int) -> BoxRange:
    """A rank's share, which may be empty, of a grid of boxes with sides `spacing`."""
    if ranks == 1:
        return grid
    axis, level, below = _bisect(grid, spacing, ranks)
    low, high = grid.cut(axis, level)
    if rank < below:
        return block_of(low, spacing, below, rank)
    return block_of(high, spacing, ranks - below, rank - below)


def owners_of(grid: BoxRange, spacing: Floats, ranks: int, positions: Integers) -> Integers:
    """The rank whose block holds each of the (count, dimension) positions."""
    owners = np.zeros(len(positions), dtype=np.int64)
    if ranks > 1 and len(positions):
        axis, level, below = _bisect(grid, spacing, ranks)
        low, high = grid.cut(axis, level)
        above = positions[:, axis] >= level
        owners[~above] = owners_of(low, spacing, below, positions[~above])
        owners[above] = below + owners_of(high, spacing, ranks - below, positions[above])
    return owners


def _bisect(block: BoxRange, spacing: Floats, ranks: int) -> tuple[int, int, int]:
    """The axis to cut across, where to cut it, and the ranks that go below the cut."""
    # The cut's sum of face measure over cell distance goes like 1 / merit, which keeps flat cells' columns.
    merits = np.where(block.shape > 1, block.shape * (spacing / spacing.max()) ** 2, 0)
    axis = len(merits) - 1 - int(np.argmax(merits[::-1]))
    length = int(block.shape[axis])
    layers = min(max(round(length * (ranks // 2) / ranks), 1), length)
    below = min(max(round(ranks * layers / max(length, 1)), 1), ranks - 1)
    return axis, int(block.lower[axis]) + layers, below
