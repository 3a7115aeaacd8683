"""Find cells that fill the same space without sharing a face.

When all interior faces match, the number of cells that cover a point is the number of times the
boundary winds round it. So it is enough to cast rays from just inside the boundary.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.mesh import FaceMesh
from parporo.mesh.repair.boxes import BoxTree, bounds
from parporo.mesh.repair.contact import NARROW, on_the_bounding_box
from parporo.mesh.repair.loops import successors
from parporo.mesh.repair.shapes import Shapes, dot, windings

CONFIRMATIONS = 8
STACKED_TRIALS = 3000  # faces; cells on pillars overlap by whole columns, which a sample finds


def find_overlap(
    mesh: FaceMesh, depths: Floats, exempt: Integers, columns: Integers | None = None
) -> tuple[Integers, Floats] | None:
    """Cells that overlap and a point they share, if any do by more than about `depths` (one a cell).

    The search does not start from the `exempt` cells. `columns`, (cells, 2), are the I and J of cells
    stacked on pillars: those in the same or the next column are known to be apart, though a warped face
    of one may graze the other.
    """
    faces, cells = mesh.faces.take(mesh.boundary_faces), mesh.face_cells[mesh.boundary_faces, 0]
    shapes = Shapes.of(mesh.points, faces)
    # An overlap shows on faces inside the bounding box unless it fills the box, so few others are tried.
    outer = on_the_bounding_box(mesh.points, faces)
    tried = ~outer | (np.cumsum(outer) % (outer.sum() // 64 + 1) == 0)
    if columns is not None:
        tried &= np.cumsum(tried) % (tried.sum() // STACKED_TRIALS + 1) == 0
    rows, places = _samples(mesh.points, faces, shapes, np.flatnonzero(tried & ~np.isin(cells, exempt)))
    if not len(rows):
        return None
    places = places - shapes.normals[:, rows] * depths[cells[rows]]

    low, high = bounds(mesh.points, faces)
    across, covers = len(low) - 1, np.zeros(len(rows))
    rays, targets = BoxTree(places[:-1], places[:-1], across), BoxTree(low[:-1], high[:-1], across)
    for ray, face in rays.pairs(targets):
        ahead = high[-1, face] >= places[-1, ray]
        ray, face = ray[ahead], face[ahead]
        np.add.at(covers, ray, _piercings(mesh.points, faces.take(face), places[:, ray]))
    suspects = places.T[covers > 1]
    if columns is not None:  # grazing is local, and must not use up the trials
        suspects = suspects[:: len(suspects) // CONFIRMATIONS + 1]
    for place in suspects[:CONFIRMATIONS]:
        holders = _cells_at(mesh, place)
        if len(holders) > 1 and (columns is None or _between_columns(mesh, columns, holders, place)):
            return holders, place
    return None


def _between_columns(mesh: FaceMesh, columns: Integers, holders: Integers, place: Floats) -> bool:
    """Whether cells of columns that are no neighbours overlap at the place, and still do some way in."""
    if np.ptp(columns[holders], axis=0).max() <= 1:
        return False
    for cell in holders:
        corners = mesh.faces.take(np.flatnonzero((mesh.face_cells == cell).any(axis=1))).values
        inner = _cells_at(mesh, place + 2 * NARROW * (mesh.points[corners].mean(axis=0) - place))
        if len(inner) < 2 or np.ptp(columns[inner], axis=0).max() <= 1:
            return False
    return True


def _samples(points: Floats, faces: Ragged, shapes: Shapes, rows: Integers) -> tuple[Integers, Floats]:
    """A place near the middle of each face and one near each node, off any line a grid would have."""
    loops = faces.take(rows)
    corners = np.append(np.unique(loops.values, return_index=True)[1], loops.offsets[:-1])
    weights = np.where(np.arange(len(corners)) < len(corners) - len(rows), 0.00713, 0.91371)
    rows, nodes = rows[loops.rows[corners]], points[loops.values[corners]].T
    following = points[loops.values[successors(loops)[corners]]].T
    return rows, nodes + weights * (shapes.centres[:, rows] - nodes) + 0.00291 * (following - nodes)


def _piercings(points: Floats, faces: Ragged, places: Floats) -> Floats:
    """1 where the ray up the last axis from each place leaves by its face, -1 where it enters, or 0."""
    arms = points.T[:, faces.values] - places[:, faces.rows]
    if len(places) == 2:
        starts, ends = arms[::-1, ::2], arms[::-1, 1::2]
        return -windings(starts, ends).astype(float)
    turns = np.bincount(faces.rows, windings(arms, arms[:, successors(faces)]), len(faces))
    shapes = Shapes.of(points, faces)
    return np.where(dot(shapes.centres - places, shapes.vectors) * turns > 0, turns, 0.0)


def _cells_at(mesh: FaceMesh, place: Floats) -> Integers:
    low, high = bounds(mesh.points[:, :-1], mesh.faces)
    faces = np.flatnonzero(((low <= place[:-1, None]) & (place[:-1, None] <= high)).all(axis=0))
    turns = _piercings(mesh.points, mesh.faces.take(faces), np.repeat(place[:, None], len(faces), axis=1))
    covers = np.bincount(mesh.face_cells[faces].ravel() + 1, np.outer(turns, [1, -1]).ravel())
    return np.flatnonzero(covers[1:] > 0)
