"""Sets of faces on which data are sampled and projected."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.expressions.field import Site
from parporo.geometry.faces import FaceRule
from parporo.geometry.products import multiply_components
from parporo.mesh.distributed import DistributedMesh
from parporo.spaces.places import Place


class FacetSet(Place):
    """Facets next to cells of one material. `normals`, (facets, dimension), point outward on the boundary."""

    def __init__(
        self, mesh: DistributedMesh, faces: Integers, material: int, corners: Floats, rule: FaceRule
    ) -> None:
        self.faces = self.owners = faces
        self._corners, self.weights = corners, rule.weights.reshape(len(faces), -1)
        self._tangents, self._basis, cells = rule.tangents, rule.basis, mesh.local.cells_beside(faces)
        self.normals = mesh.geometry.face_normals[faces]
        self._tests = rule.tests.swapaxes(1, 2)
        points = rule.points.reshape(len(faces), mesh.dimension, -1) + corners[:, 0, :, None]
        points = np.ascontiguousarray(points.swapaxes(0, 1))
        self.site = Site(lambda: points, cells, mesh.local.cell_data, material, self.normals.T[..., None])

    def corners(self, rows: Integers | slice) -> Floats:
        return self._corners[rows]

    def modes_at(self, rows: Integers, points: Floats) -> Floats:
        return self._basis.take(rows)(self._tangents[rows] @ (points - self._corners[rows, 0, :, None]))

    def project(self, values: Floats) -> Floats:
        """On P^k, from (*components, faces or 1, points or 1) to (faces, *components, modes)."""
        values = np.broadcast_to(values, (*values.shape[:-2], *self._tests.shape[:2]))
        return np.moveaxis(multiply_components(values, self._tests), -2, 0)

    def mass_matrices(self, values: Floats) -> Floats:
        """Of a scalar coefficient, (faces, modes, modes)."""
        constant = self._tests[:, :, :1]
        weights = constant * constant.sum(axis=1, keepdims=True)
        modes = np.divide(self._tests, weights, out=np.zeros(self._tests.shape), where=weights != 0)
        return (modes * values[..., None]).swapaxes(1, 2) @ self._tests
