"""Point out the cells of a mesh that have the poorest shape."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.geometry import measure
from parporo.mesh.load import FileMesh
from parporo.mesh.mesh import FaceMesh
from parporo.spelling import describe_point


@dataclass(frozen=True)
class CellQuality:
    """A cell's number in the mesh and in its file, its centroid in metres, and its shape.

    quality: its measure over that of the square or cube with the same surface, at most 1.
    aspect: its longest principal axis over its shortest.
    """

    cell: int
    label: int
    centre: Floats
    quality: float
    aspect: float

    def __str__(self) -> str:
        shape = f"quality {self.quality:.3g}, aspect {self.aspect:.3g}"
        return f"cell {self.label} at {describe_point(self.centre)}: {shape}"


def worst_cells(mesh: FaceMesh, count: int = 5) -> list[CellQuality]:
    """The cells of lowest quality, the worst first."""
    geometry, sides, dimension = measure(mesh), mesh.cell_sides, mesh.dimension
    surfaces = np.bincount(sides.rows, geometry.face_measures[sides.values // 2], mesh.cell_count)
    ideals = (surfaces / (2 * dimension)) ** (dimension / (dimension - 1))
    qualities = geometry.cell_measures / ideals
    worst = []
    for cell in np.argsort(qualities, kind="stable")[:count]:
        faces = sides.take(np.array([cell])).values // 2
        corners = mesh.points[np.unique(mesh.faces.take(faces).values)]
        axes = np.linalg.svd(corners - corners.mean(axis=0), compute_uv=False)
        label = mesh.labels[cell] if isinstance(mesh, FileMesh) else cell
        quality, aspect = min(float(qualities[cell]), 1.0), float(axes[0] / axes[-1])
        worst.append(CellQuality(int(cell), int(label), geometry.cell_centres[cell], quality, aspect))
    return worst
