"""Share the work evenly again, from a graph of clusters whose size does not grow with the mesh."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Integers
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.partition import FEWEST_A_PART, columns_of, face_weights, linked, partition_clusters
from parporo.parallel.collective import collective

# Cells stay where they are while no rank has more than this times the mean work.
TOLERATED = 1.03
# Clusters in all, or for each rank if that is more: enough for smooth cuts, and quick for METIS.
CLUSTERS, CLUSTERS_A_RANK = 2**13, 128


def balanced_ranks(mesh: DistributedMesh, work: Integers) -> Integers:
    """The rank for each owned cell, given its `work`. Stacks of flat cells stay together. Collective."""
    comm, local, owned = mesh.comm, mesh.local, mesh.cells.owned
    loads = np.array(comm.allgather(int(work.sum())))
    if loads.max() <= TOLERATED * loads.mean():
        return np.full(owned, comm.rank)
    centres, volumes = np.zeros((mesh.cells.count, mesh.dimension)), np.zeros(mesh.cells.count)
    centres[:owned], volumes[:owned] = mesh.geometry.cell_centres, mesh.geometry.cell_measures
    mesh.cells.update(centres)
    mesh.cells.update(volumes)
    faces = np.flatnonzero(local.face_cells[:, 1] != OUTSIDE)
    weights = np.tile(
        face_weights(local.face_cells[faces], mesh.geometry.face_measures[faces], centres, volumes), 2
    )
    first, second = np.concatenate([local.face_cells[faces], local.face_cells[faces, ::-1]]).T

    # Cells are kept along a space-filling curve, so those with near numbers make a cluster.
    here = (first < owned) & (second < owned)
    graph = linked(first[here], second[here], weights[here], work)
    columns = columns_of(graph, loads.mean() / FEWEST_A_PART**2)
    column_work = np.bincount(columns, work)
    size = loads.sum() / max(CLUSTERS, CLUSTERS_A_RANK * comm.size)
    found, numbers = np.unique((np.cumsum(column_work) - column_work / 2) // size, return_inverse=True)
    start, clusters = comm.scan(len(found)) - len(found), np.zeros(mesh.cells.count, dtype=np.int64)
    clusters[:owned] = start + numbers[columns]
    mesh.cells.update(clusters)
    total, ours = comm.allreduce(len(found)), first < owned
    keys, edges = np.unique(clusters[first[ours]] * total + clusters[second[ours]], return_inverse=True)
    parts = comm.gather((keys, np.bincount(edges, weights[ours]), np.bincount(numbers[columns], work)))
    ranks = np.zeros(total, dtype=np.int64)
    with collective(comm):
        if parts is not None:
            keys, weights, work = (
                np.concatenate(column).astype(np.int64) for column in zip(*parts, strict=True)
            )
            ranks[:] = partition_clusters(linked(keys // total, keys % total, weights, work), comm.size)
    comm.Bcast(ranks)
    return ranks[clusters[:owned]]
