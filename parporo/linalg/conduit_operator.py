"""A sparse matrix, with what conduits carry between distant unknowns applied beside it."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace

from petsc4py import PETSc

from parporo.arrays import Floats


def completed(matrix: PETSc.Mat, *terms: Callable[[Floats, Floats], None]) -> PETSc.Mat:
    """Each term adds to the owned part of a product, given that of its argument. Collective; destroy it."""

    def multiply(_: PETSc.Mat, argument: PETSc.Vec, result: PETSc.Vec) -> None:
        matrix.mult(argument, result)
        for term in terms:
            term(argument.array_r, result.array)

    operator = PETSc.Mat().createPython(matrix.getSizes(), SimpleNamespace(mult=multiply), matrix.comm)
    operator.setUp()
    return operator
