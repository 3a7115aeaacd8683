"""The meshes, the compiler and the report of the DOLFINx workloads."""

import dolfinx_solver  # noqa: F401  (loads the wheel's MPI, so it must come first)

# isort: split
import json

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem import petsc as fem_petsc
from mpi4py import MPI
from petsc4py import PETSc
from workloads import peak_memory, perturber

COMPILER = {"cffi_extra_compile_args": ["-Ofast", "-march=native", "-g0"], "cffi_libraries": ["m"]}


def compiled(form):
    return fem.form(form, jit_options=COMPILER)


def vector_of(form):
    """The owned entries of a linear form. Collective."""
    vector = fem_petsc.assemble_vector(compiled(form))
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return vector.array_r.copy()


def simplices(path, dimension):
    points, cells = np.empty((0, dimension)), np.empty((0, dimension + 1), np.int64)
    if MPI.COMM_WORLD.rank == 0:
        with np.load(path) as stored:
            points, cells = stored["points"], stored["cells"]
    shape = "triangle" if dimension == 2 else "tetrahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dimension,)))
    return mesh.create_mesh(MPI.COMM_WORLD, cells, domain, points)


def unit_box(arguments, dimension):
    if arguments.mesh:
        return simplices(arguments.mesh, dimension)
    create, shape = {
        2: (mesh.create_unit_square, mesh.CellType.quadrilateral),
        3: (mesh.create_unit_cube, mesh.CellType.hexahedron),
    }[dimension]
    box = create(MPI.COMM_WORLD, *[arguments.cells] * dimension, shape, ghost_mode=mesh.GhostMode.none)
    if arguments.perturbation:
        vertices = box.geometry.x[:, :dimension]
        vertices[:] = perturber(arguments.cells, dimension, arguments.perturbation)(vertices)
    return box


def sample(displacement, pressure, points):
    """The fields at each point, on every rank. Collective."""
    box, found = displacement.function_space.mesh, {}
    tree = geometry.bb_tree(box, box.topology.dim, padding=1e-9)
    for index, point in enumerate(points):
        at = np.array([[*point, 0.0][:3]])
        cell = geometry.compute_colliding_cells(box, geometry.compute_collisions_points(tree, at), at).links(
            0
        )[:1]
        if len(cell):
            found[index] = {
                "displacement": displacement.eval(at, cell).ravel().tolist(),
                "pressure": pressure.eval(at, cell).item(),
            }
    merged = {index: value for part in box.comm.allgather(found) for index, value in part.items()}
    return [merged[index] for index in range(len(points))]


def report(**results):
    memory = MPI.COMM_WORLD.allreduce(peak_memory())
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results | {"memory": memory}))
