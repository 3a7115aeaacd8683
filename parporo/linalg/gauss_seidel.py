"""Symmetric matrices of dense blocks across the ranks, and the two-level cycle that relaxes them row by row.

Where cells share no operators, a solve waits on main memory. This cycle reads only half the matrix, in
single precision, and a sweep gains about twice what a step of Chebyshev's does.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats, Integers
from parporo.kernels.blocks import LowerBlocks, Numbers, padded
from parporo.linalg.shell import shell_matrix
from parporo.linalg.smoother import block_inverses
from parporo.parallel.numbering import Numbering
from parporo.spaces.sparse import CHUNK_ENTRIES

# Where a correction can be so many times its right side, rounding it to single precision would undo its
# gain. The sweeps then work in double.
AMPLIFICATION = 1e7
# Rows at a rank's border are relaxed at once with those across it, and together they would overshoot. So a
# row's diagonal counts this much more for each block that crosses.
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
        self.lower = LowerBlocks(numbering.count, block, pattern)
        self._start()

    def _start(self) -> None:
        self.diagonal, self._used = padded(self.numbering.count, self.block, self.block), False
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
        self.numbering.accumulate(self.diagonal)
        self.diagonal[self.numbering.owned :], self._used = 0.0, True
        self.mat.assemble()  # It tells PETSc that the values have changed.


class BlockProduct:
    """It holds no PETSc object, so it forms no cycle with its matrix. Others may add to its sums."""

    def __init__(self, numbering: Numbering, lower: LowerBlocks, diagonal: Floats) -> None:
        self._numbering, self._lower, self._diagonal = numbering, lower, diagonal
        self._given, self._sums = (padded(numbering.count, lower.block) for _ in range(2))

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
    """The context of a PETSc preconditioner: `sweeps` up the rows, a coarse solve, and as many down them.

    Each rank sweeps its own rows, with the other ranks' unknowns held. `prolongation` may lead to only the
    first unknowns of each block, and `coarse` is the solver below it. Every method is collective.
    """

    def __init__(
        self, matrix: SymmetricBlocks, prolongation: PETSc.Mat, coarse: PETSc.PC, sweeps: int
    ) -> None:
        self._matrix, self._prolongation, self._coarse, self._sweeps = matrix, prolongation, coarse, sweeps
        self._right, self._fine = prolongation.createVecs()
        self._correction = self._right.duplicate()
        self._modes = prolongation.getSize()[0] // matrix.numbering.total

    def setUp(self, _: PETSc.PC) -> None:
        matrix, numbering, block = self._matrix, self._matrix.numbering, self._matrix.block
        self._fine.set(1.0)
        self._correct()
        single = self._fine.norm(PETSc.NormType.INFINITY) < AMPLIFICATION
        kind = np.float32 if single else np.float64
        if single:
            matrix.lower.round()
        self._solution, self._step, self._residual = (
            padded(numbering.count, block, kind=kind) for _ in range(3)
        )
        self._inverses, step = padded(numbering.owned, block, block, kind=kind), 1 + CHUNK_ENTRIES // block**2
        for start in range(0, numbering.owned, step):
            part = self._inverses[start : start + step]
            part[:] = block_inverses(matrix.diagonal[start : start + len(part)])
        remote = matrix.lower.couplings(numbering.owned)
        numbering.accumulate(remote)
        shares = 1 / (1 + BORDER_DAMPING * remote[: numbering.owned])
        self._kept, border = (1 - shares).astype(kind), np.flatnonzero(shares < 1)
        self._inverses[border] *= shares[border, None, None]

    def _correct(self) -> None:
        """Turn the residual in `_fine` into the coarse level's correction."""
        self._prolongation.multTranspose(self._fine, self._right)
        self._coarse.apply(self._right, self._correction)
        self._prolongation.mult(self._correction, self._fine)

    def apply(self, _: PETSc.PC, given: PETSc.Vec, result: PETSc.Vec) -> None:
        owned, modes, lower = len(self._inverses), self._modes, self._matrix.lower
        right = given.array_r.reshape(owned, lower.block)
        solution, step, residual = self._solution, self._step, self._residual
        residual[:owned] = right
        for sweep in range(self._sweeps):
            lower.relax_up(self._inverses, self._kept, step if sweep else solution, residual)
            self._across_ranks(step if sweep else solution)
            if sweep:
                solution += step
        self._fine.array_w.reshape(owned, modes)[:] = residual[:owned, :modes]
        self._correct()
        solution[:owned, :modes] += self._fine.array_r.reshape(owned, modes)
        for _sweep in range(self._sweeps):
            residual[:owned] = right
            self._across_ranks(solution)
            lower.relax_down(self._inverses, self._kept, solution, residual)
        result.array_w[:] = solution[:owned].ravel()

    def _across_ranks(self, solution: Numbers) -> None:
        """Take from the residual what the blocks that reach a ghost make of the solution."""
        numbering = self._matrix.numbering
        numbering.update(solution)
        self._residual[numbering.owned :] = 0.0
        self._matrix.lower.subtract(None, solution, self._residual, numbering.owned)
        numbering.accumulate(self._residual)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._coarse.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        for item in (self._coarse, self._right, self._fine, self._correction):
            item.destroy()
