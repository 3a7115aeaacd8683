"""Array types and index operations shared by every layer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Integers = NDArray[Any]
Booleans = NDArray[Any]


@dataclass(frozen=True)
class Ragged:
    """Rows of integers of differing lengths: row i is `values[offsets[i]:offsets[i + 1]]`."""

    offsets: Integers
    values: Integers

    @classmethod
    def from_counts(cls, counts: Integers, values: Integers) -> Ragged:
        return cls(np.concatenate([[0], np.cumsum(counts)]).astype(np.int64), np.asarray(values))

    @classmethod
    def from_table(cls, table: Integers) -> Ragged:
        """From rows of one length, (rows, length)."""
        return cls.from_counts(np.full(len(table), table.shape[1]), table.ravel())

    @classmethod
    def grouped(cls, rows: Integers, values: Integers, count: int = 0) -> Ragged:
        """Each value in its row, of at least `count`, in the order given."""
        return cls.from_counts(np.bincount(rows, minlength=count), values[np.argsort(rows, kind="stable")])

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Integers:
        return np.diff(self.offsets)

    @property
    def rows(self) -> Integers:
        """The row of each value."""
        return np.repeat(np.arange(len(self)), self.counts)

    def positions(self, rows: Integers) -> Integers:
        """Where the values of the given rows stand, row after row."""
        return ranges(self.offsets[rows], self.offsets[rows + 1] - self.offsets[rows])

    def take(self, rows: Integers) -> Ragged:
        counts = self.offsets[rows + 1] - self.offsets[rows]
        return Ragged.from_counts(counts, self.values[self.positions(rows)])

    def padded(self, rows: Integers) -> Integers:
        """The given non-empty rows as (*rows.shape, longest), short ones repeating their last value."""
        starts, last = self.offsets[rows], self.offsets[rows + 1] - 1
        width = int((last - starts).max(initial=0)) + 1
        return self.values[np.minimum(starts[..., None] + np.arange(width), last[..., None])]


def ranges(starts: Integers | int, counts: Integers) -> Integers:
    """`counts[i]` consecutive numbers from each of `starts`, one run after another."""
    numbers = np.repeat(starts - np.cumsum(counts) + counts, counts)
    numbers += np.arange(len(numbers))
    return numbers


def look_up(keys: Integers, wanted: Integers) -> Integers:
    """A position of each wanted value among `keys`, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    order = np.argsort(keys, kind="stable")
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def lowest_connected(count: int, first: Integers, second: Integers) -> Integers:
    """For each of `count` items, the lowest item that the given links connect it to."""
    roots = np.arange(count)
    while len(first):
        np.minimum.at(roots, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(higher := roots[roots], roots):
            roots = higher
        first, second = roots[first], roots[second]
        first, second = first[first != second], second[first != second]
    return roots
