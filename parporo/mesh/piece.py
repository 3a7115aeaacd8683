"""From a rank's cells, known by global ids and owners, to a `DistributedMesh`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from parporo.arrays import Integers, Ragged
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.parallel.numbering import Numbering, positions_in


@dataclass
class Piece:
    """A rank's cells in their final order, with their faces and points in any order.

    mesh: its `face_cells` hold global ids; every other number in it is local.
    cell_ranks: (faces, 2), the owners of the cells in `face_cells`.
    faces, points: their ids, their owners, and keys with which local numbers will rise, among the owned
        and among the ghosts.
    """

    mesh: FaceMesh
    cell_ids: Integers
    cell_ranks: Integers
    faces: tuple[Integers, Integers, Integers]
    points: tuple[Integers, Integers, Integers]


def join(comm: MPI.Intracomm, piece: Piece) -> DistributedMesh:
    """Number what is owned first, and tie the ghosts to their owners. Collective."""
    mesh = piece.mesh
    faces, face_order = _number(comm, *piece.faces)
    points, point_order = _number(comm, *piece.points)

    inside = mesh.face_cells != OUTSIDE
    foreign = inside & (piece.cell_ranks != comm.rank)
    ghosts, first = np.unique(mesh.face_cells[foreign], return_index=True)
    owners = piece.cell_ranks[foreign][first]
    by_owner = np.argsort(owners, kind="stable")
    cells = Numbering(comm, np.concatenate([piece.cell_ids, ghosts[by_owner]]), owners[by_owner])
    face_cells = np.full(mesh.face_cells.shape, OUTSIDE, dtype=np.int64)
    face_cells[inside] = positions_in(cells.ids, mesh.face_cells[inside])

    corners, face_numbers = mesh.faces.take(face_order), inverse(face_order)
    local = replace(
        mesh,
        points=mesh.points[point_order],
        faces=Ragged(corners.offsets, inverse(point_order)[corners.values]),
        face_cells=face_cells[face_order],
        boundaries={name: np.sort(face_numbers[members]) for name, members in mesh.boundaries.items()},
    )
    return DistributedMesh(comm, local, cells, faces, points)


def inverse(order: Integers) -> Integers:
    """The inverse of a permutation."""
    places = np.empty(len(order), dtype=np.int64)
    places[order] = np.arange(len(order))
    return places


def _number(
    comm: MPI.Intracomm, ids: Integers, owners: Integers, keys: Integers
) -> tuple[Numbering, Integers]:
    ghost = owners != comm.rank
    order = np.lexsort((keys, ghost))
    return Numbering(comm, ids[order], owners[order[len(ids) - np.count_nonzero(ghost) :]]), order
