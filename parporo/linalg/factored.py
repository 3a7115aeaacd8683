"""A cell's condensed face matrix, applied without forming it.

The faces act on the cell only through a few moments: their share of the strain, and of the stabilisation's
pull on each mode. With many faces, that takes a fraction of the matrix's memory and work.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import is_symmetric, multiply
from parporo.hho.elasticity import ElasticOperators
from parporo.hho.stabilization import face_residuals, stabilization_matrix

# The time of a multiplication in a sweep, over that of reading a number from main memory.
PRODUCT_COST = 0.2


def factoring_pays(elastic: ElasticOperators, stiffness: Floats, alone: bool = False) -> bool:
    """Whether a `FactoredFaceMatrix` is faster to apply than the matrix. A cell `alone` shares nothing."""
    dimension, size = elastic.dimension, elastic.dimension * elastic.traces.shape[2]
    gradient, leading, traces = elastic.gradient[0].size, elastic.leading[0].size, elastic.traces[0].size
    gram, inverse, tangent = elastic.traces.shape[1] ** 2, (dimension * elastic.modes) ** 2, stiffness[0].size
    own_shapes, own_tangents = alone or len(elastic.gradient) > 1, len(stiffness) > 1
    if not own_shapes and not own_tangents:
        return False
    stored = 0.5 if is_symmetric(stiffness) else 1.0
    read = own_shapes * (gradient + leading + traces + gram / 2) + stored * (own_tangents * tangent + inverse)
    fits = 4 * leading * (dimension if elastic.componentwise else 1)
    products = 2 * dimension * (gradient + traces + gram) + fits + 2 * own_tangents * tangent + inverse
    return read + PRODUCT_COST * products < (stored + PRODUCT_COST) * size**2


class FactoredFaceMatrix:
    """`stabilization` and `stiffness` are those condensed, and `inverse` is that of their `Elimination`."""

    def __init__(
        self, elastic: ElasticOperators, stabilization: Floats, stiffness: Floats, inverse: Floats
    ) -> None:
        self._elastic, self._weights = elastic, stabilization
        self._stiffness, self._inverse = stiffness, inverse
        self._of_cell, self._of_faces = np.split(elastic.gradient, [elastic.modes], axis=1)
        self._gram = stabilization_matrix(elastic.traces, stabilization)

    def __call__(self, faces: Floats) -> list[Floats]:
        """A sweep's function, from and to (cells, faces, face block)."""
        elastic, cells, dimension = self._elastic, len(faces), self._elastic.dimension
        by_face = faces.reshape(cells, faces.shape[1], dimension, -1).swapaxes(1, 2)
        rows = by_face.reshape(cells, dimension, -1)
        pull = multiply(rows * self._weights, elastic.traces.swapaxes(1, 2))
        gradient = multiply(rows, self._of_faces)

        # The forces on the cell while it is held say how it moves when it is let go.
        still = pull[..., : elastic.modes] - pull[..., : elastic.modes]
        _, lifted, stress = self._respond(still, gradient, pull)
        held = multiply(stress, self._of_cell.swapaxes(1, 2)) + lifted[..., : elastic.modes]
        inner = -multiply(held.reshape(cells, 1, -1), self._inverse.swapaxes(1, 2)).reshape(held.shape)
        field, _, stress = self._respond(inner, gradient + multiply(inner, self._of_cell), pull)

        tractions = face_residuals(field, rows, elastic.traces) * self._weights
        forces: Floats = multiply(stress, self._of_faces.swapaxes(1, 2)) - tractions
        return [forces.reshape(by_face.shape).swapaxes(1, 2)]

    def _respond(self, inner: Floats, gradient: Floats, pull: Floats) -> tuple[Floats, Floats, Floats]:
        """The `compared_field`, the stabilisation's forces on it, and the `gradient_forces`."""
        elastic, gradient = self._elastic, gradient.reshape(len(inner), 1, -1)
        strain = elastic.symmetric_part(gradient)
        field = elastic.compared_field(inner, gradient if elastic.componentwise else strain)
        lifted = multiply(field, self._gram) - pull
        stress = multiply(strain, self._stiffness.swapaxes(1, 2))
        return field, lifted, elastic.gradient_forces(stress, lifted)
