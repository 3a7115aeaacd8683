"""A mesh, and how often each of its cells has been halved."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.distribute import migrate
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.refine.assembly import assemble
from parporo.mesh.refine.balance import balanced_ranks
from parporo.mesh.refine.grading import graded
from parporo.mesh.refine.shells import Shells
from parporo.mesh.refine.splitting import split_cells
from parporo.mesh.repair.axes import GRID_CENTRES, MULTIPLIERS
from parporo.parallel.collective import collective

# What is known of a cell travels with it as cell arrays, under names that no file can give.
_PREFIX = "\0"


class Refiner:
    """Splits cells, and leaves the mesh that it is given as it is.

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

        Further cells are split, so that those on the two sides of a face differ by at most one level,
        and stacks of very flat cells by none.
        """
        mesh, levels = self.mesh, np.asarray(levels)
        with collective(mesh.comm):
            if levels.shape != self.depths.shape or (levels < 0).any() or (levels % 1).any():
                raise ValueError("levels must hold a whole number, 0 or more, for each owned cell")
        known = {
            "depths": self.depths,
            "targets": self.depths + levels.astype(np.int64),
            "refused": np.zeros(mesh.cells.owned, dtype=bool),
            "roots": self.roots,
            "parents": mesh.cells.ids[: mesh.cells.owned],
        }
        while True:
            marked = graded(mesh, known["depths"], known["depths"] < known["targets"], known["refused"])
            if not mesh.comm.allreduce(int(marked.sum())):
                break
            skeleton, whole = split_cells(mesh, marked, known["depths"] > 0)
            known["depths"], known["refused"] = known["depths"] + (marked & ~whole), known["refused"] | whole
            slab, parents, face_counts = assemble(mesh, skeleton)
            slab.cell_data |= {_PREFIX + name: values[parents] for name, values in known.items()}
            if MULTIPLIERS in slab.cell_data and GRID_CENTRES not in slab.cell_data:
                slab.cell_data[GRID_CENTRES] = _centres(mesh)[parents]
            work = np.bincount(parents, face_counts**2, mesh.cells.owned).astype(np.int64)
            mesh = migrate(mesh.comm, slab, balanced_ranks(mesh, work)[parents])
            known = {name: mesh.local.cell_data.pop(_PREFIX + name) for name in known}
        result = Refiner(mesh)
        result.depths, result.roots, result.parents = known["depths"], known["roots"], known["parents"]
        result.refused = mesh.comm.allreduce(int(known["refused"].sum()))
        return result


def _centres(mesh: DistributedMesh) -> Floats:
    """The owned cells' centroids, rounded alike for every partition."""
    return Shells.of(mesh, np.arange(mesh.cells.owned)).geometry.cell_centres
