"""The solid's internal forces: the paper's a_h, equation (22) in its section 4.1.

    a_h(u, v) = Σ_T (σ(G u), G v)_T + s_T(u, v)

This term gives the stress σ and the weights of the stabilisation s_T. `hho` has G and s_T themselves.
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.geometry.products import multiply
from parporo.hho.stabilization import stabilization_weights
from parporo.materials.law import COMPONENTS, stress_components, tensor_basis
from parporo.parallel.collective import collective
from parporo.problem.problem import PorousMaterial
from parporo.spaces.batch import Batch
from parporo.terms.setting import Setting
from parporo.terms.term import CellResidual, CellTangent, CellUnknowns, Results, Solved, Term

# The share of its moduli at zero strain that a softened law keeps in the preconditioner.
SOFTEST = 1e-6


class Equilibrium(Term):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        space, materials = self.space, setting.problem.materials
        given = setting.problem.discretization.stabilization
        self._outputs = sorted({name for material in materials for name in material.law.fields})
        with collective(space.comm):
            self.solids = {batch: Solid(batch, materials[batch.material], given) for batch in space.batches}

    def add_residual(self, batch: Batch, given: CellUnknowns, sums: CellResidual) -> None:
        sums.stress.append(given.stress)

    def add_tangent(self, batch: Batch, tangent: CellTangent) -> None:
        # With nothing to add to, the law's own array serves, which saves a copy for every cell.
        stiffness = self.solids[batch].stiffness
        tangent.stiffness = tangent.stiffness + stiffness if tangent.stiffness.any() else stiffness

    def results(self, solved: Solved) -> Results:
        responses = cache(partial(self._responses, solved))
        shape = len(COMPONENTS[self.space.dimension]), self.space.modes
        return {
            "strain": lambda: self._tensors(self.space.per_cell(self.strains(solved.moved), *shape)),
            "effective_stress": lambda: self._tensors(responses()[0]),
            **{name: partial(lambda name: responses()[1][name], name) for name in self._outputs},
        }

    def strains(self, vector: Floats) -> list[Floats]:
        """Each batch's G u, (cells, components, modes). Collective."""
        modes, pairs = self.space.modes, zip(self.space.batches, self.space.localize(vector), strict=True)
        return [batch.elastic.strain(local).reshape(len(batch), -1, modes) for batch, local in pairs]

    def _responses(self, solved: Solved) -> tuple[Floats, dict[str, Floats]]:
        """`Solid.response` in all cells. A law's own field is zero in those of other laws."""
        space, strains = self.space, self.strains(solved.vector)
        stress = np.empty((space.cell_count, stress_components(space.dimension), space.modes))
        outputs = {name: np.zeros((space.cell_count, space.modes)) for name in self._outputs}
        with collective(space.comm):
            for (batch, solid), strain in zip(self.solids.items(), strains, strict=True):
                stress[batch.cells], own = solid.response(solid.whole(strain), solved.history[batch])
                for name, values in own.items():
                    outputs[name][batch.cells] = values
        return stress if solved.stress is None else stress + solved.stress, outputs

    def _tensors(self, mandel: Floats) -> Floats:
        """From (cells, components, modes) to (cells, 3, 3, modes)."""
        dimension, basis = self.space.dimension, tensor_basis(self.space.dimension)
        tensors = np.zeros((len(mandel), 3, 3, self.space.modes))
        tensors[:, :dimension, :dimension] = np.einsum("sij,csm->cijm", basis, mandel[:, : len(basis)])
        if mandel.shape[1] > len(basis):
            tensors[:, 2, 2] = mandel[:, -1]
        return tensors


class Solid:
    """A law on a batch of cells. Matrices have a leading axis of length cells or 1.

    Strains are (cells, components, modes), and stresses the same with σ_zz added in 2D.

    stiffness: (components * modes, components * modes), the law's tangent at zero strain.
    shear, confined: the moduli 2μ and λ + 2μ of the closest isotropic law at zero strain, in Pa.
    stabilization: (1, faces * face modes), the weight γ/h of each face residual.
    unstrained: the history of a solid that has never been strained.
    """

    def __init__(self, batch: Batch, material: PorousMaterial, stabilization: float | None) -> None:
        self.batch, self.linear, self.key = batch, material.law.linear, material.cells.key
        self.law, self._outputs = material.law.sample(batch.site), material.law.fields
        shapes, self._components = batch.shapes, len(COMPONENTS[batch.elastic.dimension])
        self.unstrained = np.zeros((material.law.variables, len(batch), shapes.weights.shape[1]))
        self.start_from(None)
        at_rest = self.law.tangent(np.zeros((self._components, 1, 1)), self.unstrained[:, :1, :1])
        self.stiffness = self._moments(at_rest)
        self.shear, self.confined = self._closest_isotropic(self.stiffness)
        if not ((self.shear > 0) & (self.confined > 0)).all():
            raise InputError(f"{self.key}: the law has no positive stiffness at zero strain")
        if stabilization is None:
            weights = self.shear[:, None, None] * stabilization_weights(shapes)
        else:
            weights = np.repeat(stabilization / shapes.face_diameters, shapes.traces.shape[3], axis=1)
        self.stabilization = weights.reshape(len(weights), 1, -1)

    def start_from(self, prestrain: Floats | None) -> None:
        """Let the law see a strain beside that of the displacement."""
        self._prestrain = prestrain
        self._sampled_prestrain = None if prestrain is None else self.batch.evaluate(prestrain)

    def whole(self, strain: Floats) -> Floats:
        """What the law sees of a displacement's strain."""
        return strain if self._prestrain is None else strain + self._prestrain

    def at_points(self, strain: Floats, history: Floats) -> tuple[Floats, Floats]:
        """The law's stress and new history, for a displacement's strain at (components, cells, points)."""
        prestrain = self._sampled_prestrain
        return self.law.respond(strain if prestrain is None else strain + prestrain, history)

    def response(self, strain: Floats, history: Floats) -> tuple[Floats, dict[str, Floats]]:
        """The stress of a `whole` strain, and the law's own fields, projected on P^k."""
        batch = self.batch
        if self.linear and batch.elastic.dimension == 3 and not self._outputs:
            # Sampling keeps the modes at every quadrature point, which is large on general 3D cells.
            rows = strain.reshape(len(batch), 1, -1)
            return multiply(rows, self.stiffness.swapaxes(1, 2)).reshape(strain.shape), {}
        sampled = batch.evaluate(strain)
        outputs = {name: batch.project(values) for name, values in self.law.outputs(sampled, history).items()}
        return batch.project(self.law.respond(sampled, history)[0]).swapaxes(0, 1), outputs

    def tangent(self, strain: Floats, history: Floats) -> Floats:
        """At a `whole` strain, shaped like `stiffness`."""
        if self.linear or not (strain.any() or history.any()):
            return self.stiffness
        return self._moments(self.law.tangent(self.batch.evaluate(strain), history))

    def moduli(self, tangent: Floats) -> tuple[Floats, Floats]:
        """`shear` and `confined` of a tangent, kept positive where the law has softened."""
        shear, confined = self._closest_isotropic(tangent)
        return np.maximum(shear, SOFTEST * self.shear), np.maximum(confined, SOFTEST * self.confined)

    def _moments(self, tangent: Floats) -> Floats:
        matrices = self.batch.mass_matrices(tangent).swapaxes(2, 3)
        return matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2], -1)

    def _closest_isotropic(self, tangent: Floats) -> tuple[Floats, Floats]:
        modes, dimension = self.batch.shapes.modes, self.batch.elastic.dimension
        mean = tangent[:, ::modes, ::modes]
        volumetric = mean[:, :dimension, :dimension].sum(axis=(1, 2)) / dimension
        shear = (np.trace(mean, axis1=1, axis2=2) - volumetric) / (self._components - 1)
        return shear, shear + (volumetric - shear) / dimension
