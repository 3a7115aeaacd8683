"""A factorisation in which the pressures of large conduits are unknowns again, so that it stays sparse."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats
from parporo.terms.darcy_walls import Walls


def take_conduits(pc: PETSc.PC, walls: Walls | None, scaling: Callable[[], tuple[Floats, float]]) -> None:
    """If that is a factorisation, have it include any large conduits."""
    if walls and walls.inverse.large and (kind := pc.getType()) in ("lu", "cholesky", "redundant"):
        pc.setType("python")
        pc.setPythonContext(ConduitFactors(walls, kind, scaling))


class ConduitFactors:
    """The context of a PETSc preconditioner that inverts its matrix plus `Walls.far`. It is collective.

    kind: PETSc's name of the factorisation, which takes the options of the preconditioner.
    scaling: as `with_conduits` takes it. The new unknowns come last, on the last rank.
    """

    def __init__(self, walls: Walls, kind: str, scaling: Callable[[], tuple[Floats, float]]) -> None:
        self._walls, self._kind, self._scaling = walls, kind, scaling
        self._inner, self._matrix = PETSc.PC(), PETSc.Mat()
        self._vectors: tuple[PETSc.Vec, ...] = ()

    def setUp(self, pc: PETSc.PC) -> None:
        from scipy.sparse import csr_matrix

        self.destroy(pc)
        matrix, (factors, weight) = pc.getOperators()[1], self._scaling()
        (start, stop), comm, total = matrix.getOwnershipRange(), matrix.comm, matrix.getSize()[0]
        firsts = stop - factors.size + factors.shape[1] * np.arange(len(factors))
        added = self._walls.bordering(firsts, np.sqrt(weight) * factors[:, 0], total)
        size = added.shape[0]
        rows = csr_matrix(matrix.getValuesCSR()[::-1], shape=(stop - start, size))
        rows.resize((size if comm.rank == comm.size - 1 else stop) - start, size)
        rows = rows + added[start : start + rows.shape[0]]
        rows.sort_indices()
        entries = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        self._matrix = PETSc.Mat().createAIJ(((rows.shape[0], size),) * 2, csr=entries, comm=comm)
        self._vectors, self._inner = self._matrix.createVecs(), PETSc.PC().create(comm)
        self._inner.setOptionsPrefix(pc.getOptionsPrefix())
        self._inner.setOperators(self._matrix)
        self._inner.setType(self._kind)
        self._inner.setFromOptions()
        # `-pc_type lu` may have had to become `redundant`.
        self._inner.setType(self._kind)
        self._inner.setUp()

    def apply(self, _: PETSc.PC, given: PETSc.Vec, result: PETSc.Vec) -> None:
        (right, solution), size = self._vectors, given.getLocalSize()
        right.set(0.0)
        right.array[:size] = given.array_r
        self._inner.apply(right, solution)
        result.array[:] = solution.array_r[:size]

    def destroy(self, _: PETSc.PC) -> None:
        for item in (self._inner, self._matrix, *self._vectors):
            item.destroy()
