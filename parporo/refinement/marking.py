"""Which cells to halve next, and what error their children will have."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from parporo.arrays import Booleans, Floats, Integers
from parporo.mesh.distributed import DistributedMesh
from parporo.parallel.exchange import Slices

# A round halves the cells that gain at least 1/8 of what the best one does. They are ranked in classes, so
# that no rank sorts the others' cells, and cells that mirror each other are treated alike.
OCTAVES, CLASSES_AN_OCTAVE = 3, 16
CLASSES = OCTAVES * CLASSES_AN_OCTAVE


class Marking:
    """Ranks the owned cells by `gains`, of which some must be positive. Collective.

    counts: (classes,), how many cells of all ranks are in each class or an earlier one.
    """

    def __init__(self, comm: MPI.Intracomm, gains: Floats) -> None:
        self._comm = comm
        with np.errstate(divide="ignore"):
            octaves = -np.log2(gains / comm.allreduce(float(gains.max(initial=0.0)), max))
        self._classes = (CLASSES_AN_OCTAVE * octaves).round().clip(max=CLASSES).astype(np.int64)
        self.counts = self.sums(np.ones(len(gains)))

    def sums(self, values: Floats) -> Floats:
        """Like `counts`, of a value for each owned cell."""
        return self._comm.allreduce(
            np.bincount(self._classes, values, CLASSES + 1)[:CLASSES].astype(float)
        ).cumsum()

    def marked(self, last: int) -> Booleans:
        """Up to a class. Not collective."""
        return self._classes <= last


def spread(mesh: DistributedMesh, squares: Floats, finer: DistributedMesh, parents: Integers) -> Floats:
    """The part of its parent's squared error that each owned cell of `finer` is likely to have. Collective.

    The error is dense in all the cells around a singular point or edge, and in only some of those around
    other points. So the children at points where even the least density is high get most of it, and a mesh
    can be graded towards such a place with no solve in between.
    """
    comm, (cells, points) = mesh.comm, _corners(mesh)
    densities = np.full(mesh.points.count, np.inf)
    np.minimum.at(densities, points, (squares / mesh.geometry.cell_measures)[cells])
    mesh.points.accumulate(densities, np.minimum)
    owned, total = mesh.points.owned, mesh.points.total
    by_id = Slices(comm, mesh.points.ids[:owned], total).to_slice(densities[:owned])
    # Old points keep their ids. A child that has none of them is taken for the mean of its family.
    cells, points = _corners(finer)
    old = finer.points.ids[points] < total
    weights = np.zeros(finer.cells.owned)
    np.maximum.at(weights, cells[old], Slices(comm, finer.points.ids[points[old]], total).from_slice(by_id))
    measures, touching = finer.geometry.cell_measures, weights > 0
    sums = family_sums(comm, parents, np.column_stack([touching, touching * np.log(weights + ~touching)]))
    weights = measures * np.where(touching, weights, np.exp(sums[:, 1] / sums[:, 0].clip(1)))
    return weights / family_sums(comm, parents, weights[:, None])[:, 0]


def family_sums(comm: MPI.Intracomm, parents: Integers, values: Floats) -> Floats:
    """For each row of (cells, columns), the sum over all ranks' cells with the same parent. Collective."""
    slices = Slices(comm, parents, comm.allreduce(int(parents.max(initial=0)), max) + 1)
    sums = np.zeros((slices.stop - slices.start, values.shape[1]))
    np.add.at(sums, slices.places, slices.route.send(values))
    return slices.from_slice(sums)


def _corners(mesh: DistributedMesh) -> tuple[Integers, Integers]:
    """Pairs of an owned cell and one of its points, with repeats."""
    sides = mesh.local.cell_sides
    loops = mesh.local.faces.take(sides.values // 2)
    return sides.rows[loops.rows], loops.values
