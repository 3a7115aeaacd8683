"""What real meshes and data bring: SI units, map coordinates, flat cells and non-convex ones."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from parporo.arrays import Ragged
from parporo.mesh.generate import generate
from parporo.mesh.raw import CellBlock, RawMesh
from scripts.studies.verify_orders import FIELDS, SHORTFALL, manufactured, orders
from tests.repair.builders import connect
from tests.scheme.runs import changed, summary


def consolidation(length, stress, time, offset, linear):
    """One case in any units; without them, the moduli, the box and the duration are of order one."""
    mesh = generate(MPI.COMM_SELF, "voronoi", [5, 5], [length, length]).local
    material = {
        "law": "hencky-mises",
        "lame_lambda": f"{stress} * (1 + exp(-dev))",
        "shear_modulus": f"{stress} * (2 - exp(-dev))",
        "mobility": 0.05 * length**2 / stress / time,
    }
    settings = {
        "time": {"end": time, "steps": 3},
        "material": [material],
        "boundary": [
            {"on": "ymin", "displacement": [0, 0]},
            {"on": "ymax", "traction": [0.1 * stress, -0.3 * stress], "pressure": 0},
        ],
        "probe": [{"name": "a", "at": (offset + length * np.array([0.4, 0.7])).tolist()}],
        "solver": {"linear": linear},
    }
    result = summary(MPI.COMM_SELF, settings, mesh=replace(mesh, points=mesh.points + offset))
    probe = result["probes"]["a"]
    return [*np.divide(probe["displacement"], length), probe["pressure"] / stress], result[
        "linear_iterations"
    ]


@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
@pytest.mark.parametrize(
    "units", [(1e3, 1e10, 3e7, (5e5, 6e6)), (1e-5, 1e3, 1e-3, (0, 0))], ids=["basin", "gel"]
)
def test_units_and_origin_change_neither_result_nor_effort(units, linear):
    expected, effort = consolidation(1.0, 1.0, 1.0, (0, 0), linear)
    values, iterations = consolidation(*units, linear)
    assert values == pytest.approx(expected, rel=1e-6)
    assert iterations == pytest.approx(effort, rel=0.2)


@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
@pytest.mark.parametrize(("degree", "shape"), [(1, "cartesian"), (1, "simplex"), (2, "voronoi")])
def test_cells_a_hundred_times_wider_than_thick_keep_the_order(comm, degree, shape, linear):
    def settings_of(cells):
        return changed(manufactured(2, degree, shape, "linear", 0.5, cells, 0.01), solver={"linear": linear})

    assert min(orders(comm, settings_of, (8, 16))) > degree + 1 - SHORTFALL


@pytest.mark.parametrize("shape", ["cartesian", "simplex", "voronoi"])
def test_flat_polyhedra_reproduce_polynomials(comm, shape):
    exact = {"displacement": ["x*x + y*z", "y*y - 2*x*z", "z*z + x*y"], "pressure": "x - 2*y + 3*z"}
    result = summary(comm, changed(manufactured(3, 1, shape, "linear", 0.5, 2, 0.01), exact=exact))
    assert max(result["errors"][f"{field}_relative"] for field in FIELDS) < 1e-6


def chevrons(cells):
    """Squares whose inner upright edges are bent to the right, which leaves most of them non-convex."""
    rows, columns = np.mgrid[: 2 * cells + 1, : cells + 1]
    bends = 0.6 * (rows % 2) * (columns % cells > 0)
    points = np.column_stack([(columns + bends).ravel(), rows.ravel() / 2]) / cells
    corners = (rows * (cells + 1) + columns)[:-1:2, :-1].reshape(-1, 1)
    loops = corners + (cells + 1) * np.array([0, 0, 1, 2, 2, 1]) + [0, 1, 1, 1, 0, 0]
    return connect(RawMesh(points, [CellBlock("polygon", Ragged.from_table(loops))], "chevrons"))


@pytest.mark.parametrize(("degree", "law", "sizes"), [(1, "hencky-mises", (12, 24)), (3, "damage", (4, 8))])
def test_non_convex_cells_keep_the_order(comm, degree, law, sizes):
    settings = manufactured(2, degree, "cartesian", law, 0.0, 1)
    del settings["mesh"]
    coarse, fine = (summary(comm, settings, mesh=chevrons(cells))["errors"] for cells in sizes)
    assert min(np.log2(coarse[field] / fine[field]) for field in FIELDS) > degree + 1 - SHORTFALL
