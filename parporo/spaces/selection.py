"""From the user's names and conditions on position to cells and faces. All of it is collective."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.expressions.burden import IN_BURDEN
from parporo.expressions.field import Field, Site
from parporo.mesh.active import place_in_whole
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE
from parporo.parallel.collective import collective
from parporo.problem.problem import Condition, PorousMaterial, Selection
from parporo.spaces.inner_faces import select_inner_faces
from parporo.spelling import counted, describe_point

DRAINING = "pressure", "leakage"  # the conditions that inner faces take
INNER = "inner"  # in tables of boundaries, all the inner faces that do


@dataclass(frozen=True)
class Resolved(Selection):
    """One whose `members`, owned cells or local faces, are known and checked. There may be none at all.

    drains: whether its inner faces, which are not among those, are still to be found.
    """

    members: Integers = field(default_factory=lambda: np.zeros(0, dtype=int), compare=False)
    drains: bool = False

    @classmethod
    def of(cls, selection: Selection, members: Integers, drains: bool = False) -> Resolved:
        given = selection.key, selection.names, selection.where, selection.inner
        return cls(*given, members, drains, pieces=selection.pieces)


def assign_materials(mesh: DistributedMesh, materials: tuple[PorousMaterial, ...]) -> Integers:
    """The number of each owned cell's material: the last one that selects it."""
    numbers = np.full(mesh.cells.owned, -1)
    for number, material in enumerate(materials):
        cells = material.cells
        numbers[cells.members if isinstance(cells, Resolved) else chosen_cells(mesh, cells)] = number
    require_materials(mesh, numbers >= 0)
    return numbers


def chosen_cells(mesh: DistributedMesh, selection: Selection) -> Booleans:
    """Of the owned cells, for a selection that has some on at least one rank."""
    chosen = _select(mesh, selection, "region")
    if not mesh.comm.allreduce(int(chosen.sum())):
        raise InputError(f"{selection.key} selects no cells")
    return chosen


def require_materials(mesh: DistributedMesh, filled: Booleans) -> None:
    bare = np.flatnonzero(~filled)
    count = mesh.comm.allreduce(len(bare))
    with collective(mesh.comm):
        if len(bare):
            raise InputError(
                f"material: {count} cells have no material, such as cell {mesh.cells.ids[bare[0]]} "
                f"at {describe_point(mesh.geometry.cell_centres[bare[0]])}"
            )


def chosen_faces(mesh: DistributedMesh, selection: Selection) -> Integers:
    """The local boundary faces of a selection, if any."""
    return mesh.local.boundary_faces[_select(mesh, selection, "boundary")]


def drain_faces(mesh: DistributedMesh, selection: Selection) -> Integers:
    """The rising local inner faces, ghosts included, on which a `DRAINING` condition acts."""
    names = tuple(name for name in selection.names if name != "all")
    if selection.inner and "all" in selection.names:
        names = ()
    if not (names or selection.inner) or (isinstance(selection, Resolved) and not selection.drains):
        return np.zeros(0, dtype=int)
    return select_inner_faces(mesh, Selection(selection.key, names, selection.where, pieces=selection.pieces))


def select_faces(mesh: DistributedMesh, selection: Selection, draining: bool = False) -> Integers:
    """The local boundary faces of a selection that has some on a rank, or if `draining` has inner ones."""
    if isinstance(selection, Resolved):
        return selection.members
    faces = chosen_faces(mesh, selection)
    if not mesh.comm.allreduce(len(faces)):
        if draining and mesh.comm.allreduce(len(drain_faces(mesh, selection))):
            return faces
        inner = count_inner_faces(mesh, selection)
        cure = (
            "; inner = true makes them a drain" if draining else ", which take only `pressure` or `leakage`"
        )
        reason = f", but {inner:,} inside it{cure}" if inner else ""
        raise InputError(f"{selection.key} selects no faces on the boundary of the mesh{reason}")
    return faces


def inner_face_notes(mesh: DistributedMesh, conditions: Sequence[Condition]) -> Iterator[str]:
    """On the conditions that are meant for faces inside the mesh too."""
    for selection in dict.fromkeys(condition.faces for condition in conditions):
        if not isinstance(selection, Resolved) and (count := count_inner_faces(mesh, selection)):
            drained = mesh.comm.allreduce(int((drain_faces(mesh, selection) < mesh.faces.owned).sum()))
            given = [each for each in conditions if each.faces == selection]
            draining = " and ".join(each.value.key for each in given if each.kind in DRAINING)
            if draining and not selection.inner and (buried := _count_buried(mesh, selection)):
                yield (
                    f"{draining}: acts as a drain on {counted(buried, 'face')} between the reservoir and its "
                    "burden, which are no longer on the boundary. If that is meant, add inner = true. The "
                    "ground and the outer sides are `xmin`, `xmax` and so on."
                )
            dropped = [each for each in given if each.kind not in DRAINING or drained < count]
            if not (keys := " and ".join(each.value.key for each in dropped)):
                continue
            alone = {name: replace(selection, names=(name,)) for name in selection.names}
            groups = ", ".join(repr(name) for name in selection.names if count_inner_faces(mesh, alone[name]))
            origin = f"in {groups}" if groups and "all" not in selection.names else "that `where` picks out"
            yield (
                f"{keys}: ignored on {counted(count, 'face')} inside the mesh, {origin}. Inner faces take "
                "only `pressure` and `leakage`, by name or with inner = true. For a support or a load, end "
                "the mesh there."
            )


def _count_buried(mesh: DistributedMesh, selection: Selection) -> int:
    """A drain's faces with the burden on just one side."""
    if IN_BURDEN not in mesh.local.cell_data:
        return 0
    sides, faces = mesh.local.cell_sides, drain_faces(mesh, selection)
    marks = np.zeros(mesh.faces.count)
    np.add.at(marks, sides.values // 2, mesh.local.cell_data[IN_BURDEN][sides.rows])
    mesh.faces.accumulate(marks)
    return int(mesh.comm.allreduce(int((marks[faces[faces < mesh.faces.owned]] == 1).sum())))


def count_inner_faces(mesh: DistributedMesh, selection: Selection) -> int:
    """Those in the selection's groups; without groups, those that `where` singles out as a surface."""
    local, named = mesh.local, [name for name in selection.names if name != "all"]
    whole = len(named) < len(selection.names) or not named
    if not named and selection.where is None:
        return 0
    inner = np.flatnonzero(local.face_cells[: mesh.faces.owned, 1] != OUTSIDE)
    meant = np.zeros(len(inner), dtype=bool)
    for name in named:
        meant |= np.isin(inner, local.boundaries[name])
    if selection.where is not None:
        rows = np.flatnonzero(meant | whole)
        chosen = _holds(mesh, selection.where, inner[rows], mesh.geometry.face_centres[inner[rows], None])
        meant[rows[~chosen[:, 0]]] = False
        if whole:
            rows = rows[chosen[:, 0]]
            meant[rows] |= _singled_out(mesh, selection.where, inner[rows])
    return int(mesh.comm.allreduce(int(meant.sum())))


def _singled_out(mesh: DistributedMesh, where: Field, faces: Integers) -> Booleans:
    """Whether `where` holds at each face's corners, but on neither side of it, as deep as a cell's centre."""
    local, geometry, sides = mesh.local, mesh.geometry, mesh.local.cell_sides
    if not mesh.comm.allreduce(len(faces)):
        return np.zeros(0, dtype=bool)
    every = sides.values // 2
    arms = geometry.face_centres[every] - geometry.cell_centres[sides.rows]
    depths = np.full(mesh.faces.count, np.inf)
    np.minimum.at(depths, every, abs((arms * geometry.face_normals[every]).sum(axis=1)))
    mesh.faces.accumulate(depths, np.minimum)
    steps = (geometry.face_normals[faces] * depths[faces, None])[:, None] * [[-1.0], [1.0]]
    beside = _holds(mesh, where, faces, geometry.face_centres[faces, None] + steps)
    at_corners = _holds(mesh, where, faces, local.points[local.faces.padded(faces)])
    return at_corners.all(axis=1) & ~beside.any(axis=1)


def _holds(mesh: DistributedMesh, where: Field, faces: Integers, points: Floats) -> Booleans:
    """At (faces, points, dimension). A condition that is written for the boundary alone holds nowhere."""
    result = np.zeros(points.shape[:2], dtype=bool)
    site = Site(lambda: points.transpose(2, 0, 1), mesh.local.cells_beside(faces), mesh.local.cell_data)
    try:
        with collective(mesh.comm):
            if len(faces):
                result |= where.sample(site)(0.0) != 0
    except InputError:
        result[:] = False
    return result


def _select(mesh: DistributedMesh, selection: Selection, kind: str) -> Booleans:
    """Of the owned cells if `kind` is "region", and of the boundary faces if it is "boundary"."""
    local, cells = mesh.local, np.arange(mesh.cells.owned)
    groups, candidates, centres = local.regions, cells, mesh.geometry.cell_centres
    if kind == "boundary":
        groups, candidates, cells = local.boundaries, local.boundary_faces, local.boundary_cells
        centres = mesh.geometry.face_centres[candidates]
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
        if selection.allowed is not None:
            chosen &= selection.allowed[place_in_whole(mesh)[2][candidates]]
        rows = np.flatnonzero(chosen)
        if selection.where is not None and len(rows):
            site = Site(lambda: centres[rows].T[..., None], cells[rows], mesh.local.cell_data)
            chosen[rows] = selection.where.sample(site)(0.0)[:, 0] != 0
    return chosen
