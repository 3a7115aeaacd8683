from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from parporo.mesh.generate import generate
from parporo.mesh.load import repair_mesh
from parporo.mesh.raw import CellBlock, RawMesh

ranks = pytest.mark.mpi(ranks=[1, 3])
each_value_on_ranks = pytest.mark.mpi(ranks=[1, 3], covering=1)
each_pair_on_ranks = pytest.mark.mpi(ranks=[1, 3], covering=2)

# λ + 2μ = 4, and the fluid stored by a unit pressure in a column is 0.26.
ROCK = {"lame_lambda": 2.0, "shear_modulus": 1.0, "biot_coefficient": 0.8, "storage": 0.1, "mobility": 0.5}
INCOMPRESSIBLE = ROCK | {"storage": 0.0}
ROLLERS = {"on": ["xmin", "xmax", "ymin"], "normal_displacement": 0}
# On three ranks, one has no cell of this.
TWO_CELLS = {"cells": [1, 2]}
POLYGONS = {"shape": "voronoi", "cells": [3, 3]}


def rotation(dimension):
    turn, _ = np.linalg.qr(np.random.default_rng(3).normal(size=(dimension, dimension)))
    return turn * np.sign(np.linalg.det(turn)) if dimension == 3 else np.array([[0.8, -0.6], [0.6, 0.8]])


def turned_box(shape, cells):
    """The unit box, turned by `rotation`; its sides keep their names."""
    mesh = generate(MPI.COMM_SELF, shape, cells, [1.0] * len(cells)).local
    return replace(mesh, points=mesh.points @ rotation(len(cells)).T)


def two_squares():
    """Separate unit squares, from x = 0 and x = 2."""
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    return repair_mesh(
        RawMesh(
            np.vstack([square, square + [2, 0]]), [CellBlock("quadrilateral", np.arange(8).reshape(2, 4))]
        )
    )


def at(simulation, name, *points):
    return simulation.fields().at(name, np.array(points, dtype=float))


def totals(simulation):
    return simulation.balances.boundaries(simulation.state)


def close(found, expected, tolerance=1e-8):
    found = np.asarray(found)
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=0, atol=tolerance)
