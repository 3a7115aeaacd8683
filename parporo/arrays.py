"""Array types shared by every layer."""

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
        starts = self.offsets[rows]
        counts = self.offsets[rows + 1] - starts
        return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())

    def take(self, rows: Integers) -> Ragged:
        counts = self.offsets[rows + 1] - self.offsets[rows]
        return Ragged.from_counts(counts, self.values[self.positions(rows)])

    def padded(self, rows: Integers) -> Integers:
        """The given non-empty rows as (*rows.shape, longest), short ones repeating their last value."""
        starts, last = self.offsets[rows], self.offsets[rows + 1] - 1
        width = int((last - starts).max(initial=0)) + 1
        return self.values[np.minimum(starts[..., None] + np.arange(width), last[..., None])]
