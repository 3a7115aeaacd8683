"""From the cut faces to the rows of a whole mesh, with ids that no partition changes."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers, Ragged, ranges
from parporo.mesh.distribute import Slab, memberships
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.refine.cutting import FIRST_NEW_NAME, INNER, PIECES, Skeleton
from parporo.parallel.collective import collective
from parporo.parallel.exchange import Route, Slices
from parporo.parallel.numbering import Numbering


def assemble(mesh: DistributedMesh, skeleton: Skeleton) -> tuple[Slab, Integers, Integers]:
    """This rank's rows, and for each of its new cells the old one and the number of faces. Collective.

    The children of a cell have consecutive ids, in the order of the parents' ids. Old points keep theirs.
    """
    comm, local, owned = mesh.comm, mesh.local, mesh.cells.owned
    whole = np.ones(local.face_count + 1, dtype=bool)
    whole[skeleton.origins] = False
    whole = np.flatnonzero(whole[:-1])
    origins = np.append(skeleton.origins, whole)
    pieces = np.concatenate([skeleton.pieces, local.face_cells[whole] * PIECES])
    rest = local.faces.take(whole)
    loops = Ragged.from_counts(
        np.append(skeleton.loops.counts, rest.counts), np.append(skeleton.loops.values, rest.values)
    )

    present = np.zeros((mesh.cells.count + 1, PIECES), dtype=bool)
    present.ravel()[pieces] = True
    packed = np.packbits(present[:-1], axis=1)
    mesh.cells.update(packed)
    children = np.flatnonzero(np.unpackbits(packed))
    counts = np.bincount(children // PIECES, minlength=mesh.cells.count)
    firsts = np.cumsum(counts) - counts
    numbers = firsts[pieces // PIECES]
    later = (pieces % PIECES > 0) & (pieces >= 0)
    numbers[later] = np.searchsorted(children, pieces[later])
    parents = np.repeat(np.arange(owned), counts[:owned])
    face_counts = np.bincount(numbers[pieces >= 0], minlength=len(parents))[: len(parents)]
    starts = firsts + comm.scan(len(parents)) - len(parents)
    mesh.cells.update(starts)
    face_cells = np.where(pieces < 0, OUTSIDE, numbers + (starts - firsts)[pieces // PIECES])

    # The owner of an old face lists its parts, and the faces inside cells come after all of those.
    sources = np.where(origins == INNER, mesh.faces.count + pieces[:, 0] // PIECES, origins)
    faces = np.flatnonzero(origins < mesh.faces.owned)
    faces = faces[np.argsort(sources[faces], kind="stable")]
    parts = np.bincount(sources, minlength=mesh.faces.count + owned)
    outer = _consecutive(mesh.faces, parts[: mesh.faces.owned])
    inner = _consecutive(mesh.cells, parts[mesh.faces.count :]) + comm.allreduce(len(outer))
    points, point_ids, point_rows = _points(mesh, skeleton)
    loops = loops.take(faces)
    slab = Slab(
        points,
        point_ids,
        Ragged(loops.offsets, point_rows[loops.values]),
        face_cells[faces],
        np.append(outer, inner),
        memberships(local.boundaries, local.face_count + 1).take(origins[faces] % (local.face_count + 1)),
        _consecutive(mesh.cells, counts[:owned]),
        memberships(local.regions, owned).take(parents),
        {name: values[parents] for name, values in local.cell_data.items()},
        list(local.regions),
        list(local.boundaries),
        local.notes,
    )
    return slab, parents, face_counts


def _consecutive(numbering: Numbering, counts: Integers) -> Integers:
    """Ids for `counts` parts of each owned entity, one entity's after another's in the order of their ids."""
    slices = Slices(numbering.comm, numbering.ids[: numbering.owned], numbering.total)
    ordered = slices.to_slice(counts)
    return ranges(
        slices.from_slice(numbering.comm.scan(ordered.sum()) - ordered[::-1].cumsum()[::-1]), counts
    )


def _points(mesh: DistributedMesh, skeleton: Skeleton) -> tuple[Floats, Integers, Integers]:
    """This rank's rows of coordinates and ids, and each skeleton point's row among those of all ranks."""
    comm, old = mesh.comm, mesh.points
    names = skeleton.names[old.count :]
    route = Route(comm, (names - FIRST_NEW_NAME) // -(-FIRST_NEW_NAME // comm.size))
    _, firsts, places = np.unique(route.send(names), return_index=True, return_inverse=True)
    arrived = route.send(skeleton.points[old.count :])
    with collective(comm):
        if not np.array_equal(arrived[firsts][places], arrived):
            raise RuntimeError("two new points of a refined mesh have the same hash")
    before = comm.scan(len(firsts)) - len(firsts)
    rows = old.start + before + np.arange(old.count)
    old.update(rows)
    return (
        np.concatenate([skeleton.points[: old.owned], arrived[firsts]]),
        np.append(old.ids[: old.owned], old.total + before + np.arange(len(firsts))),
        np.append(rows, route.reply(old.start + before + old.owned + places)),
    )
