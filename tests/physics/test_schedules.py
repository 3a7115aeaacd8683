"""Steps under data that vary in time."""

import numpy as np
import pytest
from mpi4py import MPI

from parporo.case import build_case
from tests.physics.helpers import INCOMPRESSIBLE, ROCK, ROLLERS, TWO_CELLS, at, close, ranks

SCHEMES = ["euler", "bdf2", "sdirk3"]
DRAINED = {"on": "ymax", "pressure": 0}
DAY, YEAR = 86400.0, 31557600.0


@pytest.fixture
def column(build):
    """A unit column on rollers, with `top` on its upper face."""

    def column(time, top=None, rock=ROCK, **tables):
        boundary = [ROLLERS, {"on": "ymax", **top}] if top else [ROLLERS]
        return build(TWO_CELLS, material=[rock], boundary=boundary, time=time, **tables)

    return column


def settlement(run):
    return -at(run, "displacement", [0.5, 1])[0, 1]


def injected(run):
    run.run()
    return run.balances.mass(run.state).injected


def well(rate):
    return [{"at": [0.5, 0.3], "rate": rate}]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("rate", "volume"),
    [
        ("mod(t, 0.25) > 0.1 and mod(t, 0.25) < 0.12", 0.08),
        ("exp(-((t - 0.72) / 1e-6)^2)", 1e-6 * np.sqrt(np.pi)),
    ],
    ids=["daily", "narrow"],
)
def test_adaptive_steps_give_the_volume_of_pulses(column, scheme, rate, volume):
    run = column({"end": 1, "tolerance": 1e-2, "scheme": scheme}, well=well(rate))
    assert injected(run) == pytest.approx(volume, rel=0.03 if "exp" in rate else 1e-10)


def test_the_volume_is_controlled_where_it_drains_at_once(column):
    time = {"end": 1, "tolerance": 1e-4, "scheme": "bdf2"}
    run = column(time, {"pressure": 0}, ROCK | {"mobility": 1e6}, well=well("3 * t^2"))
    assert injected(run) == pytest.approx(1, rel=3e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("alpha", "modulus"), [(0.8, 10.4), (0.0, 4.0)], ids=["undrained", "dry"])
def test_adaptive_steps_trace_a_cyclic_load(column, scheme, alpha, modulus):
    time, top = {"end": 4.25, "tolerance": 2e-2, "scheme": scheme}, {"normal_stress": "-sin(2 * pi * t)"}
    run = column(time, top, ROCK | {"biot_coefficient": alpha})
    times, settlements = np.transpose([(state.time, settlement(run)) for state in run.steps()])
    close(modulus * settlements, np.sin(2 * np.pi * times))
    between = np.linspace(0, 4.25, 200)
    close(modulus * np.interp(between, times, settlements), np.sin(2 * np.pi * between), 0.1)
    assert not run.notes


def test_adaptive_euler_strides_along_a_slow_ramp(column):
    top = {"pressure": 0, "normal_stress": "-t"}
    run = column({"end": 1e3, "tolerance": 1e-3}, top, discretization={"degree": 2})
    run.run()
    close(at(run, "pressure", [0.5, 0]), 0.8 / 4 / (2 * 0.5), 1e-6)
    assert run.state.step + run.statistics.rejected_steps < 100


def test_adaptive_euler_does_not_lag_at_output_times(column):
    tables = {"load": {"source": "t"}, "output": {"times": [0.5]}, "discretization": {"degree": 2}}
    run = column({"end": 1, "tolerance": 5e-3}, {"pressure": 0}, ROCK | {"mobility": 1e6}, **tables)
    pressures = {state.time: at(run, "pressure", [0.5, 0])[0] for state in run.steps()}
    close(2e6 * np.array([pressures[0.5], pressures[1.0]]), [0.5, 1], 6e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("ramp", [0, 100])
def test_a_sudden_load_late_in_a_run(column, scheme, ramp):
    late, rock = 5e5 * YEAR, ROCK | {"mobility": 1e-3}
    top = {"pressure": 0, "normal_stress": {"table": [[late, 0], [late + ramp, -1]]}}
    run = column(
        {"end": 2 * late, "tolerance": 1e-2, "scheme": scheme}, top, rock, output={"times": [late + DAY]}
    )
    settlements = {state.time: settlement(run) for state in run.steps()}
    close([settlements[late], settlements[late + DAY], settlements[2 * late]], [0, 0.25, 0.25], 1e-4)


def test_a_change_too_quick_for_the_clock_is_noted(column):
    top = {"pressure": 0, "normal_stress": "-(t > 1e13)"}
    run = column({"end": 1e13 + 1e4, "tolerance": 1e-4, "scheme": "sdirk3"}, top, ROCK | {"mobility": 1e-2})
    run.run()
    assert ["At t = 1e+13" in note for note in run.notes] == [True]
    close(settlement(run), 0.25, 1e-4)


@pytest.mark.parametrize("start", [0, 0.5])
def test_an_incompressible_body_relaxes_after_a_sudden_squeeze(column, start):
    top = {"pressure": 0, "normal_displacement": f"-0.01 * (t > {start})"}
    pressures = []
    for steps in ({"tolerance": 1e-3}, {"steps": 40}):
        run = column({"end": 1, "scheme": "sdirk3", **steps}, top, INCOMPRESSIBLE | {"mobility": 0.02})
        run.run()
        pressures.append(at(run, "pressure", [0.5, 0])[0])
    assert pressures[0] == pytest.approx(pressures[1], rel=0.01)
    assert not run.notes


@pytest.mark.parametrize("steps", [{"tolerance": 0.1, "step": 0.5}, {"steps": 2}, {"times": [0.1, 1]}])
def test_no_step_is_longer_than_max_step(column, steps):
    run = column({"end": 1, "max_step": 0.07, **steps})
    run.stepper.recall({"proposal": steps.get("step"), "peak": 0.0})
    lengths = [state.last_step for state in run.steps()]
    assert max(lengths) <= 0.07 * (1 + 1e-9)
    assert len(lengths) <= 16


@pytest.mark.parametrize("cells", [2, 300])
def test_fixed_euler_steps_take_the_mean_of_a_moving_source(build, cells):
    load, time = {"source": "exp(-(y - 1e4 * (t - 0.71))^2)"}, {"end": 1, "steps": 2}
    run = build({"cells": [1, cells]}, material=[ROCK], boundary=[ROLLERS], load=load, time=time)
    assert injected(run) == pytest.approx(1e-4 * np.sqrt(np.pi), rel=1e-4)


@ranks
def test_the_steps_under_a_moving_load_do_not_depend_on_the_ranks(build):
    from parporo.simulation import Analysis

    top = DRAINED | {"normal_stress": "-exp(-(x - 50 * (t - 0.5))^2)"}
    time = {"end": 1, "tolerance": 0.05, "scheme": "sdirk3"}
    tables = {"mesh": {"cells": [2, 1]}, "material": [ROCK], "boundary": [ROLLERS, top], "time": time}
    case = build_case(MPI.COMM_SELF, tables)
    alone = Analysis(case.problem, case.mesh)
    times = [state.time for state in alone.steps()]
    alone.close()
    assert sum(0.45 < time < 0.55 for time in times) > 5
    close([state.time for state in build(**tables).steps()], times)


def test_fixed_euler_steps_leave_resolved_data_to_three_points(column):
    run = column({"end": 1, "steps": 7}, {"normal_stress": "sin(2 * pi * t)"})
    assert {len(state.rule.times) for state in run.steps()} == {3}


@pytest.mark.parametrize(
    ("scheme", "rate", "words"),
    [
        ("bdf2", "sin(20 * pi * t)^2", "steps are too long"),
        ("sdirk3", "exp(-((t - 0.72) / 1e-4)^2)", "steps are too long"),
        ("sdirk3", "mod(t, 0.5) < 0.01", "inside a step, at t = 0.01"),
        ("sdirk3", "mod(t, 0.5) < 0.1", None),
        ("bdf2", "abs(sin(4 * t))", None),
        ("bdf2", lambda t: np.sin(2 * np.pi * t), None),
        ("euler", "t", "sdirk3"),
        ("euler", "t > 0.35", "sdirk3"),
        ("euler", "mod(t, 0.5) < 0.1", None),
        ("euler", {"table": [[0.3, 1], [0.3, 2], [1, 2], [2, 5]]}, None),
        ("euler", 1, None),
    ],
)
def test_notes_on_fixed_steps_name_the_key(column, scheme, rate, words):
    notes = column({"end": 1, "steps": 10, "scheme": scheme}, well=well(rate)).notes
    assert [words in note and "well.0.rate" in note for note in notes] == [True] * bool(words)


def random_schedule(random):
    """Its switches lie on a grid of twentieths, on which fine fixed steps land."""
    size, start, period = random.uniform(0.5, 2), random.integers(1, 16) / 20, random.integers(4, 9) / 20
    return [
        f"{size} * (mod(t + {start}, {period}) < 0.05)",
        f"{size} * sin(2 * pi * t / {period})",
        f"{size} * exp(-((t - {start + 0.1}) / 0.03)^2)",
        {"table": [[start, 0], [start + 0.1, size], [start + 0.2, size], [start + 0.2, size / 2]]},
    ][random.integers(4)]


@pytest.mark.parametrize("seed", range(2))
def test_adaptive_runs_agree_with_fine_fixed_steps(column, seed):
    random = np.random.default_rng(seed)
    rock = ROCK | {"mobility": 10 ** random.uniform(-3, 1), "storage": 10 ** random.uniform(-2, 0)}
    kinds = random.choice(["normal_stress", "normal_displacement"]), random.choice(["pressure", "outflow"])
    top = {str(kind): random_schedule(random) for kind in kinds}
    tables = {"well": well(random_schedule(random)), "output": {"times": [0.25, 0.5, 0.75, 1]}}

    def history(**time):
        run = column({"end": 1, **time}, top, rock, **tables)
        rows = [
            [at(run, "pressure", [0.5, 0.2])[0], settlement(run)]
            for state in run.steps()
            if abs(4 * state.time - round(4 * state.time)) < 1e-12
        ]
        return np.array(rows)

    fine = history(steps=100, scheme="sdirk3")
    for scheme, error in [("euler", 0.05), ("bdf2", 0.02), ("sdirk3", 0.005)]:
        found = history(tolerance=1e-3, scheme=scheme)
        close(found, fine, error * abs(fine).max())
