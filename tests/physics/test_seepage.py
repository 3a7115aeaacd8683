"""Seepage faces."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from parporo.errors import InputError
from parporo.mesh.generate import generate
from tests.physics.helpers import INCOMPRESSIBLE, ROCK, ROLLERS, TWO_CELLS, at, close, ranks, totals

SOIL = {"young_modulus": 1e7, "poisson_ratio": 0.3, "mobility": 1e-9}
CORNER = "-1e4 * hypot(x - 1, y)**1.5 * cos(1.5 * atan2(y, x - 1))"
STEADY, LONG = {"initial": {"state": "steady"}}, {"time": {"end": 1e20, "steps": 1}}


def dam(cells):
    """Square, with water to the crest on one side. The last axis points up."""
    up, dimension = "xyz"[len(cells) - 1], len(cells)
    return {
        "mesh": {"cells": cells},
        "material": SOIL | {"density": 2000},
        "load": {"gravity": [0] * (dimension - 1) + [-10]},
        "fluid": {"density": 1000},
        "boundary": [
            {"on": f"{up}min", "displacement": 0},
            {"on": "xmin", "pressure": f"1e4 * (1 - {up})"},
            {"on": "xmax", "seepage": True},
        ],
    }


def wet_area(simulation, name):
    return simulation.summary()["boundaries"][name]["wet_area"]


def check_corner(simulation):
    points = np.array([[0.3, 0.1], [1.0, 0.5], [1.7, 0.0], [1.4, 0.6]])
    exact = -1e4 * ((points[:, 0] - 1 + 1j * points[:, 1]) ** 1.5).real
    close(at(simulation, "pressure", *points), exact, 100)
    assert totals(simulation)["ymin"].outflow == pytest.approx(1e-5, rel=0.01)
    assert wet_area(simulation, "ymin") == pytest.approx(1, abs=1 / 16)  # half a face


CORNER_CASE = {
    "mesh": {"cells": [16, 8], "size": [2, 1]},
    "material": SOIL,
    "boundary": [
        {"on": "ymin", "seepage": True, "displacement": 0},
        {"on": ["xmin", "xmax", "ymax"], "pressure": CORNER},
    ],
}


@ranks
def test_the_corner_solution_in_one_long_step(solve, solver):
    check_corner(solve(**CORNER_CASE, **LONG, solver=solver))


@ranks
def test_the_wet_length_is_within_a_percent_on_cells_graded_towards_its_end(solve):
    square = generate(MPI.COMM_SELF, "cartesian", [17, 8], [2.0, 1.0]).local
    x, y = square.points.T
    # With an odd count, no vertex marks the end.
    mesh = replace(square, points=np.column_stack([1 + (x - 1) * abs(x - 1), y**2]))
    simulation = solve(mesh, material=SOIL, boundary=CORNER_CASE["boundary"], time={"steady": True})
    check_corner(simulation)
    assert wet_area(simulation, "ymin") == pytest.approx(1, rel=0.01)


@ranks
def test_the_corner_solution_as_a_steady_start(solve):
    simulation = solve(**CORNER_CASE, **STEADY)
    check_corner(simulation)
    close(at(simulation, "pressure_change", [1.1, 0.1]), 0, 1e-3)
    assert not [note for note in simulation.notes if "not at rest" in note]


@pytest.mark.parametrize("cells", [[8, 8], [6, 1, 6]])
def test_a_square_dam_passes_more_than_dupuits_discharge(solve, cells):
    simulation = solve(**dam(cells), **STEADY)
    assert totals(simulation)["xmax"].outflow / (1e-9 * 1e4 / 2) == pytest.approx(1.14, abs=0.015)


@ranks
@pytest.mark.parametrize("rock", [ROCK, INCOMPRESSIBLE])
def test_a_rigid_body_whose_only_outlet_is_a_seepage_face(build, rock):
    """From suction it rests, fills, and then passes all that it is given."""
    simulation = build(
        TWO_CELLS,
        material=rock,
        boundary=[{"on": "all", "displacement": 0}, {"on": "ymax", "seepage": True}],
        load={"source": "where(t > 1, 1, 0)"},
        initial={"state": "equilibrium", "pressure": -1},
        time={"times": [1, 2, 1e9]},
        discretization={"degree": 2},
    )
    simulation.stepper.advance()
    close(at(simulation, "pressure", [0.5, 0.2]), -1)
    assert wet_area(simulation, "ymax") == 0
    simulation.run()
    close(at(simulation, "pressure", [0.5, 0.2]), 1 - 0.2**2, 1e-6)
    close([totals(simulation)["ymax"].outflow, wet_area(simulation, "ymax")], 1, 1e-6)


def test_nothing_can_be_drawn_from_a_rigid_body_through_a_seepage_face(solve):
    sides = [{"on": "all", "displacement": 0}, {"on": "ymax", "seepage": True}]
    with pytest.raises(InputError, match="a seepage face lets none in"):
        solve(TWO_CELLS, material=INCOMPRESSIBLE, boundary=sides, load={"source": -1})


def test_a_column_drains_under_load_and_takes_nothing_back(solve):
    top = {"on": "ymax", "seepage": True, "normal_stress": "where(t < 50, -1, 0)"}
    simulation = solve(TWO_CELLS, material=ROCK, boundary=[ROLLERS, top], time={"end": 100, "steps": 20})
    close(simulation.balances.mass(simulation.state).drained, 0.2, 1e-6)
    close(at(simulation, "pressure", [0.5, 0.5]), -0.2 / 0.26, 1e-6)


@pytest.mark.parametrize("rival", [{"pressure": 0}, {"outflow": 0}, {"leakage": {"conductance": 1}}])
def test_it_conflicts_with_the_other_fluid_conditions(build, rival):
    seepage = {"on": "ymax", "seepage": True}
    with pytest.raises(InputError, match=r"boundary.1.seepage: cannot be given beside"):
        build(TWO_CELLS, material=ROCK, boundary=[ROLLERS, seepage | rival])
    with pytest.raises(InputError, match=r"boundary.1.seepage and boundary.2.* conflict"):
        build(TWO_CELLS, material=ROCK, boundary=[ROLLERS, seepage, {"on": "ymax"} | rival])
    build(TWO_CELLS, material=ROCK, boundary=[ROLLERS, seepage | rival | {"seepage": False}])


def test_changing_one_point_at_a_time_finds_the_same_wet_set(solve, monkeypatch):
    """That is the way out of a cycle."""
    quick = solve(**dam([3, 3]), **STEADY)
    monkeypatch.setattr("parporo.solvers.flow_iteration.PATIENCE", -1)
    careful = solve(**dam([3, 3]), **STEADY)
    close(careful.state.vector, quick.state.vector, 1e-6)
    assert 0 < wet_area(careful, "xmax") < 1
