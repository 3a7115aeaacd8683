"""How large a mesh is."""

from __future__ import annotations

from typing import Any

import numpy as np

from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.rings import whole_measures


def mesh_totals(mesh: DistributedMesh, axisymmetric: bool = False) -> dict[str, Any]:
    """Counts and measures, the same on every rank. Collective."""
    cells, faces = whole_measures(mesh, axisymmetric)
    mine = np.array([cells.sum(), faces[mesh.local.boundary_faces].sum(), mesh.geometry.cell_measures.sum()])
    sums = np.empty(3)
    mesh.comm.Allreduce(mine, sums)
    return {
        "dimension": mesh.dimension,
        "cells": mesh.cells.total,
        "faces": mesh.faces.total,
        "measure": float(sums[0]),
        "boundary_measure": float(sums[1]),
        **({"axisymmetric": True, "section_measure": float(sums[2])} if axisymmetric else {}),
    }
