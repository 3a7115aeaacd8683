"""A material on a batch of cells."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.errors import InputError
from parporo.geometry.products import multiply
from parporo.hho.stabilization import stabilization_weights
from parporo.hho.strain import identity_tensor
from parporo.materials.law import COMPONENTS
from parporo.problem.problem import PorousMaterial
from parporo.spaces.batch import Batch

# Inverting a law aims at round-off, and has failed if more than this part of the stress is left.
INVERTED, CARRIED = 1e-13, 1e-8
# Enough for the slow approach to a law's peak, and for a first step a million times too long.
MOST_ITERATIONS, MOST_HALVINGS = 50, 20
# This part of the stiffness keeps a tangent with a plateau invertible.
REGULAR = 1e-12


class Medium:
    """Coefficients as matrices on the modes of a cell, with a leading axis of length cells or 1.

    biot, storage: (modes, modes).
    stiffness: (components * modes, components * modes), the law's tangent at zero strain.
    shear, confined: the moduli 2μ and λ + 2μ of the closest isotropic law at zero strain, in Pa.
    stabilization: (1, faces * face modes), the weight γ/h of each face residual.
    prestrain: (cells, 1, components * modes), what a nonlinear law sees beside the displacement's strain.
    """

    def __init__(self, batch: Batch, material: PorousMaterial, stabilization: float | None) -> None:
        self.batch, self.linear = batch, material.law.linear
        self.key = material.cells.key
        self.prestrain: Floats | None = None
        self._sampled_prestrain: Floats | None = None
        site, shapes = batch.site, batch.shapes
        dimension, modes = batch.elastic.dimension, shapes.modes
        components = len(COMPONENTS[dimension])
        self._identity = identity_tensor(dimension, modes)
        self.law = material.law.sample(site)
        self.biot = batch.mass_matrices(material.biot_coefficient.sample(site)(0.0))
        self.storage = batch.mass_matrices(material.storage.sample(site)(0.0))
        self.stiffness = self._moments(self.law.tangent(np.zeros((components, 1, 1))))

        self.shear, self.confined = _closest_isotropic(self.stiffness[:, ::modes, ::modes], dimension)
        if not ((self.shear > 0) & (self.confined > 0)).all():
            raise InputError(f"{material.cells.key}: the law has no positive stiffness at zero strain")
        if stabilization is None:
            weights = self.shear[:, None, None] * stabilization_weights(shapes)
        else:
            weights = np.repeat(stabilization / shapes.face_diameters, shapes.traces.shape[3], axis=1)
        self.stabilization = weights.reshape(len(weights), 1, -1)

    def start_from(self, prestrain: Floats | None) -> None:
        self.prestrain = prestrain
        self._sampled_prestrain = None if prestrain is None else self.batch.evaluate(prestrain)

    def sampled_stress(self, strain: Floats) -> Floats:
        """Of the displacement's strain; both are (components, cells, points)."""
        prestrain = self._sampled_prestrain
        return self.law.stress(strain if prestrain is None else strain + prestrain)

    def stress(self, strain: Floats) -> Floats:
        """The law's stress of its whole strain, projected on P^k; both are (cells, 1, components * modes)."""
        if self.linear:
            return multiply(strain, self.stiffness.swapaxes(1, 2))
        stress = self.batch.project(self.law.stress(self.batch.evaluate(strain)))
        return stress.swapaxes(0, 1).reshape(strain.shape)

    def pore_stress(self, pressure: Floats) -> Floats:
        """α p I, (cells, 1, components * modes), of a pressure (cells, 1, modes)."""
        return multiply(multiply(pressure, self.biot), self._identity)

    def content(self, strain: Floats, pressure: Floats) -> Floats:
        """φ, (cells, 1, modes)."""
        dilation = multiply(strain, self._identity.swapaxes(1, 2))
        return multiply(dilation, self.biot) + multiply(pressure, self.storage)

    def tangent(self, strain: Floats) -> Floats:
        """At the displacement's strain, shaped like `stiffness`."""
        return self._slope(strain if self.prestrain is None else strain + self.prestrain)

    def strain_for(self, stress: Floats, strain: Floats) -> tuple[Floats, Booleans]:
        """The inverse of `stress`, by Newton's method from `strain`, and the cells where it has none.

        From zero it finds the branch that loading from rest would follow.
        """

        def sizes(values: Floats) -> Floats:
            return np.asarray(np.linalg.norm(values[:, 0], axis=1))

        strain, defect = strain.copy(), self.stress(strain) - stress
        scale = sizes(stress) + sizes(defect)
        active = moved = sizes(defect) > INVERTED * scale
        for _ in range(MOST_ITERATIONS):
            if not active.any():
                break
            slope = self._slope(strain) + REGULAR * self.stiffness
            step, pending = np.linalg.solve(slope, defect.swapaxes(1, 2)).swapaxes(1, 2), active.copy()
            for halvings in range(MOST_HALVINGS):
                trial = strain - step / 2**halvings
                left = self.stress(trial) - stress
                better = pending & (sizes(left) < sizes(defect))
                strain[better], defect[better] = trial[better], left[better]
                pending &= ~better
                if not pending.any():
                    break
            active = active & ~pending & (sizes(defect) > INVERTED * scale)
        modes = self.batch.shapes.modes
        stable = np.linalg.slogdet(self._slope(strain)[:, ::modes, ::modes])[0] > 0
        return strain, ~(sizes(defect) <= CARRIED * scale) | (moved & ~stable)

    def _slope(self, strain: Floats) -> Floats:
        if self.linear or not strain.any():
            return self.stiffness
        return self._moments(self.law.tangent(self.batch.evaluate(strain)))

    def moduli(self, tangent: Floats) -> tuple[Floats, Floats]:
        """`shear` and `confined` of a tangent, kept positive where the law has softened."""
        modes = self.batch.shapes.modes
        shear, confined = _closest_isotropic(tangent[:, ::modes, ::modes], self.batch.elastic.dimension)
        return np.maximum(shear, 1e-6 * self.shear), np.maximum(confined, 1e-6 * self.confined)

    def _moments(self, tangent: Floats) -> Floats:
        matrices = self.batch.mass_matrices(tangent).swapaxes(2, 3)
        return matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2], -1)


def _closest_isotropic(stiffness: Floats, dimension: int) -> tuple[Floats, Floats]:
    volumetric = stiffness[:, :dimension, :dimension].sum(axis=(1, 2)) / dimension
    shear = (np.trace(stiffness, axis1=1, axis2=2) - volumetric) / (stiffness.shape[1] - 1)
    return shear, shear + (volumetric - shear) / dimension
