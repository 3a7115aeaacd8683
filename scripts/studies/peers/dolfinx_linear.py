"""Linear Biot in 3D with Taylor-Hood elements of any order, solved by LDLt or by p-multigrid."""

from dolfinx_mesh import compiled

# isort: split
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

# Up to this many unknowns on the vertices, factorising their matrix beats GAMG.
SMALL_COARSE_LEVEL = 15_000
FIXED_STRESS = """-ksp_type fgmres -ksp_gmres_restart 100
    -pc_fieldsplit_type schur -pc_fieldsplit_schur_fact_type upper
    -fieldsplit_p_ksp_type preonly -fieldsplit_p_pc_type cholesky
    -fieldsplit_p_pc_factor_mat_solver_type mumps -fieldsplit_u_ksp_type preonly
    -fieldsplit_u_mg_levels_ksp_type chebyshev -fieldsplit_u_mg_levels_pc_type jacobi
    -fieldsplit_u_mg_coarse_ksp_type preonly"""
COARSE_GAMG = """-fieldsplit_u_mg_coarse_pc_type gamg -fieldsplit_u_mg_coarse_pc_gamg_coarse_eq_limit 1000
    -fieldsplit_u_mg_coarse_mg_levels_ksp_type chebyshev -fieldsplit_u_mg_coarse_mg_levels_ksp_max_it 2
    -fieldsplit_u_mg_coarse_mg_levels_pc_type jacobi"""
COARSE_DIRECT = """-fieldsplit_u_mg_coarse_pc_type cholesky
    -fieldsplit_u_mg_coarse_pc_factor_mat_solver_type mumps"""


def set_defaults(text):
    """PETSC_OPTIONS overrides these, for trying other settings."""
    options, words = PETSc.Options(), text.split()
    for name, value in zip(words[::2], words[1::2]):
        if name not in options:
            options[name] = value


class Field:
    """A Lagrange space without its unknowns on the facets `held`.

    free: a mask of the owned entries that remain. rows: their global numbers.
    """

    def __init__(self, box, degree, shape, held, pinned=False):
        self.degree, self.space = degree, fem.functionspace(box, ("Lagrange", degree, shape))
        nodes, block = self.space.dofmap.index_map, self.space.dofmap.index_map_bs
        free = np.ones(nodes.size_local + nodes.num_ghosts, bool)
        free[fem.locate_dofs_topological(self.space, 2, held)] = False
        free[0] &= not (pinned and box.comm.rank == 0)
        free = free[: nodes.size_local]
        numbers = (nodes.local_range[0] + np.flatnonzero(free)).astype(PETSc.IntType)
        self.free, self.rows = np.repeat(free, block), PETSc.IS().createBlock(block, numbers, box.comm)
        self.trial, self.test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)

    def function(self, values):
        function = fem.Function(self.space)
        function.x.array[: len(self.free)][self.free] = values
        function.x.scatter_forward()
        return function


def matrix(form, rows, columns, symmetric=False):
    """Of the free unknowns. Only half of a symmetric one is kept, in blocks."""
    whole = fem_petsc.assemble_matrix(compiled(form), kind="baij" if symmetric else None)
    whole.assemble()
    if symmetric:
        whole.setOption(PETSc.Mat.Option.SPD, True)
        whole.convert("sbaij", whole)
    part = whole.createSubMatrix(rows.rows, columns.rows)
    whole.destroy()
    if rows is columns:
        part.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return part


def rigid_modes(operator, field):
    points = field.space.tabulate_dof_coordinates()[: len(field.free) // 3]
    translations = [np.tile(axis, (len(points), 1)) for axis in np.eye(3)]
    basis = []
    for mode in translations + [np.cross(axis, points) for axis in np.eye(3)]:
        vector = operator.createVecRight()
        vector.array[:] = mode.ravel()[field.free]
        for earlier in basis:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        basis.append(vector)
    return PETSc.NullSpace().create(vectors=basis)


def prolongation(coarse, fine):
    """The scalar transfer without its stored zeros, repeated for three components."""
    box = fine.space.mesh
    spaces = [fem.functionspace(box, ("Lagrange", field.degree)) for field in (coarse, fine)]
    for space, field in zip(spaces, (coarse, fine)):
        assert np.array_equal(space.dofmap.list, field.space.dofmap.list)
    scalar = fem_petsc.interpolation_matrix(*spaces)
    scalar.assemble()
    starts, columns, values = scalar.getValuesCSR()
    shape = (len(starts) - 1, scalar.getSize()[1])
    rows = scipy.sparse.csr_matrix((values * (abs(values) > 1e-10), columns, starts), shape=shape)
    rows.eliminate_zeros()
    rows = scipy.sparse.kron(rows, scipy.sparse.identity(3), format="csr")
    sizes = [(len(field.free), None) for field in (fine, coarse)]
    transfer = PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data), comm=box.comm)
    return transfer.createSubMatrix(fine.rows, coarse.rows)


class LinearBiot:
    """The system of one step, with no storage and α = 1. `conductance` is the mobility times θ dt.

    The pressure is solved for in units of λ + 2μ, which gives both block rows a like size.
    """

    def __init__(self, box, arguments, lame, shear, conductance, walls, drains):
        self.box, self.lame, self.shear, self.unit = box, lame, shear, lame + 2 * shear
        self.walls, self.direct, degree = walls, arguments.solver == "direct", arguments.degree
        sealed = not box.comm.allreduce(len(drains))
        solid = self.solid = Field(box, degree + 1, (3,), walls)
        fluid = self.fluid = Field(box, degree, None, drains, pinned=sealed and self.direct)
        p, q, dx = fluid.trial, fluid.test, ufl.dx(box, degree=2 * degree)
        # As constants, so that one compiled form serves every case.
        self.moduli = fem.Constant(box, [lame, shear])
        unit, flow = fem.Constant(box, self.unit), fem.Constant(box, self.unit**2 * conductance)
        darcy = flow * ufl.dot(ufl.grad(p), ufl.grad(q))
        self.stiffness = matrix(self.elasticity(solid, solid.trial), solid, solid, symmetric=True)
        self.coupling = matrix(-unit * ufl.div(solid.trial) * q * dx, fluid, solid)
        blocks = [
            [self.stiffness, self.coupling.transpose(PETSc.Mat())],
            [self.coupling, matrix(-darcy * dx, fluid, fluid)],
        ]
        self.system = PETSc.Mat().createNest(blocks)
        self.system.setVecType("standard")
        self.ksp = PETSc.KSP().create(box.comm)
        self.ksp.setErrorIfNotConverged(True)
        self.ksp.setOperators(self.system)
        self.ksp.setTolerances(rtol=arguments.tolerance)
        set_defaults("-options_left 0")
        if self.direct:
            self.system.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            set_defaults("-ksp_type preonly -pc_type cholesky -pc_factor_mat_solver_type mumps")
            self.ksp.setFromOptions()
        else:
            self._use_multigrid(matrix(-(darcy + unit * p * q) * dx, fluid, fluid))
        self.solution, self.right = self.system.createVecs()
        self.unknowns = box.comm.allreduce(len(solid.free) + len(fluid.free))
        self.split, self.earlier, self.iterations = int(solid.free.sum()), [], 0

    def elasticity(self, field, displacement):
        u, v = (ufl.sym(ufl.grad(w)) for w in (displacement, field.test))
        exact = 2 * field.degree - (2 if self.box.ufl_cell().is_simplex else 0)
        energy = self.moduli[0] * ufl.tr(u) * ufl.tr(v) + 2 * self.moduli[1] * ufl.inner(u, v)
        return energy * ufl.dx(self.box, degree=exact)

    def _use_multigrid(self, fixed_stress):
        """A fixed-stress Schur complement, and a cycle on the solid that halves the degree down to 1."""
        fields, operators = [self.solid], [self.stiffness]
        while fields[0].degree > 1:
            field = Field(self.box, (fields[0].degree + 1) // 2, (3,), self.walls)
            fields.insert(0, field)
            operators.insert(0, matrix(self.elasticity(field, field.trial), field, field, field.degree > 1))
        operators[0].setNearNullSpace(rigid_modes(operators[0], fields[0]))
        set_defaults(FIXED_STRESS)
        # Higher orders gain from more smoothing, over a wider part of the spectrum.
        steps, smoother = (self.solid.degree + 1) // 2, "-fieldsplit_u_mg_levels_ksp"
        set_defaults(f"{smoother}_max_it {steps} {smoother}_chebyshev_esteig 0,{0.3 / steps**1.5},0,1.1")
        set_defaults(COARSE_DIRECT if operators[0].getSize()[0] <= SMALL_COARSE_LEVEL else COARSE_GAMG)
        blocks = self.ksp.pc
        blocks.setType("fieldsplit")
        blocks.setFieldSplitIS(*zip("up", self.system.getNestISs()[0]))
        self.ksp.setFromOptions()
        self.ksp.setInitialGuessNonzero(True)
        blocks.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, fixed_stress)
        blocks.setUp()
        cycle = blocks.getFieldSplitSubKSP()[0].pc
        cycle.setType("mg")
        cycle.setMGLevels(len(fields))
        for level in range(1, len(fields)):
            cycle.setMGInterpolation(level, prolongation(fields[level - 1], fields[level]))
            cycle.getMGSmoother(level - 1).setOperators(operators[level - 1])
        cycle.setFromOptions()

    def solve(self, force, source):
        """The free unknowns of both fields, for the right sides of their rows. Collective."""
        self.right.array[:] = np.concatenate([force, source])
        self.solution.set(0.0)
        # The best fit in the span of earlier solutions, whose images are orthonormal.
        for vector, image in self.earlier:
            self.solution.axpy(self.right.dot(image), vector)
        self.ksp.solve(self.right, self.solution)
        self.iterations += self.ksp.getIterationNumber()
        if not self.direct and self.ksp.getIterationNumber():
            self._remember()
        return np.split(self.solution.array_r.copy(), [self.split])

    def _remember(self):
        new, new_image = self.solution.copy(), self.solution.duplicate()
        self.system.mult(new, new_image)
        assert (new_image - self.right).norm() <= 1.01 * self.ksp.rtol * self.right.norm()
        for vector, image in 2 * self.earlier:
            share = new_image.dot(image)
            new.axpy(-share, vector)
            new_image.axpy(-share, image)
        new.scale(1 / new_image.normalize())
        self.earlier.append((new, new_image))

    def content(self, displacement):
        """What the free unknowns of a displacement put in the fluid's rows. Collective."""
        given, product = self.coupling.createVecs()
        given.array[:] = displacement
        self.coupling.mult(given, product)
        return product.array_r.copy()
