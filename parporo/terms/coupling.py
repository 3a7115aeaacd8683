"""The fluid's push on the solid, and the room that the solid makes: b_h, equation (26) in section 4.2.

    b_h(v, q) = -Σ_T (α q, tr G v)_T

The paper has α = 1. The forces gain b_h(v, p), and the content loses b_h(u, q).
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import multiply
from parporo.hho.strain import identity_tensor
from parporo.spaces.batch import Batch
from parporo.terms.setting import Setting
from parporo.terms.term import CellResidual, CellTangent, CellUnknowns, Results, Solved, Term


class Coupling(Term):
    """biot: for each batch, the mass matrices of α, (cells or 1, modes, modes)."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.biot = setting.mass_matrices([part.biot_coefficient for part in setting.problem.materials])
        self._identity = identity_tensor(self.space.dimension, self.space.modes, self.space.axisymmetric)

    def add_residual(self, batch: Batch, given: CellUnknowns, sums: CellResidual) -> None:
        dilation = multiply(given.strain, self._identity.swapaxes(1, 2))
        sums.stress.append(multiply(multiply(given.pressure, self.biot[batch]), -self._identity))
        sums.content.append(multiply(dilation, self.biot[batch]))

    def add_tangent(self, batch: Batch, tangent: CellTangent) -> None:
        tangent.biot = tangent.biot + self.biot[batch]

    def results(self, solved: Solved) -> Results:
        def total_stress() -> Floats:
            pore = self.pore_stress(self.space.split(solved.vector).pressure, solved.pore)
            return solved.field("effective_stress") - np.eye(3)[..., None] * pore[:, None, None]

        return {"total_stress": total_stress}

    def pore_stress(self, pressure: Floats, offset: Floats | None = None) -> Floats:
        """α p, plus any offset; all are (cells, modes)."""
        parts = [multiply(pressure[batch.cells, None], biot)[:, 0] for batch, biot in self.biot.items()]
        return self.space.per_cell(parts, self.space.modes) + (0.0 if offset is None else offset)
