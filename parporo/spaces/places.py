"""What batches of cells and sets of facets have in common, as places on which data are integrated."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.expressions.field import Site
from parporo.geometry.products import pick


class Place(ABC):
    """owners: its rising cells or facets. weights: (owners or 1, points), of the rule at `site`."""

    owners: Integers
    site: Site
    weights: Floats

    @abstractmethod
    def corners(self, rows: Integers | slice) -> Floats:
        """(rows, corners, dimension)."""

    @abstractmethod
    def modes_at(self, rows: Integers, points: Floats) -> Floats:
        """The P^k modes of some rows at (rows, dimension, points), as (rows, modes, points)."""

    def find(self, owners: Integers) -> tuple[Integers, Integers]:
        """The positions among `owners` of those that are here, and their rows."""
        rows = np.minimum(np.searchsorted(self.owners, owners), len(self.owners) - 1)
        found = np.flatnonzero(self.owners[rows] == owners)
        return found, rows[found]

    def spread(self, values: Floats) -> Floats:
        """Sampled values as (components, owners, points)."""
        flat = values.reshape(-1, *values.shape[-2:])
        return np.broadcast_to(flat, (len(flat), len(self.owners), self.weights.shape[1]))

    def fit(self, rows: Integers, values: Floats) -> tuple[Floats, Floats]:
        """In some rows: the projection of sampled values, (rows, components, modes), and the modes there."""
        modes = self.modes_at(rows, self.site.locate()[:, rows].swapaxes(0, 1))
        weighted = self.spread(values)[:, rows] * pick(self.weights, rows)
        return weighted.swapaxes(0, 1) @ modes.swapaxes(1, 2), modes
