"""A 2D mesh, or the cut of a 3D one by a plane, as lines and a grid of pixels. Everything is collective."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.case.value_types import Number
from parporo.errors import InputError
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.repair.loops import edges_of
from parporo.plotting.plan import gathered

# Of the mesh's thickness: how far a plane is moved to pass between the points that lie in it.
_NUDGE = 1e-7


class PlaneCut:
    """`plane` is text such as "y=0.5". A 3D mesh without one is cut at the middle of y.

    axes: the two coordinates that vary. level: the value of the third, in 3D.
    edges, outline: (segments, 2, 2), of the inner faces and of the boundary.
    low, high: (2,), the corners of the bounding rectangle.
    """

    def __init__(self, mesh: DistributedMesh, plane: str | None) -> None:
        local = mesh.local
        self.normal: int | None = None
        self.axes, self.level = [0, 1], 0.0
        if mesh.dimension == 2:
            if plane is not None:
                raise InputError("slice: the mesh is 2D, so there is nothing to cut")
            faces, segments = np.arange(local.face_count), local.points[local.faces.values.reshape(-1, 2)]
        else:
            faces, segments = self._cut(mesh, *_read_plane(plane))
        owned, outer = faces < mesh.faces.owned, local.face_cells[faces, 1] == OUTSIDE
        self.edges, self.outline = (gathered(mesh, segments[owned & kind]) for kind in (~outer, outer))
        if not len(self.outline):
            raise InputError(f"slice: the plane {self.title} meets no cell")
        self.low, self.high = self.outline.min(axis=(0, 1)), self.outline.max(axis=(0, 1))

    @property
    def title(self) -> str:
        return "" if self.normal is None else f"{'xyz'[self.normal]} = {self.level:.6g} m"

    def narrow(self, window: Sequence[float]) -> None:
        """Keep only what lies within the left, right, bottom and top."""
        if len(window) != 4:
            raise InputError("window: expected four numbers: the left, right, bottom and top")
        low, high = np.array([Number("m").read("window", side) for side in window]).reshape(2, 2).T
        self.low, self.high = np.maximum(self.low, low), np.minimum(self.high, high)
        if not (self.low < self.high).all():
            raise InputError("window: holds no part of the mesh; give its left, right, bottom and top")
        near = (self.edges.max(axis=1) >= self.low) & (self.edges.min(axis=1) <= self.high)
        self.edges = self.edges[near.all(axis=1)]

    def pixels(self, columns: int, rows: int) -> Floats:
        """The centres of the pixels in space, row after row from the lowest: (rows * columns, dimension)."""
        shares = np.meshgrid(*((np.arange(count) + 0.5) / count for count in (columns, rows)))
        points = self.low + np.stack(shares, axis=-1).reshape(-1, 2) * (self.high - self.low)
        return points if self.normal is None else np.insert(points, self.normal, self.level, axis=1)

    def _cut(self, mesh: DistributedMesh, normal: int, level: float | None) -> tuple[Integers, Floats]:
        """The faces that the plane crosses, and the segment in each; a concave face may come twice."""
        loops, heights = mesh.local.faces, mesh.local.points[:, normal]
        low = mesh.comm.allreduce(heights.min(initial=np.inf), min)
        high = mesh.comm.allreduce(heights.max(initial=-np.inf), max)
        self.normal, self.axes = normal, [axis for axis in range(3) if axis != normal]
        self.level = (low + high) / 2 if level is None else level
        nudge = _NUDGE * (high - low)
        if not low - nudge <= self.level <= high + nudge:
            raise InputError(f"slice: {self.title} misses the mesh, which runs from {low:.6g} to {high:.6g}")
        heights = heights - np.clip(self.level + nudge, low + nudge, high - nudge)
        flat, across = mesh.local.points[:, self.axes], mesh.geometry.face_normals[:, self.axes]
        return crossings(loops, heights, flat, across)


def crossings(loops: Ragged, heights: Floats, flat: Floats, across: Floats) -> tuple[Integers, Floats]:
    """The loops that a plane crosses, and their segments (segments, 2, 2) in it. Not collective.

    heights: (points,), above the plane. flat: (points, 2), and across: (loops, 2), the points' places and
    the loops' normals within the plane.
    """
    starts, ends = edges_of(loops)
    crossing = np.flatnonzero((heights[starts] > 0) != (heights[ends] > 0))
    # Taken one way round, an edge is crossed at exactly the same point in each of its faces.
    starts, ends = np.sort([starts[crossing], ends[crossing]], axis=0)
    rows, shares = loops.rows[crossing], heights[starts] / (heights[starts] - heights[ends])
    points = flat[starts] + shares[:, None] * (flat[ends] - flat[starts])
    order = np.lexsort([points[:, 0] * across[rows, 1] - points[:, 1] * across[rows, 0], rows])
    return rows[order][::2], points[order].reshape(-1, 2, 2)


def _read_plane(plane: str | None) -> tuple[int, float | None]:
    axis, equals, level = (part.strip() for part in ("y" if plane is None else str(plane)).partition("="))
    if axis not in ("x", "y", "z"):
        raise InputError(f"slice: expected an axis and a place, such as y=0.5, not {plane!r}")
    return "xyz".index(axis), Number("m").read("slice", level) if equals else None
