"""From the user's names and conditions on position to cells and faces. All of it is collective."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.mesh.distributed import DistributedMesh
from parporo.parallel.collective import collective
from parporo.problem.field import Site
from parporo.problem.problem import Material, Selection
from parporo.problem.spelling import describe_point


def assign_materials(mesh: DistributedMesh, materials: tuple[Material, ...]) -> Integers:
    """The number of each owned cell's material: the last one that selects it."""
    cells, centres = np.arange(mesh.cells.owned), mesh.geometry.cell_centres
    numbers = np.full(len(cells), -1)
    for number, material in enumerate(materials):
        chosen = _select(mesh, material.cells, "region", mesh.local.regions, cells, cells, centres)
        if not mesh.comm.allreduce(int(chosen.sum())):
            raise InputError(f"{material.cells.key} selects no cells")
        numbers[chosen] = number
    bare = np.flatnonzero(numbers < 0)
    count = mesh.comm.allreduce(len(bare))
    with collective(mesh.comm):
        if len(bare):
            raise InputError(
                f"material: {count} cells have no material, such as cell {mesh.cells.ids[bare[0]]} "
                f"at {describe_point(centres[bare[0]])}"
            )
    return numbers


def select_faces(mesh: DistributedMesh, selection: Selection) -> Integers:
    """The local boundary faces of a selection that has some on at least one rank."""
    local = mesh.local
    faces = local.boundary_faces
    cells, centres = local.boundary_cells, mesh.geometry.face_centres[faces]
    faces = faces[_select(mesh, selection, "boundary", local.boundaries, faces, cells, centres)]
    if not mesh.comm.allreduce(len(faces)):
        raise InputError(f"{selection.key} selects no faces on the boundary of the mesh")
    return faces


def _select(
    mesh: DistributedMesh,
    selection: Selection,
    kind: str,
    groups: Mapping[str, Integers],
    candidates: Integers,
    cells: Integers,
    centres: Floats,
) -> Booleans:
    chosen = np.full(len(candidates), not selection.names or "all" in selection.names)
    with collective(mesh.comm):
        for name in selection.names:
            if name in groups:
                chosen |= np.isin(candidates, groups[name])
            elif name != "all":
                close = get_close_matches(name, groups, n=1)
                hint = f" Did you mean '{close[0]}'?" if close else ""
                known = ", ".join(sorted({"all", *groups}))
                raise InputError(f"{selection.key}: the mesh has no {kind} '{name}'.{hint} It has: {known}")
        rows = np.flatnonzero(chosen)
        if selection.where is not None and len(rows):
            site = Site(lambda: centres[rows].T[..., None], cells[rows], mesh.local.cell_data)
            chosen[rows] = selection.where.sample(site)(0.0)[:, 0] != 0
    return chosen
