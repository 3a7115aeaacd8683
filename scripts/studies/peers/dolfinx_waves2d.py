"""The 2D waves in DOLFINx: extrapolated guesses, a lagged LDLt factorisation, loads from stored shapes."""

from dolfinx_mesh import COMPILER, compiled, report, unit_box, vector_of

# isort: split
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from dolfinx_newton import assemble, lagged_newton
from dolfinx_waves import THETA, Waves, strain
from workloads import extrapolate, history, read_arguments

# Extrapolating from more states than this only amplifies their noise.
MOST_STATES = 5

arguments = read_arguments()
box = unit_box(arguments, 2)
degree, cell = arguments.degree, box.basix_cell()
# The law makes harmonics of the waves: with a rule of degree 2k + 2, the error is over ten times larger.
# Basix's compact rules end at degree 30.
waves = Waves(box, arguments, load_degree=min(3 * degree + 4, 30))
assert (waves.material["lame_lambda"], waves.material["shear_modulus"]) == ("1 + exp(-dev)", "2 - exp(-dev)")
elements = [basix.ufl.element("P", cell, degree + 1, shape=(2,)), basix.ufl.element("P", cell, degree)]
space = fem.functionspace(box, basix.ufl.mixed_element(elements))
solid, (fluid, in_fluid) = space.sub(0).collapse()[0], space.sub(1).collapse()
state, known = fem.Function(space), fem.Function(space)
(u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)


def deviator(e):
    return e - ufl.tr(e) / 2 * ufl.Identity(2)


def stress(e):
    return 3 * ufl.tr(e) * ufl.Identity(2) + (
        4 - 2 * ufl.exp(-ufl.inner(deviator(e), deviator(e)))
    ) * deviator(e)


# The force is t a + exp(-t² d) (t b + t³ c), whose shapes are evaluated once at the quadrature points.
exact = strain(waves.displacement)
shear = deviator(exact)
d = ufl.inner(shear, shear)
a = ufl.grad(waves.pressure - 3 * ufl.tr(exact)) - 4 * ufl.div(shear)
b, c = 2 * ufl.div(shear), -2 * ufl.dot(shear, ufl.grad(d))
rule = basix.ufl.quadrature_element(cell, value_shape=(2,), degree=waves.load_degree)
force = fem.Function(fem.functionspace(box, rule))
shapes = fem.Expression(
    ufl.as_vector([*a, *b, *c, d]), force.function_space.element.interpolation_points, jit_options=COMPILER
)
cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
a, b, c, d = map(np.ascontiguousarray, np.split(shapes.eval(box, cells).reshape(-1, 7), [2, 4, 6], axis=1))
assert np.array_equal(force.function_space.dofmap.list[cells].ravel(), np.arange(len(d)))

# The mass balance is multiplied by -θ dt, which makes the Jacobian symmetric.
dx = ufl.dx(box, degree=waves.load_degree)
conductance = fem.Constant(box, THETA * waves.step * waves.material["mobility"])
darcy = conductance * ufl.dot(ufl.grad(p), ufl.grad(q))
internal = ufl.inner(stress(strain(u)), strain(v)) - p * ufl.div(v) - ufl.div(u) * q - darcy
internal_form, external_form, jacobian_form = map(
    compiled,
    (
        internal * dx,
        (ufl.dot(force, v) - ufl.div(ufl.split(known)[0]) * q) * dx,
        ufl.derivative(internal * ufl.dx(box, degree=2 * degree), state),
    ),
)
walls = waves.on_walls(solid)
tests = ufl.TestFunction(fluid)
constant, rising = waves.sources(tests, vector_of(ufl.div(walls) * tests * ufl.dx))

wall = fem.locate_dofs_topological((space.sub(0), solid), 1, waves.walls)
pin = fem.locate_dofs_geometrical((space.sub(1), fluid), lambda x: np.hypot(x[0], x[1]) < 1e-12)
conditions = [
    fem.dirichletbc(walls, wall, space.sub(0)),
    fem.dirichletbc(fem.Function(fluid), pin, space.sub(1)),
]
load, fixed = fem_petsc.create_vector(space), np.concatenate([wall[0], pin[0]])
fixed = fixed[fixed < load.getLocalSize()]
newton = lagged_newton(state, internal_form, jacobian_form, load, conditions, fixed)


def guess(past):
    """The extrapolation from as many states as would have foretold the last one best."""
    if len(past) <= MOST_STATES:
        return extrapolate(past)
    misses = [np.sum((extrapolate(past[1 : count + 1]) - past[0]) ** 2) for count in range(2, len(past))]
    return extrapolate(past[: 2 + np.argmin(box.comm.allreduce(np.array(misses)))])


past = [state.x.array.copy()]
# At rest, since the first guess strains the cells at the walls far too much.
newton.factorise()
newton.stale = False
for number in range(1, waves.steps + 1):
    t = number * waves.step
    known.x.array[:] = history(past, "bdf2")[1]
    force.x.array[: a.size] = (t * a + np.exp(-(t**2) * d) * (t * b + t**3 * c)).ravel()
    assemble(load, external_form)
    load.array[np.ravel(in_fluid)[: len(constant)]] -= waves.entering(number, constant, rising)
    state.x.array[:] = guess(past)
    state.x.array[wall[0]] = t * walls.x.array[wall[1]]
    newton.solve(arguments.tolerance * load.norm())
    past = [state.x.array.copy(), *past[:MOST_STATES]]

errors = waves.errors(u, p)
report(unknowns=space.dofmap.index_map.size_global, solves=newton.solves, **errors)
