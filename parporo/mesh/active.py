"""Some of the cells of a mesh, as a mesh of their own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from parporo.arrays import Booleans, Integers, Ragged
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.piece import Piece, join
from parporo.parallel.exchange import Slices
from parporo.parallel.numbering import Numbering, positions_in


@dataclass
class ActivePart(DistributedMesh):
    """`whole_cells` and `whole_faces` are the local numbers in `whole` of its owned cells and local faces."""

    whole: DistributedMesh
    whole_cells: Integers
    whole_faces: Integers


def active_part(whole: DistributedMesh, active: Booleans) -> DistributedMesh:
    """The mesh of the owned cells that are `active`: `whole` itself if all are. Collective.

    Cells stay on their ranks, and faces laid bare are boundary faces. Ids close up, in the same order.
    """
    comm, local = whole.comm, whole.local
    if not comm.allreduce(np.count_nonzero(~active)):
        return whole
    cells = np.flatnonzero(active)
    # By local number, with a last entry for the outside.
    ids, ranks = np.full((2, whole.cells.count + 1), OUTSIDE)
    ids[cells], ranks[cells] = _closed_up(whole.cells, cells), comm.rank
    whole.cells.update(ids[:-1])
    whole.cells.update(ranks[:-1])
    faces = np.flatnonzero((ranks[local.face_cells] == comm.rank).any(axis=1))
    sides, loops = local.face_cells[faces], local.faces.take(faces)
    # A boundary face's normal points out of its first cell, so it turns over if that one has gone.
    turned = ids[sides[:, 0]] == OUTSIDE
    sides[turned] = sides[turned, ::-1]
    order = np.lexsort([np.arange(len(loops.values)) * np.where(turned, -1, 1)[loops.rows], loops.rows])
    points, corners = np.unique(loops.values[order], return_inverse=True)
    mesh = replace(
        local,
        points=local.points[points],
        faces=Ragged(loops.offsets, corners),
        face_cells=ids[sides],
        cell_count=len(cells),
        regions={name: np.flatnonzero(np.isin(cells, group)) for name, group in local.regions.items()},
        boundaries={name: np.flatnonzero(np.isin(faces, group)) for name, group in local.boundaries.items()},
        cell_data={name: values[cells] for name, values in local.cell_data.items()},
    )
    of_faces = _closed_up(whole.faces, faces), _owners(whole.faces, faces), faces
    of_points = _closed_up(whole.points, points), _owners(whole.points, points), points
    part = join(comm, Piece(mesh, ids[cells], ranks[sides], of_faces, of_points))
    places = faces[positions_in(of_faces[0], part.faces.ids)]
    return ActivePart(comm, part.local, part.cells, part.faces, part.points, whole, cells, places)


def place_in_whole(mesh: DistributedMesh) -> tuple[DistributedMesh, Integers, Integers]:
    """`whole`, `whole_cells` and `whole_faces` of any result of `active_part`."""
    if isinstance(mesh, ActivePart):
        return mesh.whole, mesh.whole_cells, mesh.whole_faces
    return mesh, np.arange(mesh.cells.owned), np.arange(mesh.faces.count)


def _closed_up(numbering: Numbering, kept: Integers) -> Integers:
    """New ids for a rank's `kept` entities, which count only those that some rank keeps."""
    slices = Slices(numbering.comm, numbering.ids[kept], numbering.total)
    present = slices.to_slice(np.ones(len(kept), dtype=np.int64))
    return slices.from_slice(numbering.comm.scan(present.sum()) - present[::-1].cumsum()[::-1])


def _owners(numbering: Numbering, kept: Integers) -> Integers:
    """For each, its owner so far if that still keeps it, or else the last rank that does."""
    comm, bids = numbering.comm, np.zeros(numbering.count, dtype=np.int64)
    bids[kept] = comm.rank + comm.size * (kept < numbering.owned)
    numbering.accumulate(bids, np.maximum)
    numbering.update(bids)
    return bids[kept] % comm.size
