"""How large a mesh is."""

from __future__ import annotations

from typing import Any

import numpy as np

from parporo.mesh.distributed import DistributedMesh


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
