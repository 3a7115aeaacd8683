"""What the two workloads of waves share: the exact solution, the fluid's loads and the errors."""

from dolfinx_mesh import vector_of

# isort: split
import tomllib

import numpy as np
import ufl
from dolfinx import fem, mesh

# BDF2's weight on the new time. The first step is the θ-method with the same weight, so one matrix serves.
THETA = 2 / 3


def strain(displacement):
    return ufl.sym(ufl.grad(displacement))


class Waves:
    """A case file whose exact solution is t times a shape, which holds the whole boundary and its outflow."""

    def __init__(self, box, arguments, load_degree):
        case = tomllib.loads(arguments.case.read_text())
        self.box, self.degree, self.load_degree = box, arguments.degree, load_degree
        self.exact, self.material = case["exact"], case["material"][0]
        self.steps = case["time"]["steps"]
        self.step = case["time"]["end"] / self.steps
        displacement, self.pressure = self._shapes(ufl, ufl.SpatialCoordinate(box))
        self.displacement = ufl.as_vector(displacement)
        box.topology.create_connectivity(box.topology.dim - 1, box.topology.dim)
        self.walls = mesh.exterior_facet_indices(box.topology)

    def _shapes(self, library, x):
        names = {"t": 1.0, "sin": library.sin, "cos": library.cos, **dict(zip("xyz", x))}
        return [eval(text, names) for text in self.exact["displacement"]], eval(self.exact["pressure"], names)

    def on_walls(self, space):
        """The displacement's shape at the boundary's nodes, and zero inside."""
        function, dimension = fem.Function(space), self.box.topology.dim
        nodes = fem.locate_dofs_topological(space, dimension - 1, self.walls)
        values = self._shapes(np, space.tabulate_dof_coordinates()[nodes].T)[0]
        function.x.array.reshape(-1, dimension)[nodes] = np.transpose(values)
        return function

    def sources(self, q, held):
        """(constant, rising): the fluid that enters at time t is constant + t rising. Collective.

        `held` is the content that the walls' motion makes in unit time. The body is sealed, so a uniform
        source takes up what quadrature leaves unbalanced.
        """
        box, flux = self.box, self.material["mobility"] * ufl.grad(self.pressure)
        dx, ds = (
            ufl.Measure(name, box, metadata={"quadrature_degree": self.load_degree}) for name in ("dx", "ds")
        )
        volumes = vector_of(q * ufl.dx)
        constant = vector_of(ufl.div(self.displacement) * q * dx)
        rising = vector_of(-ufl.div(flux) * q * dx + ufl.dot(flux, ufl.FacetNormal(box)) * q * ds)
        totals = box.comm.allreduce(np.array([(constant - held).sum(), rising.sum()]))
        return constant - totals[0] * volumes, rising - totals[1] * volumes

    def entering(self, number, constant, rising):
        """The source of that step's mass balance, from rest."""
        return self.step * ((1 if number == 1 else THETA) * constant + THETA * number * self.step * rising)

    def errors(self, displacement, pressure):
        """Relative, in L², at the last time. The pressure's is up to a constant. Collective."""
        end = self.steps * self.step
        exact_strain, exact_pressure = end * strain(self.displacement), end * self.pressure
        strain_miss, miss = strain(displacement) - exact_strain, pressure - exact_pressure
        # Taking the mean off first keeps a small error from being lost in the level's round-off.
        level = fem.Constant(self.box, 0.0)
        squares = [
            ufl.inner(term, term) for term in (strain_miss, exact_strain, miss - level, exact_pressure)
        ]
        cells = ufl.TestFunction(fem.functionspace(self.box, ("DG", 0, (len(squares),))))
        dx = ufl.dx(self.box, degree=2 * self.degree + 5)
        level.value = self.box.comm.allreduce(vector_of(miss * cells[0] * dx).sum())
        sums = vector_of(ufl.dot(ufl.as_vector(squares), cells) * dx).reshape(-1, len(squares)).sum(axis=0)
        norms = np.sqrt(self.box.comm.allreduce(sums))
        return {"strain_error": norms[0] / norms[1], "pressure_error": norms[2] / norms[3]}
