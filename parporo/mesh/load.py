"""Read a mesh file, repair what can be repaired, and refuse the rest. Nothing here is collective."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from parporo.activity import activity
from parporo.arrays import Floats, Integers
from parporo.errors import InputError
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.mesh.raw import RawMesh
from parporo.mesh.repair.agreement import has_deceptive_void, keeps_volumes, same_contacts
from parporo.mesh.repair.axes import AXES, cell_axes
from parporo.mesh.repair.cells import renumbered, sound_cells
from parporo.mesh.repair.contact import NARROW, TOUCHING
from parporo.mesh.repair.glue import Joints
from parporo.mesh.repair.groups import box_sides, carry_over
from parporo.mesh.repair.layers import Stack, stacked
from parporo.mesh.repair.overlap import find_overlap
from parporo.mesh.repair.planar import split_warped
from parporo.mesh.repair.points import checked_points, coincident, used_points
from parporo.mesh.repair.shapes import Shapes, dot, round_off
from parporo.mesh.repair.sides import Listing, Sides, by_side, face_sides, match
from parporo.mesh.repair.tangles import roundings
from parporo.spelling import counted, describe_point

_SAME_UNIT = 0.02  # a foot may be typed as 0.3


@dataclass
class FileMesh(FaceMesh):
    """A mesh that remembers its file. Its cells are in the file's order, less any that were dropped.

    labels: each cell's number in the file.
    listings: by the length of a one-value-a-cell list, the row in it of each cell.
    """

    labels: Integers = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    listings: dict[int, Integers] = field(default_factory=dict)


def load_mesh(
    path: str | Path, *, scale: float = 1.0, glue: bool = True, boundary_files: Sequence[str | Path] = ()
) -> FileMesh:
    """`scale` turns the file's lengths into metres. Without `glue`, only shared nodes join cells."""
    from parporo.mesh.formats import read_raw

    with activity(f"Reading {Path(path).name}"):
        raw = read_raw(Path(path), boundary_files=tuple(Path(name) for name in boundary_files))
    if scale != 1:
        _check_scale(raw, scale)
    return repair_mesh(raw, scale=scale, glue=glue)


def _check_scale(raw: RawMesh, scale: float) -> None:
    """A file that states its unit has been converted to metres already."""
    from parporo.mesh.formats.source import CONVERSION_NOTES

    for metres, note in CONVERSION_NOTES.items():
        if note in raw.notes:
            if abs(scale / metres - 1) < _SAME_UNIT:
                raise InputError(
                    f"{raw.source} states its unit of length and is already converted to metres, so give it "
                    "no scale (mesh.scale or --scale)"
                )
            raw.notes.append(f"Applied the scale {scale:g} as well, to the lengths in metres.")


def repair_mesh(raw: RawMesh, *, scale: float = 1.0, glue: bool = True) -> FileMesh:
    """Notes and refusals give lengths and positions as the file does, before scaling."""
    if not 0 < scale < np.inf:
        raise InputError(f"mesh.scale must be a positive number, not {scale}")
    if raw.dimension < 2:
        raise InputError(f"{raw.source} holds no 2D or 3D cells")
    listing = Listing.of(raw)
    if not len(listing.sides.loops.values):
        listing.refuse(np.arange(listing.cell_count), "has no corners")
    mesh = _corner_point(listing) if raw.pillars and glue else _finish(_join_by_position(listing, glue))
    mesh.points *= scale
    return mesh


@dataclass(frozen=True)
class _JoinedCells:
    """`unglued` are the sides before gluing, and `slit_cells` those beside a slit that was left open."""

    joints: Joints
    unglued: Sides
    notes: list[str]
    slit_cells: Integers = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    stack: Stack | None = None


def _corner_point(listing: Listing) -> FileMesh:
    """The pillars tell exactly which cells touch, where gluing by position must guess.

    Yet checkpoints know a mesh by its points and faces, and older ones hold grids glued by position.
    So that mesh is kept wherever it joins the same cells and leaves them their volumes.
    """
    try:
        exact = _join_along_pillars(listing)
    except InputError as error:
        # Cells that are sound but out of order in their columns need no pillars.
        with suppress(InputError):
            return _finish(_join_by_position(listing, glue=True))
        raise error
    if has_deceptive_void(exact.joints, exact.unglued):
        return _finish(exact)
    with suppress(InputError):
        guessed = _join_by_position(listing, glue=True)
        if same_contacts(guessed.joints, exact.joints):
            guessed.notes.extend(exact.stack.gaps if exact.stack else ())
            mesh = _finish(guessed)
            if keeps_volumes(mesh, mesh.listings[listing.cell_count], exact.joints, exact.unglued):
                return mesh
    return _finish(exact)


@activity("Joining the cells")
def _join_by_position(listing: Listing, glue: bool) -> _JoinedCells:
    notes = list(listing.raw.notes)
    _note_other_cells(listing.raw, notes)
    points, noise = checked_points(listing, notes)
    used = used_points(listing.sides.loops, len(points))
    renumbering = coincident(points, listing.sides, across_cells=glue)
    if unused := len(points) - len(used):
        notes.append(f"Left out {counted(unused, 'point')} that no cell has as a corner.")
    if copies := len(used) - len(np.unique(renumbering[used])):
        advice = "; set mesh.glue = false if a slit was meant" if glue else " within cells"
        notes.append(f"Merged {counted(copies, 'duplicate point')}{advice}.")

    sides, sizes = sound_cells(points, renumbering, listing, noise, notes)
    joints = Joints(points, sides, match(sides, listing), renumbering, listing, sizes, noise)
    if not glue:
        return _JoinedCells(joints, sides, notes, joints.leave_open(notes))
    joints.glue(notes)
    return _JoinedCells(joints, sides, notes)


@activity("Joining the cells along the pillars")
def _join_along_pillars(listing: Listing) -> _JoinedCells:
    checked_points(listing, [])
    stack = stacked(listing)
    listing, points, notes = Listing.of(stack.raw), stack.raw.points, stack.raw.notes + stack.gaps
    renumbering, noise = np.arange(len(points)), round_off(points)
    sides, sizes = sound_cells(points, renumbering, listing, noise, notes, untangled=True)
    joints = Joints(points, sides, match(sides, listing), renumbering, listing, sizes, noise)
    joints.glue_along_pillars(stack.owners, notes)
    return _JoinedCells(joints, sides, notes, stack=stack)


@activity("Checking the cells")
def _finish(joined: _JoinedCells) -> FileMesh:
    joints, listing, sizes = joined.joints, joined.joints.listing, joined.joints.sizes
    mesh, kept, origins = _with_planar_faces(joints, joined.unglued, joined.notes)
    _refuse_crushed(mesh, sizes.centres[:, kept], kept, listing)
    depths = np.clip(
        2 * joints.noise, 10 * TOUCHING * sizes.thicknesses[kept], NARROW * sizes.thicknesses[kept]
    )
    columns = listing.raw.pillars.indices[kept, :2] if joined.stack and listing.raw.pillars else None
    if overlap := find_overlap(mesh, depths, np.searchsorted(kept, joined.slit_cells), columns):
        cells, place = kept[overlap[0]], describe_point(overlap[1])
        listing.refuse(cells[:1], f"overlaps {listing.name(cells[1])}: both hold the point {place}")

    carry_over(mesh, listing, kept, origins, joints.renumbering)
    mesh.boundaries = box_sides(mesh) | mesh.boundaries
    _remember_file(mesh, listing, kept)
    return mesh


def values_by_cell(mesh: FaceMesh, values: Floats, source: str) -> Floats:
    """The rows of a one-value-a-cell list that belong to the cells of the whole, serial mesh.

    The list may also hold values for the cells that were inactive or dropped. `source` names it in errors.
    """
    if len(values) == mesh.cell_count:
        return values
    listings = mesh.listings if isinstance(mesh, FileMesh) else {}
    if len(values) in listings:
        return values[listings[len(values)]]
    others = "".join(f", or {count} with those left out" for count in listings if count != mesh.cell_count)
    raise InputError(f"{source} has {len(values)} values, but the mesh has {mesh.cell_count} cells{others}")


def _note_other_cells(raw: RawMesh, notes: list[str]) -> None:
    if curved := sum(len(block) for block in raw.blocks if block.curved and block.dimension == raw.dimension):
        notes.append(f"Straightened {counted(curved, 'higher-order cell')}: only corner nodes are used.")
    if lower := sum(len(block) for block in raw.blocks if block.dimension < raw.dimension):
        notes.append(f"Used {counted(lower, 'lower-dimensional cell')} only to name faces.")


def _with_planar_faces(
    joints: Joints, unglued: Sides, notes: list[str]
) -> tuple[FileMesh, Integers, Integers]:
    """The mesh, the listed cell that each of its cells is, and the listed sides of each face."""
    sides, pairs = joints.sides, face_sides(joints.partners)
    cells, interior = by_side(sides.cells, pairs), pairs[:, 1] != OUTSIDE
    around = np.where(interior[:, None], cells, cells[:, :1])
    points, faces, parents, warped = split_warped(
        joints.points,
        sides.loops.take(pairs[:, 0]),
        joints.sizes.thicknesses[around].min(axis=1),
        interior,
        _former_centres(joints, unglued, pairs),
        lambda rows: roundings(joints.points, sides, around[rows]),
    )
    if warped:
        count = np.count_nonzero(np.bincount(parents)[parents] > 1)
        notes.append(f"Traced the surface of {counted(warped, 'warped face')} with {count} triangles.")
    present, used = np.bincount(cells[parents].ravel() + 1)[1:] > 0, used_points(faces, len(points))
    numbers = np.zeros(len(points), dtype=np.int64)
    numbers[used] = np.arange(len(used))
    face_cells = by_side(np.cumsum(present) - 1, cells[parents])
    mesh = FileMesh(points[used], renumbered(faces, numbers), face_cells, int(present.sum()), notes=notes)
    return mesh, np.flatnonzero(present), by_side(sides.origins, pairs[parents])


def _former_centres(joints: Joints, unglued: Sides, pairs: Integers) -> tuple[Integers, Floats]:
    """The faces that gluing gave more nodes but did not cut, and their vertex means before it.

    Fanning them about that point keeps the surface, and so the cells' measures, as the file has them.
    """
    sides = joints.sides
    if sides is unglued:
        return np.empty(0, dtype=np.int64), np.empty((joints.points.shape[1], 0))
    former = np.searchsorted(unglued.origins, sides.origins)
    grown = (np.bincount(former)[former] == 1) & (sides.loops.counts > unglued.loops.counts[former])
    faces, slots = np.nonzero(np.append(grown, False)[pairs])
    loops = renumbered(unglued.loops.take(former[pairs[faces, slots]]), joints.renumbering)
    centres = Shapes.of(joints.points, loops).centres
    rows, firsts, counts = np.unique(faces, return_index=True, return_counts=True)
    return rows, (centres[:, firsts] + centres[:, firsts + counts - 1]) / 2


def _refuse_crushed(mesh: FaceMesh, centres: Floats, kept: Integers, listing: Listing) -> None:
    """Gluing and splitting move faces a little, which a very thin cell may not survive."""
    shapes, measures = Shapes.of(mesh.points, mesh.faces), np.zeros(mesh.cell_count)
    for sign, cells in zip((1, -1), mesh.face_cells.T, strict=True):
        cones = dot(shapes.centres - centres[:, cells], shapes.vectors)
        measures += sign * np.bincount(cells + 1, cones, mesh.cell_count + 1)[1:]
    if np.any(measures <= 0):
        listing.refuse(kept[measures <= 0], "is so thin that gluing or splitting its faces inverts it")


def _remember_file(mesh: FileMesh, listing: Listing, kept: Integers) -> None:
    raw, rows = listing.raw, kept
    mesh.labels = listing.labels[kept]
    mesh.listings[listing.cell_count] = kept
    if raw.file_cells is not None and raw.file_cell_count is not None:
        rows = mesh.listings[raw.file_cell_count] = np.asarray(raw.file_cells)[kept]
    if max(mesh.listings) > mesh.cell_count:
        mesh.cell_data["file_cell"] = rows
    if raw.pillars is not None:
        mesh.cell_data |= dict(zip("IJK", raw.pillars.indices[kept].T.copy(), strict=True))
        mesh.cell_data[AXES] = cell_axes(raw.points, np.asarray(raw.blocks[0].nodes)[kept])
