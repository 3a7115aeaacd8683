"""From a displacement to its strain: the symmetric gradient reconstruction G (section 4.1, equation 20).

A local displacement is (cells, count, dimension, scalar unknowns): `count` fields at once, each
component holding its cell modes and then the modes of each face. A strain or stress is
(cells, count, Mandel components * modes).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.cells import CellShapes
from parporo.geometry.products import multiply
from parporo.materials.law import tensor_basis


def gradient_reconstruction(shapes: CellShapes) -> Floats:
    """Equation 20 for one component, (shapes, scalar unknowns, dimension * modes)."""
    count, dimension, _, modes = shapes.derivatives.shape
    slopes = shapes.derivatives[:, :, :modes]
    of_faces = shapes.normal_moments().reshape(count, -1, dimension * modes)
    if shapes.weight.uniform:
        of_cell = -slopes.transpose(0, 3, 1, 2).reshape(count, modes, -1)
    else:  # Integrated by parts again, as (∇v_T, τ) + Σ (v_F - v_T, τ n), it needs no slope of the weight.
        traces = shapes.traces[:, :modes].reshape(count, modes, -1)
        of_cell = slopes.swapaxes(1, 2).reshape(count, modes, -1) - traces @ of_faces
    return np.concatenate([of_cell, of_faces], axis=1)


@cache
def _symmetrizer(dimension: int, modes: int) -> Floats:
    """(1, dimension * dimension * modes, components * modes): from a gradient to its symmetric part."""
    return np.kron(tensor_basis(dimension).reshape(-1, dimension**2).T, np.eye(modes))[None]


@cache
def identity_tensor(dimension: int, modes: int) -> Floats:
    """(1, modes, components * modes): from a scalar q to q I.

    Its transpose is the trace, so b_h(v, q) of section 4.2, equation 26, is -(G v, q I).
    """
    return np.kron(np.trace(tensor_basis(dimension), axis1=1, axis2=2)[None], np.eye(modes))[None]


@dataclass(frozen=True)
class SymmetricGradient:
    """G, as the symmetric part of each component's `gradient_reconstruction`."""

    dimension: int
    gradient: Floats

    @property
    def modes(self) -> int:
        return int(self.gradient.shape[2]) // self.dimension

    def join(self, cells: Floats, faces: Floats) -> Floats:
        """One local displacement from (cells, 1, dimension * modes) and (cells, faces, face block)."""
        count, dimension = len(cells), self.dimension
        faces = faces.reshape(count, faces.shape[1], dimension, -1).swapaxes(1, 2)
        parts = [cells.reshape(count, 1, dimension, -1), faces.reshape(count, 1, dimension, -1)]
        return np.concatenate(parts, axis=3)

    def split(self, local: Floats, faces: int) -> list[Floats]:
        """The inverse of `join`, up to a reshape."""
        of_faces = local[..., self.modes :].reshape(len(local), self.dimension, faces, -1)
        return [local[..., : self.modes], of_faces.swapaxes(1, 2)]

    def full_gradient(self, displacement: Floats) -> Floats:
        """(cells, count, component * axis * modes)."""
        cells, count, _, unknowns = displacement.shape
        return multiply(displacement.reshape(cells, -1, unknowns), self.gradient).reshape(cells, count, -1)

    def symmetric_part(self, gradient: Floats) -> Floats:
        """The strain of a full gradient."""
        return multiply(gradient, _symmetrizer(self.dimension, self.modes))

    def strain(self, displacement: Floats) -> Floats:
        """G v, in the whole of P^k."""
        return self.symmetric_part(self.full_gradient(displacement))

    def strain_matrix(self) -> Floats:
        """The `strain` of each unknown, (shapes, dimension * scalar unknowns, components * modes)."""
        by_component = _symmetrizer(self.dimension, self.modes)
        by_component = by_component.reshape(self.dimension, self.gradient.shape[2], -1)
        return (self.gradient[:, None] @ by_component).reshape(len(self.gradient), -1, by_component.shape[2])

    def full_stress(self, stress: Floats) -> Floats:
        """The transpose of `symmetric_part`, as (cells, count * dimension, axis * modes)."""
        full = multiply(stress, _symmetrizer(self.dimension, self.modes).swapaxes(1, 2))
        return full.reshape(len(stress), stress.shape[1] * self.dimension, -1)

    def stress_forces(self, stress: Floats) -> Floats:
        """The integral of stress : G v for each unknown: the transpose of `strain`."""
        forces = multiply(self.full_stress(stress), self.gradient.swapaxes(1, 2))
        return forces.reshape(*stress.shape[:2], self.dimension, -1)
