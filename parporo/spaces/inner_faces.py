"""From the user's names and conditions on position to faces inside the mesh. All of it is collective."""

from __future__ import annotations

from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np

from parporo.arrays import Integers
from parporo.errors import InputError
from parporo.expressions.field import Site
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE
from parporo.parallel.collective import collective
from parporo.problem.problem import Fault, Selection


def select_inner_faces(mesh: DistributedMesh, selection: Selection) -> Integers:
    """The rising local numbers of the selected inner faces, ghosts included. Each face's owner decides."""
    local = mesh.local
    faces = np.flatnonzero(local.face_cells[: mesh.faces.owned, 1] != OUTSIDE)
    with collective(mesh.comm):
        for name in selection.names:
            if name not in local.boundaries:
                close = get_close_matches(name, local.boundaries, n=1)
                hint = f" Did you mean '{close[0]}'?" if close else ""
                known = ", ".join(sorted(local.boundaries))
                raise InputError(
                    f"{selection.key}: the mesh has no faces named '{name}'.{hint} It has: {known}"
                )
        if selection.names:
            faces = faces[
                np.isin(faces, np.concatenate([local.boundaries[name] for name in selection.names]))
            ]
        if selection.where is not None and len(faces):
            centres = mesh.geometry.face_centres[faces].T[..., None]
            site = Site(lambda: centres, local.cells_beside(faces), local.cell_data)
            faces = faces[np.broadcast_to(selection.where.sample(site)(0.0)[:, 0] != 0, len(faces))]
    chosen = np.zeros(mesh.faces.count, dtype=np.int64)
    chosen[faces] = 1
    mesh.faces.update(chosen)
    return np.flatnonzero(chosen)


def place_faults(mesh: DistributedMesh, faults: Sequence[Fault]) -> list[tuple[Fault, Integers]]:
    """Each fault with its faces. A face that several select belongs to the last."""
    numbers = np.full(mesh.faces.count if faults else 0, -1)
    for number, fault in enumerate(faults):
        faces = select_inner_faces(mesh, fault.faces)
        if not mesh.comm.allreduce(len(faces)):
            raise InputError(f"{fault.faces.key} selects no faces inside the mesh")
        numbers[faces] = number
    return [(fault, np.flatnonzero(numbers == number)) for number, fault in enumerate(faults)]
