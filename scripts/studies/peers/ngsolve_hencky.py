"""W1 in NGSolve: extrapolated guesses, a lagged LDLt factorisation, loads differentiated by hand."""

import json
from math import pi

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh
from workloads import LaggedNewton, extrapolate, history, peak_memory, perturber, read_arguments

arguments = read_arguments()
degree, step = arguments.degree, 1.0 / arguments.steps
ng.SetNumThreads(arguments.threads)
identity, t, tau = ng.Id(2), ng.Parameter(0.0), ng.Parameter(step)


def strain(u):
    return ng.Sym(ng.Grad(u))


def stress(e):
    decay = ng.exp(ng.Trace(e) ** 2 / 2 - ng.InnerProduct(e, e))
    return (1 + decay) * ng.Trace(e) * identity + (4 - 2 * decay) * e


def manufactured_data():
    """The force, and the source and pressure gradient over t, written so that each sine is evaluated once."""
    sx, sy, cx, cy = ng.sin(pi * ng.x), ng.sin(pi * ng.y), ng.cos(pi * ng.x), ng.cos(pi * ng.y)
    a, b, sine, cosine, half = pi * cx * sy, pi * sx * cy, sx * cy + cx * sy, cx * cy - sx * sy, t * t / 2
    a_x, a_y = -(pi**2) * sx * sy, pi**2 * cx * cy  # also b_y and b_x
    d, o = half * (a - b), half * (a + b)  # stress = 3 tr(strain) I + m [[d, o], [o, -d]]
    d_x, o_x = half * (a_x - a_y), half * (a_x + a_y)  # d_y = -d_x, o_y = o_x
    decay = ng.exp(-2 * (d * d + o * o))
    m, m_x, m_y = 4 - 2 * decay, 8 * decay * (d * d_x + o * o_x), 8 * decay * (o * o_x - d * d_x)
    common = 6 * o_x + m * (d_x + o_x) + t * cosine
    force = ng.CF((-(common + m_x * d + m_y * o), -(common + m_x * o - m_y * d))).Compile()
    return force, 2 * (a + b) - 2 * pi * sine, ng.CF((-cosine, -cosine))


def main():
    shift = perturber(arguments.cells, 2, arguments.perturbation)
    mapping = (lambda *point: shift(np.array(point))) if arguments.perturbation else None
    mesh = MakeStructured2DMesh(quads=True, nx=arguments.cells, ny=arguments.cells, mapping=mapping)
    solid = ng.VectorH1(mesh, order=degree + 1, dirichlet=".*")
    space = solid * ng.H1(mesh, order=degree)
    free = ng.BitArray(space.FreeDofs())
    free.Clear(solid.ndof)  # pins one pressure value; the mean is removed at the end
    mask = ng.Projector(free, True)
    dx = ng.dx(intrules={ng.QUAD: ng.IntegrationRule(ng.QUAD, 2 * degree + 2)})
    (u, p), (v, q) = space.TnT()
    state = ng.GridFunction(space)
    displacement, pressure = state.components

    linear = -p * ng.div(v) - ng.div(u) * q - tau * ng.grad(p) * ng.grad(q)
    content = ng.BilinearForm(-ng.div(u) * q * dx).Assemble().mat.DeleteZeroElements(1e-30)
    trial, test = solid.TnT()
    elastic = ng.BilinearForm(solid, nonassemble=True)
    elastic += ng.InnerProduct(stress(strain(trial)), ng.Grad(test)).Compile() * dx
    deviator = strain(displacement) - ng.div(displacement) / 2 * identity
    decay = ng.exp(-ng.InnerProduct(deviator, deviator))
    tangent = (1 + decay) * ng.div(u) * ng.div(v) + (4 - 2 * decay) * ng.InnerProduct(strain(u), strain(v))
    tangent += 4 * decay * ng.InnerProduct(deviator, strain(u)) * ng.InnerProduct(deviator, strain(v))
    jacobian = ng.BilinearForm(space, symmetric=True)
    jacobian += (tangent + linear).Compile() * dx
    force, source, gradient = manufactured_data()
    body = ng.LinearForm(force * test * dx)
    inflow = gradient * ng.specialcf.normal(2) * q * ng.ds(bonus_intorder=2)
    supply = ng.LinearForm(-source * q * dx - inflow).Assemble()
    load, residual = state.vec.CreateVector(), state.vec.CreateVector()
    solid_rows, now = space.Range(0), state.vec.FV().NumPy()
    inverse = linear_matrix = last_theta = None

    def residual_norm():
        residual.data = linear_matrix * state.vec - load
        residual[solid_rows].data += elastic.mat * displacement.vec
        mask.Project(residual)
        return residual.Norm()

    def factorise():
        nonlocal inverse
        jacobian.Assemble()
        if inverse is None:
            inverse = jacobian.mat.Inverse(free, inverse="sparsecholesky")
        else:
            inverse.Update()

    def correct():
        state.vec.data -= inverse * residual

    newton, past = LaggedNewton(residual_norm, factorise, correct), [now.copy()]
    for number in range(1, arguments.steps + 1):
        theta, now[:] = history(past, arguments.scheme)
        t.Set(number * step)
        if theta != last_theta:
            tau.Set(theta * step)
            linear_matrix = ng.BilinearForm(linear * dx).Assemble().mat.DeleteZeroElements(1e-30)
            newton.stale, last_theta = True, theta
        body.Assemble()
        load.data = content * state.vec + theta * step * number * step * supply.vec
        load[solid_rows].data += body.vec
        mask.Project(load)
        now[:] = extrapolate(past)
        newton.solve(arguments.tolerance * load.Norm())
        past = [now.copy(), *past[:2]]

    mean = ng.Integrate(pressure, mesh, order=2 * degree + 2)
    places = [mesh(*point) for point in arguments.points]
    values = [{"displacement": displacement(at), "pressure": pressure(at) - mean} for at in places]
    print(
        json.dumps(
            {"unknowns": space.ndof, "solves": newton.solves, "values": values, "memory": peak_memory()}
        )
    )


with ng.TaskManager():
    main()
