"""Points and paths in the mesh: where probes read and wells inject."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.assembly.batch import Batch
from parporo.assembly.space import Space
from parporo.errors import InputError
from parporo.local.quadrature import gauss
from parporo.mesh.locate import locate_points
from parporo.mesh.trace import trace_path
from parporo.problem.problem import Well
from parporo.problem.spelling import describe_point

# As a part of the cell's size. Files with few digits put their boundary a little off the user's point.
NEARLY_INSIDE = 1e-4


@dataclass(frozen=True)
class Located:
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
        rows = np.minimum(np.searchsorted(batch.cells, cells), len(batch) - 1)
        places = np.flatnonzero(batch.cells[rows] == cells)
        if len(places):
            yield number, places, rows[places]


def modes_at(batch: Batch, rows: Integers, points: Floats) -> Floats:
    """The P^(k+1) modes of some cells at (rows, dimension, points), as (rows, modes, points)."""
    return batch.shapes.basis.take(rows)(points - batch.origins[rows, :, None])


def well_shares(space: Space, well: Well) -> tuple[Integers, Floats]:
    """Rising cells, and the source (cells, modes) that a unit rate makes in them. Collective."""
    path = np.array(well.path, dtype=float)
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    if length == 0:
        located = locate(space, path[:1])
        if not located.counts[0]:
            raise InputError(f"{well.key}: the point {describe_point(path[0])} is outside the mesh")
        cells, points = located.cells, path[located.points, :, None]
        weights = np.full((len(cells), 1), 1 / located.counts[0])
    else:
        cells, starts, ends, shares = trace_path(space.mesh, path)
        lengths = shares * np.linalg.norm(ends - starts, axis=1)
        inside = space.sum([lengths.sum()])[0]
        if inside < (1 - NEARLY_INSIDE) * length:
            raise InputError(
                f"{well.key}: {100 * (1 - inside / length):.3g}% of the path is outside the mesh"
            )
        nodes, line_weights = gauss(space.degree // 2 + 1)
        points = starts[..., None] + (ends - starts)[..., None] * nodes
        weights = np.outer(lengths / inside, line_weights)
    distinct, targets = np.unique(cells, return_inverse=True)
    source = np.zeros((len(distinct), space.modes))
    for number, places, rows in by_batch(space, cells):
        modes = modes_at(space.batches[number], rows, points[places])[:, : space.modes]
        np.add.at(source, targets[places], (modes * weights[places, None]).sum(axis=2))
    return distinct, source
