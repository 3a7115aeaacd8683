"""The directions of I, J and K in the cells of a corner-point grid."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.mesh.mesh import FaceMesh
from parporo.mesh.repair.shapes import cross, dot, unit

AXES = "IJK_AXES"  # the cell array, (cells, 9): the unit vectors of I, J and K, one after another
# The cell array, (cells, 9): the indices I, J and K, then the multipliers towards X, Y, Z, X-, Y- and Z-.
MULTIPLIERS = "IJK_MULTIPLIERS"
# The cell array, (cells, 3), of a refined grid that has multipliers: the centroid of the grid's cell that
# each is part of. A multiplier scales the flow between two such centres, however finely they are divided.
GRID_CENTRES = "IJK_CENTRES"
# The only mark of such a grid in a mesh that was stored without that array.
UPWARD_NOTE = "Turned depth into height: z is the negative of the file's depth."
# The ends of a hexahedron's four edges along I, along J and along K.
_STARTS = [[0, 3, 4, 7], [0, 1, 4, 5], [4, 5, 6, 7]]
_ENDS = [[1, 2, 5, 6], [3, 2, 7, 6], [0, 1, 2, 3]]


def is_corner_point(mesh: FaceMesh) -> bool:
    return AXES in mesh.cell_data or UPWARD_NOTE in mesh.notes


def cell_axes(points: Floats, corners: Integers) -> Floats:
    """See `AXES`. The first follows I, the second lies in the layer, and the third is normal to it.

    Pillars may lean far from that normal, and axes that did so would make isotropic rock anisotropic.
    """
    along_i, along_j, along_k = _edges(points, corners)
    first, normal = unit(along_i), unit(cross(along_i, along_j))
    third = np.where(dot(normal, along_k) < 0, -normal, normal)
    return np.concatenate([first, cross(normal, first), third]).T


def recovered_axes(mesh: FaceMesh, point_ids: Integers, volumes: Floats) -> tuple[Floats, Booleans]:
    """`cell_axes` of a mesh that was stored without them, and which cells they were found for.

    The reader numbers points down one pillar after another, before any that repair adds. So a cell's points
    start with four downward runs, which end at its corners. Its volume shows if those are the right ones.
    """
    if not mesh.cell_count:
        return np.empty((0, 9)), np.empty(0, dtype=bool)
    order, faces = np.argsort(point_ids), mesh.faces.take(mesh.cell_sides.values // 2)
    keys = mesh.cell_sides.rows[faces.rows] * len(order) + np.argsort(order)[faces.values]
    cells, ranks = np.divmod(np.unique(keys), len(order))
    nodes, firsts = order[ranks], np.searchsorted(cells, np.arange(mesh.cell_count))
    breaks = (np.diff(cells) != 0) | (np.diff(point_ids[nodes]) != 1) | (np.diff(mesh.points[nodes, 2]) >= 0)
    starts = np.flatnonzero(np.concatenate([[True], breaks, [True]]))
    runs = np.minimum(np.searchsorted(starts, firsts)[:, None] + [0, 1, 3, 2], len(starts) - 2)
    # In a single steep layer nothing parts the runs, and the first eight points are the corners.
    guesses = [np.hstack([starts[runs + 1] - 1, starts[runs]]), firsts[:, None] + [1, 3, 7, 5, 0, 2, 6, 4]]
    axes, found = np.tile(np.eye(3).ravel(), (mesh.cell_count, 1)), np.zeros(mesh.cell_count, dtype=bool)
    for guess in guesses:
        corners = nodes[np.minimum(guess, len(nodes) - 1)]
        along_i, along_j, along_k = _edges(mesh.points, corners)
        fits = ~found & (np.abs(np.abs(dot(cross(along_i, along_j), along_k)) / volumes - 1) < 0.3)
        axes[fits], found = cell_axes(mesh.points, corners[fits]), found | fits
    return axes, found


def _edges(points: Floats, corners: Integers) -> list[Floats]:
    """The mean edges along I, J and K, each (3, cells)."""
    return [
        (points[corners[:, ends]] - points[corners[:, starts]]).mean(axis=1).T
        for starts, ends in zip(_STARTS, _ENDS, strict=True)
    ]
