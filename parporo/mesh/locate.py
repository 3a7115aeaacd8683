"""Which cells hold or touch given points."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.partition import curve_order
from parporo.mesh.repair.loops import successors

TOLERANCE = 1e-8
_BRANCHES = 8
_PAIRS_AT_ONCE = 4096


def locate_points(
    mesh: DistributedMesh, points: Floats, tolerance: float = TOLERANCE
) -> tuple[Integers, Integers]:
    """Pairs (point, owned cell), sorted, for every cell that holds or touches one of the (n, d) points.

    Touching is coming within `tolerance` of the cell's size, or within the rounding of its coordinates.
    There is no communication: a point outside the mesh is one that no rank finds.
    """
    points = np.asarray(points, dtype=float).reshape(-1, mesh.dimension)
    if len(points) == 0 or mesh.cells.owned == 0:
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    search = CellSearch(mesh, tolerance)
    parts = []
    for start in range(0, len(points), _PAIRS_AT_ONCE):
        some = points[start : start + _PAIRS_AT_ONCE]
        which, near = search.candidates(some, some)
        parts.append((which + start, near))
    found, cells = map(np.concatenate, zip(*parts, strict=True))
    inside = search.holds(cells, points[found])
    order = np.lexsort((cells[inside], found[inside]))
    return found[inside][order], cells[inside][order]


class CellSearch:
    """A tree of bounding boxes over a rank's cells, of which there must be some.

    margins: (cells,), the distance within which a point touches each cell.
    """

    def __init__(self, mesh: DistributedMesh, tolerance: float = TOLERANCE) -> None:
        self.mesh, self.geometry = mesh.local, mesh.geometry
        faces, sides = self.mesh.faces, self.mesh.cell_sides
        corners = self.mesh.points[faces.values]
        lower, upper = (
            bound.reduceat(bound.reduceat(corners, faces.offsets[:-1])[sides.values // 2], sides.offsets[:-1])
            for bound in (np.minimum, np.maximum)
        )
        rounding = 8 * np.finfo(float).eps * np.maximum(-lower, upper).max(axis=1)
        self.margins = tolerance * (upper - lower).max(axis=1) + rounding
        self._cells = curve_order((lower + upper) / 2)
        self._levels = [
            ((lower - self.margins[:, None])[self._cells], (upper + self.margins[:, None])[self._cells])
        ]
        while len(self._levels[0][0]) > _BRANCHES:
            lower, upper = self._levels[0]
            starts = np.arange(0, len(lower), _BRANCHES)
            self._levels.insert(0, (np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts)))

    def candidates(self, starts: Floats, ends: Floats) -> tuple[Integers, Integers]:
        """Pairs (segment, cell) where the segment, which may be a point, meets the cell's box."""
        segments, nodes = np.arange(len(starts)), np.zeros(len(starts), dtype=np.int64)
        for lower, upper in self._levels:
            children = nodes[:, None] * _BRANCHES + np.arange(_BRANCHES)
            exist = children < len(lower)
            segments, nodes = segments[np.nonzero(exist)[0]], children[exist]
            meet = _meets_box(starts[segments], ends[segments], lower[nodes], upper[nodes])
            segments, nodes = segments[meet], nodes[meet]
        return segments, self._cells[nodes]

    def holds(self, cells: Integers, points: Floats) -> Booleans:
        """Whether each cell holds or touches the point paired with it."""
        batches = (slice(start, start + _PAIRS_AT_ONCE) for start in range(0, len(cells), _PAIRS_AT_ONCE))
        return np.concatenate(
            [np.zeros(0, bool), *(self._holds(cells[rows], points[rows]) for rows in batches)]
        )

    def _holds(self, cells: Integers, points: Floats) -> Booleans:
        """The faces of a cell, convex or not, fill a whole turn as seen from inside and none from outside."""
        sides = self.mesh.cell_sides.take(cells)
        pairs, faces = sides.rows, sides.values // 2
        view = self._view_edges if self.mesh.dimension == 2 else self._view_polygons
        turns, distances = view(faces, points[pairs])
        winding = np.bincount(pairs, turns * (1 - 2 * (sides.values % 2)), len(cells))
        return (winding > 0.5) | (np.minimum.reduceat(distances, sides.offsets[:-1]) <= self.margins[cells])

    def _view_edges(self, faces: Integers, eyes: Floats) -> tuple[Floats, Floats]:
        """The signed fraction of all directions from its eye that each face fills, and its distance."""
        first, second = (self.mesh.points[self.mesh.faces.values[2 * faces + end]] - eyes for end in (0, 1))
        angles = np.arctan2(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0], _dot(first, second))
        return angles / (2 * np.pi), _segment_distances(first, second)

    def _view_polygons(self, faces: Integers, eyes: Floats) -> tuple[Floats, Floats]:
        """As `_view_edges`, by the solid angles of triangles that fan out from the eye's foot on the face."""
        polygons = self.mesh.faces.take(faces)
        rows, starts = polygons.rows, polygons.offsets[:-1]
        following = successors(polygons)
        normals = self.geometry.face_normals[faces]
        heights = _dot(self.geometry.face_centres[faces] - eyes, normals)
        down = (normals * np.where(heights < 0, -1.0, 1.0)[:, None])[rows]
        first = self.mesh.points[polygons.values] - eyes[rows]
        second, lengths, depths = first[following], np.linalg.norm(first, axis=1), _dot(first, down)
        opening = _dot(first, second) + (lengths + depths) * lengths[following] + depths[following] * lengths
        turns = np.add.reduceat(np.arctan2(_dot(down, np.cross(first, second)), opening), starts) / (
            2 * np.pi
        )

        # A face that fills over a quarter of all directions lies straight below the eye.
        warps = np.maximum.reduceat(np.abs(depths - np.abs(heights)[rows]), starts)
        to_plane = np.where(np.abs(turns) > 0.25, np.abs(heights) - warps, np.inf)
        return turns, np.minimum(to_plane, np.minimum.reduceat(_segment_distances(first, second), starts))


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->i", first, second)


def _segment_distances(first: Floats, second: Floats) -> Floats:
    """From the origin to the segments with these ends."""
    edges = second - first
    along = np.clip(-_dot(first, edges) / np.maximum(_dot(edges, edges), np.finfo(float).tiny), 0, 1)
    return np.linalg.norm(first + along[:, None] * edges, axis=1)


def _meets_box(starts: Floats, ends: Floats, lower: Floats, upper: Floats) -> Booleans:
    moving = starts != ends
    within = np.all(moving | ((lower <= starts) & (starts <= upper)), axis=1)
    with np.errstate(all="ignore"):
        low, high = (lower - starts) / (ends - starts), (upper - starts) / (ends - starts)
    enters = np.minimum(low, high).max(axis=1, where=moving, initial=0.0)
    return within & (enters <= np.maximum(low, high).min(axis=1, where=moving, initial=1.0))
