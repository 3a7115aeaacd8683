"""W1 in DOLFINx: extrapolated guesses, a lagged LDLt factorisation, the least exact Gauss rule."""

from dolfinx_mesh import report, sample, unit_box

# isort: split
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from dolfinx_newton import assemble, lagged_newton
from workloads import extrapolate, history, read_arguments

arguments = read_arguments()
degree, step = arguments.degree, 1.0 / arguments.steps
box = unit_box(arguments, 2)
elements = [
    basix.ufl.element("Lagrange", box.basix_cell(), degree + 1, shape=(2,)),
    basix.ufl.element("Lagrange", box.basix_cell(), degree),
]
space = fem.functionspace(box, basix.ufl.mixed_element(elements))
state, known = fem.Function(space), fem.Function(space)
(u, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)
t, tau = fem.Constant(box, 0.0), fem.Constant(box, step)
x, normal = ufl.SpatialCoordinate(box), ufl.FacetNormal(box)


def strain(u):
    return ufl.sym(ufl.grad(u))


def stress(e):
    decay = ufl.exp(-(ufl.tr(e * e) - ufl.tr(e) ** 2 / 2))
    return (1 + decay) * ufl.tr(e) * ufl.Identity(2) + (4 - 2 * decay) * e


shape = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * ufl.as_vector([1.0, 1.0])
exact_u, exact_p = t**2 * shape, t * (-ufl.sin(np.pi * (x[0] + x[1])) / np.pi)
force = -ufl.div(stress(strain(exact_u))) + ufl.grad(exact_p)
source = 2 * t * ufl.div(shape) - ufl.div(ufl.grad(exact_p))
dx, ds = (ufl.Measure(name, box, metadata={"quadrature_degree": 2 * degree + 2}) for name in ("dx", "ds"))
# The mass balance is multiplied by -tau, which makes the Jacobian symmetric.
internal = (
    ufl.inner(stress(strain(u)), strain(v))
    - p * ufl.div(v)
    - ufl.div(u) * q
    - tau * ufl.dot(ufl.grad(p), ufl.grad(q))
) * dx
external = (ufl.dot(force, v) - ufl.div(ufl.split(known)[0]) * q - tau * source * q) * dx
external -= tau * ufl.dot(ufl.grad(exact_p), normal) * q * ds

box.topology.create_connectivity(1, 2)
solid, fluid = space.sub(0).collapse()[0], space.sub(1).collapse()[0]
wall = fem.locate_dofs_topological((space.sub(0), solid), 1, mesh.exterior_facet_indices(box.topology))
pin = fem.locate_dofs_geometrical((space.sub(1), fluid), lambda x: np.hypot(x[0], x[1]) < 1e-12)
conditions = [
    fem.dirichletbc(fem.Function(solid), wall, space.sub(0)),
    fem.dirichletbc(fem.Function(fluid), pin, space.sub(1)),  # the mean is removed at the end
]

flags = {"cffi_extra_compile_args": ["-O3", "-march=native", "-fno-math-errno"]}
internal_form, external_form, jacobian_form = (
    fem.form(form, jit_options=flags) for form in (internal, external, ufl.derivative(internal, state))
)
load, fixed = fem_petsc.create_vector(space), np.concatenate([wall[0], pin[0]])
fixed = fixed[fixed < load.getLocalSize()]
newton = lagged_newton(state, internal_form, jacobian_form, load, conditions, fixed)

past, last_theta = [state.x.array.copy()], 1.0
for number in range(1, arguments.steps + 1):
    theta, known.x.array[:] = history(past, arguments.scheme)
    t.value, tau.value = number * step, theta * step
    newton.stale, last_theta = newton.stale or theta != last_theta, theta
    assemble(load, external_form)
    load.array[fixed] = 0.0
    state.x.array[:] = extrapolate(past)
    newton.solve(arguments.tolerance * load.norm())
    past = [state.x.array.copy(), *past[:2]]

values = []
if arguments.points:
    pressure = state.sub(1).collapse()
    pressure.x.array[:] -= box.comm.allreduce(fem.assemble_scalar(fem.form(p * dx)))
    values = sample(state.sub(0).collapse(), pressure, arguments.points)
report(unknowns=space.dofmap.index_map.size_global, solves=newton.solves, values=values)
