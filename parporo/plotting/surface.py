"""The top of a grid, or of one of its layers, as polygons and lines in plan."""

from __future__ import annotations

from numbers import Integral

import numpy as np

from parporo.arrays import Booleans, Integers, Ragged
from parporo.errors import InputError
from parporo.mesh.geometry import sum_by
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.repair.loops import edges_of
from parporo.plotting.plan import Plan, gathered

# A face that is steeper than this, as the cosine of its slope, covers nothing on a map.
_UPWARD = 1e-3
# A cell's top is told from a leaning side by its angle to the mean normal, as seen from above. The side of
# a thin cell may lean far, but it is narrow, so a face that covers a share of the cell may stray further.
_NARROW_COSINE, _WIDE_COSINE, _WIDE_SHARE = np.cos(np.radians(10)), np.cos(np.radians(35)), 0.12


class TopSurface:
    """Building it is collective, and gives every rank the whole.

    cells: the owned cell under each of this rank's polygons.
    polygons: (polygons, corners, 2), of all ranks in turn. Short ones repeat their last corner.
    edges: (segments, 2, 2), round each cell; breaks: (segments,), whether the surface ends or steps there.
    polygon_layers, edge_layers: the layer of each, or 0. Lower numbers hide higher ones.
    heights: (polygons,), in metres, to tell what hides what within a layer.
    """

    def __init__(self, plan: Plan, layer: int | None) -> None:
        mesh, local = plan.mesh, plan.mesh.local
        self.title = "top" if layer is None else f"layer {layer}"
        layers = plan.indices.get("K", np.zeros(local.cell_count, dtype=np.int64))
        if layer is not None:
            _check_layer(plan, layer)
        sides, cells = local.cell_sides.values, local.cell_sides.rows
        faces = sides // 2
        shown = local.face_cells[faces, 1] == OUTSIDE if layer is None else layers[cells] == layer
        shown &= _tops(plan)
        self.cells, loops = cells[shown], local.faces.take(faces[shown])
        width = mesh.comm.allreduce(int(loops.counts.max(initial=1)), max)
        corners = loops.padded(np.arange(len(loops)))
        corners = np.pad(corners, ((0, 0), (0, width - corners.shape[1])), mode="edge")
        self.polygons = gathered(mesh, local.points[corners, :2])
        self.polygon_layers = gathered(mesh, layers[self.cells])
        self.heights = gathered(mesh, mesh.geometry.face_centres[faces[shown], 2])
        self._find_edges(plan, loops, layers)

    def _find_edges(self, plan: Plan, loops: Ragged, layers: Integers) -> None:
        mesh, cells = plan.mesh, self.cells[loops.rows]
        ends = np.column_stack(edges_of(loops))
        pairs = np.sort(mesh.points.ids[ends], axis=1)
        outer = _alone(np.column_stack([cells, pairs]))
        self.edges = gathered(mesh, mesh.local.points[ends[outer], :2])
        self.edge_layers = gathered(mesh, layers[cells[outer]])
        self.breaks = _alone(gathered(mesh, pairs[outer]))


def _alone(rows: Integers) -> Booleans:
    """Whether no other row equals each."""
    _, inverse, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    return counts[inverse.ravel()] == 1


def _tops(plan: Plan) -> Booleans:
    """Which of `cell_sides` face up. In layers the leaning sides are left out, so a fault is a gap."""
    geometry, sides = plan.mesh.geometry, plan.mesh.local.cell_sides
    faces, cells = sides.values // 2, sides.rows
    normals = geometry.face_normals[faces] * (1 - 2 * (sides.values % 2))[:, None]
    upward = normals[:, 2] > _UPWARD
    if "K" not in plan.indices:
        return upward
    shadows = geometry.face_measures[faces] * normals[:, 2] * upward
    count = plan.mesh.cells.owned
    means = sum_by(cells, normals * (shadows * normals[:, 2])[:, None], count)[cells]
    wide = shadows > _WIDE_SHARE * np.bincount(cells, shadows, count)[cells]
    least = np.where(wide, _WIDE_COSINE, _NARROW_COSINE)
    return upward & (np.einsum("ij,ij->i", normals, means) > least * np.linalg.norm(means, axis=1))


def _check_layer(plan: Plan, layer: int) -> None:
    if "K" not in plan.indices:
        raise InputError("layer: this mesh has no layers; a corner-point grid has them")
    if not isinstance(layer, Integral):
        raise InputError(f"layer: expected a whole number, not {layer!r}")
    present = plan.values_of("K")
    if layer not in present:
        raise InputError(
            f"layer: no active cell is in layer {layer}; the layers run from {present[0]} to {present[-1]}"
        )
