"""The HHO operators: symmetric gradient, displacement reconstruction and stabilisation.

A local displacement is (cells, count, dimension, scalar unknowns): `count` fields at once, each
component holding its cell modes and then the modes of each face. A strain or stress is
(cells, count, Mandel components * modes). The operators are kept as small factors, about a sixth
of the local matrix in size; applying them to the identity gives that matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.cells import CellShapes
from parporo.geometry.products import left_inverse, multiply, pick
from parporo.materials.law import tensor_basis


@cache
def symmetrizer(dimension: int, modes: int) -> Floats:
    """(1, dimension * dimension * modes, components * modes): from a gradient to its symmetric part."""
    return np.kron(tensor_basis(dimension).reshape(-1, dimension**2).T, np.eye(modes))[None]


@cache
def identity_tensor(dimension: int, modes: int) -> Floats:
    """(1, modes, components * modes): from a scalar q to q I. Its transpose is the trace."""
    return np.kron(np.trace(tensor_basis(dimension), axis1=1, axis2=2)[None], np.eye(modes))[None]


@dataclass(frozen=True)
class ElasticOperators:
    """Each factor multiplies rows from the right, and has one matrix a shape.

    gradient: (scalar unknowns, dimension * modes), the gradient reconstruction of one component.
    leading: to the modes of degree k+1 of r v. In the paper's r, whose strain is closest to G v, it is
        (components * modes, dimension * those modes). If r is `componentwise`, each component's whole
        gradient is fitted instead, and it is (dimension * modes, those modes).
    traces: (P^(k+1) modes, faces * face modes).
    """

    dimension: int
    gradient: Floats
    leading: Floats
    traces: Floats
    componentwise: bool = False

    @property
    def modes(self) -> int:
        return int(self.gradient.shape[2]) // self.dimension

    def take(self, rows: Integers | slice) -> ElasticOperators:
        gradient, leading, traces = (pick(part, rows) for part in (self.gradient, self.leading, self.traces))
        return ElasticOperators(self.dimension, gradient, leading, traces, self.componentwise)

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

    def strain(self, displacement: Floats) -> Floats:
        """The symmetric gradient reconstruction G v, in the whole of P^k."""
        return multiply(self.full_gradient(displacement), symmetrizer(self.dimension, self.modes))

    def stress_forces(self, stress: Floats) -> Floats:
        """The integral of stress : G v for each unknown: the transpose of `strain`."""
        return self._gradient_forces(self.full_stress(stress), stress.shape[1])

    def _gradient_forces(self, stress: Floats, count: int) -> Floats:
        return multiply(stress, self.gradient.swapaxes(1, 2)).reshape(len(stress), count, self.dimension, -1)

    def full_stress(self, stress: Floats, top_forces: Floats | None = None) -> Floats:
        """(cells, count * dimension, axis * modes): what works on the full gradient of each component.

        `top_forces`, shaped like the result of `top_modes`, add the transpose of that.
        """
        cells, count, _ = stress.shape
        if top_forces is not None and not self.componentwise:
            stress = stress + multiply(top_forces.reshape(cells, count, -1), self.leading.swapaxes(1, 2))
        full = multiply(stress, symmetrizer(self.dimension, self.modes).swapaxes(1, 2))
        full = full.reshape(cells, count * self.dimension, -1)
        if top_forces is not None and self.componentwise:
            return full + multiply(top_forces, self.leading.swapaxes(1, 2))
        return full

    def top_modes(self, fitted: Floats) -> Floats:
        """The modes of degree k+1 of r v, (cells, count * dimension, modes).

        `fitted` is the full gradient if r is `componentwise`, and else the strain.
        """
        cells, count, _ = fitted.shape
        rows = fitted.reshape(cells, -1, self.leading.shape[1])
        return multiply(rows, self.leading).reshape(cells, count * self.dimension, -1)

    def face_residuals(self, displacement: Floats, strain: Floats) -> Floats:
        """The paper's Δ, (cells, count * dimension, faces * face modes).

        It equals π_F(v_T + r - π_T r) - v_F, so only the modes of degree k+1 of r enter.
        """
        cells, count, dimension, unknowns = displacement.shape
        rows = displacement.reshape(cells, count * dimension, unknowns)
        top = self.top_modes(self.full_gradient(displacement) if self.componentwise else strain)
        residuals = multiply(np.concatenate([rows[..., : self.modes], top], axis=2), self.traces)
        residuals -= rows[..., self.modes :]
        return residuals

    def component_residuals(self) -> Floats:
        """`face_residuals` of a `componentwise` r, as (shapes, scalar unknowns, faces * face modes)."""
        modes = self.modes
        residuals = self.gradient @ self.leading @ self.traces[:, modes:]
        residuals[:, :modes] += self.traces[:, :modes]
        residuals[:, modes:] -= np.eye(residuals.shape[2])
        return residuals

    def forces(self, displacement: Floats, strain: Floats, stress: Floats, weights: Floats) -> Floats:
        """a_T(u, v) for each unknown v. `weights` is γ/h, (cells or 1, 1, faces * face modes)."""
        modes = self.modes
        tractions = self.face_residuals(displacement, strain)
        tractions *= weights
        lifted = multiply(tractions, self.traces.swapaxes(1, 2))
        forces = self._gradient_forces(self.full_stress(stress, lifted[..., modes:]), stress.shape[1])
        rows = forces.reshape(*tractions.shape[:2], -1)
        rows[..., :modes] += lifted[..., :modes]
        rows[..., modes:] -= tractions
        return forces

    def reconstruct(self, displacement: Floats, derivatives: Floats) -> Floats:
        """The paper's r v, (cells, count, dimension, P^(k+1) modes), given the bases' derivatives."""
        cells, count, dimension, _ = displacement.shape
        curved = _curved_part(derivatives)
        curved = curved.reshape(*curved.shape[:2], -1)
        curved = multiply(self.strain(displacement), curved).reshape(cells, count * dimension, -1)
        # The closure conditions and the mean strain together fix the mean of the whole gradient.
        mean_slopes = derivatives[..., 0].swapaxes(1, 2)
        missing = self.full_gradient(displacement).reshape(cells, count * dimension, dimension, -1)[..., 0]
        missing = missing - multiply(curved, mean_slopes[:, dimension + 1 :])
        linear = multiply(missing, np.linalg.inv(mean_slopes[:, 1 : dimension + 1]))
        mean = displacement[..., :1].reshape(cells, -1, 1)
        return np.concatenate([mean, linear, curved], axis=2).reshape(cells, count, dimension, -1)

    def strain_norm_squared(self, displacement: Floats, derivatives: Floats, face_weights: Floats) -> Floats:
        """The paper's strain norm on each cell, (cells, count, 1). `face_weights` is 1/h_F by face mode."""
        cells, count, dimension, unknowns = displacement.shape
        modes = self.modes
        rows = displacement.reshape(cells, count * dimension, unknowns)
        inside = rows[..., :modes]
        slopes = multiply(
            inside, derivatives[:, :, :modes].swapaxes(1, 2).reshape(len(derivatives), modes, -1)
        )
        strain = multiply(slopes.reshape(cells, count, -1), symmetrizer(dimension, modes))
        jumps = (multiply(inside, self.traces[:, :modes]) - rows[..., modes:]) * np.sqrt(face_weights)
        terms = np.concatenate([strain, jumps.reshape(cells, count, -1)], axis=2)
        return multiply(terms * terms, np.ones((1, terms.shape[2], 1)))


def elastic_operators(shapes: CellShapes, componentwise: bool = False) -> ElasticOperators:
    count, dimension, all_modes, modes = shapes.derivatives.shape
    fit = _curved_component if componentwise else _curved_part
    leading = fit(shapes.derivatives)[..., modes - all_modes :]
    return ElasticOperators(
        dimension,
        shapes.gradient,
        np.ascontiguousarray(leading.reshape(count, leading.shape[1], -1)),
        shapes.traces.reshape(count, all_modes, -1),
        componentwise,
    )


def _curved_component(derivatives: Floats) -> Floats:
    """(shapes, dimension * modes, modes above degree 1): the scalar field whose gradient is closest.

    On a flat cell that is curved or tapered this is well conditioned, where fitting a strain is not.
    """
    count, dimension, all_modes, modes = derivatives.shape
    slopes = derivatives[:, :, dimension + 1 :, 1:].swapaxes(2, 3).reshape(count, dimension * (modes - 1), -1)
    result = np.zeros((count, dimension, modes, all_modes - dimension - 1))
    result[:, :, 1:] = left_inverse(slopes).swapaxes(1, 2).reshape(count, dimension, modes - 1, -1)
    return result.reshape(count, dimension * modes, -1)


def _curved_part(derivatives: Floats) -> Floats:
    """(shapes, components * modes, dimension, modes above degree 1): the field whose strain is closest.

    Affine fields take up the mean strain, so the rest is fitted to the other modes alone.
    """
    count, dimension, all_modes, modes = derivatives.shape
    tensors = tensor_basis(dimension)
    curved = all_modes - dimension - 1
    strains = np.einsum("sij,njba->nsaib", tensors, derivatives[:, :, -curved:, 1:], optimize=True)
    strains = strains.reshape(count, len(tensors) * (modes - 1), dimension * curved)
    solution = left_inverse(strains)
    result = np.zeros((count, len(tensors), modes, dimension, curved))
    result[:, :, 1:] = solution.swapaxes(1, 2).reshape(count, len(tensors), modes - 1, dimension, curved)
    return result.reshape(count, -1, dimension, curved)
