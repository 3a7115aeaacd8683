"""A 2D mesh as the section of a body of revolution, with x the radius and y the axis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.mesh.distributed import DistributedMesh

# As a part of the mesh's extent, the round-off of coordinates in single precision.
ROUNDED_RADIUS = 1e-7
# Nor is more than this part of the innermost cell's radius round-off: a borehole may be that narrow.
INNERMOST_SHARE = 1e-3


def beside_axis(mesh: DistributedMesh) -> DistributedMesh:
    """The mesh with x exactly 0 where it is so but for round-off. Refuses what is no section. Collective."""
    if mesh.dimension != 2:
        raise InputError("mesh.axisymmetric: needs a 2D mesh, with x the radius and y the axis; this is 3D")
    points, radii = mesh.local.points, mesh.geometry.cell_centres[:, :1]
    least = np.concatenate([values.min(axis=0, initial=np.inf) for values in (points, -points, radii)])
    mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    extent = -(least[:2] + least[2:4]).min()
    tolerance = min(ROUNDED_RADIUS * extent, INNERMOST_SHARE * abs(least[4]))
    if least[0] < -tolerance:
        raise InputError(
            f"mesh.axisymmetric: the mesh crosses the axis, and reaches x = {least[0]:.6g} m. "
            "x is the radius, so mesh only the half with x ≥ 0"
        )
    rounded = (abs(points[:, 0]) <= tolerance) & (points[:, 0] != 0)
    if not mesh.comm.allreduce(int(rounded.sum())):
        return mesh
    points = points.copy()
    points[rounded, 0] = 0.0
    return replace(mesh, local=replace(mesh.local, points=points))


def whole_measures(mesh: DistributedMesh, axisymmetric: bool) -> tuple[Floats, Floats]:
    """Of the owned cells and the local faces; with `axisymmetric`, of their rings, in m³ and m²."""
    geometry = mesh.geometry
    if not axisymmetric:
        return geometry.cell_measures, geometry.face_measures
    cells = geometry.cell_measures * geometry.cell_centres[:, 0]
    return 2 * np.pi * cells, 2 * np.pi * geometry.face_measures * geometry.face_centres[:, 0]
