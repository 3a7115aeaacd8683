"""Like cells with their operators, placed in the mesh."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.expressions.field import Site
from parporo.geometry.cells import CellShapes
from parporo.geometry.grouping import CellGroup
from parporo.geometry.products import compress, multiply, multiply_components
from parporo.hho.elasticity import elastic_operators
from parporo.mesh.distributed import DistributedMesh
from parporo.spaces.faces import Faces
from parporo.spaces.places import Place


class Batch(Place):
    """Arrays with a leading axis of length 1 hold for every cell of the batch.

    sides, faces: (cells, faces), `2 * face + side` and the face, of those that carry unknowns.
    facet_sides: the same of the mesh's planar faces, in the order of `shapes.facets`.
    vertices: (cells, vertices), in the numbering of the faces' vertices.
    origins: (cells, dimension), what positions in `shapes` are relative to.
    """

    def __init__(
        self, mesh: DistributedMesh, faces: Faces, group: CellGroup, shapes: CellShapes, componentwise: bool
    ) -> None:
        self.mesh = mesh.local
        self.material, self.cells, self.owners = group.material, group.cells, group.cells
        self.faces, self.facet_sides = faces.of_uncut(group.sides), group.facet_sides
        self.sides = group.sides if faces is faces.uncut else 2 * self.faces + group.sides % 2
        self.vertices, self._points = faces.vertices_at(group.vertices, group.cells[:, None]), faces.points
        self.origins = origins = mesh.local.points[group.vertices[:, 0]]
        self.shapes, self.weights = shapes, shapes.weights
        self.elastic = elastic_operators(shapes, componentwise)

        def locate() -> Floats:
            return np.ascontiguousarray((origins[..., None] + shapes.points).swapaxes(0, 1))

        self.site = Site(locate, self.cells, mesh.local.cell_data, self.material)

    def __len__(self) -> int:
        return len(self.cells)

    def corners(self, rows: Integers | slice) -> Floats:
        return self._points[self.vertices[rows]]

    def modes_at(self, rows: Integers, points: Floats) -> Floats:
        return self.shapes.basis.take(rows)(points - self.origins[rows, :, None])[:, : self.shapes.modes]

    @cached_property
    def values(self) -> Floats:
        """The P^k modes at the quadrature points, (cells or 1, modes, points)."""
        return self.shapes.basis(self.shapes.points, self.shapes.basis.degree - 1)

    def evaluate(self, coefficients: Floats) -> Floats:
        """From (cells, components * modes) to (components, cells, points)."""
        by_component = coefficients.reshape(len(coefficients), -1, self.shapes.modes).swapaxes(0, 1)
        return multiply_components(by_component, self.values)

    def project(self, values: Floats) -> Floats:
        """The L² projection on P^k, from (*components, cells or 1, points or 1) to (..., modes)."""
        weights = self.shapes.weights
        if values.shape[-1] == 1:
            return values * np.sqrt(weights.sum(axis=1, keepdims=True)) * np.eye(1, self.shapes.modes)
        if len(weights) == 1:
            return multiply(values, (self.values * weights).swapaxes(1, 2))
        return multiply_components(values * weights, self.values.swapaxes(1, 2))

    def project_by_cell(self, values: Floats) -> Floats:
        """The same, as (cells or 1, *components, modes)."""
        return np.moveaxis(self.project(values), -2, 0)

    def mass_matrices(self, values: Floats) -> Floats:
        """From (*components, cells or 1, points or 1) to (cells or 1, *components, modes, modes)."""
        values, modes = compress(values), self.shapes.modes
        if values.shape[-1] == 1:
            return np.moveaxis(values[..., None] * np.eye(modes), -3, 0)
        tests = self.values * self.shapes.weights[:, None]
        products = (tests[:, :, None] * self.values[:, None]).reshape(len(tests), modes * modes, -1)
        matrices = np.moveaxis(multiply_components(values, products.swapaxes(1, 2)), -2, 0)
        return matrices.reshape(*matrices.shape[:-1], modes, modes)
