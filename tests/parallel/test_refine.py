"""Splitting cells, by what must hold whichever are marked."""

import numpy as np
import pytest
from mpi4py import MPI

from parporo.mesh.distribute import distribute
from parporo.mesh.refine import Refiner
from parporo.parallel.hashing import uniform
from tests.parallel.meshes import content, decorated, serial

MESHES = {
    "squares": lambda: serial("cartesian", [4, 3]),
    "triangles": lambda: serial("simplex", [3, 3], perturbation=0.15),
    "polygons": lambda: serial("voronoi", [4, 4], perturbation=0.3),
    "boxes": lambda: serial("cartesian", [3, 2, 2]),
    "tetrahedra": lambda: serial("simplex", [2, 2, 2], perturbation=0.15),
    "warped": lambda: serial("cartesian", [3, 2, 2], perturbation=0.2),
    "polyhedra": lambda: serial("voronoi", [2, 2, 2], perturbation=0.3),
}


def refined(comm, whole, shares):
    refiner = Refiner(distribute(comm, whole))
    for seed, share in enumerate(shares):
        cells = refiner.mesh.cells
        refiner = refiner.split((uniform(cells.ids[: cells.owned], seed) < share).astype(int))
    return refiner


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize("name", MESHES)
def test_the_mesh_is_the_same_on_any_number_of_ranks(comm, name):
    whole = decorated(MESHES[name]())
    assert content(refined(comm, whole, [0.3, 0.1]).mesh) == content(
        refined(MPI.COMM_SELF, whole, [0.3, 0.1]).mesh
    )
