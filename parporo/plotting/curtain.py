"""The vertical cut of a mesh along a route, unrolled: distance along the route against height."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers, ranges
from parporo.errors import InputError
from parporo.mesh.mesh import OUTSIDE
from parporo.plotting.plan import Plan, gathered
from parporo.plotting.route import SectionLine
from parporo.plotting.section import crossings

# Of a cell's width: how far a cut is moved to pass between the points in it, and to lie inside the mesh.
_NUDGE, _INSET = 1e-6, 1e-3


class Curtain:
    """Building it is collective, and gives every rank the whole. Lengths are in metres.

    cells: the owned cell of each of this rank's polygons.
    polygons: (polygons, 4, 2), of all ranks in turn. They have upright sides, and fill the cells exactly.
    edges, outline: (segments, 2, 2), of the inner faces and of the boundary.
    low, high: (2,), the corners of the bounding rectangle.
    start: the distance along the route at which the mesh begins, and from which distances here count.
    """

    def __init__(self, plan: Plan, route: SectionLine) -> None:
        mesh, legs = plan.mesh, []
        for first, last, distance in zip(route.points, route.points[1:], route.distances):
            sides, segments = _cut(plan, first, last)
            cells, polygons = _fill(plan, sides, segments)
            legs.append((sides, segments + [distance, 0], cells, polygons + [distance, 0]))
        sides, segments, self.cells, polygons = map(np.concatenate, zip(*legs, strict=True))
        polygons = gathered(mesh, polygons)
        if not len(polygons):
            raise InputError(f"section: the cut {route.title} meets no cell")
        self.start = float(polygons[..., 0].min())
        self.polygons = polygons - [self.start, 0]
        self.low, self.high = self.polygons.min(axis=(0, 1)), self.polygons.max(axis=(0, 1))
        sides = mesh.local.cell_sides.values[sides]
        outer = mesh.local.face_cells[sides // 2, 1] == OUTSIDE
        self.edges, self.outline = (
            gathered(mesh, segments[(sides % 2 == 0) & kind]) - [self.start, 0] for kind in (~outer, outer)
        )


def _cut(plan: Plan, first: Floats, last: Floats) -> tuple[Integers, Floats]:
    """Places in `cell_sides` that a leg crosses, and their segments (segments, 2, 2), left end first."""
    mesh, local, length = plan.mesh, plan.mesh.local, float(np.linalg.norm(last - first))
    along = (last - first) / length
    frame = np.array([along, [-along[1], along[0]]]).T
    points = (local.points[:, :2] - first) @ frame
    # A well on a plane of symmetry puts the cut on the boundary itself.
    inset, level = _INSET * plan.cell_width, _NUDGE * plan.cell_width
    low = mesh.comm.allreduce(points[:, 1].min(initial=np.inf), min)
    high = mesh.comm.allreduce(points[:, 1].max(initial=-np.inf), max)
    if low - inset <= 0 <= high + inset:
        level = np.clip(level, low + inset, high - inset)

    centres = (mesh.geometry.cell_centres[:, :2] - first) @ frame - [length / 2, level]
    near = np.flatnonzero((abs(centres) - [length / 2, 0] <= plan.reaches[:, None]).all(axis=1))
    sides = local.cell_sides.positions(near)
    faces = local.cell_sides.values[sides] // 2
    normals = mesh.geometry.face_normals[faces]
    rows, segments = crossings(
        local.faces.take(faces),
        points[:, 1] - level,
        np.column_stack([points[:, 0], local.points[:, 2]]),
        np.column_stack([normals[:, :2] @ along, normals[:, 2]]),
    )
    segments = np.where((segments[:, 0, 0] > segments[:, 1, 0])[:, None, None], segments[:, ::-1], segments)
    kept = (segments[:, 1, 0] >= 0) & (segments[:, 0, 0] <= length)
    segments = segments[kept]
    ends = segments[..., 0].clip(0, length)
    heights = np.where(ends != segments[..., 0], _heights(segments, ends), segments[..., 1])
    return sides[rows[kept]], np.stack([ends, heights], axis=2)


def _heights(segments: Floats, places: Floats) -> Floats:
    """Of each segment at its `places`, (segments, 2)."""
    left, spans = segments[:, :1], segments[:, 1:] - segments[:, :1]
    shares = (places - left[..., 0]) / np.where(spans[..., 0] > 0, spans[..., 0], 1)
    return left[..., 1] + shares * spans[..., 1]


def _fill(plan: Plan, sides: Integers, segments: Floats) -> tuple[Integers, Floats]:
    """Cells and trapezoids. A thin, bent cell is seen whole from no point, so a fan would not fill it.

    Each cell is sliced at all its corners. In a slice, its segments bound it from below and above in turn.
    """
    cells = plan.mesh.local.cell_sides.rows[sides]
    corners, numbers = np.unique(
        np.column_stack([cells.repeat(2), segments[..., 0].ravel()]), axis=0, return_inverse=True
    )
    firsts, lasts = numbers.reshape(-1, 2).T
    rows, slices = np.repeat(np.arange(len(firsts)), lasts - firsts), ranges(firsts, lasts - firsts)
    places = np.column_stack([corners[slices, 1], corners[slices + 1, 1]])
    heights = _heights(segments[rows], places)
    order = np.lexsort([heights.sum(axis=1), slices])
    pieces = np.stack([places, heights], axis=2)[order]
    return cells[rows[order[::2]]], np.concatenate([pieces[::2], pieces[1::2, ::-1]], axis=1)
