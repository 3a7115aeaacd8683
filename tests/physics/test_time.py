"""Orders, step control and failure."""

from itertools import pairwise

import numpy as np
import pytest

from parporo.benchmarks import closed_forms
from parporo.errors import SolverError
from parporo.stepping.notes import set_up_notes
from tests.physics.helpers import INCOMPRESSIBLE, ROCK, ROLLERS, TWO_CELLS, at, close, ranks

SCHEMES = {"euler": 1, "bdf2": 2, "sdirk3": 3}
# Degree 1 is exact in space for this, so all of the error is the time scheme's.
WAVE = {
    "displacement": ["sin(3*t) * (x*x + x*y)", "exp(-t) * (y*y - 3*x*y)"],
    "pressure": "cos(2*t) * (1 + x - 2*y)",
}
TOP = {"on": "ymax", "pressure": 0, "normal_stress": -1}
COLUMN = {"mesh": {"cells": [1, 8]}, "discretization": {"degree": 2}, "material": [ROCK]}


def orders(solve, scheme, spacing, mobility, fluid="pressure", counts=(20, 40)):
    errors = []
    for count in counts:
        run = solve(
            TWO_CELLS,
            material=[ROCK | {"mobility": mobility}],
            exact=WAVE,
            boundary=[{"on": "all", fluid: "exact", "displacement": "exact"}],
            time={"times": spacing(np.arange(1, count + 1) / count).tolist(), "scheme": scheme},
            solver={"tolerance": 1e-13},
        )
        errors.append([run.summary()["errors"][name] for name in ("displacement", "pressure")])
    return np.log2(np.divide(*errors))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("spacing", [lambda s: s, lambda s: s**1.5], ids=["even", "uneven"])
def test_orders(solve, scheme, spacing):
    close(orders(solve, scheme, spacing, 1e-3), SCHEMES[scheme], 0.15)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_orders_hold_under_a_stiff_boundary_flux(solve, scheme):
    assert orders(solve, scheme, lambda s: s, 100.0, "outflow")[1] > SCHEMES[scheme] - 0.15


@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("bdf2", 2), ("sdirk3", 1.5)])
def test_the_least_orders_under_a_stiff_boundary_pressure(solve, scheme, order):
    close(orders(solve, scheme, lambda s: s, 100.0), order, 0.2)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("switch", ["t < 0.3", "t <= 0.3", "1 - (t / 3 >= 0.1)"])
def test_a_switch_at_the_end_of_a_step_is_exact_however_it_is_written(solve, scheme, switch):
    time = {"end": 0.5, "steps": 5, "scheme": scheme}
    run = solve(TWO_CELLS, material=[ROCK], boundary=[ROLLERS], load={"source": switch}, time=time)
    close(run.balances.mass(run.state).stored, 0.3)


def test_bdf2_keeps_its_order_on_steps_that_alternate(solve):
    def spacing(s):
        return s - 0.25 / len(s) * (np.arange(1, len(s) + 1) % 2)

    close(orders(solve, "bdf2", spacing, 1e-3), 2, 0.15)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("rock", [ROCK, INCOMPRESSIBLE], ids=["storing", "incompressible"])
def test_a_sudden_load_is_first_carried_undrained(solve, scheme, rock):
    time = {"end": 1e-9, "steps": 2, "scheme": scheme}
    run = solve(**COLUMN | {"material": [rock]}, boundary=[ROLLERS, TOP], time=time)
    close(at(run, "pressure", [0.5, 0], [0.5, 0.8]), 0.8 / (4 * rock["storage"] + 0.64), 1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_sudden_load_leaves_no_lasting_oscillation(build, scheme):
    # Steps 30 times a cell's diffusion time, at which Crank-Nicolson's scheme rings for long.
    time = {"end": 0.08, "steps": 8, "scheme": scheme}
    run = build(**COLUMN | {"mesh": {"cells": [1, 40]}}, boundary=[ROLLERS, TOP], time=time)
    points = [[0.5, height] for height in np.linspace(0.01, 0.99, 50)]
    history = np.array([at(run, "pressure", *points) for _ in run.steps()])[2:]
    assert history.min() > 0
    assert np.diff(history, axis=0).max() < 0
    assert np.diff(history, axis=1).max() < 0


@ranks
@pytest.mark.parametrize(
    ("scheme", "linear"), [("euler", "fieldsplit"), ("bdf2", "direct"), ("sdirk3", "direct")]
)
def test_adaptive_steps_land_on_output_times_and_breakpoints(build, scheme, linear):
    solver = {"linear": linear, "tolerance": 1e-11}
    load = {"table": [[0.11, 0], [0.23, -1], [0.57, -1], [0.57, -2]]}
    time, output = {"end": 1.0, "tolerance": 0.05, "scheme": scheme}, {"times": [0.3, 0.57, 0.9]}
    boundary = [ROLLERS, {"on": "ymax", "normal_stress": load}]
    run = build(TWO_CELLS, material=[ROCK], boundary=boundary, time=time, output=output, solver=solver)
    pressures = {state.time: at(run, "pressure", [0.5, 0.2]) for state in run.steps()}
    assert {0.11, 0.23, 0.3, 0.57, 0.9, 1.0} <= pressures.keys()
    close([pressures[0.11], pressures[0.57], pressures[1.0]], np.array([[0], [1], [2]]) * 0.8 / 1.04)
    assert len(pressures) < 50


@pytest.mark.parametrize(
    ("scheme", "tolerances"), [("euler", (1e-2, 1e-3)), ("bdf2", (1e-3, 3e-5)), ("sdirk3", (1e-2, 3e-4))]
)
def test_the_error_follows_the_tolerance_across_a_jump_in_the_load(solve, scheme, tolerances):
    boundary = [ROLLERS, TOP | {"normal_stress": "where(t > 0.2, -3, -1)"}]
    column = [(1.0, closed_forms.Rock(**ROCK))]
    exact = closed_forms.terzaghi(column, 1.0, 0.0, [0.4, 0.2]).pressure @ [1, 2]
    errors = []
    for tolerance in tolerances:
        run = solve(**COLUMN, boundary=boundary, time={"end": 0.4, "tolerance": tolerance, "scheme": scheme})
        errors.append(abs(at(run, "pressure", [0.5, 0])[0] / exact - 1))
    assert errors[1] < errors[0] / 2.5
    assert errors[1] < 40 * tolerances[1]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("source", "volume"),
    [("1", 1), ("5 * t**4", 1), ("3 * max(t - 0.5, 0)**2", 0.125)],
    ids=["step", "smooth", "late"],
)
def test_adaptive_steps_start_from_rest(solve, scheme, source, volume):
    time = {"end": 1.0, "tolerance": 1e-2, "scheme": scheme}
    run = solve(TWO_CELLS, material=[ROCK], boundary=[ROLLERS], load={"source": source}, time=time)
    assert at(run, "pressure", [0.5, 0.5]) == pytest.approx(volume / 0.26, rel=0.05)
    assert run.state.step < 60


def test_adaptive_steps_do_not_leap_over_a_pulse(solve):
    load, time = (
        {"source": "exp(-((t - 0.72) / 0.02)**2)"},
        {"end": 1.0, "tolerance": 1e-3, "scheme": "sdirk3"},
    )
    run = solve(TWO_CELLS, material=[ROCK], boundary=[ROLLERS], load=load, time=time)
    assert run.balances.mass(run.state).stored == pytest.approx(0.02 * np.sqrt(np.pi), rel=0.01)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_fixed_steps_land_on_output_times_however_near_the_grid(build, scheme):
    output = {"times": [0, 0.333333333, 0.5, 0.6666666670]}
    run = build(
        **COLUMN, boundary=[ROLLERS, TOP], time={"end": 1, "steps": 3, "scheme": scheme}, output=output
    )
    times = [state.time for state in run.steps()]
    assert {*output["times"][1:], 1} <= set(times)
    assert all(earlier < later for earlier, later in pairwise(times))
    assert 0 < at(run, "pressure", [0.5, 0]) < 0.05


def test_the_user_is_told_of_breakpoints_inside_fixed_steps(build):
    def notes(scheme, switch):
        boundary = [ROLLERS, TOP | {"normal_stress": f"where(t > {switch}, -1, 0)"}]
        run = build(**COLUMN, boundary=boundary, time={"end": 1, "steps": 10, "scheme": scheme})
        return " ".join(set_up_notes(run.system))

    assert "t = 0.35" in notes("bdf2", 0.35)
    assert notes("bdf2", 0.3) == notes("euler", 0.3) == ""


def test_the_user_is_told_of_output_times_after_the_end(build):
    def notes(times):
        tables = {"boundary": [ROLLERS, TOP], "time": {"end": 1, "steps": 2}, "output": {"times": times}}
        return " ".join(build(**COLUMN, **tables).notes)

    assert "output.times from 2 on" in notes([0.5, 2, 3])
    assert notes([0.5, 1]) == ""


@ranks
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_step_that_newton_cannot_take_is_cut(build, scheme):
    material = [ROCK | {"law": "hencky-mises", "shear_modulus": "1 + 300 * dev"}]
    boundary, time = (
        [ROLLERS, {"on": "ymax", "normal_stress": "-5 * t"}],
        {"times": [1, 1.01], "scheme": scheme},
    )
    tables = {"material": material, "boundary": boundary, "time": time}
    easy = build(TWO_CELLS, **tables)
    hard = build(TWO_CELLS, **tables, solver={"options": "-snes_max_it 4", "reuse_jacobian": False})
    easy.run()
    assert 1 in [state.time for state in hard.steps()]
    assert hard.statistics.rejected_steps > easy.statistics.rejected_steps == 0
    close(at(hard, "displacement", [0.5, 1]), at(easy, "displacement", [0.5, 1]), 1e-6)


@ranks
@pytest.mark.parametrize("time", [{"steps": 4}, {"tolerance": 1e-2, "step": 0.25}], ids=["fixed", "adaptive"])
def test_a_load_past_the_strength_fails_and_keeps_the_last_good_state(build, time):
    # The stress 4 e (1 - 2 e) has its peak, 1/2, at e = 1/4.
    material = [ROCK | {"law": "damage", "damage": "2 * strain_norm", "biot_coefficient": 0.0}]
    boundary = [ROLLERS, {"on": "ymax", "normal_stress": "where(t > 0.5, 100, 0.8 * t)"}]
    time, solver = {"end": 1, "scheme": "bdf2", **time}, {"options": "-snes_max_it 12"}
    run = build(TWO_CELLS, material=material, boundary=boundary, time=time, solver=solver)
    with pytest.raises(SolverError, match="no step from t = 0.5 succeeded"):
        run.run()
    assert run.state.time == 0.5
    close(at(run, "total_stress", [0.5, 0.5])[0, 1, 1], 0.4, 1e-6)
