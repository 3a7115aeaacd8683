"""Holding the isolated cells of a corner-point grid, which inactive rock holds in the ground."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import get_args

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.expressions.field import Site
from parporo.expressions.formula import Formula
from parporo.expressions.graph import ZERO
from parporo.mesh.components import connected_components
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.geometry import sum_by
from parporo.mesh.repair.axes import is_corner_point
from parporo.parallel.collective import collective
from parporo.problem.problem import Condition, FluidKind, Selection
from parporo.spelling import counted

ISLAND = 0.05  # a body with more than this share of the cells is the user's to hold
HELD = "held_islands"


def hold_islands(
    mesh: DistributedMesh, conditions: Sequence[Condition]
) -> tuple[DistributedMesh, list[Condition]]:
    """A condition that fixes the free faces of small bodies that could slide away, if any. Collective.

    With it comes a copy of the mesh, which names those faces `HELD` and has a note.
    """
    local, comm = mesh.local, mesh.comm
    if not is_corner_point(local):
        return mesh, []
    bodies, count = connected_components(mesh)
    if count == 1:
        return mesh, []
    owners, taken = bodies[local.boundary_cells], np.zeros(len(local.boundary_faces), dtype=bool)
    holds = np.zeros((count, 9))
    with collective(comm):
        for condition in conditions:
            if condition.kind not in get_args(FluidKind):
                chosen = _chosen(mesh, condition.faces)
                normals = mesh.geometry.face_normals[local.boundary_faces[chosen]]
                holds += sum_by(owners[chosen], _held(condition.kind, normals).reshape(-1, 9), count)
                taken |= chosen
    sizes = comm.allreduce(np.bincount(bodies, minlength=count))
    strengths = np.linalg.eigvalsh(comm.allreduce(holds).reshape(-1, 3, 3))
    loose = (strengths[:, 0] <= 1e-12 * strengths[:, 2]) & (sizes <= max(ISLAND * sizes.sum(), 1))
    loose[sizes.argmax()] = False
    faces = local.boundary_faces[loose[owners] & ~taken]
    if not comm.allreduce(len(faces)):
        return mesh, []
    note = (
        f"Held {counted(sizes[loose].sum(), 'isolated cell')} in place, by the faces named {HELD}, "
        "since neither a face shared with the rest of the grid nor a condition does."
    )
    mesh = copy(mesh)
    mesh.local = replace(local, boundaries=local.boundaries | {HELD: faces}, notes=[*local.notes, note])
    return mesh, [Condition(Selection(HELD, (HELD,)), "displacement", Formula(HELD, [ZERO] * 3, (3,)))]


def _chosen(mesh: DistributedMesh, selection: Selection) -> Booleans:
    """Which boundary faces are selected. An unknown name is reported when the problem is assembled."""
    local = mesh.local
    chosen = np.full(len(local.boundary_faces), not selection.names or "all" in selection.names)
    for name in local.boundaries.keys() & selection.names:
        chosen |= np.isin(local.boundary_faces, local.boundaries[name])
    if selection.where is not None and chosen.any():
        centres = mesh.geometry.face_centres[local.boundary_faces[chosen]].T[..., None]
        site = Site(lambda: centres, local.boundary_cells[chosen], local.cell_data)
        chosen[chosen] = selection.where.sample(site)(0.0)[:, 0] != 0
    return chosen


def _held(kind: str, normals: Floats) -> Floats:
    """The projections, (faces, 3, 3), on the directions that a kind of condition holds."""
    across = normals[:, :, None] * normals[:, None]
    projections = {
        "displacement": np.eye(3),
        "normal_displacement": across,
        "plate_force": across,
        "tangential_displacement": np.eye(3) - across,
    } | {f"displacement_{axis}": np.diag(row) for axis, row in zip("xyz", np.eye(3), strict=True)}
    return np.broadcast_to(projections.get(kind, 0.0), across.shape)
