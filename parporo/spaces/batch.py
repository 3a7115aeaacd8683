"""Like cells with their operators, placed in the mesh."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.expressions.field import Site
from parporo.geometry.cells import CellShapes
from parporo.geometry.factors import Product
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
        """The P^k modes at the quadrature points, (cells or 1, modes, points), perhaps `Factored`."""
        return self.shapes.values()

    def _value_factors(self) -> tuple[Floats | None, Floats]:
        """On simplices, each cell's change of basis and the reference's values. Else None and `values`."""
        values: Any = self.values
        return (values.parts[0], values.parts[1]) if isinstance(values, Product) else (None, values)

    def evaluate(self, coefficients: Floats) -> Floats:
        """From (cells, components * modes) to (components, cells, points)."""
        rows, (turn, table) = (
            coefficients.reshape(len(coefficients), -1, self.shapes.modes),
            self._value_factors(),
        )
        return multiply_components((rows if turn is None else rows @ turn).swapaxes(0, 1), table)

    def project(self, values: Floats) -> Floats:
        """The L² projection on P^k, from (*components, cells or 1, points or 1) to (..., modes)."""
        weights = self.weights
        if values.shape[-1] == 1:
            return values * np.sqrt(weights.sum(axis=1, keepdims=True)) * np.eye(1, self.shapes.modes)
        turn, table = self._value_factors()
        if len(weights) == 1:
            moments = multiply(values, (table * weights).swapaxes(1, 2))
        else:
            moments = multiply_components(values * weights, table.swapaxes(1, 2))
        return moments if turn is None else multiply_components(moments, turn.swapaxes(1, 2))

    def project_by_cell(self, values: Floats) -> Floats:
        """The same, as (cells or 1, *components, modes)."""
        return np.moveaxis(self.project(values), -2, 0)

    def mass_matrices(self, values: Floats) -> Floats:
        """From (*components, cells or 1, points or 1) to (cells or 1, *components, modes, modes)."""
        values, modes = compress(values), self.shapes.modes
        if values.shape[-1] == 1:
            return np.moveaxis(values[..., None] * np.eye(modes), -3, 0)
        turn, table = self._value_factors()
        if turn is None:
            tests = table * self.weights[:, None]
        else:
            tests, values = table, values * self.weights
        products = (tests[:, :, None] * table[:, None]).reshape(len(tests), modes * modes, -1)
        matrices = np.moveaxis(multiply_components(values, products.swapaxes(1, 2)), -2, 0)
        shape = *matrices.shape[:-1], modes, modes
        if turn is not None:
            matrices = matrices.reshape(len(turn), -1, modes) @ turn.swapaxes(1, 2)
            matrices = turn[:, None] @ matrices.reshape(len(turn), -1, modes, modes)
        return matrices.reshape(shape)
