"""A sparse matrix, with what conduits carry between distant unknowns applied beside it."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace

from petsc4py import PETSc

from parporo.arrays import Floats
from parporo.linalg.wall_links import WallLinks
from parporo.terms.darcy_form import DarcyForm


def with_conduits(
    matrix: PETSc.Mat,
    darcy: DarcyForm,
    scaling: Callable[[], tuple[Floats, float]],
    links: WallLinks | None = None,
) -> PETSc.Mat:
    """The operator, for which `matrix` is a preconditioner. Collective; destroy it.

    The pressures are each rank's last unknowns. `scaling` gives their factors and the weight.
    """

    def multiply(_: PETSc.Mat, argument: PETSc.Vec, result: PETSc.Vec) -> None:
        matrix.mult(argument, result)
        given, sums, (factors, weight) = argument.array_r, result.array, scaling()
        if links:
            links.complete(given, sums)
        if darcy.far and weight:
            start, modes = len(given) - factors.size, slice(darcy.diagonal.shape[1])
            pressure, flow = (array[start:].reshape(factors.shape)[:, modes] for array in (given, sums))
            flow += weight * factors[:, modes] * darcy.far(factors[:, modes] * pressure)

    operator = PETSc.Mat().createPython(matrix.getSizes(), SimpleNamespace(mult=multiply), matrix.comm)
    operator.setUp()
    return operator
