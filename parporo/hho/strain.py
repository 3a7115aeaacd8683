"""From a displacement to its strain: the symmetric gradient reconstruction G (section 4.1, equation 20).

A local displacement is (cells, count, dimension, scalar unknowns): `count` fields at once, each
component holding its cell modes and then the modes of each face. A strain or stress is
(cells, count, Mandel components * modes). In a ring, the hoop strain is a fourth component.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.cells import CellShapes
from parporo.geometry.products import mix_blocks, multiply
from parporo.materials.law import tensor_basis
from parporo.materials.rings import strain_basis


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


def hoop_reconstruction(shapes: CellShapes) -> Floats | None:
    """(shapes, modes, modes): from a ring's radial v_T to the projection of v_T / r. None for other cells.

    With it tr G commutes with the divergence, as in the plane, so nothing locks.
    """
    if shapes.radii is None:
        return None
    values = shapes.basis(shapes.points, shapes.basis.degree - 1)
    return (values * (shapes.weights / shapes.radii)[:, None]) @ values.swapaxes(1, 2)


@cache
def symmetrizer(dimension: int) -> Floats:
    """(1, dimension * dimension, components): from a gradient to its symmetric part."""
    return np.ascontiguousarray(tensor_basis(dimension).reshape(-1, dimension**2).T)[None]


@cache
def identity_tensor(dimension: int, modes: int, axisymmetric: bool = False) -> Floats:
    """(1, modes, components * modes): from a scalar q to q I.

    Its transpose is the trace, so b_h(v, q) of section 4.2, equation 26, is -(G v, q I).
    """
    traces = np.trace(strain_basis(dimension, axisymmetric), axis1=1, axis2=2)
    return np.kron(traces[None], np.eye(modes))[None]


@dataclass(frozen=True)
class SymmetricGradient:
    """G, as the symmetric part of each component's `gradient_reconstruction`, and any `hoop` strain."""

    dimension: int
    gradient: Floats
    hoop: Floats | None = field(default=None, kw_only=True)

    @property
    def modes(self) -> int:
        return int(self.gradient.shape[2]) // self.dimension

    @property
    def identity(self) -> Floats:
        """The `identity_tensor` of these cells."""
        return identity_tensor(self.dimension, self.modes, self.hoop is not None)

    @property
    def components(self) -> int:
        """Of a strain: 3 in the plane, 4 in a ring and 6 in 3D."""
        return int(self.identity.shape[2]) // self.modes

    def in_plane(self, tensor: Floats) -> Floats:
        """A strain or stress without its hoop component."""
        return tensor if self.hoop is None else tensor[..., : -self.modes]

    def with_hoop(self, strain: Floats, displacement: Floats) -> Floats:
        """The whole strain of a displacement, from its part `in_plane`."""
        if self.hoop is None:
            return strain
        return np.concatenate([strain, multiply(displacement[:, :, 0, : self.modes], self.hoop)], axis=2)

    def with_hoop_forces(self, forces: Floats, stress: Floats) -> Floats:
        """The transpose of `with_hoop`. It changes `forces`, those of the stress `in_plane`."""
        forces = forces.reshape(*stress.shape[:2], self.dimension, -1)
        if self.hoop is not None:
            forces[:, :, 0, : self.modes] += multiply(stress[..., -self.modes :], self.hoop.swapaxes(1, 2))
        return forces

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
        """The strain `in_plane` of a full gradient."""
        shape = gradient.shape[:2]
        return mix_blocks(gradient.reshape(*shape, -1, self.modes), symmetrizer(self.dimension)).reshape(
            *shape, -1
        )

    def strain(self, displacement: Floats) -> Floats:
        """G v, in the whole of P^k."""
        return self.with_hoop(self.symmetric_part(self.full_gradient(displacement)), displacement)

    def strain_matrix(self) -> Floats:
        """The `strain` of each unknown, (shapes, dimension * scalar unknowns, components * modes)."""
        count, unknowns, _ = self.gradient.shape
        by_component = symmetrizer(self.dimension).reshape(self.dimension, 1, self.dimension, -1)
        matrix = by_component.swapaxes(2, 3) @ self.gradient[:].reshape(count, 1, unknowns, -1, self.modes)
        matrix = matrix.reshape(count, self.dimension * unknowns, -1)
        if self.hoop is not None:
            matrix = np.pad(matrix, ((0, 0), (0, 0), (0, self.modes)))
            matrix[:, : self.modes, -self.modes :] = self.hoop
        return matrix

    def full_stress(self, stress: Floats) -> Floats:
        """The transpose of `symmetric_part`, as (cells, count * dimension, axis * modes)."""
        by_component = stress.reshape(*stress.shape[:2], -1, self.modes)
        full = mix_blocks(by_component, symmetrizer(self.dimension).swapaxes(1, 2))
        return full.reshape(len(stress), stress.shape[1] * self.dimension, -1)

    def stress_forces(self, stress: Floats) -> Floats:
        """The integral of stress : G v for each unknown: the transpose of `strain`."""
        forces = multiply(self.full_stress(self.in_plane(stress)), self.gradient.swapaxes(1, 2))
        return self.with_hoop_forces(forces, stress)

    def work_matrix(self, stresses: Floats) -> Floats:
        """The `strain_matrix` times (cells or 1, count, components * modes) stresses, without forming it."""
        count, modes = stresses.shape[1], self.modes
        full = self.full_stress(self.in_plane(stresses)).reshape(len(stresses), count, self.dimension, -1)
        work = self.gradient[:, None] @ np.ascontiguousarray(full.transpose(0, 2, 3, 1))
        if self.hoop is not None:
            work[:, 0, :modes] += self.hoop @ stresses[..., -modes:].swapaxes(1, 2)
        return work.reshape(len(work), -1, count)
