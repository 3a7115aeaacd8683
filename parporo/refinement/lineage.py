"""A refined mesh, with what each of its cells knows of those that it came from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.refine import Refiner
from parporo.parallel.exchange import Slices

# The cell array that holds it all, so that it is saved with the mesh. Its columns: the cell's number in the
# given mesh, and its halvings since; the same for the pass before; that cell's squared error and reduction.
LINEAGE = "REFINEMENT"
ROOT, DEPTH, PARENT, LEVELS, SHARE, REDUCTION = range(6)
# What halving a cell leaves of its squared error. The first is assumed until a cell has been halved, and lies
# between an edge of a load, 1/4, and a smooth solution. The second is a little above a crack's.
FIRST_REDUCTION, SLOWEST_REDUCTION = 1 / 8, 0.6


def unrefined(mesh: DistributedMesh) -> DistributedMesh:
    """The given mesh, as the first of a line."""
    rows = np.zeros((mesh.cells.owned, REDUCTION + 1))
    rows[:, ROOT] = rows[:, PARENT] = mesh.cells.ids[: mesh.cells.owned]
    rows[:, REDUCTION] = FIRST_REDUCTION
    return _with_arrays(mesh, {LINEAGE: rows})


def column(mesh: DistributedMesh, which: int) -> Integers:
    return mesh.local.cell_data[LINEAGE][:, which].astype(np.int64)


def reductions(mesh: DistributedMesh, shares: Floats, degree: int) -> Floats:
    """(owned cells,), as seen when each was last halved, which tells a singular place. Collective."""
    rows, parents = mesh.local.cell_data[LINEAGE], column(mesh, PARENT)
    slices = Slices(mesh.comm, parents, mesh.cells.total)
    families = slices.from_slice(np.bincount(slices.places, slices.route.send(shares)).astype(float))
    seen, result = (rows[:, LEVELS] > 0) & (rows[:, SHARE] > 0), rows[:, REDUCTION].copy()
    result[seen] = (families[seen] / rows[seen, SHARE]) ** (1 / rows[seen, LEVELS])
    return result.clip(0.25 ** (degree + 1), SLOWEST_REDUCTION)


def split(mesh: DistributedMesh, levels: Integers, shares: Floats, expected: Floats) -> DistributedMesh:
    """With each cell halved `levels` times. `expected` are its `reductions`. Collective."""
    rows = mesh.local.cell_data[LINEAGE].copy()
    rows[:, SHARE], rows[:, REDUCTION] = shares, expected
    refiner = Refiner(_with_arrays(mesh, {LINEAGE: rows}))
    refiner.depths = column(mesh, DEPTH)
    refiner = refiner.split(levels)
    rows = refiner.mesh.local.cell_data[LINEAGE]
    rows[:, LEVELS] = refiner.depths - rows[:, DEPTH]
    rows[:, DEPTH], rows[:, PARENT] = refiner.depths, refiner.parents
    return refiner.mesh


def with_arrays_of(given: DistributedMesh, refined: DistributedMesh) -> DistributedMesh:
    """A saved mesh with the cell arrays that the case has now. Collective."""
    total, comm = given.cells.total, given.comm
    there = Slices(comm, given.cells.ids[: given.cells.owned], total)
    here = Slices(comm, column(refined, ROOT), total)
    names = sorted(given.local.cell_data.keys() - {LINEAGE})
    arrays = {name: here.from_slice(there.to_slice(given.local.cell_data[name])) for name in names}
    return _with_arrays(refined, arrays)


def _with_arrays(mesh: DistributedMesh, arrays: dict[str, Floats]) -> DistributedMesh:
    return replace(mesh, local=replace(mesh.local, cell_data=mesh.local.cell_data | arrays))
