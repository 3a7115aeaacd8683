"""A material on a batch of cells."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.assembly.batch import Batch
from parporo.errors import InputError
from parporo.local.elasticity import identity_tensor
from parporo.local.products import multiply
from parporo.problem.law import COMPONENTS
from parporo.problem.problem import Material


class Medium:
    """Coefficients as matrices on the modes of a cell, with a leading axis of length cells or 1.

    biot, storage: (modes, modes).
    stiffness: (components * modes, components * modes), the law's tangent at zero strain.
    shear, confined: the moduli 2μ and λ + 2μ of the closest isotropic law at zero strain, in Pa.
    stabilization: (1, faces * face modes), the weight γ/h of each face residual.
    """

    def __init__(self, batch: Batch, material: Material, stabilization: float | None) -> None:
        self.batch, self.linear = batch, material.law.linear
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
            weights = self.shear[:, None, None] * shapes.stabilization_weights
        else:
            weights = np.repeat(stabilization / shapes.face_diameters, shapes.traces.shape[3], axis=1)
        self.stabilization = weights.reshape(len(weights), 1, -1)

    def stress(self, strain: Floats) -> Floats:
        """The effective stress projected on P^k; both are (cells, 1, components * modes)."""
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
        """The derivative of `stress`, shaped like `stiffness`."""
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
