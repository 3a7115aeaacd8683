"""Take cells to their ranks, from a whole mesh on the root or from slices of one on every rank."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.geometry import sum_by
from parporo.mesh.mesh import OUTSIDE, AnyMesh, FaceMesh
from parporo.mesh.partition import cell_graph, curve_order, partition
from parporo.mesh.piece import Piece, inverse, join
from parporo.parallel.collective import collective
from parporo.parallel.exchange import Route, Slices
from parporo.parallel.hashing import uniform
from parporo.parallel.numbering import positions_in


@dataclass
class Slab:
    """Consecutive rows of the tables of a whole mesh; the slabs of rank 0, 1, ... make it up.

    `faces` and `face_cells` hold row numbers in the whole tables. `cell_regions` and
    `face_boundaries` list the groups that each row is in, as positions among the names.
    """

    points: Floats
    point_ids: Integers
    faces: Ragged
    face_cells: Integers
    face_ids: Integers
    face_boundaries: Ragged
    cell_ids: Integers
    cell_regions: Ragged
    cell_data: dict[str, Floats]
    region_names: list[str]
    boundary_names: list[str]
    notes: list[str]

    @classmethod
    def whole(cls, mesh: FaceMesh) -> Slab:
        return cls(
            np.asarray(mesh.points, dtype=float),
            np.arange(len(mesh.points)),
            Ragged(mesh.faces.offsets, np.asarray(mesh.faces.values, dtype=np.int64)),
            np.asarray(mesh.face_cells, dtype=np.int64),
            np.arange(mesh.face_count),
            memberships(mesh.boundaries, mesh.face_count),
            np.arange(mesh.cell_count),
            memberships(mesh.regions, mesh.cell_count),
            mesh.cell_data,
            list(mesh.regions),
            list(mesh.boundaries),
            mesh.notes,
        )

    def take(self, cells: Integers, faces: Integers, points: Integers) -> Slab:
        """The given rows of each table, as they are."""
        return replace(
            self,
            points=self.points[points],
            point_ids=self.point_ids[points],
            faces=self.faces.take(faces),
            face_cells=self.face_cells[faces],
            face_ids=self.face_ids[faces],
            face_boundaries=self.face_boundaries.take(faces),
            cell_ids=self.cell_ids[cells],
            cell_regions=self.cell_regions.take(cells),
            cell_data={name: values[cells] for name, values in self.cell_data.items()},
        )


def distribute(comm: MPI.Intracomm, mesh: FaceMesh | None) -> DistributedMesh:
    """Partition rank 0's mesh with METIS and spread it; the others pass None. Collective.

    Ids are the numbers in `mesh`, except that points of no face are left out.
    """
    none = np.zeros(0, dtype=np.int64)
    slab, destinations = None, none
    with collective(comm):
        if comm.rank == 0:
            if mesh is None:
                raise ValueError("rank 0 must hold the mesh")
            slab = Slab.whole(without_loose_points(mesh))
            alone = comm.size == 1
            destinations = np.zeros(mesh.cell_count, int) if alone else partition(cell_graph(mesh), comm.size)
    empty = comm.bcast(slab and slab.take(none, none, none))
    return migrate(comm, slab or empty, destinations)


def in_order_of_ids(mesh: DistributedMesh) -> FaceMesh:
    """Undoes `distribute`, for a mesh that lies on a single rank."""
    local, cells, faces = mesh.local, inverse(mesh.cells.ids), np.argsort(mesh.faces.ids)
    loops = local.faces.take(faces)
    return FaceMesh(
        local.points[np.argsort(mesh.points.ids)],
        Ragged(loops.offsets, inverse(np.argsort(mesh.points.ids))[loops.values]),
        np.append(mesh.cells.ids, OUTSIDE)[local.face_cells[faces]],
        local.cell_count,
        {name: np.sort(mesh.cells.ids[members]) for name, members in local.regions.items()},
        {name: np.sort(inverse(faces)[members]) for name, members in local.boundaries.items()},
        {name: values[cells] for name, values in local.cell_data.items()},
        list(local.notes),
    )


def without_loose_points(mesh: AnyMesh) -> AnyMesh:
    used = np.bincount(mesh.faces.values, minlength=len(mesh.points)) > 0
    if used.all():
        return mesh
    faces = Ragged(mesh.faces.offsets, (np.cumsum(used) - 1)[mesh.faces.values])
    return replace(mesh, points=mesh.points[used], faces=faces)


def migrate(comm: MPI.Intracomm, slab: Slab, destinations: Integers) -> DistributedMesh:
    """Send each of the slab's cells to its destination rank, with its faces and points. Collective."""
    bounds = np.cumsum([(0, 0), *comm.allgather((len(slab.cell_ids), len(slab.points)))], axis=0)
    face_cells, cell_ranks = _look_up_cells(comm, slab, destinations, bounds[:, 0])

    cut = np.flatnonzero(cell_ranks[:, 0] != cell_ranks[:, 1])
    rows = np.concatenate([np.arange(len(cell_ranks)), cut])
    ranks = np.concatenate([cell_ranks[:, 0], cell_ranks[cut, 1]])
    by_rank = np.argsort(ranks, kind="stable")
    rows, route = rows[by_rank], Route(comm, ranks[by_rank])
    face_cells, cell_ranks = route.send(face_cells[rows]), route.send(cell_ranks[rows])
    face_ids, faces = route.send(slab.face_ids[rows]), route.send_ragged(slab.faces.take(rows))
    boundaries = _groups(slab.boundary_names, route.send_ragged(slab.face_boundaries.take(rows)))

    wanted, corners = np.unique(faces.values, return_inverse=True)
    faces = Ragged(faces.offsets, corners)
    points, point_ids, point_owners = _look_up_points(comm, slab, wanted, bounds[:, 1])

    route = Route(comm, destinations)
    cell_ids = route.send(slab.cell_ids)
    own = np.where((cell_ranks == comm.rank) & (face_cells != OUTSIDE), face_cells, face_cells[:, ::-1])
    own = positions_in(cell_ids, np.where(own == OUTSIDE, face_cells[:, :1], own))
    order, face_keys, point_keys = _local_order(points, faces, own, len(cell_ids))
    regions = _groups(slab.region_names, route.send_ragged(slab.cell_regions).take(order))
    data = {name: route.send(values)[order] for name, values in slab.cell_data.items()}

    mesh = FaceMesh(points, faces, face_cells, len(cell_ids), regions, boundaries, data, list(slab.notes))
    # A fair coin for each face shares an interface evenly between its two ranks.
    face_owners = np.where(uniform(face_ids) < 0.5, cell_ranks[:, 0], cell_ranks[:, 1])
    shared = (face_ids, face_owners, face_keys), (point_ids, point_owners, point_keys)
    return join(comm, Piece(mesh, cell_ids[order], cell_ranks, *shared))


def _look_up_cells(
    comm: MPI.Intracomm, slab: Slab, destinations: Integers, bounds: Integers
) -> tuple[Integers, Integers]:
    """The ids and ranks of the cells on either side of each face; the outside takes the inside's rank."""
    outside = slab.face_cells == OUTSIDE
    cells = np.where(outside, slab.face_cells[:, :1], slab.face_cells)
    wanted, places = np.unique(cells, return_inverse=True)
    slices, places = Slices(comm, wanted, int(bounds[-1]), bounds), places.reshape(-1, 2)
    ids, ranks = slices.from_slice(slab.cell_ids)[places], slices.from_slice(destinations)[places]
    ids[outside] = OUTSIDE
    return ids, ranks


def _look_up_points(
    comm: MPI.Intracomm, slab: Slab, wanted: Integers, bounds: Integers
) -> tuple[Floats, Integers, Integers]:
    """Coordinates, ids and owners; the ranks that ask for a point draw lots for it.

    Points with the same askers go to the same one, so that the smoothers' lines of vertices stay whole.
    """
    slices = Slices(comm, wanted, int(bounds[-1]), bounds)
    askers = slices.route.sources
    meetings = np.bincount(slices.places, (askers + 1.0) ** 2).astype(np.int64)
    lots = (uniform(meetings[slices.places] * comm.size + askers) * 2**20).astype(np.int64)
    winners = np.zeros(len(slab.points), dtype=np.int64)
    np.maximum.at(winners, slices.places, lots * comm.size + askers)
    coordinates, ids, owners = map(slices.from_slice, (slab.points, slab.point_ids, winners % comm.size))
    return coordinates, ids, owners


def _local_order(
    points: Floats, faces: Ragged, face_cells: Integers, cell_count: int
) -> tuple[Integers, Integers, Integers]:
    """Cells along a space-filling curve, and for faces and points the first cell that has them."""
    cells, corners = face_cells.ravel(), points[faces.values[faces.offsets[:-1]]]
    centres = sum_by(cells, np.repeat(corners, 2, axis=0), cell_count) / np.bincount(cells)[:, None]
    order = curve_order(centres)
    face_keys = inverse(order)[face_cells].min(axis=1)
    point_keys = np.full(len(points), cell_count)
    np.minimum.at(point_keys, faces.values, np.repeat(face_keys, faces.counts))
    return order, face_keys, point_keys


def memberships(groups: dict[str, Integers], count: int) -> Ragged:
    members = np.concatenate([np.zeros(0, dtype=np.int64), *groups.values()]).astype(np.int64)
    sizes = np.array([len(group) for group in groups.values()], dtype=int)
    return Ragged.grouped(members, np.repeat(np.arange(len(groups)), sizes), count)


def _groups(names: list[str], listed: Ragged) -> dict[str, Integers]:
    members = listed.rows[np.argsort(listed.values, kind="stable")]
    ends = np.cumsum(np.bincount(listed.values, minlength=len(names)))
    return dict(zip(names, np.split(members, ends)[:-1], strict=True))
