"""The mesh and the report of both DOLFINx workloads."""

import dolfinx_solver  # noqa: F401  (loads the wheel's MPI, so it must come first)

# isort: split
import json

import numpy as np
from dolfinx import geometry, mesh
from mpi4py import MPI
from workloads import peak_memory, perturber


def unit_box(arguments, dimension):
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
