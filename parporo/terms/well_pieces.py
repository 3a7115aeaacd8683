"""Where a well lies in the mesh, and the rock that it finds there. All is collective."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.errors import InputError
from parporo.expressions.field import Site
from parporo.geometry.products import pick
from parporo.materials.semidefinite import made_definite
from parporo.mesh.trace import trace_path
from parporo.parallel.collective import collective
from parporo.problem.problem import PorousMaterial, Well
from parporo.spaces.points import NEARLY_INSIDE, by_batch, locate
from parporo.spaces.space import Space
from parporo.spelling import describe_point


def well_site(space: Space, well: Well, cells: Integers) -> Site:
    """Where its rate is sampled: at its first point, as if in the first of some cells."""
    start = np.array(well.path[0], dtype=float)[:, None, None]
    return Site(start.copy, cells[:1], space.mesh.local.cell_data)


def well_pieces(space: Space, well: Well) -> tuple[Integers, Floats, Floats, Floats]:
    """Owned cells, the ends (pieces, dimension) of the piece in each, and its share of the length.

    A point has a piece of length one in each cell that touches it.
    """
    path = np.array(well.path, dtype=float)
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    if length == 0:
        located = locate(space, path[:1])
        if not located.counts[0]:
            raise InputError(f"{well.key}: the point {describe_point(path[0])} is outside the mesh")
        return located.cells, path[located.points], path[located.points], np.ones(len(located.cells))
    cells, starts, ends, shares = trace_path(space.mesh, path)
    lengths = shares * np.linalg.norm(ends - starts, axis=1)
    inside = space.sum([lengths.sum()])[0] / length
    if inside < 1 - NEARLY_INSIDE:
        raise InputError(f"{well.key}: {100 * (1 - inside):.3g}% of the path is outside the mesh")
    return cells, starts, ends, lengths


def mean_mobilities(space: Space, materials: Sequence[PorousMaterial], cells: Integers) -> Floats:
    """(cells, dimension, dimension)."""
    tensors = np.zeros((len(cells), space.dimension, space.dimension))
    with collective(space.comm):
        for number, places, rows in by_batch(space, cells):
            batch = space.batches[number]
            points = (batch.origins[rows, :, None] + pick(batch.shapes.points, rows)).swapaxes(0, 1)
            site = Site(points.copy, cells[places], space.mesh.local.cell_data, batch.material)
            values, weights = materials[batch.material].mobility.sample(site)(0.0), pick(batch.weights, rows)
            tensors[places] = np.moveaxis((values * weights).sum(axis=-1) / weights.sum(axis=1), -1, 0)
    return made_definite(tensors)
