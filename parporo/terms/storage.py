"""The fluid that the pores store at constant strain: (C0 p, q) in equation (31b), in section 4.4."""

from __future__ import annotations

from parporo.geometry.products import multiply
from parporo.spaces.batch import Batch
from parporo.terms.setting import Setting
from parporo.terms.term import CellResidual, CellTangent, CellUnknowns, Results, Solved, Term


class Storage(Term):
    """matrices: for each batch, the mass matrices of C0, (cells or 1, modes, modes)."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.matrices = setting.mass_matrices([material.storage for material in setting.problem.materials])
        self.matrices = setting.pores.with_stand_in(self.matrices)

    def add_residual(self, batch: Batch, given: CellUnknowns, sums: CellResidual) -> None:
        sums.content.append(multiply(given.pressure, self.matrices[batch]))

    def add_tangent(self, batch: Batch, tangent: CellTangent) -> None:
        tangent.storage = tangent.storage + self.matrices[batch]

    def results(self, solved: Solved) -> Results:
        content = self.space.split(solved.sides).pressure
        return {"fluid_content": lambda: content if solved.content is None else content + solved.content}
