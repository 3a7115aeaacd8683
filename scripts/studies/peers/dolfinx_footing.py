"""W2 in DOLFINx: fixed-stress Schur complement, Q2 -> Q1 -> GAMG on the solid, projected guesses."""

from dolfinx_mesh import report, sample, unit_box

# isort: split
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from workloads import FOOTING_END, LAME, LOAD, MOBILITY, PRESSURE_UNIT, SHEAR, read_arguments

arguments = read_arguments()
box = unit_box(arguments, 3)
comm, step = box.comm, FOOTING_END / arguments.steps


def facets(where):
    return np.sort(mesh.locate_entities_boundary(box, 2, where))


def off_centre(x):
    return np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5))


top = facets(lambda x: np.isclose(x[2], 1))
walls = facets(lambda x: np.isclose(x[2], 0) | np.isclose(off_centre(x), 0.5))
footing = facets(lambda x: np.isclose(x[2], 1) & (off_centre(x) < 0.25 + 1e-9))
ds = ufl.Measure("ds", box, subdomain_data=mesh.meshtags(box, 2, footing, 1))(1)
dx_fine, dx_coarse = ufl.dx(box, degree=4), ufl.dx(box, degree=2)

solid, coarse = (fem.functionspace(box, ("Lagrange", degree, (3,))) for degree in (2, 1))
fluid = fem.functionspace(box, ("Lagrange", 1))
clamp, coarse_clamp = (
    fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(space, 2, walls), space)
    for space in (solid, coarse)
)
drain = fem.dirichletbc(0.0, fem.locate_dofs_topological(fluid, 2, top), fluid)


def compiled(form):
    return fem.form(form, jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]})


def matrix(form, conditions, kind=None, diagonal=1.0):
    assembled = fem_petsc.assemble_matrix(compiled(form), bcs=conditions, kind=kind, diag=diagonal)
    assembled.assemble()
    return assembled


def elasticity(space, dx, condition, kind=None):
    u, v = (ufl.sym(ufl.grad(w)) for w in (ufl.TrialFunction(space), ufl.TestFunction(space)))
    assembled = matrix((2 * SHEAR * ufl.inner(u, v) + LAME * ufl.tr(u) * ufl.tr(v)) * dx, [condition], kind)
    assembled.setOption(PETSc.Mat.Option.SPD, True)
    return assembled


def rigid_modes(operator, space):
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    translations = [np.tile(axis, (len(points), 1)) for axis in np.eye(3)]
    basis = []
    for mode in translations + [np.cross(axis, points) for axis in np.eye(3)]:
        vector = operator.createVecRight()
        vector.array[:] = mode.ravel()
        for earlier in basis:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        basis.append(vector)
    return PETSc.NullSpace().create(vectors=basis)


def prolongation(fine_operator, coarse_operator):
    """The scalar Q1 -> Q2 transfer without its stored zeros, repeated for three components."""
    quadratic = fem.functionspace(box, ("Lagrange", 2))
    assert np.array_equal(quadratic.dofmap.list, solid.dofmap.list)
    assert np.array_equal(fluid.dofmap.list, coarse.dofmap.list)
    scalar = fem_petsc.interpolation_matrix(fluid, quadratic)
    scalar.assemble()
    starts, columns, values = scalar.getValuesCSR()
    shape = (len(starts) - 1, scalar.getSize()[1])
    rows = scipy.sparse.csr_matrix((values * (abs(values) > 1e-10), columns, starts), shape=shape)
    rows.eliminate_zeros()
    rows = scipy.sparse.kron(rows, scipy.sparse.identity(3), format="csr")
    sizes = (fine_operator.getSizes()[0], coarse_operator.getSizes()[0])
    transfer = PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data), comm=comm)
    free = [fine_operator.createVecRight(), coarse_operator.createVecRight()]
    for vector, condition in zip(free, (clamp, coarse_clamp)):
        vector.set(1.0)
        condition.set(vector.array)
    transfer.diagonalScale(*free)
    return transfer


p, q = ufl.TrialFunction(fluid), ufl.TestFunction(fluid)
darcy = PRESSURE_UNIT**2 * step * MOBILITY * ufl.dot(ufl.grad(p), ufl.grad(q))
stiffness = elasticity(solid, dx_fine, clamp, "baij")
stiffness.convert("sbaij", stiffness)
coupling = matrix(-PRESSURE_UNIT * ufl.div(ufl.TrialFunction(solid)) * q * dx_coarse, [clamp, drain])
flow = matrix(-darcy * dx_coarse, [drain], diagonal=-1.0)
fixed_stress = matrix(-(darcy + PRESSURE_UNIT * p * q) * dx_coarse, [drain], diagonal=-1.0)
system = PETSc.Mat().createNest([[stiffness, coupling.copy().transpose()], [coupling, flow]])

PETSc.Options().insertString(
    f"""-options_left 0 -ksp_type fgmres -ksp_gmres_restart 100 -ksp_rtol {arguments.tolerance}
    -pc_fieldsplit_type schur -pc_fieldsplit_schur_fact_type upper
    -fieldsplit_p_ksp_type preonly -fieldsplit_p_pc_type cholesky
    -fieldsplit_p_pc_factor_mat_solver_type mumps -fieldsplit_u_ksp_type preonly
    -fieldsplit_u_mg_levels_ksp_type chebyshev -fieldsplit_u_mg_levels_ksp_max_it 1
    -fieldsplit_u_mg_levels_ksp_chebyshev_esteig 0,0.3,0,1.1 -fieldsplit_u_mg_levels_pc_type jacobi
    -fieldsplit_u_mg_coarse_ksp_type preonly -fieldsplit_u_mg_coarse_pc_type gamg
    -fieldsplit_u_mg_coarse_pc_gamg_coarse_eq_limit 1000
    -fieldsplit_u_mg_coarse_mg_levels_ksp_type chebyshev -fieldsplit_u_mg_coarse_mg_levels_ksp_max_it 2
    -fieldsplit_u_mg_coarse_mg_levels_pc_type jacobi""".replace("\n", " ")
)
ksp = PETSc.KSP().create(comm)
ksp.setErrorIfNotConverged(True)
ksp.setOperators(system)
ksp.pc.setType("fieldsplit")
ksp.pc.setFieldSplitIS(*zip("up", system.getNestISs()[0]))
ksp.setFromOptions()
ksp.pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, fixed_stress)
ksp.setInitialGuessNonzero(True)
ksp.pc.setUp()
coarse_stiffness = elasticity(coarse, dx_coarse, coarse_clamp)
coarse_stiffness.setNearNullSpace(rigid_modes(coarse_stiffness, coarse))
multigrid = ksp.pc.getFieldSplitSubKSP()[0].pc
multigrid.setType("mg")
multigrid.setMGLevels(2)
multigrid.setMGInterpolation(1, prolongation(stiffness, coarse_stiffness))
multigrid.getMGCoarseSolve().setOperators(coarse_stiffness)
multigrid.setFromOptions()

load = fem_petsc.assemble_vector(compiled(LOAD * ufl.TestFunction(solid)[2] * ds))
load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
fem_petsc.set_bc(load, [clamp])
displacement, pressure, content = fem.Function(solid), fem.Function(fluid), coupling.createVecLeft()
split = load.getLocalSize()
solution, right = (PETSc.Vec().createMPI((split + content.getLocalSize(), None), comm=comm) for _ in range(2))
system.setVecType("standard")
right.array[:split] = load.array_r

# Earlier solutions with their images, which are orthonormal: the guess is the best fit in their span.
earlier, iterations = [], 0
for _ in range(arguments.steps):
    coupling.mult(displacement.x.petsc_vec, content)
    right.array[split:] = content.array_r
    solution.set(0.0)
    for vector, image in earlier:
        solution.axpy(right.dot(image), vector)
    ksp.solve(right, solution)
    iterations += ksp.getIterationNumber()
    displacement.x.array[:split] = solution.array_r[:split]
    new, new_image = solution.copy(), solution.duplicate()
    system.mult(new, new_image)
    assert (new_image - right).norm() <= 1.01 * ksp.rtol * right.norm()
    for vector, image in 2 * earlier:
        share = new_image.dot(image)
        new.axpy(-share, vector)
        new_image.axpy(-share, image)
    new.scale(1 / new_image.normalize())
    earlier.append((new, new_image))

pressure.x.petsc_vec.array[:] = PRESSURE_UNIT * solution.array_r[split:]
displacement.x.scatter_forward()
pressure.x.scatter_forward()
values = sample(displacement, pressure, arguments.points) if arguments.points else []
report(unknowns=system.getSize()[0], iterations=iterations, values=values)
