"""Checkpoints of laws with a history, and cases that change such a law as they resume."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from parporo.case import read_settings
from parporo.errors import InputError
from parporo.output import hdf5
from parporo.output.checkpoint import CheckpointFormat, DamagedCheckpoint, read_header
from parporo.output.restart import Checkpoints
from parporo.resume.histories import HISTORY, LAYOUT
from tests.output.helpers import changed, record, record_on, simulate
from tests.output.test_changes import earlier_release, leg
from tests.physics.helpers import at, close, ranks

FIXTURE = Path(__file__).parent / "version_3"
FLUID = {"biot_coefficient": 0.8, "storage": 0.01, "mobility": 0.01}
ELASTIC = {"lame_lambda": 100, "shear_modulus": 200} | FLUID
SAND = ELASTIC | {"law": "mohr-coulomb", "cohesion": 0.1, "friction_angle": "30 deg"}
STEEL = ELASTIC | {"law": "von-mises", "yield_stress": 0.8, "hardening_modulus": 50}
CRACKING = ELASTIC | {
    "law": "damage",
    "damage": "0.5 * stress_norm / (2 + stress_norm)",
    "irreversible": True,
}
CLAY = FLUID | {"law": "cam-clay", "critical_slope": 1.2, "virgin_slope": 0.2, "swelling_slope": 0.04}
CLAY |= {"void_ratio": 1.5, "poisson_ratio": 0.3, "overconsolidation_ratio": 1}
POINTS = np.array([[0.23, 0.31], [0.68, 0.57], [0.4, 0.9]])
KINDS = (3625400850, 2745066308, 3577866971, 3621161328, 3042836905, 2893138206)


def hardening(shear):
    """A user's law: von Mises', with no initial stress."""

    def law(strain, history):
        plastic, strength = history.get("plastic_strain", 0 * strain), history.get("strength", 0.8)
        volume = np.einsum("pii,jk->pjk", strain, np.eye(3))
        deviator = 2 * shear * (strain - volume / 3 - plastic)
        size = np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2)))
        gain = np.maximum(size - strength, 0) / (3 * shear + 50)
        flow = 1.5 * deviator * (gain / np.maximum(size, strength))[:, None, None]
        after = {"plastic_strain": plastic + flow, "strength": strength + 50 * gain}
        return 300 * volume + deviator - 2 * shear * flow, after

    return FLUID | {"law": law}


def ground(material, load, mesh=None, **time):
    return {
        "mesh": mesh or {"shape": "voronoi", "cells": [2, 2]},
        "time": {"end": 4, "steps": 4} | time,
        "material": [material],
        "boundary": [
            {"on": ["xmin", "xmax", "ymin"], "normal_displacement": 0},
            {"on": "ymax", "normal_stress": load, "pressure": 0},
        ],
        "solver": {"tolerance": 1e-11},
    }


def at_rest(material, load="-2 - 0.3 * x", mesh=None):
    """Drained by each step of its own."""
    return ground(material, load, mesh, end=4e9)


def state(run):
    own = run.fields()
    own.corrected = False  # A law with a history shows no correction of degree k+1, and another law does.
    fields = own.each_at(("displacement", "effective_stress"), POINTS)
    return np.concatenate([100 * fields["displacement"].ravel(), fields["effective_stress"].ravel()])


def stresses(run):
    return np.diagonal(at(run, "effective_stress", *POINTS), axis1=1, axis2=2)


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize(
    ("scheme", "material"),
    [("euler", SAND), ("bdf2", CLAY), ("sdirk3", CRACKING)],
    ids=["sand", "clay", "rock"],
)
def test_a_cycle_resumed_on_other_ranks_ends_as_an_unbroken_one(comm, shared_path, scheme, material):
    case = ground(material, "-0.5 - (1 + 0.3 * x) * min(t, 4 - t)", scheme=scheme)
    case |= {"initial": {"state": "equilibrium", "stress": -0.5}, "output": {"every": 0}}
    case["material"].append(ELASTIC | {"where": "x + y > 1.3"})
    record_on(1, comm, case, shared_path / "whole", progress=False)
    for count, steps in ((1, 2), (3, 3), (2, 4)):
        summary = record_on(count, comm, case, shared_path / "parts", steps, resume=True, progress=False)
        assert not [note for note in summary["notes"] if "changed" in note or "checkpoint" in note]
    with simulate(comm, case) as run:
        ours, theirs = (
            Checkpoints(run, shared_path / name).newest(pytest.fail) for name in ("parts", "whole")
        )
        for name in (HISTORY, LAYOUT, "pressure", "displacement"):
            close(ours.snapshot.cells[name], theirs.snapshot.cells[name])


@ranks
def test_a_history_comes_back_bit_for_bit_and_costs_only_its_own_cells(comm, shared_path):
    """On three ranks, some have no cell with a history."""
    case = at_rest(ELASTIC, mesh={"cells": [2, 2, 1], "perturbation": 0.2})
    case["boundary"].append({"on": ["zmin", "zmax"], "normal_displacement": 0})
    case["material"].append(STEEL | {"where": "x + y < 0.6"})
    path = shared_path / "checkpoint.h5"
    with simulate(comm, case) as run, simulate(comm, case) as again:
        run.stepper.advance()
        CheckpointFormat(run.system.space).write(path, run.snapshot(), {})
        again.restore(CheckpointFormat(again.system.space).read(path)[0])
        for ours, theirs in zip(again.state.history.values(), run.state.history.values(), strict=True):
            assert np.array_equal(ours, theirs)
        assert again.notes == run.notes
    with hdf5.reading(path) as root:
        assert root.attrs["version"] == read_header(path)["version"] == 3
        assert root["cells/history_lengths"][:].tolist() == [8 * (3 + 6 + 19), 0, 0, 0]
        assert root["cells/history"].shape == (8 * (3 + 6 + 19),)


@pytest.mark.parametrize("name", ["history", "history_lengths"])
def test_a_damaged_history_is_found(comm, tmp_path, name):
    path = shutil.copyfile(FIXTURE / "checkpoint-000001.h5", tmp_path / "checkpoint.h5")
    with hdf5.editing(path) as root:
        root["cells"][name][1] = 1e15
    case = read_settings(comm, FIXTURE / "case.toml")
    with simulate(comm, case) as run, pytest.raises(DamagedCheckpoint, match=f"cells/{name} fails"):
        CheckpointFormat(run.system.space).read(path)


@ranks
def test_version_3_still_opens(comm):
    """The soil lies on an edge of its yield surface at the peak, and unloads with ν / (1 - ν) = 0.2."""
    with simulate(comm, read_settings(comm, FIXTURE / "case.toml")) as run:
        run.restore(Checkpoints(run, FIXTURE).newest(pytest.fail).snapshot)
        vertical = 3 - POINTS[:, 1]
        lateral = np.where(POINTS[:, 1] > 0.7, 0.2 * vertical, (vertical - 0.2 * 3**0.5) / 3)
        close(stresses(run), -np.column_stack([lateral, vertical, lateral]))
        run.run()
        close(stresses(run), -np.column_stack([lateral - 0.2, vertical - 1, lateral - 0.2]))
        assert not run.notes


def test_a_run_with_no_history_stays_of_version_2(comm, tmp_path):
    case = at_rest(ELASTIC | {"law": "damage"}) | {"initial": {"state": "equilibrium"}}
    record(comm, case, tmp_path, 1, progress=False)
    record(comm, changed(case, material=[ELASTIC | {"shear_modulus": 50}]), tmp_path, 2, resume=True)
    assert [read_header(path)["version"] for path in tmp_path.glob("checkpoint-*")] == [2, 2]


def test_the_kinds_of_law_keep_their_stored_numbers(comm):
    cone = SAND | {"law": "drucker-prager"}
    kinds = []
    for material in (STEEL, SAND, cone, CLAY, CRACKING, hardening(200)):
        case = at_rest(material, -1, {"cells": [1, 1]}) | {"initial": {"state": "equilibrium", "stress": -1}}
        kinds.append(leg(comm, case, steps=0, look=id)[1].cells[LAYOUT][0, :2].tolist())
    assert kinds == [list(pair) for pair in zip(KINDS, (13, 13, 13, 15, 1, 10))]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (SAND, SAND | {"shear_modulus": 500, "cohesion": 0.2}),
        (STEEL, STEEL | {"lame_lambda": 30}),
        (CRACKING, CRACKING | {"shear_modulus": 500}),
        (ELASTIC, SAND | {"cohesion": 1}),
        (ELASTIC, CLAY),
        (ELASTIC, CRACKING),
        (STEEL, SAND | {"cohesion": 1, "shear_modulus": 50}),
        (SAND, ELASTIC),
        (SAND, ELASTIC | {"law": "damage"}),
    ],
)
def test_a_changed_law_moves_nothing(comm, before, after):
    # Damage is carried over by a polynomial strain, which is exact only for a uniform stress.
    load = -2 if before is CRACKING else "-2 - 0.3 * x"
    first, snapshot, _ = leg(comm, at_rest(before, load), steps=2, look=state)
    second, snapshot, notes = leg(comm, at_rest(after, load), snapshot, steps=3, look=state)
    third, _, later = leg(comm, at_rest(after, load), snapshot, look=state)
    close([second, third], first, 1e-7)
    assert "The material has changed" in notes and "gives way" not in notes and "changed" not in later


@pytest.mark.parametrize(
    "law", [lambda shear: STEEL | {"shear_modulus": shear}, hardening], ids=["ours", "own"]
)
def test_a_changed_modulus_keeps_the_hardening(comm, law):
    """The column is unloaded, and then reloaded to its peak, all of which is elastic at the new modulus."""
    load, mesh = "where(2e9 < t and t <= 3e9, -1, -2)", {"cells": [1, 2]}
    peak, snapshot, _ = leg(comm, at_rest(law(200), load, mesh), steps=2, look=state)
    before = leg(comm, at_rest(law(200), load, mesh), snapshot, steps=2, look=stresses)[0]
    unloaded, snapshot, _ = leg(comm, at_rest(law(300), load, mesh), snapshot, steps=3, look=stresses)

    close(unloaded - before, [1 / 7, 1, 1 / 7], 1e-7)
    close(leg(comm, at_rest(law(300), load, mesh), snapshot, look=state)[0], peak, 1e-7)


@ranks
@pytest.mark.parametrize("shear", [200, 300])
def test_a_lowered_strength_gives_way(comm, shear):
    mesh = {"cells": [1, 2]}
    snapshot = leg(comm, at_rest(SAND, -2, mesh), steps=2, look=id)[1]
    weaker = SAND | {"cohesion": 0.05, "shear_modulus": shear}
    found, _, notes = leg(comm, at_rest(weaker, -2, mesh), snapshot, look=stresses)
    lateral = (2 - 0.1 * 3**0.5) / 3
    close(found, [-lateral, -2, -lateral], 1e-7)
    assert "In 2 of the cells the changed law does not carry" in notes


@ranks
def test_another_law_that_is_too_weak_is_refused(comm):
    snapshot = leg(comm, at_rest(ELASTIC), steps=1, look=id)[1]
    with pytest.raises(InputError, match=r"checkpoint cannot go on .*cohesion: .*outside the yield surface"):
        leg(comm, at_rest(SAND), snapshot)


def test_a_checkpoint_with_no_stress_goes_on_as_plastic(comm):
    load = "where(t <= 2e9, -0.7, -2)"
    start = {"initial": {"state": "equilibrium", "stress": -0.5}}
    snapshot = earlier_release(leg(comm, at_rest(ELASTIC, load) | start, steps=2, look=id)[1])
    found, _, notes = leg(comm, at_rest(STEEL, load) | start, snapshot, look=state)
    close(found, leg(comm, at_rest(STEEL, load) | start, look=state)[0], 1e-7)
    assert not notes
    with pytest.raises(InputError, match=r"law: needs a stress .* First resume for one step"):
        leg(comm, at_rest(CLAY, load) | start, snapshot)


def test_a_history_at_other_points_is_taken_from_the_nearest(comm):
    case = at_rest(STEEL, "-3 - 0.3 * x")
    expected, snapshot, _ = leg(comm, case, steps=2, look=stresses)
    rows = snapshot.cells[HISTORY].reshape(len(snapshot.cells[HISTORY]), 4, -1)[:, ::-1].copy()
    reordered = replace(snapshot, cells=snapshot.cells | {HISTORY: rows.reshape(len(rows), -1)})
    found, _, notes = leg(comm, case, reordered, steps=2, look=stresses)
    assert np.array_equal(found, expected) and "nearest" not in notes
    # Three of the four points are left, each with its own strain, which the fourth must not take for its own.
    reordered.cells[LAYOUT] = snapshot.cells[LAYOUT] - [0, 0, 1]
    found, _, notes = leg(comm, case, reordered, look=stresses)
    close(found, expected, 0.05)
    assert "In 4 of the cells the checkpoint holds" in notes and "changed" not in notes


def test_a_solid_that_stays_elastic_has_the_elastic_scheme(comm):
    mesh = {"shape": "voronoi", "cells": [3, 3], "perturbation": 0.4}
    found, expected = (
        leg(comm, ground(material, "-sin(3 * x)", mesh), steps=1, look=state)[0]
        for material in (SAND | {"cohesion": 1e3}, ELASTIC)
    )
    close(found, expected, 1e-10)
