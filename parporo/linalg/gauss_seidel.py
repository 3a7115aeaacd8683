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
from parporo.kernels.blocks import GHOST, INNER, SHARED, LowerBlocks
from parporo.kernels.calls import Numbers
from parporo.kernels.relaxation import Relaxation
from parporo.linalg.coarse_correction import CoarseCorrection
from parporo.linalg.cycles import Sweeps
from parporo.linalg.shell import shell_matrix
from parporo.linalg.smoother import block_inverses
from parporo.linalg.transfers import FaceTransfer, MatrixTransfer
from parporo.parallel.numbering import Numbering

# Where a correction can be so many times its right side, rounding it and the matrix would undo its
# gain. The sweeps then work in double precision.
AMPLIFICATION = 1e7
# Shared rows that meet across a border are relaxed at once, and together they would overshoot. So the
# diagonal of each counts this much more for each such block.
BORDER_DAMPING = 0.15


class SymmetricBlocks:
    """`mat` is the sum of what each rank adds between its own and ghost entities, `block` unknowns each.

    `pattern` is as `LowerBlocks` takes it, with any ghost among the rows. An owned row is *shared* if another
    rank adds to it. All is collective but `add`.
    """

    def __init__(
        self, numbering: Numbering, block: int, pattern: Sequence[tuple[Integers, Integers]]
    ) -> None:
        self.numbering, self.block = numbering, block
        self.sizes = numbering.owned * block, numbering.total * block
        users = np.zeros(numbering.count, dtype=int)
        for rows, _ in pattern:
            users[rows[rows >= numbering.owned]] = 1
        numbering.accumulate(users)
        stages = np.where(users, SHARED, INNER)
        stages[numbering.owned :] = GHOST
        self.lower = LowerBlocks(stages, block, pattern)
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
        border = self.lower.stages == SHARED
        numbering.update(border)
        shared, places = numbering.subset(border), np.cumsum(border) - 1
        sums = blocks(np.flatnonzero(border))
        shared.accumulate(sums)

        def invert(rows: Integers) -> Floats:
            found, met = blocks(rows), border[rows]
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


class RelaxedCycle(CoarseCorrection):
    """Sweeps up the rows, a coarse solve, and sweeps down them.

    The ranks sweep their inner rows, and then their shared ones, so that nearly all see their neighbours'
    latest values.
    """

    def __init__(
        self, matrix: SymmetricBlocks, transfer: FaceTransfer | MatrixTransfer, coarse: PETSc.PC, plan: Sweeps
    ) -> None:
        super().__init__(transfer, coarse, plan.boost)
        self._matrix, self._plan = matrix, plan

    def setUp(self, _: PETSc.PC) -> None:
        matrix, numbering = self._matrix, self._matrix.numbering
        vars(self).pop("relaxation", None)  # To make room.
        shape = numbering.count, matrix.block
        trial = np.zeros(shape)
        self._correct(np.ones(shape), trial)
        amplification = numbering.comm.allreduce(abs(trial).max(initial=0.0), MPI.MAX)
        kind = np.float32 if amplification < AMPLIFICATION else np.float64
        clashes = matrix.lower.clashes.copy()
        numbering.accumulate(clashes)
        shares = np.where(clashes, 1 / (1 + BORDER_DAMPING * clashes), self._plan.overshoot)
        self.relaxation = Relaxation(matrix.lower, matrix.inverter(), 1 - shares, kind)
        self._solution, self._step, self._residual, self._given = np.zeros((4, *shape), kind)
        self._outer = np.flatnonzero(matrix.lower.stages != INNER)

    def apply(self, _: PETSc.PC, given: PETSc.Vec, result: PETSc.Vec) -> None:
        numbering, solution, step, right = self._matrix.numbering, self._solution, self._step, self._given
        right[: numbering.owned].reshape(-1)[:] = given.array_r
        self._residual[:] = right
        self._up(solution)
        for _sweep in range(1, self._plan.before):
            self._up(step)
            solution += step
        numbering.accumulate(self._residual)
        self._correct(self._residual, solution)
        if self._plan.after:
            numbering.update(solution)
            step.fill(0.0)
        for _sweep in range(self._plan.after):
            self._down()
        result.array_w[:] = solution[: numbering.owned].ravel()
        self._transfer.hold(given.array_r, result.array_w)

    def _up(self, step: Numbers) -> None:
        """Set the step from the residual, and update that. Its ghosts keep what is still to be sent."""
        numbering, sweeps, residual = self._matrix.numbering, self.relaxation, self._residual
        ghosts = residual[numbering.owned :]
        step[self._outer], unsent = 0.0, ghosts.copy()
        sweeps.up(INNER, step, residual)
        sweeps.across(step, residual)
        numbering.accumulate(residual)
        # The inner rows' part has gone, and must cancel when it comes again below.
        ghosts[:] = unsent - ghosts
        sweeps.up(SHARED, step, residual)
        numbering.update(step)
        sweeps.across(step, residual)

    def _down(self) -> None:
        """Improve the solution, whose ghosts are up to date. `_step` must be zero but for its ghosts."""
        numbering, sweeps = self._matrix.numbering, self.relaxation
        solution, residual, ghosts = self._solution, self._residual, slice(numbering.owned, None)
        residual[:] = self._given
        sweeps.across(solution, residual)
        numbering.accumulate(residual)
        sweeps.down(SHARED, solution, residual)
        old = solution[ghosts].copy()
        numbering.update(solution)
        self._step[ghosts] = solution[ghosts] - old
        sweeps.across(self._step, residual)
        sweeps.down(INNER, solution, residual)
