"""Newton's method with a lagged LDLt factorisation, for both nonlinear workloads."""

from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from workloads import LaggedNewton


def assemble(vector, form):
    with vector.localForm() as local:
        local.set(0.0)
    fem_petsc.assemble_vector(vector, form)
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)


def lagged_newton(state, internal_form, jacobian_form, load, conditions, fixed):
    """It moves `state` until the internal form equals the vector `load`, but in the owned rows `fixed`."""
    jacobian = fem_petsc.create_matrix(jacobian_form)
    residual, correction = (fem_petsc.create_vector(state.function_space) for _ in range(2))
    jacobian.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    jacobian.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    ksp = PETSc.KSP().create(load.comm)
    ksp.setOperators(jacobian)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    ksp.setErrorIfNotConverged(True)

    def residual_norm():
        assemble(residual, internal_form)
        residual.axpy(-1.0, load)
        residual.array[fixed] = 0.0
        return residual.norm()

    def factorise():
        jacobian.zeroEntries()
        fem_petsc.assemble_matrix(jacobian, jacobian_form, bcs=conditions)
        jacobian.assemble()

    def correct():
        ksp.solve(residual, correction)
        state.x.array[: correction.getLocalSize()] -= correction.array_r
        state.x.scatter_forward()

    return LaggedNewton(residual_norm, factorise, correct)
