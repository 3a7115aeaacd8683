"""From the user's names and conditions on position to faces inside the mesh. All of it is collective."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from difflib import get_close_matches

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.expressions.field import Field, Site
from parporo.mesh.active import place_in_whole
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE
from parporo.parallel.collective import collective
from parporo.problem.problem import Fault, Selection
from parporo.spelling import counted

# Short of the corner itself, where a strict inequality may end a fault.
NEAR_CORNER = 0.9
MOST_LISTED = 6


def select_inner_faces(mesh: DistributedMesh, selection: Selection) -> Integers:
    """The rising local numbers of the selected inner faces, ghosts included."""
    local = mesh.local
    faces = np.flatnonzero(local.face_cells[:, 1] != OUTSIDE)
    if selection.pieces is not None:
        return faces[selection.pieces[place_in_whole(mesh)[2][faces]]]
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
    chosen = np.zeros(mesh.faces.count, dtype=np.int64)
    chosen[faces] = 1
    mesh.faces.accumulate(chosen, np.maximum)
    mesh.faces.update(chosen)
    faces = np.flatnonzero(chosen)
    if selection.where is None:
        return faces
    return faces[_holds(mesh, selection.where, faces, mesh.geometry.face_centres[faces, None])]


def _holds(mesh: DistributedMesh, where: Field, faces: Integers, points: Floats) -> Booleans:
    """Whether it holds at any of (faces, points, dimension), with the cell arrays of either side."""
    cells, found = mesh.local.face_cells[faces], np.zeros(mesh.faces.count, dtype=np.int64)
    rows, sides = np.nonzero(cells < mesh.cells.owned)
    with collective(mesh.comm):
        if len(rows):
            site = Site(lambda: points[rows].transpose(2, 0, 1), cells[rows, sides], mesh.local.cell_data)
            found[faces[rows[np.broadcast_to(where.sample(site)(0.0).any(axis=1), len(rows))]]] = 1
    mesh.faces.accumulate(found, np.maximum)
    mesh.faces.update(found)
    return found[faces] > 0


def place_faults(mesh: DistributedMesh, faults: Sequence[Fault]) -> list[tuple[Fault, Integers]]:
    """Each fault with its faces. A face that several select belongs to the last.

    They are selected in the whole mesh, so in a stage's part of it a fault may have none.
    """
    if not faults:
        return []
    whole, _, places = place_in_whole(mesh)
    numbers = _numbers(whole, [select_inner_faces(whole, fault.faces) for fault in faults], faults)[places]
    numbers[mesh.local.boundary_faces] = -1
    return [(fault, np.flatnonzero(numbers == number)) for number, fault in enumerate(faults)]


def _numbers(mesh: DistributedMesh, selected: Sequence[Integers], faults: Sequence[Fault]) -> Integers:
    """Each local face's fault, or -1. A table must select some face, if not for each of its faults."""
    numbers = np.full(mesh.faces.count, -1)
    counts = mesh.comm.allreduce(np.array([len(faces) for faces in selected]))
    used = {fault.faces.key for fault, count in zip(faults, counts, strict=True) if count}
    for number, (fault, faces) in enumerate(zip(faults, selected, strict=True)):
        if fault.faces.key not in used:
            outer = _on_boundary(mesh, fault.faces.names)
            reason = f", but {outer:,} on its boundary" if outer and fault.faces.where is None else ""
            hint = ". A fault must follow the cells' faces, and `where` must hold at their centres"
            raise InputError(
                f"{fault.faces.key} selects no faces inside the mesh{hint if fault.faces.where else reason}"
            )
        numbers[faces] = number
    return numbers


def _on_boundary(mesh: DistributedMesh, names: Sequence[str]) -> int:
    named = np.concatenate([np.zeros(0, dtype=int), *(mesh.local.boundaries[name] for name in names)])
    return int(mesh.comm.allreduce(len(np.intersect1d(named, mesh.local.boundary_faces))))


def placing_notes(mesh: DistributedMesh, faults: Sequence[Fault]) -> Iterator[str]:
    """For each table, on faces that it names but does not get, or gets but hardly means."""
    if not faults:
        return
    mesh = place_in_whole(mesh)[0]
    selected = [select_inner_faces(mesh, fault.faces) for fault in faults]
    numbers = _numbers(mesh, selected, faults)
    for key in dict.fromkeys(fault.faces.key for fault in faults):
        members = [number for number, fault in enumerate(faults) if fault.faces.key == key]
        selection, outer, lost = faults[members[0]].faces, [], []
        for number in members:
            name, faces = faults[number].name, selected[number]
            if selection.where is None and (count := _on_boundary(mesh, faults[number].faces.names)):
                outer.append(f"{count:,} of {name!r}")
            takers = np.bincount(numbers[faces[faces < mesh.faces.owned]], minlength=len(faults))
            lost += [
                f"{count:,} of {name!r} to {faults[taker].name!r}"
                for taker, count in enumerate(mesh.comm.allreduce(takers))
                if count and taker != number
            ]
        if outer:
            yield (
                f"{key}.on: faces on the boundary of the mesh have rock on one side only, and are no part of "
                f"a fault: {_listed(outer)}."
            )
        if lost:
            yield f"{key}: faces that a later fault selects too belong to that one: {_listed(lost)}."
        tested = not selection.names and selection.pieces is None
        if tested and (count := _crossing(mesh, selection, selected[members[0]])):
            yield (
                f"{key}.where holds at the centres of {counted(count, 'face')}, but near none of their "
                "corners, so they probably cross the surface that is meant. A fault must follow the cells' "
                "faces."
            )


def _crossing(mesh: DistributedMesh, selection: Selection, faces: Integers) -> int:
    assert selection.where is not None
    centres = mesh.geometry.face_centres[faces, None]
    near = centres + NEAR_CORNER * (mesh.local.points[mesh.local.faces.padded(faces)] - centres)
    along = _holds(mesh, selection.where, faces, near)
    return int(mesh.comm.allreduce(np.count_nonzero(~along[faces < mesh.faces.owned])))


def _listed(items: Sequence[str]) -> str:
    return ", ".join(items[:MOST_LISTED]) + (", and others" if len(items) > MOST_LISTED else "")
