"""The sum of the terms within each cell of a batch, as one compiled loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from operator import add

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.products import multiply
from parporo.kernels.sweep import Sweep
from parporo.kernels.tracing import FUNCTIONS
from parporo.materials.formula_laws import FormulaLaw
from parporo.spaces.batch import Batch
from parporo.spaces.space import Parts
from parporo.terms.face_stress import FaceStress
from parporo.terms.solid import Solid
from parporo.terms.term import CellResidual, CellTangent, CellUnknowns, Term

# A law joins the sweep if its steps at all points of a cell are so few that they stay in cache.
MOST_STEPS = 20_000

Contribution = Callable[[Batch, CellUnknowns, CellResidual], None]
# From a displacement, its strain and what a law has made of that, to what is stabilised and the stress.
Response = Callable[..., tuple[Floats, Floats]]


class CellSweeps:
    """Each sweep is recorded when it is first needed. Vectors have ghost faces, and nothing is collective.

    at_rest: the terms' tangent for the unstrained solid.
    """

    def __init__(self, solid: Solid, terms: Sequence[Term], face_stress: FaceStress | None = None) -> None:
        self._given_face_stress = face_stress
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

    @property
    def _face_stress(self) -> FaceStress | None:
        # A resumed run's new law starts from the strain whose projected stress the old one had.
        return None if self._solid.prestrained else self._given_face_stress

    def add_residual(self, given: Parts, sums: Parts, history: Floats) -> Floats:
        """Returns the history that the law would have after this strain."""
        if self._solid.linear:
            self._unstrained(*given, *sums)
            return history
        if not self._solid.prestrained and self._whole:
            self._whole(*given, *sums)
            return history
        # Any other law runs in NumPy between two sweeps.
        if law := self._face_stress:
            strain, (before, after) = np.empty((3, len(self._batch), self._blocks[0])), self._on_reference
            before(given.cells, given.faces, strain)
            after(*given, law.moments(strain), *sums)
            return history
        strain = np.empty(self._sampled_shape)
        self._sampling(given.cells, given.faces, strain)
        stress, history = self._solid.at_points(strain, history)
        self._nonlinear(*given, stress[: len(strain)], *sums)
        return history

    def stiffness(self, strain: Floats, history: Floats) -> Floats:
        """The derivative of the stress in `add_residual`, at a displacement's strain."""
        if self._face_stress and strain.any():
            return self._face_stress.tangent(strain)
        return self._solid.tangent(self._solid.whole(strain), history)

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
        function = partial(_sum, self._solid, contributions, partial(_linear_stress, stiffness))
        return Sweep(self._blocks, self._blocks).add(function, *self._rows, *self._rows)

    @cached_property
    def _whole(self) -> Sweep | None:
        """With the law in it, if that is a short formula and the same everywhere."""
        solid, law = self._solid, self._solid.kind
        if not (isinstance(law, FormulaLaw) and law.uniform):
            return None
        operations, faces = law.plain_program.operations, self._face_stress
        points = len(faces.reference.tests) if faces else self._sampled_shape[2]
        if len(operations) * points > MOST_STEPS or not FUNCTIONS.keys() >= set(operations):
            return None
        stress = partial(_formula_on_reference, faces, law) if faces else partial(_formula_stress, solid, law)
        function = partial(_sum, solid, self._residuals, stress)
        return Sweep(self._blocks, self._blocks).add(function, *self._rows, *self._rows)

    @cached_property
    def _sampling(self) -> Sweep:
        sweep = Sweep(self._blocks[1:], self._sampled_shape[2:], overwrite=True)
        return sweep.add(partial(_sampled_strain, self._solid), *self._rows[1:], self._sampled_rows())

    @cached_property
    def _nonlinear(self) -> Sweep:
        sweep = Sweep([*self._blocks, self._sampled_shape[2]], self._blocks)
        function = partial(_sum, self._solid, self._residuals, partial(_projected_stress, self._solid))
        return sweep.add(function, *self._rows, self._sampled_rows(), *self._rows)

    @cached_property
    def _on_reference(self) -> tuple[Sweep, Sweep]:
        law, elastic, rows = self._face_stress, self._batch.elastic, self._sampled_rows()
        assert law is not None
        before = Sweep(self._blocks[1:], self._blocks[:1], overwrite=True)
        before.add(
            lambda *given: [law.to_reference(elastic.strain(elastic.join(*given)))], *self._rows[1:], rows
        )
        function = partial(_sum, self._solid, self._residuals, law.respond)
        after = Sweep([*self._blocks, law.tests], self._blocks)
        return before, after.add(function, *self._rows, rows, *self._rows)

    def _sampled_rows(self) -> Integers:
        components, cells, _ = self._sampled_shape
        return np.arange(components * cells).reshape(components, cells).T


def _sampled_strain(solid: Solid, cells: Floats, faces: Floats) -> list[Floats]:
    batch = solid.batch
    strain = batch.elastic.strain(batch.elastic.join(cells, faces))
    return [multiply(strain.reshape(len(strain), -1, batch.shapes.modes), solid.points.values)]


def _linear_stress(stiffness: Floats, displacement: Floats, strain: Floats) -> tuple[Floats, Floats]:
    return displacement, multiply(strain, stiffness.swapaxes(1, 2))


def _projected_stress(
    solid: Solid, displacement: Floats, strain: Floats, sampled: Floats
) -> tuple[Floats, Floats]:
    weighted = sampled * solid.points.weights[:, None]
    return displacement, multiply(weighted, solid.points.values.swapaxes(1, 2)).reshape(strain.shape)


def _formula_stress(
    solid: Solid, law: FormulaLaw, displacement: Floats, strain: Floats
) -> tuple[Floats, Floats]:
    sampled = multiply(strain.reshape(len(strain), -1, solid.batch.shapes.modes), solid.points.values)
    return _projected_stress(solid, displacement, strain, law.plain_stress(sampled))


def _formula_on_reference(
    faces: FaceStress, law: FormulaLaw, displacement: Floats, strain: Floats
) -> tuple[Floats, Floats]:
    stress = law.plain_stress(multiply(faces.to_reference(strain), faces.reference.values[None]))
    return faces.respond(displacement, strain, multiply(stress, faces.reference.tests[None]))


def _sum(solid: Solid, parts: list[Contribution], law: Response, *given: Floats) -> list[Floats]:
    """The content, and the forces on the cells and faces."""
    pressure, cells, faces, *sampled_stress = given
    batch, elastic, sums = solid.batch, solid.batch.elastic, CellResidual()
    displacement = elastic.join(cells, faces)
    strain = elastic.strain(displacement)
    displacement, stress = law(displacement, strain, *sampled_stress)
    for contribute in parts:
        contribute(batch, CellUnknowns(pressure, faces, strain, stress), sums)
    forces = elastic.forces(displacement, strain, reduce(add, sums.stress), solid.stabilization)
    on_cells, on_faces = elastic.split(forces, faces.shape[1])
    return [reduce(add, sums.content), on_cells, reduce(add, sums.face_forces, on_faces.reshape(faces.shape))]
