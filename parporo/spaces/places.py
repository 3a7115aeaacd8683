"""Batches of cells and patches of faces, as places on which data are integrated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.expressions.field import Site
from parporo.geometry.products import pick
from parporo.spaces.batch import Batch
from parporo.spaces.facet_sets import FacetSet
from parporo.spaces.points import modes_at
from parporo.spaces.space import Space


@dataclass(frozen=True)
class Place:
    """owners: its rising cells or faces. weights: (owners or 1, points), of the site's rule.

    corners: gives (owners, corners, dimension).
    modes: from some rows and (rows, dimension, points) to the P^k modes, (rows, modes, points).
    """

    owners: Integers
    site: Site
    weights: Floats
    corners: Callable[[], Floats]
    modes: Callable[[Integers, Floats], Floats]

    @classmethod
    def of_batch(cls, space: Space, batch: Batch) -> Place:
        def modes(rows: Integers, points: Floats) -> Floats:
            return modes_at(batch, rows, points)[:, : space.modes]

        return cls(
            batch.cells, batch.site, batch.shapes.weights, lambda: space.faces.points[batch.vertices], modes
        )

    @classmethod
    def of_patch(cls, patch: FacetSet) -> Place:
        return cls(patch.faces, patch.site, patch.weights, lambda: patch.corners, patch.modes_at)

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
        modes = self.modes(rows, self.site.locate()[:, rows].swapaxes(0, 1))
        weighted = self.spread(values)[:, rows] * pick(self.weights, rows)
        return weighted.swapaxes(0, 1) @ modes.swapaxes(1, 2), modes
