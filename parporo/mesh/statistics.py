"""How large a mesh is, and how good its partition."""

from __future__ import annotations

from typing import Any

import numpy as np

from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.partition import cell_work


def mesh_totals(mesh: DistributedMesh) -> dict[str, Any]:
    """Counts and measures, the same on every rank. Collective."""
    geometry = mesh.geometry
    mine = np.array([geometry.cell_measures.sum(), geometry.face_measures[mesh.local.boundary_faces].sum()])
    sums = np.empty(2)
    mesh.comm.Allreduce(mine, sums)
    return {
        "dimension": mesh.dimension,
        "cells": mesh.cells.total,
        "faces": mesh.faces.total,
        "measure": float(sums[0]),
        "boundary_measure": float(sums[1]),
    }


def partition_statistics(mesh: DistributedMesh) -> dict[str, Any]:
    """Plain numbers, the same on every rank. Collective.

    One for each rank: `cells` and `faces` owned, `ghost_cells`, `ghost_faces`, `neighbours` across faces.
    Overall: `cut_faces` between ranks, and `imbalance`, the most work on a rank over the mean.
    """
    cells, faces = mesh.cells, mesh.faces
    mine = {
        "cells": cells.owned,
        "faces": faces.owned,
        "ghost_cells": cells.count - cells.owned,
        "ghost_faces": faces.count - faces.owned,
        "neighbours": len(cells.neighbours),
        "work": int(cell_work(mesh.local).sum()),
    }
    table = np.empty((mesh.comm.size, len(mine)), dtype=np.int64)
    mesh.comm.Allgather(np.array(list(mine.values()), dtype=np.int64), table)
    by_rank = dict(zip(mine, table.T.tolist(), strict=True))
    work = by_rank.pop("work")
    return {
        **by_rank,
        "cut_faces": sum(by_rank["ghost_faces"]),
        "imbalance": max(work) * len(work) / max(sum(work), 1),
    }
