"""Points in the mesh: where probes read and wells inject."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.locate import locate_points
from parporo.spaces.batch import Batch
from parporo.spaces.space import Space

# As a part of the cell's size. Files with few digits put their boundary a little off the user's point.
NEARLY_INSIDE = 1e-4


class Located(NamedTuple):
    """Pairs of a point and an owned cell that touches it; `counts` has each point's cells on all ranks."""

    points: Integers
    cells: Integers
    counts: Floats


def locate(space: Space, points: Floats) -> Located:
    """`points` is (points, dimension), the same on every rank. Collective."""
    which, cells = locate_points(space.mesh, points)
    counts = space.sum(np.bincount(which, minlength=len(points)))
    missed = np.flatnonzero(counts == 0)
    if len(missed):
        near, more = locate_points(space.mesh, points[missed], tolerance=NEARLY_INSIDE)
        which, cells = np.concatenate([which, missed[near]]), np.concatenate([cells, more])
        counts = space.sum(np.bincount(which, minlength=len(points)))
    return Located(which, cells, counts)


def by_batch(space: Space, cells: Integers) -> Iterator[tuple[int, Integers, Integers]]:
    """For each batch with some of the cells: its number, their places in `cells`, and their rows in it."""
    for number, batch in enumerate(space.batches):
        places, rows = batch.find(cells)
        if len(places):
            yield number, places, rows


def modes_at(batch: Batch, rows: Integers, points: Floats) -> Floats:
    """The P^(k+1) modes of some cells at (rows, dimension, points), as (rows, modes, points)."""
    return batch.shapes.basis.take(rows)(points - batch.origins[rows, :, None])
