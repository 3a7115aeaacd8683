"""A refined mesh, with what each of its cells knows of those that it came from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.refine import Refiner
from parporo.parallel.exchange import Slices
from parporo.refinement.marking import family_sums, spread

# The cell array that holds it all, so that it is saved with the mesh. Its columns: the cell's number in the
# given mesh, and its halvings since; the same for the mesh that was last solved on; the squared error found
# in that cell, and what a halving is to leave of it; the squared error that is expected of this one.
LINEAGE = "REFINEMENT"
ROOT, DEPTH, PARENT, LEVELS, FOUND, REDUCTION, EXPECTED = range(7)
# The first, that of a load's edge, is assumed until a cell is halved. The second is a little above a crack's.
FIRST_REDUCTION, SLOWEST_REDUCTION = 0.25, 0.6
# A cell with less than this part of what is typical of its family is away from the singular place, if any.
MINOR = 0.2


def unrefined(mesh: DistributedMesh) -> DistributedMesh:
    """The given mesh, as the first of a line."""
    rows = np.zeros((mesh.cells.owned, EXPECTED + 1))
    rows[:, ROOT] = rows[:, PARENT] = mesh.cells.ids[: mesh.cells.owned]
    rows[:, REDUCTION] = FIRST_REDUCTION
    return _with_arrays(mesh, {LINEAGE: rows})


def column(mesh: DistributedMesh, which: int) -> Integers:
    """One that holds whole numbers."""
    return mesh.local.cell_data[LINEAGE][:, which].astype(np.int64)


def solved(mesh: DistributedMesh, squares: Floats, degree: int) -> DistributedMesh:
    """With the owned cells' squared errors. A slow fall in them tells a singular place. Collective."""
    rows = mesh.local.cell_data[LINEAGE].copy()
    parents = column(mesh, PARENT)
    sums = family_sums(mesh.comm, parents, np.column_stack([squares, squares * rows[:, LEVELS]]))
    seen = (sums[:, 1] > 0) & (rows[:, FOUND] > 0)
    family, weighted = sums[seen].T
    rows[seen, REDUCTION] = (family / rows[seen, FOUND]) ** (family / weighted)
    rows[:, REDUCTION] = _reductions(mesh, parents, squares, rows[:, REDUCTION], degree)
    rows[:, PARENT], rows[:, LEVELS] = mesh.cells.ids[: mesh.cells.owned], 0
    rows[:, FOUND] = rows[:, EXPECTED] = squares
    return _with_arrays(mesh, {LINEAGE: rows})


def expectations(mesh: DistributedMesh) -> tuple[Floats, Floats]:
    """Each owned cell's squared error, and how much of it a halving would remove."""
    rows = mesh.local.cell_data[LINEAGE]
    return rows[:, EXPECTED], rows[:, EXPECTED] * (1 - rows[:, REDUCTION])


def halved(mesh: DistributedMesh, marked: Booleans, degree: int) -> DistributedMesh:
    """With the marked cells halved once, and those that must follow. Collective."""
    refiner = Refiner(mesh)
    refiner.depths = column(mesh, DEPTH)
    refiner = refiner.split(marked.astype(np.int64))
    if (finer := refiner.mesh).cells.total == mesh.cells.total:
        return mesh
    rows = finer.local.cell_data[LINEAGE]
    levels = refiner.depths - rows[:, DEPTH]
    rows[:, EXPECTED] *= rows[:, REDUCTION] ** levels * spread(
        mesh, expectations(mesh)[0], finer, refiner.parents
    )
    rows[:, REDUCTION] = _reductions(finer, refiner.parents, rows[:, EXPECTED], rows[:, REDUCTION], degree)
    rows[:, LEVELS] += levels
    rows[:, DEPTH] = refiner.depths
    return finer


def with_arrays_of(given: DistributedMesh, refined: DistributedMesh) -> DistributedMesh:
    """A saved mesh with the cell arrays that the case has now. Collective."""
    total, comm = given.cells.total, given.comm
    there = Slices(comm, given.cells.ids[: given.cells.owned], total)
    here = Slices(comm, column(refined, ROOT), total)
    names = sorted(given.local.cell_data.keys() - {LINEAGE})
    arrays = {name: here.from_slice(there.to_slice(given.local.cell_data[name])) for name in names}
    return _with_arrays(refined, arrays)


def _reductions(
    mesh: DistributedMesh, parents: Integers, squares: Floats, of_family: Floats, degree: int
) -> Floats:
    """Their family's for the cells that hold its error, and that of a smooth solution for the others."""
    sums, smooth = (
        family_sums(mesh.comm, parents, np.column_stack([squares, squares**2])),
        0.25 ** (degree + 1),
    )
    return np.where(
        squares * sums[:, 0] < MINOR * sums[:, 1], smooth, of_family.clip(smooth, SLOWEST_REDUCTION)
    )


def _with_arrays(mesh: DistributedMesh, arrays: dict[str, Floats]) -> DistributedMesh:
    return replace(mesh, local=replace(mesh.local, cell_data=mesh.local.cell_data | arrays))
