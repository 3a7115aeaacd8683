"""Join cells that share their nodes into a face-based mesh."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Integers
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.mesh.raw import RawMesh
from parporo.mesh.repair.groups import carry_over
from parporo.mesh.repair.loops import turned
from parporo.mesh.repair.orient import agree, cell_measures
from parporo.mesh.repair.shapes import Shapes, round_off
from parporo.mesh.repair.sides import Listing, match


def connect(raw: RawMesh) -> FaceMesh:
    """For conforming cells with planar faces, turning either way. Points and cells keep their numbers.

    Anything less tidy goes through `parporo.mesh.load.repair_mesh`.
    """
    points = np.ascontiguousarray(raw.points[:, : raw.dimension], dtype=float)
    listing = Listing.of(raw)
    sides, _ = agree(points, listing.sides, listing, round_off(points))
    inward = cell_measures(sides, Shapes.of(points, sides.loops), listing.cell_count) < 0
    sides = sides.with_loops(turned(sides.loops, inward[sides.cells]))
    pairs = face_sides(match(sides, listing))
    mesh = FaceMesh(points, sides.loops.take(pairs[:, 0]), by_side(sides.cells, pairs), listing.cell_count)
    mesh.notes.extend(raw.notes)
    carry_over(mesh, listing, np.arange(mesh.cell_count), pairs)
    return mesh


def face_sides(partners: Integers) -> Integers:
    """The two sides of each face, (faces, 2), given each side's partner."""
    firsts = np.flatnonzero((partners == OUTSIDE) | (partners > np.arange(len(partners))))
    return np.stack([firsts, partners[firsts]], axis=1)


def by_side(values: Integers, pairs: Integers) -> Integers:
    """`values[pairs]`, with `OUTSIDE` left as it is."""
    return np.where(pairs == OUTSIDE, OUTSIDE, values[pairs])


def box_sides(mesh: FaceMesh) -> dict[str, Integers]:
    """`xmin` to `zmax`: the boundary faces on each side of the bounding box that has any."""
    faces = mesh.faces.take(mesh.boundary_faces)
    normals, corners = Shapes.of(mesh.points, faces).normals, mesh.points[faces.values]
    tolerance = 1e-6 * np.ptp(corners, axis=0).max() + round_off(corners)
    sides = {}
    for axis, letter in enumerate("xyz"[: mesh.dimension]):
        for sign, end in ((-1, "min"), (1, "max")):
            heights = sign * corners[:, axis]
            level = np.minimum.reduceat(heights, faces.offsets[:-1]) >= heights.max() - tolerance
            if len(found := mesh.boundary_faces[level & (sign * normals[axis] > 0.9)]):
                sides[letter + end] = found
    return sides
