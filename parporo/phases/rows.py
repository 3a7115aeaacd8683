"""A snapshot's rows, between a phase's part of the mesh and the whole. Everything is collective."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.mesh.active import place_in_whole
from parporo.mesh.distributed import DistributedMesh
from parporo.parallel.collective import collective
from parporo.resume.snapshot import Snapshot
from parporo.spelling import counted, describe_point

# One for the cells that are there. A snapshot without it has them all.
PRESENT = "present"


def on_whole(snapshot: Snapshot, mesh: DistributedMesh) -> Snapshot:
    """From rows of `mesh` to those of its whole, which are zero where it has none."""
    whole, cells, faces = place_in_whole(mesh)
    if whole is mesh:
        return snapshot
    result = Snapshot({}, {}, snapshot.scalars)
    for name, rows in (snapshot.cells | {PRESENT: np.ones(len(cells))}).items():
        result.cells[name] = _spread(rows, cells, whole.cells.owned)
    for name, rows in snapshot.faces.items():
        # A face may have another owner in the whole mesh.
        values = _spread(rows, faces[: mesh.faces.owned], whole.faces.count)
        whole.faces.accumulate(values)
        result.faces[name] = values[: whole.faces.owned]
    return result


def on_part(snapshot: Snapshot, mesh: DistributedMesh, kept: Booleans | None = None) -> Snapshot:
    """The inverse. If some owned cells of the whole are `kept`, only they and their faces keep values."""
    whole, cells, faces = place_in_whole(mesh)
    if whole is mesh and kept is None:
        return snapshot
    kept = np.ones(whole.cells.owned, dtype=bool) if kept is None else kept
    sides, touched = whole.local.cell_sides, np.zeros(whole.faces.count)
    touched[sides.values[kept[sides.rows]] // 2] = 1.0
    whole.faces.accumulate(touched)
    result = Snapshot({}, {}, dict(snapshot.scalars))
    for name, rows in snapshot.cells.items():
        if name != PRESENT:
            result.cells[name] = rows[cells]
            result.cells[name][~kept[cells]] = 0.0
    owned = np.flatnonzero(touched[: whole.faces.owned])
    for name, rows in snapshot.faces.items():
        values = _spread(rows[owned], owned, whole.faces.count)
        whole.faces.update(values)
        result.faces[name] = values[faces[: mesh.faces.owned]]
    return result


def require_same_cells(snapshot: Snapshot, mesh: DistributedMesh) -> None:
    """Refuse a snapshot of the whole mesh that has other cells present than `mesh`."""
    whole, cells, _ = place_in_whole(mesh)
    if whole is mesh and PRESENT not in snapshot.cells:
        return
    ours = _spread(np.ones(len(cells)), cells, whole.cells.owned)
    wrong, time = np.flatnonzero(ours != snapshot.cells.get(PRESENT, 1.0)), snapshot.scalars["time"]
    count = whole.comm.allreduce(len(wrong))
    with collective(whole.comm):
        if len(wrong):
            here, there = ("present", "absent") if ours[wrong[0]] else ("absent", "present")
            centre = describe_point(whole.geometry.cell_centres[wrong[0]])
            raise InputError(
                f"material.active: at t = {time:.12g} s this case and the checkpoint differ in "
                f"{counted(count, 'cell')}. The one at {centre} is {here} in the case, and {there} in the "
                "checkpoint. A resumed run can place and dig cells from that time on; to change the past, "
                "run without --resume"
            )


def _spread(rows: Floats, places: Integers, count: int) -> Floats:
    result = np.zeros((count, *rows.shape[1:]))
    result[places] = rows
    return result
