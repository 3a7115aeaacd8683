"""A matrix that holds the wells' blocks, with the rest of their terms applied beside it."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from parporo.arrays import Floats
from parporo.terms.bores import Bores


class _Completed:
    def __init__(self, matrix: PETSc.Mat, bores: Bores, scaling: Callable[[], tuple[Floats, float]]) -> None:
        self._matrix, self._bores, self._scaling = matrix, bores, scaling

    def mult(self, _: PETSc.Mat, argument: PETSc.Vec, result: PETSc.Vec) -> None:
        self._matrix.mult(argument, result)
        factors, weight = self._scaling()
        start = argument.getLocalSize() - factors.size
        pressure, sums = (array[start:].reshape(factors.shape) for array in (argument.array_r, result.array))
        self._bores.complete(pressure, factors, weight, sums)


def with_bores(matrix: PETSc.Mat, bores: Bores, scaling: Callable[[], tuple[Floats, float]]) -> PETSc.Mat:
    """The operator, for which `matrix` is a preconditioner with no dense row. Collective; destroy it.

    The pressures are each rank's last unknowns. `scaling` gives their factors and the weight.
    """
    operator = PETSc.Mat().createPython(matrix.getSizes(), _Completed(matrix, bores, scaling), matrix.comm)
    operator.setUp()
    return operator
