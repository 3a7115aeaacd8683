"""Vertices with a value for each side of a barrier, so that the pressure's coarse space can jump there."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Integers
from parporo.mesh.components import lowest_connected
from parporo.parallel.numbering import Numbering
from parporo.spaces.space import Space


def parted_vertices(space: Space, parting: Booleans) -> tuple[Numbering, list[Integers]]:
    """The numbering, and each batch's `vertices` in it. Collective.

    The cells round a vertex share a value as far as local faces that are not `parting` join them.
    """
    mesh, comm, vertices = space.mesh, space.comm, space.faces.vertices
    total, ids, face_cells = mesh.cells.total, mesh.cells.ids, mesh.local.face_cells
    beside, near = np.isin(np.arange(space.cell_count), face_cells[parting]), np.zeros(vertices.count)
    for batch in space.batches:
        near[batch.vertices[beside[batch.cells]]] = 1
    vertices.accumulate(near)
    vertices.update(near)
    # A corner is a vertex with a cell. Every rank learns those near a barrier, and the faces between them.
    corners = [vertices.indices[b.vertices].astype(int) * total + ids[b.cells, None] for b in space.batches]
    chosen = [near[batch.vertices] > 0 for batch in space.batches]
    mine = np.concatenate([np.zeros(0, dtype=int), *(part[mask] for part, mask in zip(corners, chosen))])
    gathered = comm.allgather(np.unique(mine))
    keys, order = np.unique(np.concatenate(gathered), return_index=True)
    holders = np.repeat(np.arange(comm.size), [len(part) for part in gathered])[order]
    pairs = ids[face_cells[~parting & (face_cells[:, 1] >= 0)]]
    pairs = np.concatenate(comm.allgather(pairs[np.isin(pairs, keys % total).all(axis=1)]))
    joined = np.sort(pairs, axis=1) @ [total, 1]
    steps = range(1, int(np.bincount(keys // total).max(initial=1)))
    links = [np.zeros((2, 0), dtype=int)]
    for step in steps:
        first = np.flatnonzero(keys[step:] // total == keys[:-step] // total)
        first = first[np.isin(keys[first] % total * total + keys[first + step] % total, joined)]
        links.append(np.array([first, first + step]))
    lowest = lowest_connected(len(keys), *np.hstack(links))
    # The first side keeps the vertex's own value. Another belongs to the rank of its first cell.
    further = lowest != np.searchsorted(keys, keys // total * total)
    added = np.unique(lowest[further & np.isin(keys, mine)])
    own = holders[added] == comm.rank
    start, owned = vertices.comm.allreduce(int(vertices.ids.max(initial=0)), max) + 1, vertices.owned
    names = np.concatenate([vertices.ids, start + added])
    owners = np.concatenate([np.full(owned, comm.rank), vertices.ghost_owners, holders[added]])
    order = np.lexsort([names, np.where(owners == comm.rank, -1, owners)])
    places, results = np.argsort(order), []
    for batch, part, mask in zip(space.batches, corners, chosen, strict=True):
        numbers, rows = batch.vertices.copy(), np.searchsorted(keys, part[mask])
        numbers[mask] = np.where(
            further[rows], vertices.count + np.searchsorted(added, lowest[rows]), numbers[mask]
        )
        results.append(places[numbers])
    return Numbering(comm, names[order], owners[order][owned + own.sum() :]), results
