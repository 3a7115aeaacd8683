"""Symmetric matrices of dense blocks across the ranks, and the two-level cycle that relaxes them row by row.

Where cells share no operators, a solve waits on main memory. This cycle reads only half the matrix, in
16 bits, and a sweep gains about twice what a step of Chebyshev's does.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parporo.arrays import Floats, Integers
from parporo.kernels.blocks import LowerBlocks, Numbers, Relaxation
from parporo.linalg.cycles import Sweeps
from parporo.linalg.shell import shell_matrix
from parporo.linalg.smoother import block_inverses
from parporo.linalg.transfers import FaceTransfer, MatrixTransfer
from parporo.parallel.numbering import Numbering

# Where a correction can be so many times its right side, rounding it and the matrix would undo its
# gain. The sweeps then work in double precision.
AMPLIFICATION = 1e7
# Rows at a rank's border are relaxed at once with those across it, and together they would overshoot. So a
# row's diagonal there counts this much more for each block that crosses.
BORDER_DAMPING = 0.15


class SymmetricBlocks:
    """`mat` is the sum of what each rank adds between its own and ghost entities, `block` unknowns each.

    `pattern` is as `LowerBlocks` takes it. All is collective but `add`.
    """

    def __init__(
        self, numbering: Numbering, block: int, pattern: Sequence[tuple[Integers, Integers]]
    ) -> None:
        self.numbering, self.block = numbering, block
        self.sizes = numbering.owned * block, numbering.total * block
        self.lower = LowerBlocks(numbering.count, numbering.owned, block, pattern)
        self._start()

    def _start(self) -> None:
        self.diagonal, self._used = self.lower.new_diagonal(), False
        self.mat, shell = shell_matrix(self, self)
        shell.product = self.product = BlockProduct(self.numbering, self.lower, self.diagonal)

    def twin(self) -> SymmetricBlocks:
        """A matrix that shares all blocks with this one but those on the diagonal."""
        twin = copy(self)
        twin._start()
        return twin

    def clear(self) -> None:
        if self._used:
            self.lower.values.fill(0.0)
            self.diagonal.fill(0.0)

    def add(self, factors: Floats, rows: Integers, columns: Integers, matrices: Floats) -> None:
        """As `LowerBlocks.add`."""
        self.lower.add(self.diagonal, factors, rows, columns, matrices)

    def finish(self) -> None:
        self._used = True
        self.mat.assemble()  # It tells PETSc that the values have changed.

    def inverter(self) -> Callable[[Integers], Floats]:
        """A function, not collective, from some owned rows to the inverses of their diagonal blocks."""
        numbering, blocks = self.numbering, partial(self.lower.diagonal_blocks, self.diagonal)
        border = self.lower.crossings.copy()
        border[numbering.owned :] = 1
        numbering.accumulate(border)
        shared, places = numbering.subset(border > 0), np.cumsum(border > 0) - 1
        sums = blocks(np.flatnonzero(border))
        shared.accumulate(sums)

        def invert(rows: Integers) -> Floats:
            found, met = blocks(rows), border[rows] > 0
            found[met] = sums[places[rows[met]]]
            return block_inverses(found)

        return invert


class BlockProduct:
    """It holds no PETSc object, so it forms no cycle with its matrix. Others may add to its sums."""

    def __init__(self, numbering: Numbering, lower: LowerBlocks, diagonal: Floats) -> None:
        self._numbering, self._lower, self._diagonal = numbering, lower, diagonal
        self._given, self._sums = np.zeros((2, numbering.count, lower.block))

    def __call__(self, argument: Floats, result: Floats) -> None:
        self.spread(argument)
        self.start(True)
        self.collect(result)

    def spread(self, argument: Floats) -> Floats:
        """From a PETSc vector's array to the same with its ghosts. Collective."""
        self._given.reshape(-1)[: len(argument)] = argument
        self._numbering.update(self._given)
        return self._given

    def start(self, multiplied: bool) -> Floats:
        """The sums, which are minus the result: zero, or the product with what was last spread."""
        self._sums.fill(0.0)
        if multiplied:
            self._lower.subtract(self._diagonal, self._given, self._sums)
        return self._sums

    def collect(self, result: Floats) -> None:
        """Collective."""
        self._numbering.accumulate(self._sums)
        np.negative(self._sums.reshape(-1)[: len(result)], out=result)


class RelaxedCycle:
    """The context of a PETSc preconditioner: sweeps up the rows, a coarse solve, and sweeps down them.

    Each rank sweeps its own rows, with the other ranks' unknowns held. `coarse` is the solver on the other
    side of `transfer`. Every method is collective.
    """

    def __init__(
        self, matrix: SymmetricBlocks, transfer: FaceTransfer | MatrixTransfer, coarse: PETSc.PC, plan: Sweeps
    ) -> None:
        self._matrix, self._transfer, self._coarse, self._plan = matrix, transfer, coarse, plan
        self._right, self._correction = coarse.getOperators()[1].createVecs()

    def setUp(self, _: PETSc.PC) -> None:
        matrix, numbering = self._matrix, self._matrix.numbering
        vars(self).pop("relaxation", None)  # To make room.
        shape = numbering.count, matrix.block
        trial = np.zeros(shape)
        self._correct(np.ones(shape), trial)
        amplification = numbering.comm.allreduce(abs(trial).max(initial=0.0), MPI.MAX)
        kind = np.float32 if amplification < AMPLIFICATION else np.float64
        remote = matrix.lower.crossings.copy()
        numbering.accumulate(remote)
        shares = np.where(remote, 1 / (1 + BORDER_DAMPING * remote), self._plan.overshoot)
        self.relaxation = Relaxation(matrix.lower, matrix.inverter(), 1 - shares, kind)
        self._solution, self._step, self._residual, self._given = np.zeros((4, *shape), kind)

    def _correct(self, residual: Numbers, solution: Numbers) -> None:
        self._transfer.restrict(residual, self._right)
        self._coarse.apply(self._right, self._correction)
        self._correction.scale(self._plan.boost)
        self._transfer.prolong(self._correction, solution)

    def apply(self, _: PETSc.PC, given: PETSc.Vec, result: PETSc.Vec) -> None:
        owned, block = self._matrix.numbering.owned, self._matrix.block
        solution, step, residual, right = self._solution, self._step, self._residual, self._given[:owned]
        right[:] = given.array_r.reshape(owned, block)
        residual[:owned] = right
        for sweep in range(self._plan.before):
            self.relaxation.up(step if sweep else solution, residual)
            self._across_ranks(step if sweep else solution)
            if sweep:
                solution += step
        self._correct(residual, solution)
        for _sweep in range(self._plan.after):
            residual[:owned] = right
            self._across_ranks(solution)
            self.relaxation.down(solution, residual)
        result.array_w[:] = solution[:owned].ravel()
        self._transfer.hold(given.array_r, result.array_w)

    def _across_ranks(self, solution: Numbers) -> None:
        """Take from the residual what the blocks that reach a ghost make of the solution."""
        numbering = self._matrix.numbering
        numbering.update(solution)
        self._residual[numbering.owned :] = 0.0
        self.relaxation.across(solution, self._residual)
        numbering.accumulate(self._residual)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._coarse.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        for item in (self._coarse, self._right, self._correction):
            item.destroy()
        self._transfer.release()
