"""Collapses and notes that must not be reported, and some that must, where features meet."""

import json

import numpy as np
import pytest

import parporo
from parporo.case import to_toml
from parporo.cli.main import main
from parporo.errors import Collapse, SolverError
from tests.physics.helpers import POLYGONS, ROLLERS, TWO_CELLS, at, close, ranks
from tests.physics.test_collapse import CORNER, ELASTIC, SOIL, STEPS, STRENGTH, TRESCA, block, pressed
from tests.physics.test_starts import CLAY, GROUND, LINEAR, STEADY

WET = SOIL | {"porous": True, "mobility": 1.0}
SUCTION = {"on": "ymin", "pressure": -50}
SEEPING = [SUCTION, {"on": ["xmax", "ymax"], "seepage": True}]


def test_a_plate_brings_a_body_down(build):
    run = build(
        TWO_CELLS, material=[SOIL], boundary=[CORNER, {"on": "ymax", "plate_force": "-50 * t"}], time=STEPS
    )
    with pytest.raises(Collapse, match="the body collapsed at t = "):
        run.run()
    assert 0.995 < run.state.time * 50 / STRENGTH <= 1


@ranks
def test_suction_holds_a_body_whose_seepage_faces_stay_dry(solve):
    run = solve(TWO_CELLS, material=[WET], boundary=[*pressed(-80), *SEEPING], time=STEADY)
    close(at(run, "pressure", [0.7, 0.8]), -50.0, 1e-5)


def test_suction_holds_only_so_much(solve):
    with pytest.raises(Collapse):
        solve(TWO_CELLS, material=[WET], boundary=[*pressed(-1.05 * (STRENGTH + 100)), *SEEPING], time=STEADY)


def test_a_collapse_is_judged_under_the_true_mobility(solve):
    # With the mobility of zero pressure, this inflow would leave no suction at the top.
    faces = [SUCTION, {"on": "ymax", "outflow": -200}]
    soil = WET | {"mobility": "exp(-pressure / 10)"}
    run = solve(TWO_CELLS, material=[soil], boundary=[*pressed(-80), *faces], time=STEADY)
    close(at(run, "pressure", [0.3, 0.5]), -10 * np.log(np.exp(5) - 10), 0.05)


def test_a_solid_that_hardens_does_not_collapse(solve):
    steel = ELASTIC | {"law": "von-mises", "yield_stress": 10, "hardening_modulus": 10}
    run = solve(TWO_CELLS | {"axisymmetric": True}, material=[steel], boundary=pressed("-11 * t"), time=STEPS)
    close(at(run, "displacement", [0.5, 1.0])[0, 1], -11 / 1e4 - 1 / 10, 1e-6)


@ranks
def test_a_lateral_ratio_does_not_arch_over_a_soft_lens(solve):
    lens, initial = CLAY | {"where": "x < 1 and 1 < y < 2"}, {"state": "equilibrium", "lateral_ratio": 0.6}
    mesh = {"cells": [2, 3], "size": [2, 3]}
    run = solve(mesh, material=[LINEAR, lens], boundary=[ROLLERS], initial=initial, **GROUND)
    close(np.diag(at(run, "effective_stress", [0.5, 1.5])[0]), [-9e3, -15e3, -9e3], 1e-3)
    assert not run.notes


def test_a_law_that_gives_nan_is_followed_up_to_there(build):
    def brittle(strain, history):
        return np.where(abs(strain) > 1e-3, np.nan, 1e4 * strain), {"largest": abs(strain).max(axis=(1, 2))}

    pulled = [CORNER, {"on": "ymax", "displacement_y": "2e-3 * t"}]
    run = build({"cells": [1, 1]}, material=[{"law": brittle, "porous": False}], boundary=pulled, time=STEPS)
    with pytest.raises(SolverError, match="not finite"):
        run.run()


def test_balances_of_nothing_but_round_off_get_no_note(solve):
    drained = [ROLLERS, {"on": "ymax", "normal_stress": -1e4, "pressure": 0}]
    assert not solve(POLYGONS, material=[LINEAR | {"density": 0}], boundary=drained, time=STEADY).notes
    cycle = [CORNER, {"on": "ymax", "displacement_y": "1e-3 * t * (1 - t)"}]
    damaged = ELASTIC | {"law": "damage", "irreversible": True}
    assert not solve(POLYGONS, material=[damaged], boundary=cycle, time=STEPS).notes


def command(folder, case):
    (folder / "case.toml").write_text(to_toml(case.tables))

    def run(name, *flags):
        status = main([name, str(folder / "case.toml"), "--output", str(folder / "results"), *flags])
        return status, json.loads((folder / "results" / "summary.json").read_text())

    return run


def test_safety_resumes_with_the_strength_that_it_had_reached(tmp_path):
    run = command(tmp_path, block(TRESCA, 25))
    launches = [run("safety", "--resume", "--max-walltime", "0.001") for _ in range(4)]
    assert [status for status, _ in launches] == [75, 75, 75, 0]
    assert launches[-1][1]["factor_of_safety"] == pytest.approx(0.8, rel=2e-3)
    assert run("run", "--resume")[0] == 2


def test_safety_says_that_the_body_collapses_before_its_last_time(tmp_path):
    case = block(TRESCA, 1, time=STEPS | {"steps": 2}).replace({"boundary": pressed("20 * t - 35")})
    summary = command(tmp_path, case)("safety")[1]
    assert summary["factor_of_safety"] > 1 and any("collapses earlier" in note for note in summary["notes"])


def test_a_resumed_run_says_that_a_new_preconsolidation_has_no_effect(tmp_path):
    tables = {"material": [CLAY], "boundary": [ROLLERS], "initial": {"state": "equilibrium"}, **GROUND}
    run = command(tmp_path, parporo.Case(mesh=TWO_CELLS, time={"end": 1, "step": 1}, **tables))
    run("run")
    assert not run("run", "--resume", "--set", "time.end=2")[1]["notes"]
    [note] = run("run", "--resume", "--set", "time.end=3", "--set", "material.0.overconsolidation_ratio=2")[
        1
    ]["notes"]
    assert "the preconsolidation of material.0 has no effect" in note
