"""The displacement's plain two-level cycle, on the cells' own arrays.

PCMG would scale and copy each vector on its way to and from every product.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats
from parporo.linalg.coarse_correction import CoarseCorrection
from parporo.linalg.cycles import BOOST, DAMPED, JACOBI_STEPS
from parporo.linalg.shell import SweptMatrix
from parporo.linalg.smoother import FaceJacobi
from parporo.linalg.spectrum import largest_eigenvalue
from parporo.linalg.transfers import FaceTransfer


class ChebyshevCycle(CoarseCorrection):
    """Steps of block Jacobi on each side of the coarse level. `transfer` leads to unscaled unknowns."""

    def __init__(
        self, matrix: SweptMatrix, jacobi: FaceJacobi, transfer: FaceTransfer, coarse: PETSc.PC
    ) -> None:
        # It is given minus the residual, since the cells' products can only be added.
        super().__init__(transfer, coarse, -BOOST)
        self._matrix, self._jacobi, side = matrix, jacobi, matrix.rows
        self._step, self._excess = np.zeros((2, side.numbering.count, side.block))
        self._owned = [array.reshape(-1)[: side.sizes[0]] for array in (self._step, self._excess)]
        self._solution, self._scaled = np.zeros((2, side.sizes[0]))
        self._inverse_factors = 1 / side.factors

    def setUp(self, _: PETSc.PC) -> None:
        lowest, highest = np.array(DAMPED) * largest_eigenvalue(self._matrix.mat, self._jacobi.mat)
        roots = lowest + (highest - lowest) * (1 + np.polynomial.chebyshev.chebpts1(JACOBI_STEPS)) / 2
        self._weights = [-self._matrix.rows.factors / root for root in roots]

    def apply(self, _: PETSc.PC, given: PETSc.Vec, result: PETSc.Vec) -> None:
        side, (step, excess), solution = self._matrix.rows, self._owned, self._solution
        assert side.supports
        np.multiply(given.array_r, -self._inverse_factors, out=excess)
        side.supports.project(self._excess)
        solution.fill(0.0)
        for weights in self._weights:
            self._relax(weights)
            self._multiply()
        step.fill(0.0)
        self._correct(self._excess, self._step)
        side.supports.project(self._step)
        solution += step
        for weights in self._weights:
            self._multiply()
            self._relax(weights)
        np.multiply(solution, self._inverse_factors, out=result.array_w)
        side.supports.add_held(given.array_r, result.array_w)

    def _relax(self, weights: Floats | float) -> None:
        step, excess = self._owned
        np.multiply(excess, self._matrix.rows.factors, out=self._scaled)
        self._jacobi.sweep(self._scaled, self._step)
        step *= weights
        self._solution += step

    def _multiply(self) -> None:
        """Add the step's forces to the excess."""
        side = self._matrix.rows
        assert side.supports
        side.numbering.update(self._step)
        self._excess[side.numbering.owned :] = 0.0
        self._matrix.sweep(self._step, self._excess)
        side.numbering.accumulate(self._excess)
        side.supports.project(self._excess)
