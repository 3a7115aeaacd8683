"""The cells that must be split along with the marked ones."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Integers
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE

# The smoother solves for columns of flat cells, and a split cell on a whole one breaks a column. That costs
# hardly any iterations if cells are 10 times wider than thick, but 4 times as many if 50 times.
VERY_FLAT = 25.0
# So stacks of such cells are split from end to end, unless that gives more than this times as many cells.
MOST_FOR_STACKS = 3.0
# A facet with this share of a very flat cell's surface is on one of its broad sides.
BROAD = 0.04


def graded(mesh: DistributedMesh, depths: Integers, marked: Booleans, refused: Booleans) -> Booleans:
    """`marked`, with the cells that would be left two levels coarser than a neighbour. Collective.

    All are for the owned cells. Those that are `refused` are left out.
    """
    comm, owned = mesh.comm, mesh.cells.owned
    if not comm.allreduce(int((marked := marked & ~refused).sum())):
        return marked
    faces = np.flatnonzero(mesh.local.face_cells[:, 1] != OUTSIDE)
    pairs = np.concatenate([mesh.local.face_cells[faces], mesh.local.face_cells[faces, ::-1]])
    free, known = np.zeros(mesh.cells.count, dtype=bool), np.zeros(mesh.cells.count, dtype=np.int64)
    free[:owned], known[:owned] = ~refused, depths
    mesh.cells.update(known)
    steps, free = known[pairs[:, 1]] - known[pairs[:, 0]], free[pairs[:, 0]]
    marked = _spread(mesh, marked, pairs[free & (steps > 0)])
    if mesh.dimension == 2:
        return marked
    stacked = np.tile(_in_stacks(mesh, faces), 2)
    # Once a column is broken, there is little to gain from keeping the others.
    if not comm.allreduce(int(stacked.sum())) or comm.allreduce(int(steps[stacked & free].any())):
        return marked
    more = _spread(mesh, marked, pairs[free & ((steps > 0) | stacked)])
    least, most = (mesh.cells.total + 7 * comm.allreduce(int(marks.sum())) for marks in (marked, more))
    return more if most <= MOST_FOR_STACKS * least else marked


def _spread(mesh: DistributedMesh, marked: Booleans, pairs: Integers) -> Booleans:
    """Mark the first cell of each pair, which is owned, wherever the second is marked."""
    marks = np.zeros(mesh.cells.count, dtype=bool)
    marks[: mesh.cells.owned] = marked
    while True:
        mesh.cells.update(marks)
        forced = pairs[marks[pairs[:, 1]] & ~marks[pairs[:, 0]], 0]
        if not mesh.comm.allreduce(len(forced)):
            return marks[: mesh.cells.owned]
        marks[forced] = True


def _in_stacks(mesh: DistributedMesh, faces: Integers) -> Booleans:
    """Which of some inner faces lie between the broad sides of two very flat cells."""
    sides, areas, owned = mesh.local.cell_sides, mesh.geometry.face_measures, mesh.cells.owned
    surfaces, least = np.bincount(sides.rows, areas[sides.values // 2], owned), np.zeros(mesh.cells.count)
    flat = (surfaces / 2) ** 1.5 > VERY_FLAT * mesh.geometry.cell_measures
    least[:owned] = np.where(flat, BROAD * surfaces, np.inf)
    mesh.cells.update(least)
    return areas[faces] > least[mesh.local.face_cells[faces]].max(axis=1)
