"""The internal forces and fluid content of a batch of cells."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.products import multiply
from parporo.kernels.sweep import Sweep
from parporo.materials.law import COMPONENTS
from parporo.spaces.space import Parts
from parporo.terms.equilibrium import Medium


class Equations:
    """Sweeps over a medium's cells, each recorded when it is first needed. Nothing here is collective."""

    def __init__(self, medium: Medium) -> None:
        self._medium = medium
        batch = medium.batch
        dimension, modes = batch.elastic.dimension, batch.shapes.modes
        self._rows = batch.cells, batch.cells, batch.faces
        self._blocks = [modes, dimension * modes, dimension * batch.shapes.traces.shape[3]]
        self._sampled_shape = len(COMPONENTS[dimension]), len(batch), batch.shapes.weights.shape[1]
        self._latest: tuple[Floats, Sweep] | None = None

    def add_to(self, sums: Parts, given: Parts, tangent: Floats | None) -> None:
        """Both have ghost faces. With a tangent, the law is replaced by it."""
        medium = self._medium
        if tangent is medium.stiffness or (tangent is None and medium.linear):
            self._at_rest(*given, *sums)
        elif tangent is not None:
            if self._latest is None or self._latest[0] is not tangent:
                self._latest = tangent, self._linear(tangent)
            self._latest[1](*given, *sums)
        else:
            strain = np.empty(self._sampled_shape)
            self._sampling(given.cells, given.faces, strain)
            self._nonlinear(*given, medium.sampled_stress(strain), *sums)

    @cached_property
    def _at_rest(self) -> Sweep:
        return self._linear(self._medium.stiffness)

    def _linear(self, tangent: Floats) -> Sweep:
        function = partial(_linear_sides, self._medium, tangent)
        return Sweep(self._blocks, self._blocks).add(function, *self._rows, *self._rows)

    @cached_property
    def _sampling(self) -> Sweep:
        sweep = Sweep(self._blocks[1:], self._sampled_shape[2:], overwrite=True)
        return sweep.add(partial(_sampled_strain, self._medium), *self._rows[1:], self._sampled_rows())

    @cached_property
    def _nonlinear(self) -> Sweep:
        sweep = Sweep([*self._blocks, self._sampled_shape[2]], self._blocks)
        return sweep.add(
            partial(_nonlinear_sides, self._medium), *self._rows, self._sampled_rows(), *self._rows
        )

    def _sampled_rows(self) -> Integers:
        components, cells, _ = self._sampled_shape
        return np.arange(components * cells).reshape(components, cells).T


def _sampled_strain(medium: Medium, cells: Floats, faces: Floats) -> list[Floats]:
    elastic = medium.batch.elastic
    strain = elastic.strain(elastic.join(cells, faces))
    return [multiply(strain.reshape(len(strain), -1, elastic.modes), medium.batch.values)]


def _linear_sides(
    medium: Medium, tangent: Floats, pressure: Floats, cells: Floats, faces: Floats
) -> list[Floats]:
    displacement = medium.batch.elastic.join(cells, faces)
    strain = medium.batch.elastic.strain(displacement)
    return _sides(medium, pressure, displacement, strain, multiply(strain, tangent.swapaxes(1, 2)))


def _nonlinear_sides(
    medium: Medium, pressure: Floats, cells: Floats, faces: Floats, sampled: Floats
) -> list[Floats]:
    batch = medium.batch
    displacement = batch.elastic.join(cells, faces)
    strain = batch.elastic.strain(displacement)
    stress = multiply(sampled * batch.shapes.weights[:, None], batch.values.swapaxes(1, 2))
    return _sides(medium, pressure, displacement, strain, stress.reshape(strain.shape))


def _sides(
    medium: Medium, pressure: Floats, displacement: Floats, strain: Floats, stress: Floats
) -> list[Floats]:
    batch = medium.batch
    forces = batch.elastic.forces(
        displacement, strain, stress - medium.pore_stress(pressure), medium.stabilization
    )
    return [medium.content(strain, pressure), *batch.elastic.split(forces, batch.faces.shape[1])]
