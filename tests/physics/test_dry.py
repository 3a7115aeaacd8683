"""Solids with no fluid, and rock with no mobility."""

import numpy as np
import pytest

from parporo.errors import InputError
from tests.physics.helpers import ROCK, ROLLERS, TWO_CELLS, at, close, ranks, totals

SOLID = {"lame_lambda": 2.0, "shear_modulus": 1.0, "porous": False}
TIGHT = ROCK | {"mobility": 0}
PRESSED = [ROLLERS, {"on": "ymax", "normal_stress": -1}]
FOR_EVER = {"end": 1e12, "steps": 1}


@ranks
def test_a_dry_column_settles_under_its_weight_and_a_rising_load(solve, solver):
    run = solve(
        TWO_CELLS,
        material=SOLID | {"density": 2},
        load={"gravity": [0, -1]},
        boundary=[ROLLERS, {"on": "ymax", "normal_stress": "-t"}],
        time={"end": 1, "tolerance": 1e-3, "scheme": "sdirk3"},
        solver=solver,
    )
    close(at(run, "displacement", [0.5, 1]), [0, -(1 + 1) / 4])
    fields = run.fields()
    for name in ("pressure", "darcy_flux", "fluid_content"):
        assert not fields.coefficients(name).any()
    assert (fields.coefficients("total_stress") == fields.coefficients("effective_stress")).all()
    assert not run.notes


def holds_no_fluid(run, *points):
    return not any(at(run, name, *points).any() for name in ("pressure", "darcy_flux", "fluid_content"))


@ranks
@pytest.mark.parametrize("storage", [0.1, 0])
def test_tight_rock_keeps_skemptons_pressure_under_a_layer_that_drains(solve, solver, storage):
    run = solve(
        {"cells": [2, 4]},
        material=[ROCK | {"storage": storage, "mobility": "where(y < 0.5, 0, 0.5)"}],
        boundary=[*PRESSED, {"on": "ymax", "pressure": 0}],
        time=FOR_EVER,
        solver=solver,
    )
    pressure = 0.8 / (4 * storage + 0.64)
    close(at(run, "pressure", [0.3, 0.1], [0.7, 0.45], [0.3, 0.55]), [pressure, pressure, 0])
    close(at(run, "displacement", [0.5, 1]), [0, -(2 - 0.8 * pressure) / 8])
    assert not run.notes


@ranks
@pytest.mark.parametrize("state", ["equilibrium", "steady"])
def test_a_wall_holds_a_difference_of_head(solve, solver, state):
    """The pressure on top reaches both aquifers, and does nothing on the wall."""
    run = solve(
        {"cells": [3, 2], "size": [3, 1]},
        material=[ROCK | {"density": 2}, SOLID | {"where": "1 < x < 2", "density": 2}],
        fluid={"density": 1},
        load={"gravity": [0, -1]},
        boundary=[ROLLERS, {"on": "ymax", "pressure": "where(x < 1.5, 5, 2)"}],
        initial={"state": state},
        solver=solver,
    )
    close(at(run, "pressure", [0.9, 0.2], [2.1, 0.2]), [5.8, 2.8])
    close(at(run, "displacement", [0.9, 0.2], [1.5, 0.7]), 0)
    close(totals(run)["ymax"].outflow, 0)
    assert holds_no_fluid(run, [1.5, 0.5])
    assert not run.notes


@ranks
def test_a_liner_gives_way_to_what_is_pumped_into_an_incompressible_pocket(solve, solver):
    """The pocket swells by V / α against both its own skeleton and the liner, and the source skips that."""
    run = solve(
        {"cells": [1, 4]},
        material=[ROCK | {"storage": 0, "mobility": 1e14}, SOLID | {"where": "y > 0.5"}],
        load={"source": 0.2},
        boundary=[{"on": "all", "normal_displacement": 0}],
        solver=solver,
    )
    close(at(run, "pressure", [0.3, 0.2]), 2 * 4 * 0.25 / 0.8)
    close(at(run, "displacement", [0.5, 0.5]), [0, 0.125])
    close(run.totals[0].value, 0.1)
    assert holds_no_fluid(run, [0.5, 0.8])
    assert not run.notes


@ranks
def test_tight_incompressible_layers_held_all_round_share_one_level(solve, build, solver):
    """Nothing can move, so α p carries the force, and only the mean is left as it was."""
    case = {
        "material": TIGHT | {"storage": 0, "biot_coefficient": "where(y < 0.5, 1, 0.5)"},
        "boundary": [{"on": "all", "displacement": [0, 0]}],
        "solver": solver,
    }
    run = solve({"cells": [2, 2]}, load={"force": [0, -1]}, **case)
    heights = np.array([0.1, 0.4, 0.6, 0.9])
    expected = (0.65 - heights) / [1, 1, 0.5, 0.5]
    close(at(run, "pressure", *[[0.3, y] for y in heights]), expected)
    close(at(run, "displacement", [0.3, 0.4]), 0)
    with pytest.raises(InputError, match="incompatible data"):
        solve({"cells": [2, 2]}, load={"source": 1}, **case)


@ranks
def test_layers_with_no_mobility_between_them_keep_their_own_flow(solve, solver):
    run = solve(
        {"cells": [2, 2]},
        material=ROCK | {"mobility": [0.5, 0]},
        boundary=[
            ROLLERS,
            {"on": "xmin", "pressure": "where(y < 0.5, 1, 3)"},
            {"on": "xmax", "pressure": 0},
            {"on": "ymax", "pressure": 7},
        ],
        time=FOR_EVER,
        solver=solver,
    )
    close(at(run, "pressure", [0.25, 0.45], [0.25, 0.55]), [0.75, 2.25])
    close(at(run, "darcy_flux", [0.25, 0.45], [0.25, 0.55]), [[0.5, 0], [1.5, 0]])
    [note] = run.notes
    assert note.startswith("boundary.3.pressure has no effect")


def test_flow_follows_a_tilted_tensor_of_rank_one(solve):
    """On any mesh a linear pressure is exact, and drives flow along the one direction."""
    run = solve(
        {"shape": "voronoi", "cells": [3, 3]},
        material=ROCK | {"mobility": [[0.64, 0.48], [0.48, 0.36]]},
        boundary=[ROLLERS, {"on": "all", "pressure": "x + 2 * y"}],
        time=FOR_EVER,
    )
    close(at(run, "darcy_flux", [0.4, 0.6]), [-1.6, -1.2])


def test_rock_that_can_neither_hold_nor_pass_fluid_has_no_pressure(solve, solver):
    material = TIGHT | {"storage": "where(y < 0.5, 0, 0.1)", "biot_coefficient": "where(y < 0.5, 0, 0.8)"}
    run = solve(TWO_CELLS, material=material, boundary=PRESSED, initial={"solve": True}, solver=solver)
    assert holds_no_fluid(run, [0.5, 0.2])
    close(at(run, "pressure", [0.5, 0.8]), 0.8 / 1.04)


@ranks
def test_an_initial_stress_and_pressure_leave_a_wall_at_rest(solve):
    run = solve(
        TWO_CELLS,
        material=[ROCK, SOLID | {"where": "y > 0.5"}],
        boundary=PRESSED,
        initial={"state": "equilibrium", "pressure": 0.5, "stress": -1},
    )
    close(at(run, "effective_stress", [0.5, 0.2], [0.5, 0.8])[:, 1, 1], [-0.6, -1])
    close(at(run, "displacement", [0.5, 1]), 0)
    assert holds_no_fluid(run, [0.5, 0.8])
    assert not run.notes


@ranks
@pytest.mark.parametrize("barrier", [SOLID, TIGHT])
def test_a_well_and_an_outflow_act_where_fluid_can_pass(solve, build, barrier):
    case = {"material": [ROCK, barrier | {"where": "y > 0.5"}], "boundary": [ROLLERS]}
    with pytest.raises(InputError, match="well.0: no fluid can flow"):
        build(TWO_CELLS, well={"at": [0.5, 0.8], "rate": 1}, **case)
    case["boundary"].append({"on": "xmax", "outflow": 0.5})
    run = solve(TWO_CELLS, well={"path": [[0.5, 0], [0.5, 1]], "rate": 1}, **case)
    close(run.fields().means("fluid_content"), 1.5 * (run.mesh.geometry.cell_centres[:, 1] < 0.5))
    assert len(run.notes) == (barrier is TIGHT)


def test_fluid_data_with_nothing_to_act_on_are_noted(build):
    run = build(
        TWO_CELLS,
        material=SOLID | {"mobility": 1, "storage": 1},
        boundary=[ROLLERS, {"on": "ymax", "leakage": {"conductance": 1}}],
        load={"source": "sin(x * t)"},
        initial={"fluid_content": 1},
    )
    keys = "mobility", "storage", "boundary.1.leakage", "load.source", "initial.fluid_content"
    for key in keys:
        assert any(f"{key} has no effect" in note for note in run.notes), key


@ranks
def test_a_resumed_run_may_grout_a_layer_and_open_it_again(solve, build):
    """Neither change moves anything, and the total stress stays that of the load."""
    case = {"boundary": PRESSED, "initial": {"solve": True}}
    run = solve(TWO_CELLS, material=ROCK, **case)
    settled = at(run, "displacement", [0.5, 1])
    for end, top in ((2, SOLID), (3, SOLID), (4, TIGHT)):
        snapshot = run.snapshot()
        time = {"end": end, "step": 1}
        run = build(TWO_CELLS, material=[ROCK, top | {"where": "y > 0.5"}], time=time, **case)
        run.restore(snapshot)
        run.run()
        close(at(run, "displacement", [0.5, 1]), settled)
        close(at(run, "pressure", [0.5, 0.2], [0.5, 0.8]), [0.8 / 1.04, 0])
        close(at(run, "effective_stress", [0.5, 0.8])[:, 1, 1], -1)
        assert top is TIGHT or holds_no_fluid(run, [0.5, 0.8])
        assert len(run.notes) == (end != 3)


@ranks
def test_a_pressure_on_tight_rock_still_sets_its_level_at_rest(solve):
    run = solve(
        TWO_CELLS,
        material=TIGHT | {"density": 2},
        fluid={"density": 1},
        load={"gravity": [0, -1]},
        boundary=[ROLLERS, {"on": "ymax", "pressure": "5 + t"}],
        initial={"state": "equilibrium"},
    )
    close(at(run, "pressure", [0.5, 0.2], [0.5, 0.9]), [5.8, 5.1])
    assert len(run.notes) == 1


def test_a_pressure_that_nothing_fixes_is_not_passed_over(build):
    empty = {"storage": 0, "biot_coefficient": 0}
    [note] = build(TWO_CELLS, material=ROCK | empty | {"mobility": [1, 0]}, boundary=ROLLERS).notes
    assert "nothing fixes how their pressure varies" in note
    divided = TIGHT | empty | {"biot_coefficient": "where(y < 0.7, 0, 1)"}
    assert any(
        "In parts of 1 cell" in note for note in build(TWO_CELLS, material=divided, boundary=ROLLERS).notes
    )
    with pytest.raises(InputError, match="nothing fixes the level"):
        uneven = TIGHT | empty | {"biot_coefficient": "1 - y / 2"}
        build(TWO_CELLS, material=uneven, boundary={"on": "all", "displacement": 0})


@pytest.mark.parametrize("shape", ["simplex", "voronoi"])
def test_tight_incompressible_rock_does_not_lock(solve, shape):
    """Pure bending with ν = 1/2 is quadratic, with a linear pressure, so degree 1 has it exactly."""
    exact = {"displacement": ["x * y", "-(x**2 + y**2) / 2"], "pressure": "-2 * y"}
    boundary = [{"on": "xmin", "displacement": "exact"}, {"on": "xmax", "traction": ["4 * y", 0]}]
    material = TIGHT | {"storage": 0, "biot_coefficient": 1}
    run = solve({"shape": shape, "cells": [3, 3]}, material=material, boundary=boundary, exact=exact)
    errors = run.summary()["errors"]
    close([errors["displacement"], errors["pressure"]], 0)
