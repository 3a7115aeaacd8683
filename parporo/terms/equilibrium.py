"""The solid's internal forces: the paper's a_h, equation (22) in its section 4.1.

    a_h(u, v) = Σ_T (σ(G u), G v)_T + s_T(u, v)

This term gives the stress σ and the weights of the stabilisation s_T. `hho` has G and s_T themselves.
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from parporo.arrays import Floats
from parporo.materials.law import stress_components, tensor_basis
from parporo.parallel.collective import collective
from parporo.spaces.batch import Batch
from parporo.terms.setting import Setting
from parporo.terms.solid import Solid
from parporo.terms.term import CellResidual, CellTangent, CellUnknowns, Results, Solved, Term

# Those of the laws' own fields that are shaped like a stress.
TENSOR_FIELDS = ("plastic_strain",)


class Equilibrium(Term):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        space, materials = self.space, setting.problem.materials
        given = setting.problem.discretization.stabilization
        self._outputs = sorted({name for material in materials for name in material.law.fields})
        with collective(space.comm):
            self.solids = {batch: Solid(batch, materials[batch.material], given) for batch in space.batches}
        if setting.problem.weakening != 1:
            for solid in self.solids.values():
                solid.weaken(setting.problem.weakening)

    def add_residual(self, batch: Batch, given: CellUnknowns, sums: CellResidual) -> None:
        sums.stress.append(given.stress)

    def add_tangent(self, batch: Batch, tangent: CellTangent) -> None:
        # With nothing to add to, the law's own array serves, which saves a copy for every cell.
        stiffness = self.solids[batch].stiffness
        tangent.stiffness = tangent.stiffness + stiffness if tangent.stiffness.any() else stiffness

    def results(self, solved: Solved) -> Results:
        responses = cache(partial(self._responses, solved))
        shape = self.space.components, self.space.modes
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
        outputs = {
            name: np.zeros_like(stress if name in TENSOR_FIELDS else stress[:, 0]) for name in self._outputs
        }
        with collective(space.comm):
            for (batch, solid), strain in zip(self.solids.items(), strains, strict=True):
                stress[batch.cells], own = solid.response(solid.whole(strain), solved.history[batch])
                for name, values in own.items():
                    outputs[name][batch.cells] = np.moveaxis(values, -2, 0)
        outputs |= {name: self._tensors(outputs[name]) for name in outputs.keys() & TENSOR_FIELDS}
        return stress if solved.stress is None else stress + solved.stress, outputs

    def _tensors(self, mandel: Floats) -> Floats:
        """From (cells, components, modes) to (cells, 3, 3, modes)."""
        dimension, basis = self.space.dimension, tensor_basis(self.space.dimension)
        tensors = np.zeros((len(mandel), 3, 3, self.space.modes))
        tensors[:, :dimension, :dimension] = np.einsum("sij,csm->cijm", basis, mandel[:, : len(basis)])
        if mandel.shape[1] > len(basis):
            tensors[:, 2, 2] = mandel[:, -1]
        return tensors
