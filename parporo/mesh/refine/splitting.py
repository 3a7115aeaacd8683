"""Cut the marked cells of a mesh once, trying other cuts on those whose children would not be valid."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.refine.closing import cut_cells
from parporo.mesh.refine.cutting import PIECES, Skeleton, Swap, cut_edges, cut_faces
from parporo.mesh.refine.fans import flatten
from parporo.mesh.refine.plans import TRIES, UNCUT, Plans, plan
from parporo.mesh.refine.shells import Shells
from parporo.mesh.refine.validity import invalid_parents
from parporo.parallel.collective import collective
from parporo.parallel.exchange import Route
from parporo.parallel.numbering import positions_in


def split_cells(mesh: DistributedMesh, marked: Booleans, young: Booleans) -> tuple[Skeleton, Booleans]:
    """The cut faces, and which of the `marked` owned cells stay whole after all. Collective.

    The `young` cells come from earlier splits.
    """
    tries, (shared, swap) = np.where(marked, 0, TRIES), _sharing(mesh)
    while True:
        cells = np.flatnonzero(tries < TRIES)
        with collective(mesh.comm):
            shells = Shells.of(mesh, cells)
            plans = plan(shells, tries[cells], young[cells])
        skeleton = _skeleton(mesh, shells, plans, shared)
        peeled = np.zeros(mesh.cells.count + 1, dtype=np.int64)
        peeled[cells] = plans.peeled
        mesh.cells.update(peeled[:-1])
        _cut(skeleton, mesh.cells.owned, peeled, swap)
        with collective(mesh.comm):
            failed = _finish(skeleton, cells, plans)
            tries[cells[failed]] = _next_tries(mesh, cells[failed], plans.tries[failed] + 1, young)
        if not mesh.comm.allreduce(int(failed.sum())):
            return skeleton, marked & (tries == TRIES)


def _cut(skeleton: Skeleton, owned: int, peeled: Integers, swap: Swap | None) -> None:
    for cut in range(skeleton.values.shape[1]):
        cut_edges(skeleton, cut, swap)
        if skeleton.dimension == 3:
            cut_faces(skeleton, cut, 0)
            # The cuts from the two sides of a face may cross.
            cut_edges(skeleton, cut, swap)
            cut_faces(skeleton, cut, 1)
        cut_cells(skeleton, cut, owned, peeled)


def _next_tries(mesh: DistributedMesh, cells: Integers, tries: Integers, young: Booleans) -> Integers:
    """The first from `tries` on that works on each cell alone, which is quicker than in the mesh."""
    left = np.flatnonzero(tries < TRIES)
    while len(left):
        shells = Shells.of(mesh, cells[left])
        plans, apart = plan(shells, tries[left], young[cells[left]]), shells.mesh
        rows = np.zeros((len(plans.values), 2), dtype=np.int64)
        rows[np.arange(len(rows)), shells.sides.repeat(apart.faces.counts) % 2] = 1 + np.arange(len(rows))
        skeleton = Skeleton(
            apart.points,
            shells.point_ids,
            np.zeros(len(apart.points), dtype=bool),
            apart.faces,
            _with_uncut_row(plans.values[:, : plans.counts.max()]),
            rows,
            apart.face_cells * PIECES,
            shells.sides // 2,
            np.zeros(len(left) + 1, dtype=bool),
        )
        _cut(skeleton, len(left), np.append(plans.peeled, 0), None)
        failed = _finish(skeleton, np.arange(len(left)), plans)
        tries[left] = plans.tries + failed
        left = left[failed & (tries[left] < TRIES)]
    return tries


def _finish(skeleton: Skeleton, cells: Integers, plans: Plans) -> Booleans:
    """Make the new faces plane, and tell which of the cut `cells` have no valid children."""
    doubtful = np.zeros(len(skeleton.failed), dtype=bool)
    doubtful[cells] = ~plans.certain
    doubtful[flatten(skeleton)] = True
    skeleton.failed[invalid_parents(skeleton, doubtful & ~skeleton.failed)] = True
    return skeleton.failed[cells]


def _skeleton(mesh: DistributedMesh, shells: Shells, plans: Plans, shared: Booleans) -> Skeleton:
    """Collective. A face between two ranks gets the cuts of both its cells on both."""
    local, comm = mesh.local, mesh.comm
    cuts = comm.allreduce(int(plans.counts.max(initial=0)), MPI.MAX)
    sides, values, counts = shells.sides, plans.values[:, :cuts], shells.mesh.faces.counts
    if comm.size > 1:
        leaving = np.flatnonzero(shells.neighbours >= mesh.cells.owned)
        ranks = mesh.cells.owners[shells.neighbours[leaving]]
        theirs = Route(comm, ranks).send(2 * mesh.faces.ids[sides[leaving] // 2] + sides[leaving] % 2)
        sides = np.append(sides, 2 * positions_in(mesh.faces.ids, theirs // 2) + theirs % 2)
        route = Route(comm, ranks.repeat(counts[leaving]))
        values = np.concatenate([values, route.send(values[shells.mesh.faces.positions(leaving)])])

    touched = np.zeros(mesh.points.count, dtype=np.int64)
    touched[local.faces.take(shells.sides // 2).values] = 1
    mesh.points.accumulate(touched, np.maximum)
    mesh.points.update(touched)
    faces = np.flatnonzero(np.bincount(local.faces.rows, touched[local.faces.values], local.face_count) > 1)
    faces = faces[np.argsort(mesh.faces.ids[faces])]
    loops, numbers = local.faces.take(faces), np.zeros(local.face_count, dtype=np.int64)
    numbers[faces] = np.arange(len(faces))
    rows, places = np.zeros((len(loops.values), 2), dtype=np.int64), numbers[sides // 2]
    rows[loops.positions(places), sides.repeat(loops.counts[places]) % 2] = 1 + np.arange(len(values))
    pieces, failed = local.face_cells[faces] * PIECES, np.zeros(mesh.cells.count + 1, dtype=bool)
    return Skeleton(
        local.points, mesh.points.ids, shared, loops, _with_uncut_row(values), rows, pieces, faces, failed
    )


def _with_uncut_row(values: Floats) -> Floats:
    return np.concatenate([np.full((1, values.shape[1]), UNCUT), values])


def _sharing(mesh: DistributedMesh) -> tuple[Booleans, Swap | None]:
    """The points that other ranks have too, and a collective way to tell those ranks of cut edges."""
    comm, points = mesh.comm, mesh.points
    holders = np.ones(points.count, dtype=np.int64)
    if comm.size == 1 or mesh.dimension == 2:
        return holders > 1, None
    points.accumulate(holders)
    points.update(holders)
    # Two ranks that have the same point both know its owner, though perhaps not each other.
    known = points.neighbours
    route = Route(comm, known)
    further = route.send_ragged(Ragged.from_table(np.tile(known, (len(known), 1)))).values
    ranks = np.setdiff1d(np.union1d(known, further), [comm.rank])

    def swap(names: Integers, places: Floats) -> tuple[Integers, Floats]:
        route = Route(comm, ranks.repeat(len(names)))
        return route.send(np.tile(names, (len(ranks), 1))), route.send(np.tile(places, (len(ranks), 1)))

    return holders > 1, swap
