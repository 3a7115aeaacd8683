"""A mesh, and how often each of its cells has been halved."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Integers
from parporo.mesh.distribute import migrate
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.refine.assembly import assemble
from parporo.mesh.refine.balance import balanced_ranks
from parporo.mesh.refine.splitting import split_cells
from parporo.parallel.collective import collective

# The cell array in which a cell's history travels with it. No file can give an array this name.
_HISTORY = "\0history"


class Refiner:
    """Splits cells without changing the mesh that it is given.

    mesh: the present one. Children have their parent's regions and its rows of the cell arrays.
    depths: (owned cells,), how often each has been halved since the first mesh.
    roots, parents: (owned cells,), the id of the cell that each is part of, in the first mesh and in the one
        before the last `split`.
    refused: how many cells the last `split` had to leave whole, on all ranks together.
    """

    def __init__(self, mesh: DistributedMesh) -> None:
        self.mesh, self.refused = mesh, 0
        self.depths: Integers = np.zeros(mesh.cells.owned, dtype=np.int64)
        self.roots = self.parents = mesh.cells.ids[: mesh.cells.owned]

    def split(self, levels: Integers) -> Refiner:
        """Halve the size of each owned cell `levels` times, and balance the ranks. Collective.

        Further cells are split, so that those on the two sides of a face differ by at most one level.
        """
        mesh, levels, refused = self.mesh, np.asarray(levels), 0
        with collective(mesh.comm):
            if levels.shape != self.depths.shape or (levels < 0).any() or (levels % 1).any():
                raise ValueError("levels must hold a whole number, 0 or more, for each owned cell")
        ids, stuck = mesh.cells.ids[: mesh.cells.owned], np.zeros_like(self.depths)
        history = np.column_stack(
            [self.depths, self.depths + levels.astype(np.int64), stuck, self.roots, ids]
        )
        while True:
            depths, targets, stuck = history.T[:3]
            marked = _graded(mesh, depths, depths < targets, stuck > 0)
            if not mesh.comm.allreduce(int(marked.sum())):
                break
            skeleton, whole = split_cells(mesh, marked)
            depths += marked & ~whole
            stuck += whole
            refused += mesh.comm.allreduce(int(whole.sum()))
            slab, parents, face_counts = assemble(mesh, skeleton)
            slab.cell_data[_HISTORY] = history[parents]
            work = np.bincount(parents, face_counts**2, mesh.cells.owned).astype(np.int64)
            mesh = migrate(mesh.comm, slab, balanced_ranks(mesh, work)[parents])
            history = mesh.local.cell_data.pop(_HISTORY)
        result = Refiner(mesh)
        result.depths, result.roots, result.parents = history.T[[0, 3, 4]]
        result.refused = refused
        return result


def _graded(mesh: DistributedMesh, depths: Integers, marked: Booleans, stuck: Booleans) -> Booleans:
    """With the cells that would otherwise be two levels coarser than a neighbour, unless they are `stuck`."""
    owned, pairs = mesh.cells.owned, mesh.local.face_cells[mesh.local.face_cells[:, 1] != OUTSIDE]
    known, marks = np.zeros(mesh.cells.count, dtype=np.int64), np.zeros(mesh.cells.count, dtype=bool)
    known[:owned], marks[:owned] = depths, marked & ~stuck
    mesh.cells.update(known)
    coarse, fine = np.concatenate([pairs, pairs[:, ::-1]]).T
    steps = np.flatnonzero((known[coarse] < known[fine]) & (coarse < owned))
    steps = steps[~stuck[coarse[steps]]]
    coarse, fine = coarse[steps], fine[steps]
    while True:
        mesh.cells.update(marks)
        forced = coarse[marks[fine] & ~marks[coarse]]
        if not mesh.comm.allreduce(len(forced)):
            return marks[:owned]
        marks[forced] = True
