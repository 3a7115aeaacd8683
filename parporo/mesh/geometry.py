"""Measures, centres and normals of faces and cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.mesh import FaceMesh


@dataclass(frozen=True)
class Geometry:
    """Per-face and per-cell figures; vectors are (count, dimension), centres are centroids."""

    face_measures: Floats
    face_normals: Floats
    face_centres: Floats
    cell_measures: Floats
    cell_centres: Floats


def sum_by(groups: Integers, values: Floats, count: int) -> Floats:
    """Sum the rows of (rows, columns) `values` into (count, columns)."""
    return np.stack([np.bincount(groups, column, count) for column in values.T], axis=1).astype(float)


def measure(mesh: FaceMesh) -> Geometry:
    """Exact for non-convex shapes; every sum is about a local origin, so UTM offsets cost no digits."""
    origins = mesh.points[mesh.faces.values[mesh.faces.offsets[:-1]]]
    vectors, shifts = _face_vectors(mesh, origins)
    measures = np.linalg.norm(vectors, axis=1)

    sides, dimension = mesh.cell_sides, mesh.dimension
    faces, cells = sides.values // 2, sides.rows
    apexes = origins[faces[sides.offsets[:-1]]]
    arms = origins[faces] - apexes[cells] + shifts[faces]
    cones = np.einsum("ij,ij->i", arms, vectors[faces]) * (1 - 2 * (sides.values % 2)) / dimension
    volumes = np.bincount(cells, cones, mesh.cell_count).astype(float)
    moments = sum_by(cells, arms * cones[:, None], mesh.cell_count) * dimension / (dimension + 1)
    return Geometry(
        measures, _divide(vectors, measures), origins + shifts, volumes, apexes + _divide(moments, volumes)
    )


def _face_vectors(mesh: FaceMesh, origins: Floats) -> tuple[Floats, Floats]:
    """Each face's measure times its normal, and its centroid less its origin."""
    if mesh.dimension == 2:
        edges = mesh.points[mesh.faces.values[1::2]] - origins
        return edges[:, ::-1] * [1.0, -1.0], edges / 2
    inner = np.ones(len(mesh.faces.values), dtype=bool)
    inner[mesh.faces.offsets[:-1]] = inner[mesh.faces.offsets[1:] - 1] = False
    corners = np.flatnonzero(inner)
    faces = mesh.faces.rows[corners]
    first, second = (mesh.points[mesh.faces.values[corners + step]] - origins[faces] for step in (0, 1))
    triangles = np.cross(first, second) / 2
    vectors = sum_by(faces, triangles, mesh.face_count)
    weights = np.einsum("ij,ij->i", triangles, vectors[faces])
    moments = sum_by(faces, (first + second) * weights[:, None] / 3, mesh.face_count)
    return vectors, _divide(moments, np.einsum("ij,ij->i", vectors, vectors))


def _divide(vectors: Floats, sizes: Floats) -> Floats:
    """Degenerate shapes give zero, so that a mesh can be measured before it is checked."""
    return vectors / np.where(sizes == 0, 1.0, sizes)[:, None]
