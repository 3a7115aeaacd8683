"""The error estimate: zero where the scheme is exact, near the true error elsewhere, and free of units."""

import numpy as np
import pytest
from scipy.special import erfc

from parporo.results.estimate import ErrorEstimator
from scripts.studies.common import estimate_cases as cases
from scripts.studies.common.true_error import effectivity
from tests.physics.helpers import POLYGONS, ROCK, ROLLERS, TWO_CELLS, each_value_on_ranks, ranks

DIRECT = {"linear": "direct", "tolerance": 1e-12}
STEADY = {"steady": True}
TOP = {"on": "ymax", "normal_stress": -1.0, "pressure": 0}
FOOTING = [ROLLERS, {"on": "ymax", "pressure": 0}, {"on": "ymax", "where": "x < 0.5", "normal_stress": -1.0}]
MIDDLE = "abs(y - 0.5) < 1e-6"


def estimate(simulation):
    return ErrorEstimator(simulation.system)(simulation.state, simulation.fields())


def relative(simulation):
    squares, energy = estimate(simulation)
    return np.sqrt(simulation.system.space.sum([squares.sum()])[0] / energy)


@pytest.mark.parametrize(
    ("kind", "shape", "dimension", "degree"),
    [
        (cases.smooth, "hanging", 2, 1),
        (cases.smooth, "voronoi", 2, 4),
        (cases.paper_weights, "simplex", 2, 2),
        (cases.heavy_weights, "cartesian", 2, 1),
        (cases.incompressible, "simplex", 2, 1),
        (cases.pressure_alone, "cartesian", 2, 2),
        (cases.contrast, "cartesian", 2, 3),
        (cases.rings, "simplex", 2, 1),
        (cases.corner, "cartesian", 2, 2),
        (cases.smooth, "perturbed", 3, 1),
    ],
)
def test_it_follows_the_true_error(kind, shape, dimension, degree):
    counts = (4, 8) if dimension == 2 else (2, 4)
    coarse, fine = (effectivity(cases.make_case(kind, shape, dimension, degree, count)) for count in counts)
    assert 1 / 3 < coarse < 3 and 1 / 3 < fine < 3
    assert abs(np.log2(fine / coarse)) < 0.3


def through(*layers):
    return {"mesh": {"cells": [2, 4]}, "time": STEADY, "material": list(layers) or ROCK}


ACROSS = [ROLLERS, TOP, {"on": "ymin", "pressure": 1.0}]
EXACT = {
    "patch": {
        "mesh": POLYGONS,
        "material": ROCK,
        "exact": {"displacement": ["x**3 + y", "x*y**2"], "pressure": "x*y - y**2"},
    },
    "two cells": {"mesh": TWO_CELLS, "time": STEADY, "material": ROCK, "boundary": ACROSS},
    "layers": through(ROCK, ROCK | {"where": "y > 0.5", "shear_modulus": 300.0, "mobility": 1e-3})
    | {"boundary": ACROSS},
    "dry layer": through(
        ROCK,
        {"where": "y > 0.5", "young_modulus": 9.0, "poisson_ratio": 0.2}
        | dict.fromkeys(["mobility", "biot_coefficient", "storage"], 0.0),
    )
    | {"boundary": [ROLLERS, {"on": "ymax", "normal_stress": -1.0}, ACROSS[2]]},
    "seal": through() | {"boundary": ACROSS, "fault": {"name": "f", "where": MIDDLE, "conductance": 0.0}},
    "barrier": through() | {"boundary": ACROSS, "fault": {"name": "f", "where": MIDDLE, "conductance": 0.3}},
    "drain": through() | {"boundary": [*ACROSS, {"where": MIDDLE, "inner": True, "pressure": 2.0}]},
    "leak": through()
    | {"boundary": [ROLLERS, TOP, {"on": "ymin", "leakage": {"conductance": 0.3, "pressure": 1.0}}]},
    "plate": through()
    | {"boundary": [ROLLERS, {"on": "ymax", "plate_force": -1.0, "pressure": 0}, ACROSS[2]]},
    "slip": through()
    | {
        "boundary": [
            {"on": "ymin", "displacement": [0, 0], "pressure": 0},
            {"on": "ymax", "displacement": [0.3, -0.01]},
        ],
        "material": ROCK | {"lame_lambda": 0.0},
        "fault": {"name": "f", "where": MIDDLE, "friction_coefficient": 0.0},
    },
    "fill": {
        "mesh": {"cells": [2, 4]},
        "time": {"end": 2.0, "steps": 2},
        "load": {"gravity": [0, -1]},
        "fluid": {"density": 0.0},
        "material": [
            ROCK | {"density": 1.0, "biot_coefficient": 0.0, "where": "y < 0.5"},
            ROCK | {"density": 2.0, "biot_coefficient": 0.0, "where": "y > 0.5", "active": [1.0, np.inf]},
        ],
        "boundary": [ROLLERS],
    },
}


@each_value_on_ranks
@pytest.mark.parametrize("name", EXACT)
def test_it_is_zero_where_the_scheme_is_exact(solve, name):
    assert relative(solve(**EXACT[name], discretization={"degree": 2}, solver=DIRECT)) < 1e-8


def test_the_energy_is_that_of_the_solution(solve):
    """In a column with p = 1 - y under a unit load, 4 ε = 0.8 p - 1."""
    energy = estimate(solve(**EXACT["two cells"], solver=DIRECT)).energy
    assert energy == pytest.approx((0.64 / 3 - 0.8 + 1) / 4 + (0.1 + 0.64 / 2) / 3)


@ranks
def test_units_and_ranks_change_nothing(solve, comm):
    def run(metre, pascal, second):
        moduli = {"lame_lambda": 2 * pascal, "shear_modulus": pascal, "storage": 0.0}
        load = {"on": "ymax", "normal_stress": f"-{pascal} * sin(5 * x / {metre})", "pressure": 0}
        return solve(
            mesh=POLYGONS | {"size": [metre, metre]},
            time={"end": 0.01 * second, "steps": 1},
            material=ROCK | moduli | {"mobility": metre**2 / pascal / second},
            boundary=[ROLLERS, load],
            solver=DIRECT,
        )

    assert relative(run(1e3, 1e9, 1e7)) == pytest.approx(relative(run(1.0, 1.0, 1.0)), rel=1e-6)


@pytest.mark.parametrize("time", [1e-8, 1e-5, 1e-3, 1e-2])
def test_a_layer_at_a_drain_counts_for_its_own_thickness(solve, time):
    """However short the step. The body is at rest, and the drain raises its pressure."""
    simulation = solve(
        mesh={"cells": [1, 8]},
        time={"end": time, "steps": 4, "scheme": "sdirk3"},
        material=ROCK | {"biot_coefficient": 0.0, "storage": 1.0, "mobility": 1.0},
        boundary=[ROLLERS, {"on": "ymin", "pressure": 1.0}],
        solver=DIRECT,
    )
    edges = np.linspace(0, 1, 401) ** 4
    heights = (edges[1:] + edges[:-1]) / 2
    found = simulation.fields().at("pressure", np.c_[np.full(400, 0.5), heights])
    true = np.diff(edges) @ (found - erfc(heights / np.sqrt(4 * time))) ** 2
    assert 1 / 9 < estimate(simulation).squares.sum() / true < 9


@ranks
def test_the_change_counts_after_an_equilibrium(solve):
    tables = {"mesh": {"cells": [4, 4]}, "solver": DIRECT, "material": ROCK | {"density": "2e3 * exp(x*y)"}}
    pushed = FOOTING[2] | {"normal_stress": "-t"}
    plain = solve(**tables, boundary=[*FOOTING[:2], pushed])
    heavy = solve(
        **tables,
        boundary=[*FOOTING[:2], pushed],
        load={"gravity": [0, -10]},
        fluid={"density": 1e3},
        initial={"state": "equilibrium"},
    )
    assert estimate(heavy).energy == pytest.approx(estimate(plain).energy, rel=1e-5)
    assert estimate(heavy).squares == pytest.approx(estimate(plain).squares, rel=1e-4)


def test_ground_that_stays_at_rest_has_no_error(solve, solver):
    ground = {"load": {"gravity": [0, -10]}, "fluid": {"density": 1e3}, "initial": {"state": "equilibrium"}}
    rock = ROCK | {"density": "2e3 * exp(x*y)"}
    squares, energy = estimate(
        solve(mesh=POLYGONS, material=rock, boundary=FOOTING[:2], solver=solver, **ground)
    )
    assert not squares.any() and not energy


@pytest.mark.parametrize("kind", ["normal_stress", "normal_displacement", "pressure", "outflow"])
def test_data_that_a_face_cannot_carry_are_an_error(solve, kind):
    """The cubic has no projection on the face, so the solution is zero."""
    wavy = {"on": "ymax", kind: "20*x**3 - 30*x**2 + 12*x - 1"}
    base = ROLLERS | {"on": "ymin"}, {"on": "xmin", "normal_displacement": 0, "pressure": 0}
    squares, energy = estimate(solve(mesh=TWO_CELLS, material=ROCK, boundary=[*base, wavy], solver=DIRECT))
    assert energy < 1e-20 and squares.min() < 1e-20 and squares.max() > 1e-5


@pytest.mark.parametrize("bore", [{}, {"radius": 1e-3}])
def test_a_well_lets_it_fall(solve, bore):
    tables = {"time": STEADY, "material": ROCK, "well": {"at": [1 / 3, 1 / 3], "rate": 1.0, **bore}}
    coarse, fine = (
        relative(solve(mesh={"cells": [n, n]}, boundary=[ROLLERS, TOP], **tables)) for n in (4, 16)
    )
    assert 0 < fine < coarse / 3


@pytest.mark.parametrize(
    "rock",
    [
        {"law": "von-mises", "yield_stress": 0.6},
        {"mobility": "0.5 * exp(pressure)"},
    ],
)
def test_it_finds_the_edge_of_a_footing(solve, rock):
    simulation = solve(mesh={"cells": [6, 6]}, material=ROCK | rock, boundary=FOOTING)
    worst = simulation.mesh.geometry.cell_centres[estimate(simulation).squares.argmax()]
    assert abs(worst - [0.5, 1.0]).max() < 1 / 6
