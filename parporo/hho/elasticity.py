"""A cell's share a_T of the elasticity operator (section 4.1, equation 22), from G, r and Δ.

The operators are kept as small factors, about a sixth of the local matrix in size; applying them to the
identity gives that matrix. On simplices they are `Factored` in turn, and `take` forms them.
Arrays are laid out as in `strain`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.affine import SimplexShapes
from parporo.geometry.cells import CellShapes
from parporo.geometry.factors import first_rows
from parporo.geometry.products import multiply, pick
from parporo.hho.affine import factored_gradient, factored_leading
from parporo.hho.reconstruction import curved_modes
from parporo.hho.stabilization import face_residuals
from parporo.hho.strain import SymmetricGradient, gradient_reconstruction, hoop_reconstruction


@dataclass(frozen=True)
class ElasticOperators(SymmetricGradient):
    """Each factor multiplies rows from the right, and has one matrix a shape.

    leading: the columns of `curved_modes` that are of degree k+1, for an r that may be `componentwise`.
    traces: (P^(k+1) modes, faces * face modes).
    """

    leading: Floats
    traces: Floats
    componentwise: bool = False

    def take(self, rows: Integers | slice) -> ElasticOperators:
        gradient, leading, traces = (pick(part, rows) for part in (self.gradient, self.leading, self.traces))
        hoop = None if self.hoop is None else pick(self.hoop, rows)
        return ElasticOperators(self.dimension, gradient, leading, traces, self.componentwise, hoop=hoop)

    def compared_field(self, inside: Floats, fitted: Floats) -> Floats:
        """v_T + r v - π_T r v, which Δ compares with the faces: v_T, then the modes of degree k+1 of r v.

        `inside` is v_T, (cells, rows, modes). `fitted` is the full gradient if r is `componentwise`, or G v.
        """
        top = multiply(fitted.reshape(len(fitted), -1, self.leading.shape[1]), self.leading)
        return np.concatenate([inside, top.reshape(*inside.shape[:2], -1)], axis=2)

    def gradient_forces(self, stress: Floats, field_forces: Floats) -> Floats:
        """What a stress and forces on the `compared_field` do to the full gradient, as a `full_stress`."""
        top, transpose = field_forces[..., self.modes :], self.leading.swapaxes(1, 2)
        if self.componentwise:
            return self.full_stress(stress) + multiply(top, transpose)
        return self.full_stress(stress + multiply(top.reshape(*stress.shape[:2], -1), transpose))

    def face_residuals(self, displacement: Floats, strain: Floats) -> Floats:
        """Δ v, (cells, count * dimension, faces * face modes)."""
        rows = displacement.reshape(len(displacement), -1, displacement.shape[3])
        fitted = self.full_gradient(displacement) if self.componentwise else self.in_plane(strain)
        return self._residuals(rows, fitted)

    def component_residuals(self) -> Floats:
        """Δ of each unknown of one component, for a `componentwise` r: (shapes, unknowns, as above)."""
        count, unknowns, _ = self.gradient.shape
        return self._residuals(np.broadcast_to(np.eye(unknowns), (count, unknowns, unknowns)), self.gradient)

    def _residuals(self, rows: Floats, fitted: Floats) -> Floats:
        field = self.compared_field(rows[..., : self.modes], fitted)
        return face_residuals(field, rows[..., self.modes :], self.traces)

    def forces(self, displacement: Floats, strain: Floats, stress: Floats, weights: Floats) -> Floats:
        """a_T(u, v) for each unknown v. `weights` is γ/h, (cells or 1, 1, faces * face modes)."""
        tractions = self.face_residuals(displacement, strain)
        tractions *= weights
        lifted = multiply(tractions, self.traces.swapaxes(1, 2))
        forces = multiply(self.gradient_forces(self.in_plane(stress), lifted), self.gradient.swapaxes(1, 2))
        forces[..., : self.modes] += lifted[..., : self.modes]
        forces[..., self.modes :] -= tractions
        return self.with_hoop_forces(forces, stress)

    def strain_norm_squared(self, displacement: Floats, derivatives: Floats, face_weights: Floats) -> Floats:
        """Section 3.4.1, equation 14, on each cell: (cells, count, 1). `face_weights` is 1/h_F by mode."""
        (cells, count, _, unknowns), modes = displacement.shape, self.modes
        rows = displacement.reshape(cells, -1, unknowns)
        slopes = derivatives[:, :, :modes].swapaxes(1, 2).reshape(len(derivatives), modes, -1)
        strain = self.symmetric_part(multiply(rows[..., :modes], slopes).reshape(cells, count, -1))
        strain = self.with_hoop(strain, displacement)
        jumps = face_residuals(rows[..., :modes], rows[..., modes:], first_rows(self.traces, modes))
        terms = np.concatenate([strain, (jumps * np.sqrt(face_weights)).reshape(cells, count, -1)], axis=2)
        return multiply(terms * terms, np.ones((1, terms.shape[2], 1)))


def elastic_operators(shapes: CellShapes, componentwise: bool = False) -> ElasticOperators:
    if isinstance(shapes, SimplexShapes):
        fit = factored_leading(shapes, componentwise)
        # One component's fit is much quicker to apply than its factors. At degree 1 it is only larger.
        leading: Any = fit[:] if componentwise and shapes.basis.degree > 2 else fit
        parts: list[Any] = [factored_gradient(shapes), leading, shapes.factored_traces()]
        return ElasticOperators(shapes.normals.shape[2], parts[0], parts[1], parts[2], componentwise)
    count, dimension, all_modes, modes = shapes.derivatives.shape
    leading = curved_modes(shapes.derivatives, componentwise)[..., modes - all_modes :]
    leading = np.ascontiguousarray(leading.reshape(count, leading.shape[1], -1))
    traces = shapes.traces.reshape(count, all_modes, -1)
    gradient, hoop = gradient_reconstruction(shapes), hoop_reconstruction(shapes)
    return ElasticOperators(dimension, gradient, leading, traces, componentwise, hoop=hoop)
