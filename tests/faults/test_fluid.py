"""Faults as barriers and conduits, inner drains, and a deck's multipliers."""

from types import SimpleNamespace

import numpy as np
import pytest

from parporo import Case, InputError, Simulation

ROCK = {"young_modulus": 1e10, "poisson_ratio": 0.25, "mobility": 1e-9, "storage": 1e-10}
MIDDLE = {"name": "f", "where": "abs(y - 25) < 1e-6"}
ACROSS = [{"on": "ymin", "pressure": 1e6}, {"on": "ymax", "pressure": 0}]
ALONG = [{"on": "xmin", "pressure": 1e6}, {"on": "xmax", "pressure": 0}]


def solve(**tables):
    """The last solution, with the run's summary."""
    with Simulation(Case(**tables)) as simulation:
        solution = simulation.run()
        return SimpleNamespace(evaluate=solution.evaluate, summary=simulation.summary())


def strip(fault, boundary, cells=(4, 4), **tables):
    """100 by 50, and 1 thick, in steady flow."""
    given = {
        "mesh": {"cells": list(cells), "size": [100, 50, 1][: len(cells)]},
        "time": {"steady": True},
        "discretization": {"degree": 2},
        "material": ROCK,
        "boundary": [{"on": "all", "displacement": 0}, *boundary],
        "fault": fault,
    }
    return solve(**given | tables)


def outflow(solution, name):
    return solution.summary["boundaries"][name]["outflow"]


def pressure(solution, *point):
    return solution.evaluate("pressure", [point])[0]


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("conductance", [0, 2e-11, 1e3])
def test_a_barrier_is_a_resistance_in_series(conductance):
    solution = strip(MIDDLE | {"conductance": conductance}, ACROSS)
    flux = 1e6 * conductance / (1 + 5e10 * conductance)
    assert outflow(solution, "ymax") == pytest.approx(100 * flux, rel=1e-6, abs=1e-11)
    assert pressure(solution, 40, 30) == pytest.approx(20e9 * flux, rel=1e-6, abs=0.1)
    assert solution.evaluate("darcy_flux", [[40, 24]])[0] == pytest.approx([0, flux], abs=1e-11)


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(("cells", "linear"), [((4, 4), "direct"), ((3, 2, 2), "fieldsplit")])
def test_a_conduit_flows_beside_the_rock(cells, linear):
    solution = strip(MIDDLE | {"conductivity": 1e-7}, ALONG, cells, solver={"linear": linear})
    assert [outflow(solution, "xmin"), outflow(solution, "xmax")] == pytest.approx(
        [-1.5e-3, 1.5e-3], rel=1e-5
    )


@pytest.mark.mpi(ranks=[1, 3])
def test_a_conduit_between_two_walls():
    sides = [{"on": ["ymin", "ymax"], "pressure": "cos(pi * x / 100)"}]
    solution = strip(MIDDLE | {"conductivity": 1e-7, "conductance": 2e-11}, sides, (8, 6))
    assert pressure(solution, 20, 30) / np.cos(np.pi / 5) == pytest.approx(0.58036, rel=2e-3)


def test_a_conduit_between_two_walls_in_three_dimensions():
    sides = [{"on": ["ymin", "ymax"], "pressure": "cos(pi * x / 100)"}]
    solution = strip(
        MIDDLE | {"conductivity": 1e-7, "conductance": 2e-11},
        sides,
        (8, 6, 2),
        mesh={"cells": [8, 6, 2], "size": [100, 50, 20]},
    )
    assert pressure(solution, 20, 30, 3) / np.cos(np.pi / 5) == pytest.approx(0.58036, rel=2e-3)


def test_fluid_at_rest_stays_so_in_an_upright_conduit():
    fault = {"name": "f", "where": "abs(x - 50) < 1e-6", "conductivity": 1e-6, "conductance": 1e-10}
    heavy = {"load": {"gravity": [0, -10]}, "fluid": {"density": 1000}, "material": ROCK | {"density": 2000}}
    assert pressure(strip(fault, ACROSS[1:], **heavy), 49, 10) == pytest.approx(4e5, rel=1e-7)


@pytest.mark.parametrize(("window", "expected"), [([0, 1e12], 8e5), ([1e12, 2e12], 6e5)])
def test_an_inner_drain_acts_in_its_window(window, expected):
    drain = {"where": MIDDLE["where"], "inner": True, "pressure": 0, "active": window}
    solution = strip([], [*ACROSS, drain], time={"end": 2e12, "steps": 2})
    assert pressure(solution, 40, 10) == pytest.approx(expected, rel=1e-6)


def test_crossing_conduits_join_through_tight_rock():
    faults = [
        MIDDLE | {"conductivity": 1e-7},
        {"name": "g", "where": "abs(x - 50) < 1e-6", "conductivity": 3e-7},
    ]
    ends = [{"on": "xmin", "pressure": 1e6}, {"on": "ymax", "pressure": 0}]
    solution = strip(
        [fault | {"conductance": 0} for fault in faults], ends, material=ROCK | {"mobility": 1e-20}
    )
    assert outflow(solution, "ymax") == pytest.approx(1e6 / (50 / 1e-7 + 25 / 3e-7), rel=1e-6)


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(
    ("drain", "expected", "settlement"),
    [
        ({"pressure": 0}, 60416, 55.691e-3),
        ({"leakage": {"conductance": 5e-10, "pressure": 0}}, 83546, 36.077e-3),
    ],
)
def test_an_inner_drain(drain, expected, settlement):
    solution = solve(
        mesh={"cells": [1, 20], "size": [1, 10]},
        time={"end": 500, "steps": 20, "scheme": "sdirk3"},
        discretization={"degree": 2},
        material={"young_modulus": 1e7, "poisson_ratio": 0.25, "mobility": 1e-9},
        boundary=[
            {"on": ["xmin", "xmax", "ymin"], "normal_displacement": 0},
            {"on": "ymax", "pressure": 0, "normal_stress": -1e5},
            {"where": "abs(y - 6) < 1e-6", "inner": True, **drain},
        ],
    )
    assert pressure(solution, 0.5, 3) == pytest.approx(expected, rel=2e-3)
    assert -solution.evaluate("displacement", [[0.5, 10]])[0, 1] == pytest.approx(settlement, rel=2e-3)
    assert solution.summary["mass_balance"] < 1e-7
    assert outflow(solution, "inner") > 0
    assert not any("ignored" in note for note in solution.summary["notes"])


@pytest.mark.mpi(ranks=[1, 3])
def test_a_seal_costs_fieldsplit_few_iterations():
    tables = {"time": {"end": 1e4, "steps": 1}, "solver": {"linear": "fieldsplit"}, "discretization": {}}
    plain, sealed = (strip(fault, ACROSS, (24, 24), **tables) for fault in ([], MIDDLE | {"conductance": 0}))
    assert sealed.summary["linear_iterations"] <= 1.5 * plain.summary["linear_iterations"]


@pytest.mark.parametrize("ends", [[], ALONG[1:]])
def test_a_conduit_of_any_conductivity_keeps_the_books(ends):
    time = {"end": 1e4, "steps": 1}
    solution = strip(MIDDLE | {"conductivity": 1e3}, [ACROSS[0], *ends], time=time)
    assert solution.summary["mass_balance"] < 1e-7


def test_a_held_fault_feeds_the_rock_through_its_walls():
    fault = MIDDLE | {"pressure": 1e6, "conductance": 2e-11}
    solution = strip(fault, [{"on": ["ymin", "ymax"], "pressure": 0}])
    assert [outflow(solution, "ymax"), outflow(solution, "inner")] == pytest.approx([2e-3, -4e-3], rel=1e-6)


DECK = """DIMENS\n 4 1 2 /\nDX\n 8*10 /\nDY\n 8*10 /\nDZ\n 8*5 /\nTOPS\n 4*0 /
FAULTS\n 'F1' 2 2 1 1 1 2 X /\n/\n"""


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(
    ("more", "fault", "length"),
    [
        ("MULTFLT\n 'F*' 0.5 /\n 'F1' 0.01 /\n/", [], 1030),
        ("MULTX-\n 1 0.1 1 1 1 0.1 1 1 /\nEDIT\nMULTX-\n 1 0.5 1 7 1 0.5 1 7 /", [], 230),
        ("MULTFLT\n 'F1' 0 /\n/", {"name": "f", "on": "F1", "conductance": 1e-10}, 50),
    ],
)
def test_multipliers_scale_the_two_point_transmissibility(comm, shared_path, more, fault, length):
    if comm.rank == 0:
        (shared_path / "A.DATA").write_text(DECK + more + "\n")
    comm.Barrier()
    ends = [{"on": "imin", "pressure": 1e6}, {"on": "imax", "pressure": 0}]
    solution = strip(fault, ends, mesh={"file": shared_path / "A.DATA"}, discretization={"degree": 1})
    assert outflow(solution, "imax") == pytest.approx(100 * 1e-3 / length, rel=1e-6)


@pytest.mark.parametrize(
    ("fault", "tables", "message"),
    [
        ({"conductivity": 1e-7, "conductance": 0, "friction_coefficient": 0.6}, {}, "nothing fixes its"),
        (
            {"conductance": 0},
            {"material": ROCK | {"mobility": "1e-9 * exp(trace)"}},
            "cannot yet be combined",
        ),
    ],
)
def test_what_cannot_be_combined_is_refused(fault, tables, message):
    with pytest.raises(InputError, match=message):
        strip(MIDDLE | fault, ACROSS, **tables)
