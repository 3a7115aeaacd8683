"""How good a partition is."""

import numpy as np

from parporo.mesh.partition import cell_work


def partition_statistics(mesh):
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
