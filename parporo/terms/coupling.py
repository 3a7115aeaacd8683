"""The fluid's push on the solid, and the room that the solid makes: b_h, equation (26) in section 4.2.

    b_h(v, q) = -Σ_T (q α, G v)_T

The paper has α = I. The forces gain b_h(v, p), and the content loses b_h(u, q). A tensor α is split into a
multiple of I, which is all that a scalar has, and a deviator that does no work on a pure dilation.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import multiply
from parporo.hho.strain import identity_tensor
from parporo.materials.rings import stress_basis
from parporo.spaces.batch import Batch
from parporo.spaces.space import Space
from parporo.terms.setting import Setting
from parporo.terms.term import CellResidual, CellTangent, CellUnknowns, Results, Solved, Term, add_deviator


class Coupling(Term):
    """biot: for each batch, the mass matrices of α, or of a tensor's mean, (cells or 1, modes, modes)."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        space, given = self.space, [part.biot_coefficient for part in setting.problem.materials]
        self.biot = setting.mass_matrices(given)
        self._identity = identity_tensor(space.dimension, space.modes, space.axisymmetric)
        self._any_tensor = any(field.shape for field in given)
        # (cells or 1, modes, rows * modes), with all the rows of a stress; and with those of a strain.
        self._deviators: dict[Batch, Floats] = {}
        self._working: dict[Batch, Floats] = {}
        basis, normal = stress_basis(space.dimension), self._identity[0, 0, :: space.modes]
        for batch in space.batches:
            if given[batch.material].shape:
                rows = np.einsum("sij,cijmn->cmsn", basis, self.biot[batch])
                self.biot[batch] = mean = normal @ rows[:, :, : len(normal)] / normal.sum()
                deviator = rows - _normal_rows(space)[:, None] * mean[:, :, None]
                self._deviators[batch] = deviator = deviator.reshape(len(rows), space.modes, -1)
                self._working[batch] = np.ascontiguousarray(deviator[..., : space.components * space.modes])

    def add_residual(self, batch: Batch, given: CellUnknowns, sums: CellResidual) -> None:
        dilation = multiply(given.strain, self._identity.swapaxes(1, 2))
        sums.stress.append(multiply(multiply(given.pressure, self.biot[batch]), -self._identity))
        sums.content.append(multiply(dilation, self.biot[batch]))
        add_deviator(self._working.get(batch), given, sums)

    def add_tangent(self, batch: Batch, tangent: CellTangent) -> None:
        tangent.biot = tangent.biot + self.biot[batch]
        tangent.deviator = self._working.get(batch)

    def results(self, solved: Solved) -> Results:
        def total_stress() -> Floats:
            pore = self.pore_stress(self.space.split(solved.vector).pressure, solved.pore)
            if pore.ndim == 2:
                return solved.field("effective_stress") - np.eye(3)[..., None] * pore[:, None, None]
            tensors = np.einsum("sij,csm->cijm", stress_basis(self.space.dimension), pore)
            return solved.field("effective_stress") - tensors

        return {"total_stress": total_stress}

    def pore_stress(self, pressure: Floats, offset: Floats | None = None) -> Floats:
        """α p, plus any offset. Each is (cells, modes) if it is a multiple of I, and else `as_stress`."""
        space = self.space
        parts = [multiply(pressure[batch.cells, None], biot)[:, 0] for batch, biot in self.biot.items()]
        pore = space.per_cell(parts, space.modes)
        if not self._any_tensor and (offset is None or offset.ndim == 2):
            return pore + (0.0 if offset is None else offset)
        pore = as_stress(space, pore)
        for batch, deviator in self._deviators.items():
            pore[batch.cells] += multiply(pressure[batch.cells, None], deviator).reshape(-1, *pore.shape[1:])
        return pore if offset is None else pore + as_stress(space, offset)

    def offset_to(self, pore: Floats, pressure: Floats) -> Floats:
        """The offset with which a pressure has that `pore_stress`."""
        own = self.pore_stress(pressure)
        if pore.ndim != own.ndim:
            pore, own = as_stress(self.space, pore), as_stress(self.space, own)
        return pore - own


def as_stress(space: Space, pore: Floats) -> Floats:
    """A `pore_stress` as (cells, rows, modes). The rows are Mandel's components, and in 2D then zz."""
    return pore if pore.ndim == 3 else _normal_rows(space)[:, None] * pore[:, None]


def _normal_rows(space: Space) -> Floats:
    return np.asarray(np.trace(stress_basis(space.dimension), axis1=1, axis2=2))
