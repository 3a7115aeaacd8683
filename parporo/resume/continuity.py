"""What a snapshot records of its discretisation, and whether a run may go on from it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from parporo.errors import InputError
from parporo.model.system import System
from parporo.parallel.hashing import uniform
from parporo.resume.snapshot import Snapshot

RECORD = "discretization"
FIRST_RELEASE_NOTE = (
    "This run began with a version 1 checkpoint, so it keeps that release's discretisation: the "
    "stabilisation fits the strain, and warped faces stay split whatever discretization.warped_faces says. "
    "A new run gets the present one."
)


def record_of(system: System, first_release: bool) -> dict[str, Any]:
    """Fit for JSON, and free of the partition. Collective."""
    faces, facets = system.space.faces, system.space.mesh.faces
    # The least id names a face here, since round-off may choose its largest facet.
    least, owners = np.full(faces.numbering.count, facets.total), faces.of(np.arange(facets.count))
    np.minimum.at(least, owners, facets.ids)
    draws = uniform((facets.ids * facets.total + least[owners])[: facets.owned])
    settings = system.problem.discretization
    return {
        "first_release": first_release,
        "stabilization": settings.stabilization,
        "warped_faces": "split" if system.as_paper else settings.warped_faces,
        "faces": faces.numbering.total,
        "joining": system.space.comm.allreduce(int((draws * 2**24).astype(np.int64).sum())),
        **({"axisymmetric": True} if system.problem.axisymmetric else {}),
    }


def is_of_first_release(scalars: Mapping[str, Any]) -> bool:
    """Whether a snapshot's run is in the discretisation of version 1 checkpoints, which have no record."""
    return RECORD not in scalars or bool(scalars[RECORD]["first_release"])


def has_changed_since_first_release(system: System) -> bool:
    """Whether the case's discretisation has. It has not on simplices, or with a number for γ. Collective."""
    space = system.space
    others = space.sum([np.count_nonzero(space.mesh.local.cell_sides.counts > space.dimension + 1)])[0]
    return system.problem.discretization.stabilization is None and bool(others or space.joining_summary)


def check_continuity(system: System, first_release: bool, snapshot: Snapshot) -> str | None:
    """A note if the faces are joined otherwise than in the snapshot. Collective.

    A displacement that was solved for as the initial equilibrium is none in another discretisation. The
    difference would pass for motion, and is often larger than the real one, so that change is refused.
    """
    if (ring := snapshot.scalars.get(RECORD, {}).get("axisymmetric", False)) != system.problem.axisymmetric:
        raise InputError(
            f"mesh.axisymmetric: the checkpoint has {str(ring).lower()}, and this case has "
            f"{str(not ring).lower()}. That is another body; undo the change, or start a new run"
        )
    record = record_of(system, first_release)
    theirs = {**record, **snapshot.scalars.get(RECORD, {})}
    if not (change := _change(theirs, record)):
        return None
    origin = snapshot.cells.get("origin_displacement")
    if origin is not None and system.space.sum([origin.any()])[0]:
        raise InputError(
            f"{change}. Its initial equilibrium would no longer be one; undo the change, or start a new run"
        )
    if theirs["joining"] == record["joining"]:
        return None
    return f"{change}. Its displacement is projected on the new faces, and the next step solves on them."


def _change(theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> str | None:
    if theirs["stabilization"] != ours["stabilization"]:
        before, now = (
            "none" if side["stabilization"] is None else f"{side['stabilization']:g} Pa"
            for side in (theirs, ours)
        )
        return f"discretization.stabilization: the checkpoint has {before}, and this case has {now}"
    if theirs["joining"] == ours["joining"]:
        return None
    if theirs["warped_faces"] != ours["warped_faces"]:
        return (
            f'discretization.warped_faces: the checkpoint has "{theirs["warped_faces"]}", '
            f'and this case has "{ours["warped_faces"]}"'
        )
    return (
        f"boundary: these conditions join the warped faces into {ours['faces']:,} faces in all, and the "
        f"checkpoint's joined them otherwise, into {theirs['faces']:,}"
    )
