"""A 3D mesh seen from above: its extent, whether it is a flat grid, and its layers and columns."""

from __future__ import annotations

import re
from functools import cached_property

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.expressions.burden import IN_BURDEN
from parporo.mesh.distributed import DistributedMesh

# Mean thickness over length, up to which a corner-point grid is flat; and over breadth, for other meshes.
FLAT_LAYERS, FLAT_MESH = 1 / 3, 0.1
# In metres. A narrower mesh without layers is a plate or a sample, and no reservoir.
NARROWEST = 200.0


def gathered(mesh: DistributedMesh, rows: Floats) -> Floats:
    """All ranks' rows, in the order of the ranks. Collective."""
    return np.concatenate(mesh.comm.allgather(rows))


class Plan:
    """Everything is collective.

    indices: the owned cells' "I", "J" and "K", from 1, as far as the mesh has them; 0 in a burden.
    burden: (owned cells,), whether each is in one.
    area: in m², of the boundary that faces upward, seen from above.
    """

    def __init__(self, mesh: DistributedMesh) -> None:
        self.burden = mesh.local.cell_data.get(IN_BURDEN, np.zeros(mesh.cells.owned)) == 1
        self.mesh, self.indices = mesh, _indices(mesh, self.burden)
        geometry, faces = mesh.geometry, mesh.local.boundary_faces
        rising = geometry.face_measures[faces] @ np.maximum(geometry.face_normals[faces, 2], 0)
        self.area = float(mesh.comm.allreduce(rising))
        self._thickness = mesh.comm.allreduce(geometry.cell_measures.sum()) / self.area

    @property
    def is_reservoir(self) -> bool:
        if IN_BURDEN in self.mesh.local.cell_data:
            return True
        length, breadth = self.rectangle[2]
        if "K" in self.indices:
            return self._thickness <= FLAT_LAYERS * length
        return breadth >= NARROWEST and self._thickness <= FLAT_MESH * breadth

    @cached_property
    def rectangle(self) -> tuple[Floats, Floats, Floats]:
        """Of the least rectangle round the mesh: its middle, its long direction, and (length, breadth)."""
        from scipy.spatial import ConvexHull

        local = self.mesh.local
        corners = np.unique(local.faces.take(local.boundary_faces).values)
        points = np.unique(gathered(self.mesh, local.points[corners, :2]), axis=0)
        origin = points[0]
        hull = points[ConvexHull(points - origin).vertices] - origin
        along = np.roll(hull, -1, axis=0) - hull
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        frames = np.stack([along, along[:, ::-1] * [-1, 1]], axis=1)
        places = frames @ hull.T
        best = np.ptp(places, axis=2).prod(axis=1).argmin()
        frame, low, high = frames[best], places[best].min(axis=1), places[best].max(axis=1)
        # Of a square's two sides, the one nearer to x counts as the longer.
        order = np.argsort((low - high) * (1 + 1e-6 * abs(frame[:, 0])))
        return origin + (low + high) / 2 @ frame, frame[order[0]], (high - low)[order]

    @cached_property
    def reaches(self) -> Floats:
        """(owned cells,), how far each cell's corners lie from its centre in plan, in metres."""
        local, result = self.mesh.local, np.zeros(self.mesh.cells.owned)
        sides = local.cell_sides
        loops = local.faces.take(sides.values // 2)
        cells = sides.rows[loops.rows]
        arms = local.points[loops.values, :2] - self.mesh.geometry.cell_centres[cells, :2]
        np.maximum.at(result, cells, np.hypot(*arms.T))
        return result

    @cached_property
    def cell_width(self) -> float:
        """Of a typical cell, corner to corner in plan, in metres."""
        return 2 * float(np.median(gathered(self.mesh, self.reaches)))

    def values_of(self, index: str) -> Integers:
        """Those of "I", "J" or "K" that some cell has, rising."""
        return np.setdiff1d(gathered(self.mesh, np.unique(self.indices[index])), 0)


def _indices(mesh: DistributedMesh, burden: Booleans) -> dict[str, Integers]:
    """An array "K" alone, or of fractions, is more likely a permeability."""
    data = mesh.local.cell_data
    if all(name in data and data[name].ndim == 1 for name in "IJK"):
        table = np.array([data[name] for name in "IJK"])
        if mesh.comm.allreduce(bool((burden | (table >= 1) & (table == np.round(table))).all()), min):
            return dict(zip("IJK", np.where(burden, 0, table).astype(np.int64), strict=True))
    layers = np.zeros(mesh.cells.owned, dtype=np.int64)
    for name, cells in mesh.local.regions.items():
        if found := re.fullmatch(r"layer_(\d{1,9})", name):
            layers[cells] = int(found[1])
    return {"K": layers} if mesh.comm.allreduce(bool(layers.all()), min) else {}
