"""A case that is changed as it resumes has a jump in its data at that time."""

from pathlib import Path

import numpy as np
import pytest

import parporo
from parporo.case import read_settings
from parporo.errors import InputError
from parporo.output.restart import Checkpoints
from parporo.resume.resuming import CASE, UNKNOWN_STRESS_NOTE, UNSTRESSED_LAW_NOTE
from parporo.resume.snapshot import Snapshot
from tests.output.helpers import changed, contents, record, record_on, simulate
from tests.physics.helpers import POLYGONS, ROCK, ROLLERS, TWO_CELLS, at, close, totals

FIELDS = ("displacement", "pressure", "strain", "effective_stress", "total_stress", "fluid_content")
POINTS = np.array([[0.23, 0.31], [0.68, 0.87]])
DAMAGE = {"law": "damage", "damage": "0.5 * stress_norm / (2 + stress_norm)"}
# It has come to rest by t = 1e6, bent and with a pressure, so that every term has something to lose.
BENT = {
    "mesh": POLYGONS,
    "time": {"end": 5e6, "step": 1e6},
    "material": [ROCK],
    "boundary": [{"on": "ymin", "displacement": [0, 0]}, {"on": "ymax", "traction": ["0.1 * x", -0.3]}],
    "initial": {"state": "equilibrium", "pressure": 0.2},
    "solver": {"tolerance": 1e-11},
}
COLUMN = {
    "mesh": TWO_CELLS,
    "time": {"end": 5e6, "step": 1e6},
    "material": [ROCK],
    "boundary": [ROLLERS, {"on": "ymax", "normal_stress": -1, "pressure": 0.5}],
    "initial": {"state": "equilibrium", "stress": -1},
    "solver": {"tolerance": 1e-11},
}


def observed(run):
    own = run.fields()
    # The scheme's own fields, since new materials move the seams at which the reported ones stop.
    own.corrected = False
    fields = own.each_at(FIELDS, POINTS)
    forces = [[*total.force, *total.reaction] for total in totals(run).values()]
    mass = run.balances.mass(run.state)
    books = [mass.stored, mass.injected, mass.drained]
    return np.concatenate([np.ravel(part) for part in (*fields.values(), forces, books)])


def leg(comm, settings, snapshot=None, steps=None, look=observed):
    """What `look` sees after so many steps in all, or at the end; the snapshot then; and the notes."""
    with simulate(comm, settings) as run:
        if snapshot:
            run.restore(snapshot)
        while not run.stepper.finished and run.state.step != steps:
            run.stepper.advance()
        return look(run), run.snapshot(), " ".join(run.notes)


def earlier_release(snapshot):
    """As version 2 was before it recorded the case."""
    kept = ("pressure", "displacement", "fluid", "fluid_rate", "earlier_fluid")
    kept += ("origin_pressure", "origin_displacement")
    arrays = (
        {name: part[name] for name in kept if name in part} for part in (snapshot.cells, snapshot.faces)
    )
    return Snapshot(*arrays, {name: value for name, value in snapshot.scalars.items() if name != CASE})


def top(run):
    return at(run, "displacement", [0.3, 1])[0, 1]


def random_case(seed):
    """A function from each datum's value, given its value before and after, to a case."""
    random = np.random.default_rng(seed)
    scheme, start = ("euler", "bdf2", "sdirk3")[seed % 3], seed // 3 % 4
    values, switched = random.uniform(0.05, 0.2, (5, 2)).tolist(), seed % 5
    material = ROCK | {"mobility": 10 ** random.uniform(-2, 0), "density": 0.1}
    material |= DAMAGE if random.random() < 0.4 else {}
    mesh = {"shape": str(random.choice(["cartesian", "simplex", "voronoi"])), "cells": [2, 2]}
    time = {"tolerance": 0.3, "step": 0.125} if seed % 4 == 1 else {"step": 0.25}
    at_rest = {"state": "equilibrium"}

    def case(choose):
        load, pressure, rate, held, outflow = (
            choose(*pair) if number == switched else pair[0] for number, pair in enumerate(values)
        )
        return {
            "mesh": mesh,
            "time": {"end": 1.0, "scheme": scheme, **time},
            "material": [material],
            "fluid": {"density": 0.05},
            "load": {"gravity": [0, -1]},
            "boundary": [
                {"on": "ymin", "displacement": [0, 0], "outflow": outflow},
                {"on": "xmin", "normal_displacement": f"0.1 * y * {held}"},
                {"on": "ymax", "normal_stress": f"-(1 + t * x) * {load}", "pressure": pressure},
            ],
            "well": [{"at": [0.4, 0.3], "rate": rate}],
            "initial": ({}, {"solve": True}, at_rest, at_rest | {"stress": "-0.1 * (2 - y)"})[start],
            "output": {"times": [0.5]},
            "solver": {"tolerance": 1e-11},
        }

    return case


@pytest.mark.parametrize("seed", range(12))
def test_resuming_equals_one_run_with_the_data_switched_or_not(comm, seed):
    case = random_case(seed)
    before, after = case(lambda old, new: old), case(lambda old, new: new)
    with simulate(comm, before) as run:
        snapshots = {round(state.time, 9): run.snapshot() for state in run.steps()}
        whole, notes = observed(run), " ".join(run.notes)
    resumed, _, resumed_notes = leg(comm, before, snapshots[0.5])
    close(resumed, whole)
    assert resumed_notes == notes
    switched = leg(comm, case(lambda old, new: f"where(t > 0.5, {new}, {old})"))[0]
    assert abs(switched - whole).max() > 1e-5
    close(leg(comm, after, snapshots[0.5])[0], switched)


@pytest.mark.parametrize(
    "initial", [BENT["initial"], {"fluid_content": 0.02}], ids=["equilibrium", "content"]
)
def test_new_materials_move_nothing_however_often_they_change(comm, initial):
    case = changed(BENT, initial=initial)
    expected, snapshot, _ = leg(comm, case, steps=2)
    materials = [
        [ROCK | {"storage": 0.3, "biot_coefficient": "0.5 + 0.2 * x", "shear_modulus": 3}],
        [ROCK | DAMAGE, ROCK | {"where": "x > 0.5", "lame_lambda": 7}],
        [ROCK | DAMAGE | {"damage": "0.2 * stress_norm / (2 + stress_norm)"}, ROCK | {"where": "x > 0.5"}],
        [ROCK | {"storage": 0}],
    ]
    for steps, material in enumerate(materials, 3):
        found, snapshot, notes = leg(comm, changed(case, material=material, time_end=9e6), snapshot, steps)
        close(found, expected)
        assert "The material has changed" in notes


@pytest.mark.parametrize(
    ("material", "settlement"),
    [({"lame_lambda": 6}, 0.4 / 8), ({"law": "damage", "damage": "stress_norm / (1 + stress_norm)"}, 0.625)],
)
def test_a_new_material_acts_on_later_changes_from_the_stress_it_finds(comm, material, settlement):
    """With λ = 0 the damage law is σ = 2ε / (1 + 2ε), and the effective stress goes from 0.2 to 0.6."""
    case = changed(COLUMN, material=[ROCK | {"lame_lambda": 0}], initial_stress=[-0.4, -0.6])
    case = changed(case, boundary=[ROLLERS, {"on": "ymax", "normal_stress": -0.6, "pressure": 0.5}])
    snapshot = leg(comm, case, steps=1)[1]
    later = changed(case, boundary=COLUMN["boundary"], material=[case["material"][0] | material])
    close(leg(comm, later, snapshot, look=top)[0], -settlement)


def test_a_law_too_weak_for_the_stored_stress_is_refused_and_nothing_is_touched(comm, tmp_path):
    record(comm, COLUMN, tmp_path, 1)
    before, weak = contents(tmp_path), ROCK | {"law": "damage", "damage": "stress_norm"}
    with pytest.raises(InputError, match="checkpoint cannot go on.*material.0 cannot carry"):
        record(comm, changed(COLUMN, material=[weak]), tmp_path, resume=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("stored", [lambda snapshot: snapshot, earlier_release], ids=["now", "earlier"])
class TestAnyCheckpoint:
    def test_a_new_boundary_pressure_is_not_lost(self, comm, stored):
        snapshot = stored(leg(comm, COLUMN, steps=1)[1])
        lower = changed(COLUMN, boundary=[ROLLERS, COLUMN["boundary"][1] | {"pressure": 0.3}])
        settlement, _, notes = leg(comm, lower, snapshot, look=top)
        close(settlement, -0.8 * 0.2 / 4)
        assert not notes

    def test_a_new_storage_moves_nothing(self, comm, stored):
        expected, snapshot, _ = leg(comm, BENT, steps=1)
        found, _, notes = leg(comm, changed(BENT, material=[ROCK | {"storage": 0.4}]), stored(snapshot))
        close(found, expected)
        assert UNKNOWN_STRESS_NOTE not in notes

    @pytest.mark.parametrize("schemes", [("bdf2", "bdf2"), ("sdirk3", "sdirk3"), ("euler", "sdirk3")])
    def test_a_well_that_is_shut_in_injects_no_more(self, comm, stored, schemes):
        rate = "0.1 * (t < 0.4)" if schemes[0] == "euler" else 0.08
        case = changed(BENT, time={"end": 1, "steps": 4, "scheme": schemes[0]})
        case["well"] = [{"at": [0.4, 0.3], "rate": rate}]
        snapshot = stored(leg(comm, case, steps=2)[1])
        case = changed(case, time_scheme=schemes[1], well_rate=rate if schemes[0] == "euler" else 0)
        mass = leg(comm, case, snapshot, look=lambda run: run.balances.mass(run.state))[0]
        close([mass.injected, mass.stored], 0.04)

    def test_an_unchanged_case_keeps_its_history(self, comm, stored):
        case = random_case(7)(lambda old, new: old)
        whole, _, notes = leg(comm, case)
        found, _, found_notes = leg(comm, case, stored(leg(comm, case, steps=2)[1]))
        close(found, whole)
        assert found_notes == ("" if stored is earlier_release else notes)

    def test_a_new_initial_state_has_no_effect_and_the_user_is_told(self, comm, stored):
        expected, snapshot, _ = leg(comm, BENT, steps=1)
        other = changed(BENT, initial_pressure=0.7, initial_stress=-3)
        found, _, notes = leg(comm, other, stored(snapshot))
        close(found, expected)
        assert "initial.pressure, initial.stress has no effect" in notes and "out of balance" not in notes

    def test_a_new_support_counts_from_the_initial_state(self, comm, stored):
        case = changed(COLUMN, initial={"state": "equilibrium"})
        snapshot = leg(comm, case, steps=1)[1]
        held = changed(
            case, boundary=[ROLLERS, {"on": "ymax", "normal_displacement": -0.01, "pressure": 0.5}]
        )
        settlement, _, notes = leg(comm, held, stored(snapshot), look=top)
        if stored is earlier_release:
            assert UNKNOWN_STRESS_NOTE in notes
        else:
            close(settlement, -0.01)


def test_an_earlier_checkpoint_warns_of_what_it_lacks(comm):
    snapshot = earlier_release(leg(comm, BENT, steps=1)[1])
    assert UNKNOWN_STRESS_NOTE in leg(comm, changed(BENT, material_shear_modulus=2), snapshot)[2]
    snapshot = earlier_release(leg(comm, COLUMN, steps=1)[1])
    assert UNSTRESSED_LAW_NOTE in leg(comm, changed(COLUMN, material=[ROCK | DAMAGE]), snapshot)[2]


@pytest.mark.parametrize(
    "change",
    [
        {"material_mobility": [0.5, 0.6]},
        {"material_density": 0.11},
        {"fluid_density": 0.06},
        {"load_gravity": [0, -1.1]},
        {"load_source": "0.01 * (t - 0.5)"},
        {"load_source": "0.01 * sqrt(t - 0.5)"},
        {"load_source": lambda x, y, t: 0.01 * x},
    ],
    ids="+".join,
)
def test_any_other_change_drops_the_history(comm, change):
    case = changed(random_case(1)(lambda old, new: old), time={"end": 1, "steps": 4, "scheme": "bdf2"})
    snapshot = leg(comm, case, steps=2)[1]
    for settings in (case, changed(case, **change)):
        rate = leg(comm, settings, snapshot, 2, lambda run: run.state.rate)[0]
        assert (rate is None) == (settings is not case)


@pytest.mark.mpi(ranks=[3])
def test_a_changed_run_resumes_on_other_ranks_as_if_it_had_not_stopped(comm, shared_path):
    case = changed(random_case(10)(lambda old, new: old), time={"end": 1, "steps": 5, "scheme": "bdf2"})
    other = changed(case, material=[ROCK | DAMAGE | {"density": 0.1, "shear_modulus": 2, "storage": 0.2}])
    for name, launches in (("whole", [(1, None)]), ("parts", [(2, 3), (3, None)])):
        record_on(3, comm, case, shared_path / name, 1, progress=False)
        for count, steps in launches:
            summary = record_on(count, comm, other, shared_path / name, steps, resume=True, progress=False)
    assert "The material has changed" not in " ".join(summary["notes"])
    whole, parts = (parporo.Solution.read(shared_path / name, comm=comm) for name in ("whole", "parts"))
    for field in FIELDS:
        close(parts.cell_means(field), whole.cell_means(field))


def test_a_stored_checkpoint_with_every_offset_still_opens(comm):
    """The run's material has changed once, and it is at rest under a stress that the mesh holds exactly."""
    folder = Path(__file__).parent / "changed"
    with simulate(comm, read_settings(comm, folder / "case.toml")) as run:
        run.restore(Checkpoints(run, folder).newest(pytest.fail).snapshot)
        run.run()
        assert run.state.step == 4 and "has changed" not in " ".join(run.notes)
        close(top(run), -0.1)
        close(at(run, "total_stress", [0.3, 0.2]), np.diag([-0.9, -1.4, -0.9]))
        close(at(run, "fluid_content", [0.3, 0.2]), -0.08)
