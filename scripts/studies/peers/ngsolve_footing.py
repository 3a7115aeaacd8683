"""W2 in NGSolve: GCR with kept directions, fixed stress, and a two-level Q2 -> Q1 cycle on the solid."""

import json

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured3DMesh
from workloads import (
    FOOTING_END,
    LAME,
    LOAD,
    MOBILITY,
    PRESSURE_UNIT,
    SHEAR,
    peak_memory,
    perturber,
    read_arguments,
)

WALLS = "left|right|front|back|bottom"
MOST_DIRECTIONS = 400

arguments = read_arguments()
ng.SetNumThreads(arguments.threads)
ng.SetHeapSize(50_000_000)


class System:
    """The coupled operator and its preconditioner, on NumPy vectors."""

    def __init__(self, mesh):
        dx_fine, dx_coarse = (ng.dx(intrules={ng.HEX: ng.IntegrationRule(ng.HEX, order)}) for order in (4, 2))
        solid, fluid = ng.H1(mesh, order=2, dim=3, dirichlet=WALLS), ng.H1(mesh, order=1, dirichlet="top")
        (u, v), (p, q) = solid.TnT(), fluid.TnT()
        stress = 2 * SHEAR * ng.Sym(ng.Grad(u)) + LAME * ng.Trace(ng.Grad(u)) * ng.Id(3)
        elastic = ng.BilinearForm(solid, symmetric=True)
        elastic += ng.InnerProduct(stress, ng.Grad(v)).Compile() * dx_fine
        self.stiffness = elastic.Assemble().mat
        # Mixed forms do not take the 3x3 block storage, so this one is numbered component by component.
        by_component = ng.VectorH1(mesh, order=2, dirichlet=WALLS)
        coupling = ng.BilinearForm(trialspace=by_component, testspace=fluid)
        coupling += -PRESSURE_UNIT * ng.div(by_component.TrialFunction()) * q * dx_coarse
        self.coupling = coupling.Assemble().mat
        self.transpose = self.coupling.CreateTranspose()
        darcy = PRESSURE_UNIT**2 * FOOTING_END / arguments.steps * MOBILITY * ng.grad(p) * ng.grad(q)
        self.flow = ng.BilinearForm(-darcy * dx_coarse).Assemble().mat
        self.fixed_stress = ng.BilinearForm(
            (darcy + PRESSURE_UNIT * p * q) * dx_coarse, symmetric=True
        ).Assemble()
        self.schur_inverse = self.fixed_stress.mat.Inverse(fluid.FreeDofs(), inverse="sparsecholesky")
        traction = ng.IfPos(0.25 - ng.Norm(ng.x - 0.5), ng.IfPos(0.25 - ng.Norm(ng.y - 0.5), LOAD, 0), 0)
        self.load = numpy(ng.LinearForm(traction * v[2] * ng.ds("top")).Assemble().vec).copy()

        free_solid = np.array(list(solid.FreeDofs()))
        self.split = by_component.ndof
        self.free = np.concatenate([np.repeat(free_solid, 3), list(fluid.FreeDofs())])
        vertices = ng.BitArray(solid.FreeDofs())  # the basis is hierarchical: these are the Q1 problem
        vertices[mesh.nv :] = False
        self.coarse_inverse = self.stiffness.Inverse(vertices, inverse="sparsecholesky")
        owners, patches = np.empty(solid.ndof, int), [[] for _ in range(mesh.ne)]
        for element in solid.Elements():
            owners[element.dofs] = element.nr
        for unknown in np.flatnonzero(free_solid).tolist():
            patches[owners[unknown]].append(unknown)
        self.smoother = self.stiffness.CreateBlockSmoother(list(filter(None, patches)), parallel=True)

        self.displacement, self.pressure = ng.GridFunction(solid), ng.GridFunction(fluid)
        self.solid_in, self.solid_out, self.defect = (self.displacement.vec.CreateVector() for _ in range(3))
        self.fluid_in, self.fluid_out = (self.pressure.vec.CreateVector() for _ in range(2))
        self.components = self.coupling.CreateRowVector()

    def content(self, displacement):
        numpy(self.components)[:] = displacement.reshape(-1, 3).T.ravel()
        self.fluid_out.data = self.coupling * self.components
        return numpy(self.fluid_out)

    def gradient(self, pressure):
        numpy(self.fluid_in)[:] = pressure
        self.components.data = self.transpose * self.fluid_in
        return numpy(self.components).reshape(3, -1).T.ravel()

    def apply(self, vector):
        numpy(self.solid_in)[:] = vector[: self.split]
        self.solid_out.data = self.stiffness * self.solid_in
        top = numpy(self.solid_out) + self.gradient(vector[self.split :])
        self.content(vector[: self.split])
        self.fluid_out.data += self.flow * self.fluid_in
        return np.concatenate([top, numpy(self.fluid_out)]) * self.free

    def precondition(self, residual):
        numpy(self.fluid_in)[:] = residual[self.split :]
        self.fluid_out.data = self.schur_inverse * self.fluid_in
        pressure = -numpy(self.fluid_out)
        numpy(self.solid_in)[:] = residual[: self.split] - self.gradient(pressure)
        numpy(self.solid_out)[:] = 0
        self.smoother.Smooth(self.solid_out, self.solid_in, 1)
        self.defect.data = self.solid_in - self.stiffness * self.solid_out
        self.solid_out.data += self.coarse_inverse * self.defect
        self.smoother.SmoothBack(self.solid_out, self.solid_in, 1)
        return np.concatenate([numpy(self.solid_out), pressure]) * self.free


def numpy(vector):
    return vector.FV().NumPy()


def main():
    cells, shift = arguments.cells, perturber(arguments.cells, 3, arguments.perturbation)
    mapping = (lambda *point: shift(np.array(point))) if arguments.perturbation else None
    mesh = MakeStructured3DMesh(hexes=True, nx=cells, ny=cells, nz=cells, mapping=mapping)
    system = System(mesh)
    size, split = len(system.free), system.split
    directions, images = np.empty((2, MOST_DIRECTIONS, size))
    solution, count = np.zeros(size), 0
    for _ in range(arguments.steps):
        right = np.concatenate([system.load, system.content(solution[:split])]) * system.free
        goal, shares = arguments.tolerance * np.linalg.norm(right), images[:count] @ right
        solution, residual = shares @ directions[:count], right - shares @ images[:count]
        while np.linalg.norm(residual) > goal:
            direction = system.precondition(residual)
            image = system.apply(direction)
            shares = images[:count] @ image
            image -= shares @ images[:count]
            direction -= shares @ directions[:count]
            length = np.linalg.norm(image)
            directions[count], images[count] = direction / length, image / length
            share = images[count] @ residual
            solution += share * directions[count]
            residual -= share * images[count]
            count += 1
        assert np.linalg.norm(right - system.apply(solution)) <= 1.01 * goal

    numpy(system.displacement.vec)[:] = solution[:split]
    numpy(system.pressure.vec)[:] = PRESSURE_UNIT * solution[split:]
    places = [mesh(*point) for point in arguments.points]
    values = [{"displacement": system.displacement(at), "pressure": system.pressure(at)} for at in places]
    print(json.dumps({"unknowns": size, "iterations": count, "values": values, "memory": peak_memory()}))


with ng.TaskManager():
    main()
