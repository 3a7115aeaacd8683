"""What the cycles that parporo runs itself have in common: the level below their smoother."""

from __future__ import annotations

from petsc4py import PETSc

from parporo.kernels.calls import Numbers
from parporo.linalg.transfers import FaceTransfer, MatrixTransfer


class CoarseCorrection:
    """The base of a PETSc preconditioner's context. `coarse` is the solver on the other side of `transfer`.

    Its solution counts `boost` times. Every method is collective.
    """

    def __init__(self, transfer: FaceTransfer | MatrixTransfer, coarse: PETSc.PC, boost: float) -> None:
        self._transfer, self._coarse, self._boost = transfer, coarse, boost
        self._right, self._correction = coarse.getOperators()[1].createVecs()

    def _correct(self, residual: Numbers, solution: Numbers) -> None:
        self._transfer.restrict(residual, self._right)
        self._coarse.apply(self._right, self._correction)
        self._correction.scale(self._boost)
        self._transfer.prolong(self._correction, solution)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._coarse.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        for item in (self._coarse, self._right, self._correction):
            item.destroy()
        self._transfer.release()
