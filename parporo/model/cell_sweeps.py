"""The sum of the terms within each cell of a batch, as one compiled loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from operator import add

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.products import multiply
from parporo.kernels.sweep import Sweep
from parporo.spaces.batch import Batch
from parporo.spaces.space import Parts
from parporo.terms.solid import Solid
from parporo.terms.term import CellResidual, CellTangent, CellUnknowns, Term

Contribution = Callable[[Batch, CellUnknowns, CellResidual], None]


class CellSweeps:
    """Each sweep is recorded when it is first needed. Vectors have ghost faces, and nothing is collective.

    at_rest: the terms' tangent for the unstrained solid.
    """

    def __init__(self, solid: Solid, terms: Sequence[Term]) -> None:
        self._solid, self._batch, batch = solid, solid.batch, solid.batch
        self._residuals: list[Contribution] = [term.add_residual for term in terms]
        self.at_rest = CellTangent.zero(batch)
        for term in terms:
            term.add_tangent(batch, self.at_rest)
        dimension, modes = batch.elastic.dimension, batch.shapes.modes
        self._rows = batch.cells, batch.cells, batch.faces
        self._blocks = [modes, dimension * modes, dimension * batch.shapes.face_modes]
        self._sampled_shape = batch.elastic.components, len(batch), solid.points.weights.shape[1]
        self._latest: tuple[CellTangent, Sweep] | None = None

    def add_residual(self, given: Parts, sums: Parts, history: Floats) -> Floats:
        """Returns the history that the law would have after this strain."""
        if self._solid.linear:
            self._unstrained(*given, *sums)
            return history
        # A law cannot be recorded, so it runs in NumPy between two sweeps.
        strain = np.empty(self._sampled_shape)
        self._sampling(given.cells, given.faces, strain)
        stress, history = self._solid.at_points(strain, history)
        self._nonlinear(*given, stress[: len(strain)], *sums)
        return history

    def add_product(self, given: Parts, sums: Parts, tangent: CellTangent) -> None:
        if tangent is self.at_rest:
            self._unstrained(*given, *sums)
            return
        if self._latest is None or self._latest[0] is not tangent:
            self._latest = tangent, self._linear([tangent.product], tangent.stiffness)
        self._latest[1](*given, *sums)

    @cached_property
    def _unstrained(self) -> Sweep:
        return self._linear(self._residuals, self._solid.stiffness)

    def _linear(self, contributions: list[Contribution], stiffness: Floats) -> Sweep:
        function = partial(_sum, self._solid, contributions, stiffness)
        return Sweep(self._blocks, self._blocks).add(function, *self._rows, *self._rows)

    @cached_property
    def _sampling(self) -> Sweep:
        sweep = Sweep(self._blocks[1:], self._sampled_shape[2:], overwrite=True)
        return sweep.add(partial(_sampled_strain, self._solid), *self._rows[1:], self._sampled_rows())

    @cached_property
    def _nonlinear(self) -> Sweep:
        sweep = Sweep([*self._blocks, self._sampled_shape[2]], self._blocks)
        function = partial(_sum, self._solid, self._residuals, None)
        return sweep.add(function, *self._rows, self._sampled_rows(), *self._rows)

    def _sampled_rows(self) -> Integers:
        components, cells, _ = self._sampled_shape
        return np.arange(components * cells).reshape(components, cells).T


def _sampled_strain(solid: Solid, cells: Floats, faces: Floats) -> list[Floats]:
    batch = solid.batch
    strain = batch.elastic.strain(batch.elastic.join(cells, faces))
    return [multiply(strain.reshape(len(strain), -1, batch.shapes.modes), solid.points.values)]


def _sum(solid: Solid, parts: list[Contribution], stiffness: Floats | None, *given: Floats) -> list[Floats]:
    """The content, and the forces on the cells and faces. The stress is from `stiffness`, or as sampled."""
    pressure, cells, faces, *sampled_stress = given
    batch, elastic, sums = solid.batch, solid.batch.elastic, CellResidual()
    displacement = elastic.join(cells, faces)
    strain = elastic.strain(displacement)
    if stiffness is None:
        weighted = sampled_stress[0] * solid.points.weights[:, None]
        stress = multiply(weighted, solid.points.values.swapaxes(1, 2)).reshape(strain.shape)
    else:
        stress = multiply(strain, stiffness.swapaxes(1, 2))
    for contribute in parts:
        contribute(batch, CellUnknowns(pressure, faces, strain, stress), sums)
    forces = elastic.forces(displacement, strain, reduce(add, sums.stress), solid.stabilization)
    on_cells, on_faces = elastic.split(forces, faces.shape[1])
    return [reduce(add, sums.content), on_cells, reduce(add, sums.face_forces, on_faces.reshape(faces.shape))]
