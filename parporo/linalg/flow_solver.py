"""The flow equation alone, with the solid left out: for the pressure that a run starts from."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats
from parporo.linalg.bore_operator import with_bores
from parporo.linalg.conduit_operator import with_conduits
from parporo.linalg.cycles import factorization_package
from parporo.model.system import System
from parporo.problem.mobility import PRESSURE
from parporo.terms.bores import Bores

# Pressure unknowns up to which a factorisation takes about a second, in 3D too.
DIRECT_LIMIT = 10_000
# The reduction of the residual, and the most iterations, of a full solve and of an estimate.
FULL, ROUGH = (1e-12, 2000), (1e-4, 100)


def solve_flow(
    system: System,
    right: Floats,
    springs: Floats,
    rough: bool = False,
    exact: bool = False,
    bores: Bores | None = None,
) -> tuple[Floats, bool]:
    """The p with `springs p + c_h(p) = right`, and whether it converged. Collective.

    `right` and p are (cells, modes). `springs` is (cells,), and must make the matrix definite. Conjugate
    gradients approach p from below in energy, so an estimate that stops early is too small. With `exact`,
    c_h includes its derivative through the mobility, which is not symmetric. It includes the `bores`.
    """
    space = system.space
    blocks = system.darcy.matrix(space.modes).duplicate()
    system.darcy.copy_into(blocks, space.modes, PRESSURE if exact else None)
    matrix = operator = bored = blocks.mat
    if bores:
        cells, added = bores.blocks()
        blocks.add(cells, cells, added)
        matrix.assemble()
    solution, data = matrix.createVecs()
    ksp = PETSc.KSP().create(space.comm)
    try:
        data.array[:] = np.repeat(springs, space.modes)
        matrix.setDiagonal(data, PETSc.InsertMode.ADD_VALUES)
        # A unit diagonal lets the residual's norm see tight rock beside loose.
        matrix.getDiagonal(solution)
        solution.array[:] = factors = abs(solution.array_r) ** -0.5
        matrix.diagonalScale(solution, solution)
        data.array[:] = right.ravel() * factors
        if bores:
            operator = bored = with_bores(matrix, bores, lambda: (factors.reshape(right.shape), 1.0))
        if system.darcy.far:
            operator = with_conduits(operator, system.darcy, lambda: (factors.reshape(right.shape), 1.0))
        ksp.setOperators(operator, matrix)
        ksp.setType("fgmres" if exact else "cg")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        tolerance, most = ROUGH if rough else FULL
        ksp.setTolerances(rtol=tolerance, divtol=np.inf, max_it=most)
        package = factorization_package(space.comm.size)
        if space.mesh.cells.total * space.modes > DIRECT_LIMIT:
            # On this matrix hypre took a fifth of GAMG's time, and an estimate is cheaper with neither.
            multigrid = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
            ksp.getPC().setType("bjacobi" if rough else multigrid)
        elif package:
            ksp.getPC().setType("lu")
            ksp.getPC().setFactorSolverType(package)
        else:
            ksp.getPC().setType("redundant")
        ksp.solve(data, solution)
        return (solution.array_r * factors).reshape(right.shape), ksp.getConvergedReason() > 0
    finally:
        for item in (ksp, operator, bored, matrix, solution, data):
            item.destroy()
