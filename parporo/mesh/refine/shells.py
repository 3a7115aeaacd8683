"""Cells taken out of their mesh, each with a copy of its own facets and points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.geometry import Geometry, measure
from parporo.mesh.mesh import OUTSIDE, FaceMesh


@dataclass
class Shells:
    """Facets come cell by cell in the order of their ids, so that sums are the same for every partition.

    mesh: a facet has its cell on the side that it has in the whole mesh. Points come cell by cell.
    sides, cells, neighbours: (facets,), `2 * face + side`, the cell here, and the local cell beyond.
    point_ids, point_cells: (points,).
    """

    mesh: FaceMesh
    sides: Integers
    cells: Integers
    neighbours: Integers
    point_ids: Integers
    point_cells: Integers

    @classmethod
    def of(cls, mesh: DistributedMesh, cells: Integers) -> Shells:
        local, listed = mesh.local, mesh.local.cell_sides.take(cells)
        rows = listed.rows
        sides = listed.values[np.argsort(rows * mesh.faces.total + mesh.faces.ids[listed.values // 2])]
        loops = local.faces.take(sides // 2)
        keys = rows[loops.rows] * mesh.points.total + mesh.points.ids[loops.values]
        keys, corners = np.unique(keys, return_inverse=True)
        points = np.empty(len(keys), dtype=np.int64)
        points[corners] = loops.values
        face_cells = np.where(sides[:, None] % 2 == [0, 1], rows[:, None], OUTSIDE)
        apart = FaceMesh(local.points[points], Ragged(loops.offsets, corners), face_cells, len(cells))
        neighbours = local.face_cells.ravel()[sides ^ 1]
        return cls(apart, sides, rows, neighbours, keys % mesh.points.total, keys // mesh.points.total)

    @cached_property
    def geometry(self) -> Geometry:
        return measure(self.mesh)

    @cached_property
    def normals(self) -> Floats:
        """(facets, dimension), outward."""
        return self.geometry.face_normals * (1 - 2 * (self.sides % 2))[:, None]


def dot(first: Floats, second: Floats) -> Floats:
    """Along the last axis. Unlike a matrix product's, its rounding does not depend on the other rows."""
    total = first[..., 0] * second[..., 0]
    for axis in range(1, first.shape[-1]):
        total += first[..., axis] * second[..., axis]
    return total


def least_of_each(groups: Integers, scores: Floats) -> Integers:
    """The row of the first lowest score in each run of equal `groups`, which rise."""
    if not len(groups):
        return np.zeros(0, dtype=np.int64)
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    lowest = np.repeat(np.minimum.reduceat(scores, starts), np.diff(starts, append=len(groups)))
    rows = np.flatnonzero(~(scores > lowest))
    return rows[np.diff(groups[rows], prepend=-1) != 0]


def following(loops: Ragged) -> Integers:
    """The position of the corner after each one, round its loop. No loop is empty."""
    positions = np.arange(1, len(loops.values) + 1)
    positions[loops.offsets[1:] - 1] = loops.offsets[:-1]
    return positions
