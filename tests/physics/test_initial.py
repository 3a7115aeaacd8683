"""Gravity and the initial state."""

import numpy as np
import pytest

from parporo.errors import InputError
from parporo.stepping.initial_notes import initial_notes
from parporo.stepping.initial_pressure import rest_pressure
from parporo.stepping.notes import set_up_notes
from tests.physics.helpers import (
    INCOMPRESSIBLE,
    POLYGONS,
    ROCK,
    ROLLERS,
    TWO_CELLS,
    at,
    close,
    each_value_on_ranks,
    ranks,
    totals,
    two_squares,
)

HEAVY = ROCK | {"density": 0.25}
GRAVITY = {"fluid": {"density": 0.1}, "load": {"gravity": [0, -10]}}
AT_REST = {"state": "equilibrium"}
DRAINED = {"on": "ymax", "pressure": 0}
LONG = {"end": 1e6, "steps": 3}


def notes(run):
    of_start = initial_notes(run.solver, rest_pressure(run.system))
    return " ".join([*set_up_notes(run.system), *filter(None, of_start)])


@ranks
@pytest.mark.parametrize("mesh", [TWO_CELLS, POLYGONS], ids=["two", "polygons"])
def test_gravity_switched_on_settles_a_column_to_hydrostatic(solve, solver, mesh):
    run = solve(mesh, material=[HEAVY], boundary=[ROLLERS, DRAINED], time=LONG, solver=solver, **GRAVITY)
    close(at(run, "pressure", [0.3, 0.2]), 0.8)
    close(at(run, "displacement", [0.3, 1]), [0, -(2.5 - 0.8) / 8])
    close(at(run, "darcy_flux", [0.3, 0.2]), 0)
    close(totals(run)["ymin"].reaction, [0, 2.5])


@ranks
def test_gravity_alone_drives_flow_between_equal_pressures(solve, solver):
    boundary = [ROLLERS, {"on": ["ymin", "ymax"], "pressure": 0}]
    run = solve(POLYGONS, material=[HEAVY], boundary=boundary, time=LONG, solver=solver, **GRAVITY)
    close(at(run, "darcy_flux", [0.3, 0.2]), [0, -0.5])
    close(totals(run)["ymin"].outflow, 0.5)


@each_value_on_ranks
@pytest.mark.parametrize("mesh", [TWO_CELLS, POLYGONS], ids=["two", "polygons"])
@pytest.mark.parametrize(
    ("top", "level"),
    [
        ({"pressure": 2, "normal_stress": -2}, 2),
        ({"leakage": {"conductance": 1, "pressure": 1}}, 1),
        ({"outflow": 0}, 0),
    ],
    ids=["under water", "leaking", "sealed"],
)
def test_equilibrium_is_hydrostatic_and_geostatic_and_stays(solve, solver, mesh, top, level):
    boundary = [ROLLERS, {"on": "ymax", **top}]
    time = {"end": 1.0, "steps": 2, "scheme": "bdf2"}
    run = solve(
        mesh, material=[HEAVY], boundary=boundary, initial=AT_REST, time=time, solver=solver, **GRAVITY
    )
    pressure, vertical = level + 0.8, top.get("normal_stress", 0) - 2.5 * 0.8
    close(at(run, "pressure", [0.3, 0.2]), pressure)
    close(at(run, "effective_stress", [0.3, 0.2]), np.diag([0.5, 1, 0.5]) * (vertical + 0.8 * pressure))
    for name in ("displacement", "strain", "fluid_content", "pressure_change", "darcy_flux"):
        close(at(run, name, [0.3, 0.2], [1, 1]), 0)
    assert run.summary()["mass_balance"] < 1e-9


@ranks
def test_a_rigid_sealed_incompressible_box_stays_hydrostatic(solve, solver):
    boundary, material = [{"on": "all", "normal_displacement": 0}], [INCOMPRESSIBLE | {"density": 0.25}]
    initial = AT_REST | {"pressure": "6 - y"}
    run = solve(POLYGONS, material=material, boundary=boundary, initial=initial, solver=solver, **GRAVITY)
    close(at(run, "pressure", [0.3, 0.2]), 5.8)
    close(at(run, "displacement", [0.3, 0.5]), 0)


@each_value_on_ranks
@pytest.mark.parametrize("stress", [None, ["-1.5 * (1 - y)", "-2.5 * (1 - y)"]], ids=["geostatic", "given"])
@pytest.mark.parametrize(
    "load", ["where(t > 0, -1, 0)", {"table": [[0, 0], [0, -1]]}], ids=["switch", "table"]
)
@pytest.mark.parametrize("kind", ["normal_stress", "plate_force"])
def test_a_later_load_settles_the_column_from_its_equilibrium(solve, stress, load, kind):
    boundary = [ROLLERS, DRAINED | {kind: load}]
    initial = AT_REST | ({"stress": stress} if stress else {})
    run = solve(TWO_CELLS, material=[HEAVY], boundary=boundary, initial=initial, time=LONG, **GRAVITY)
    close(at(run, "displacement", [0.3, 1]), [0, -0.25])
    close(at(run, "fluid_content", [0.3, 0.2]), -0.2)
    sideways = (-1.2 if stress else 0.5 * (-2 + 0.64) - 0.64) - 0.5
    close(at(run, "total_stress", [0.3, 0.2]), np.diag([sideways, -3, sideways]))
    close(totals(run)["ymin"].reaction, [0, 3.5])
    close(totals(run)["ymin"].force, [0, 3.5])
    assert notes(run) == ""


@ranks
def test_a_load_present_at_the_start_is_absorbed_and_the_user_told(solve):
    boundary = [ROLLERS, DRAINED | {"traction": [0, -1]}]
    run = solve(TWO_CELLS, material=[HEAVY], boundary=boundary, initial=AT_REST, **GRAVITY)
    close(at(run, "displacement", [0.3, 1]), 0)
    assert "takes in boundary.1.traction as at t = 0" in notes(run)


@ranks
def test_a_displacement_present_at_the_start_is_absorbed_too(solve, solver):
    boundary = [ROLLERS, DRAINED | {"normal_displacement": "-0.1 - 0.2 * (t > 0)"}]
    run = solve(POLYGONS, material=[ROCK], boundary=boundary, initial=AT_REST, time=LONG, solver=solver)
    close(at(run, "displacement", [0.3, 1]), [0, -0.2])
    close(totals(run)["ymax"].reaction, [0, -4 * 0.3])
    assert "boundary.1.normal_displacement" in notes(run)


@ranks
def test_a_stress_out_of_balance_is_released_and_the_user_told(solve, solver):
    initial = AT_REST | {"stress": [-1, -2]}
    run = solve(TWO_CELLS, material=[ROCK], boundary=[ROLLERS], initial=initial, solver=solver)
    close(at(run, "pressure", [0.3, 0.2]), -2 * 0.8 / (0.4 + 0.64))
    assert "initial.stress is out of balance" in notes(run)


@ranks
def test_a_nonlinear_column_starts_at_rest_in_three_dimensions(solve, solver):
    material = [HEAVY | {"law": "damage"}, HEAVY | {"where": "z > 0.5", "density": 0.15}]
    boundary = [{"where": "z < 1 - 1e-9", "normal_displacement": 0}, {"on": "zmax", "pressure": 0}]
    gravity = GRAVITY | {"load": {"gravity": [0, 0, -10]}}
    run = solve(
        {"cells": [1, 1, 4]}, material=material, boundary=boundary, initial=AT_REST, solver=solver, **gravity
    )
    close(at(run, "displacement", [0.3, 0.3, 1]), 0)
    close(totals(run)["zmin"].reaction, [0, 0, 2])
    assert at(run, "damage", [0.5, 0.5, 0.1]) > 0.05


@ranks
def test_the_undrained_state_is_solved_for_on_request(build, solver):
    boundary = [ROLLERS, DRAINED | {"normal_stress": -1}]
    initial = {"solve": True, "fluid_content": 0.13}
    run = build(TWO_CELLS, material=[ROCK], boundary=boundary, initial=initial, solver=solver)
    close(at(run, "pressure", [0.3, 0.2], [0.3, 1]), (0.13 + 0.8 / 4) / 0.26)


@ranks
def test_each_body_has_its_own_water_table(solve):
    boundary = [{"on": "ymin", "displacement": [0, 0]}, {"on": "ymax", "pressure": "where(x > 1.5, 3, 1)"}]
    run = solve(two_squares(), material=[HEAVY], boundary=boundary, initial=AT_REST, **GRAVITY)
    close(at(run, "pressure", [0.5, 0.2], [2.5, 0.2]), [1.8, 3.8])
    close(at(run, "pressure_change", [0.5, 0.2], [2.5, 0.2]), 0)


@ranks
def test_a_change_far_smaller_than_the_geostatic_state_is_resolved(solve):
    # A tenth of what the tolerance would miss if it were of the whole state, and 1,000 times what it may.
    load = 1e-6
    boundary = [ROLLERS, DRAINED | {"traction": [0, f"-{load} * (t > 0)"]}]
    solver = {"linear": "fieldsplit", "tolerance": 1e-8}
    run = solve(
        POLYGONS, material=[HEAVY], boundary=boundary, initial=AT_REST, time=LONG, solver=solver, **GRAVITY
    )
    close(at(run, "displacement", [0.3, 1]) / load, [0, -1 / 4], 1e-4)


SEEPING = [ROLLERS, DRAINED, {"on": "ymin", "pressure": 3}]
SINE = "sin(2 * x) * exp(-2 * y)"


@ranks
@pytest.mark.parametrize(
    ("tables", "named"),
    [
        ({"boundary": SEEPING}, "with boundary.2.pressure at"),
        ({"boundary": [ROLLERS, {"on": "xmax", "pressure": 0}]}, "with boundary.1.pressure at"),
        ({"boundary": [ROLLERS, DRAINED, {"on": "xmin", "outflow": 1e-9}]}, "with boundary.2.outflow at"),
        (
            {"boundary": [ROLLERS, DRAINED, {"on": "ymin", "leakage": {"conductance": 1e-3, "pressure": 0}}]},
            "with boundary.2.leakage",
        ),
        ({"load_source": 1e-6}, "with load.source at"),
        ({"well": [{"at": [0.2, 0.3], "rate": rate} for rate in ("t", -1e-6)]}, "with well.1.rate at"),
        ({"initial": AT_REST | {"pressure": "2 - y"}}, "with boundary.1.pressure at"),
        ({"initial": AT_REST | {"pressure": 5}, "boundary": [ROLLERS]}, "initial.pressure is neither"),
    ],
)
def test_an_equilibrium_that_is_not_at_rest_names_the_cause(build, tables, named):
    case = {"material": [HEAVY], "boundary": [ROLLERS, DRAINED], "initial": AT_REST, **GRAVITY} | tables
    case["load"] = case["load"] | {"source": case.pop("load_source", 0)}
    (note,) = build(POLYGONS, **case, time=LONG | {"scheme": "bdf2"}).notes
    assert "not at rest" in note and named in note


@ranks
@pytest.mark.parametrize(
    ("pressure", "conditions", "source"),
    [
        (None, [{"on": "xmax", "pressure": "1 - y"}, {"on": "ymin", "pressure": "where(t > 0, 0, 1)"}], "t"),
        ("7 - 1.00001 * y", [], 0),
        ("3 - 3 * y", [DRAINED, {"on": "ymin", "outflow": -1}], 0),
        ("3 - 3 * y", [DRAINED, {"on": "ymin", "leakage": {"conductance": 2, "pressure": 3.5}}], 0),
        (f"{SINE} - y", [{"on": "all", "pressure": f"{SINE} - y"}], 0),
        ("2 - y - y * y", [DRAINED], 1),
    ],
)
def test_a_hydrostatic_or_steady_state_gets_no_note(build, pressure, conditions, source):
    tables = GRAVITY | {"load": GRAVITY["load"] | {"source": source}, "time": LONG | {"scheme": "bdf2"}}
    initial = AT_REST | {"pressure": pressure}
    run = build(POLYGONS, material=[HEAVY], boundary=[ROLLERS, *conditions], initial=initial, **tables)
    assert not run.notes


@ranks
@pytest.mark.parametrize("limit", [0, 1000], ids=["multigrid", "factorised"])
def test_a_steady_start_seeps_and_stays(solve, monkeypatch, limit):
    monkeypatch.setattr("parporo.linalg.flow_solver.DIRECT_LIMIT", limit)
    layers = [HEAVY, HEAVY | {"where": "y > 0.5", "mobility": 1.5}]
    run = solve(
        TWO_CELLS, material=layers, boundary=SEEPING, initial={"state": "steady"}, time=LONG, **GRAVITY
    )
    close(at(run, "pressure", [0.3, 0.5]), 0.5 + 2 / 4)
    close(at(run, "displacement", [0.3, 1]), 0)
    assert not run.notes


@each_value_on_ranks
@pytest.mark.parametrize(
    ("law", "before", "after"),
    [
        ({"law": "damage", "damage": "stress_norm / (1 + stress_norm)"}, 0.5, 1.5),
        ({"law": "hencky-mises", "shear_modulus": "0.5 / sqrt(1 + 2 * dev)"}, 3**-0.5, 0.75 / 0.4375**0.5),
        ({"law": lambda e: 0.5 * e + 4 * e**3, "lame_lambda": None, "shear_modulus": None}, None, None),
    ],
    ids=["damage", "hencky-mises", "function"],
)
def test_a_nonlinear_law_starts_from_the_initial_stress(solve, solver, law, before, after):
    """`before` and `after` are the strains at which the law gives 0.5 and 0.75."""
    if before is None:
        before, after = (np.roots([4, 0, 0.5, -stress]).real.max() for stress in (0.5, 0.75))
    boundary = [ROLLERS, DRAINED | {"normal_stress": "-0.5 - 0.25 * (t > 0)"}]
    material, initial = [ROCK | {"lame_lambda": 0} | law], AT_REST | {"stress": [0, -0.5]}
    run = solve(TWO_CELLS, material=material, boundary=boundary, initial=initial, time=LONG, solver=solver)
    close(at(run, "displacement", [0.3, 1]), [0, before - after])
    close(at(run, "strain", [0.3, 0.2])[0, 1, 1], before - after)
    close(at(run, "effective_stress", [0.3, 0.2]), np.diag([0, -0.75, 0]))
    assert not run.notes


def test_a_nonlinear_law_gives_up_a_stress_that_nothing_holds(solve):
    law = ROCK | {"lame_lambda": 0, "law": "damage", "damage": "stress_norm / (1 + stress_norm)"}
    initial = AT_REST | {"stress": [0, -0.5]}
    run = solve(TWO_CELLS, material=[law], boundary=[ROLLERS, DRAINED], initial=initial, time=LONG)
    close(at(run, "displacement", [0.3, 1]), [0, 0.5])
    assert "out of balance" in run.notes[0]


@ranks
@pytest.mark.parametrize("damage", ["stress_norm", "stress_norm / (0.4 + stress_norm)", "stress_norm**2"])
def test_a_stress_that_the_law_cannot_carry_is_refused(solve, damage):
    material, initial = [ROCK | {"law": "damage", "damage": damage}], AT_REST | {"stress": -0.5}
    with pytest.raises(InputError, match="initial.stress: the law of material.0 cannot carry"):
        solve(TWO_CELLS, material=material, boundary=[ROLLERS], initial=initial)


@each_value_on_ranks
@pytest.mark.parametrize("where", ["y > -1", "y > 0.5"])
def test_dry_rock_is_solved_for_at_the_start(build, solver, where):
    material = [ROCK, ROCK | {"where": where, "biot_coefficient": 0, "storage": 0}]
    boundary = [ROLLERS, {"on": "ymax", "normal_stress": -1, "pressure": 0.8 / 1.04}]
    run = build(TWO_CELLS, material=material, boundary=boundary, initial={"solve": True}, solver=solver)
    wet = 0.5 * (where == "y > 0.5")
    close(at(run, "displacement", [0.3, 1]), [0, -(1 - wet * 0.64 / 1.04) / 4])
    close(at(run, "pressure", [0.3, 0.2], [0.3, 0.7]), 0.8 / 1.04)
    run.run()
    close(at(run, "displacement", [0.3, 1]), [0, -(1 - wet * 0.64 / 1.04) / 4])


def test_rock_that_is_dry_in_parts_of_cells_and_sealed_is_solved_for_at_the_start(build, solver):
    material = [ROCK | {"biot_coefficient": "0.8 * (y < 0.15)", "storage": 0}]
    boundary = [ROLLERS, {"on": "ymax", "normal_stress": -1}]
    run = build(TWO_CELLS, material=material, boundary=boundary, initial={"solve": True}, solver=solver)
    close(at(run, "fluid_content", [0.3, 0.1], [0.3, 0.7]), 0)
    close(totals(run)["ymin"].reaction, [0, 1])
