"""Checkpoints, and going on from them."""

import json
import shutil
import signal
import zlib
from pathlib import Path

import numpy as np
import pytest

from parporo.case import read_settings
from parporo.errors import InputError
from parporo.output import hdf5, recorder
from parporo.output.checkpoint import CheckpointFormat, DamagedCheckpoint
from parporo.output.restart import Checkpoints
from parporo.output.stopping import Stop
from tests.output.helpers import (
    CASE,
    assert_same_results,
    changed,
    contents,
    read_series,
    read_summary,
    read_table,
    record,
    record_on,
    simulate,
)

FIXTURE = Path(__file__).parent / "version_1"
QUIET = changed(CASE, output={"every": 0, "checkpoint_every": 2})


def checkpoints(directory):
    return sorted(path.name for path in directory.glob("checkpoint*"))


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize(
    ("time", "form"),
    [
        ({"steps": 6, "scheme": "euler"}, "vtu"),
        ({"steps": 6, "scheme": "bdf2"}, "vtkhdf"),
        ({"times": [0.1, 0.3, 0.4, 0.7, 0.8], "scheme": "sdirk3"}, "vtu"),
        ({"tolerance": 0.02, "step": 0.05, "scheme": "bdf2"}, "vtkhdf"),
    ],
)
def test_three_then_one_then_two_ranks_equal_one_run(comm, shared_path, time, form):
    settings = changed(CASE, time=time | {"end": 1.0}, output_format=form)
    for ranks, steps in ((3, 2), (1, 4), (2, None)):
        summary = record_on(ranks, comm, settings, shared_path / "parts", steps, resume=True)
        assert summary["status"] == ("stopped" if steps else "finished")
    record_on(1, comm, settings, shared_path / "whole")
    if comm.rank == 0:
        assert_same_results(shared_path / "parts", shared_path / "whole")
        launches = json.loads((shared_path / "parts" / "run.json").read_text())["launches"]
        assert [(launch["ranks"], launch["first_step"]) for launch in launches] == [(3, 0), (1, 2), (2, 4)]


@pytest.mark.mpi(ranks=[3])
def test_polyhedra_from_equilibrium_resume_on_other_ranks(comm, shared_path):
    material = {"young_modulus": 10, "poisson_ratio": 0.2, "mobility": 0.01, "density": 2}
    settings = {
        "mesh": {"shape": "voronoi", "cells": [2, 2, 1], "perturbation": 0.3},
        "time": {"end": 1.0, "steps": 3},
        "material": [material],
        "fluid": {"density": 1},
        "load": {"gravity": [0, 0, -1]},
        "initial": {"state": "equilibrium"},
        "boundary": [{"on": "zmin", "displacement": [0, 0, 0]}, {"on": "zmax", "normal_stress": "-t * x"}],
        "probe": [{"name": "top", "at": [0.5, 0.5, 1]}],
        "solver": {"tolerance": 1e-11},
        "output": {"every": 1, "format": "vtkhdf", "subdivisions": 0},
    }
    record_on(3, comm, settings, shared_path / "parts", 1)
    record_on(2, comm, settings, shared_path / "parts", resume=True)
    record_on(1, comm, settings, shared_path / "whole")
    if comm.rank == 0:
        assert_same_results(shared_path / "parts", shared_path / "whole")


def test_a_finished_run_is_extended(comm, tmp_path, capsys):
    settings = changed(CASE, time={"end": 1.0, "step": 0.25, "scheme": "bdf2"})
    first = record(comm, changed(settings, time_end=0.5), tmp_path / "parts", resume=True)
    assert "no checkpoint" in capsys.readouterr().out
    second = record(comm, settings, tmp_path / "parts", resume=True)
    assert "the case has changed in time.end" in capsys.readouterr().out
    assert second["seconds"]["solve"] > first["seconds"]["solve"]
    again = record(comm, settings, tmp_path / "parts", resume=True)
    assert again["newton_iterations"] == second["newton_iterations"]
    record(comm, settings, tmp_path / "whole")
    assert_same_results(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"discretization_degree": 2}, "discretization.degree: .*checkpoint-000002.h5 is of degree 1, not 2"),
        ({"mesh_cells": [3, 4]}, "mesh: .*checkpoint-000002.h5 is of another mesh, with 9 cells"),
        ({"mesh_size": [1, 1 + 1e-7]}, "mesh: .* is of another mesh, with as many cells"),
        ({"time_end": 0.2}, "time.end: 0.2 s is before"),
    ],
)
def test_another_problem_is_refused_and_nothing_is_touched(comm, tmp_path, changes, message):
    record(comm, CASE, tmp_path, 2)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        record(comm, changed(CASE, **changes), tmp_path, resume=True)
    assert contents(tmp_path) == before


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize("form", ["vtu", "vtkhdf"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(comm, shared_path, form, capsys):
    settings, parts = changed(CASE, output_checkpoint_every=2, output_format=form), shared_path / "parts"
    record_on(1, comm, settings, shared_path / "whole")
    if comm.rank == 0:
        shutil.copytree(shared_path / "whole", parts)
        assert checkpoints(parts) == ["checkpoint-000004.h5", "checkpoint-000006.h5"]
        data = bytearray((parts / "checkpoint-000006.h5").read_bytes())
        data[-3] ^= 1
        (parts / "checkpoint-000006.h5").write_bytes(data)
    record(comm, settings, parts, 5, resume=True)
    warnings = capsys.readouterr().err
    if comm.rank == 0:
        assert "000006.h5 is damaged" in warnings and "falling back to checkpoint-000004.h5" in warnings
        assert len(read_series(parts)) == 5 and read_table(parts / "probes.csv")["step"][-1] == 5
    record(comm, settings, parts, resume=True)
    if comm.rank == 0:
        assert_same_results(parts, shared_path / "whole")
        assert "checkpoint-000006.damaged" in checkpoints(parts)


def test_no_damage_goes_unseen(comm, tmp_path):
    record(comm, QUIET, tmp_path, 1)
    (path,) = tmp_path.glob("checkpoint*")
    sound, random, seen = path.read_bytes(), np.random.default_rng(0), 0
    with simulate(comm, QUIET) as simulation:
        form = CheckpointFormat(simulation.system.space)
        expected, _ = form.read(path)
        for trial, place in enumerate(random.integers(len(sound), size=200)):
            data = bytearray(sound[:place] if trial % 10 == 0 else sound)
            data[place : place + 1] = [sound[place] ^ 1 << trial % 8]
            path.write_bytes(data)
            try:
                found, _ = form.read(path)
            except DamagedCheckpoint:
                seen += 1
            else:  # Padding was hit.
                np.testing.assert_equal(vars(found), vars(expected))
    assert seen > 100


def test_with_no_sound_checkpoint_the_run_does_not_start_over(comm, tmp_path):
    record(comm, QUIET, tmp_path, 1)
    (tmp_path / "checkpoint-000001.h5").write_bytes(b"")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="000001.h5 is damaged.*no sound checkpoint"):
        record(comm, QUIET, tmp_path, resume=True)
    assert contents(tmp_path) == before


def test_a_later_version_is_refused(comm, tmp_path):
    record(comm, QUIET, tmp_path, 3)
    with hdf5.editing(tmp_path / "checkpoint-000003.h5") as root:
        root.attrs["version"] = 4
    with pytest.raises(InputError, match="000003.h5 has format version 4"):
        record(comm, QUIET, tmp_path, resume=True)


@pytest.mark.mpi(ranks=[1, 3])
def test_version_1_still_opens(comm):
    """The case has a solution that degree 2 holds exactly, so a change of basis or numbering shows."""
    with simulate(comm, read_settings(comm, FIXTURE / "case.toml")) as simulation:
        simulation.restore(Checkpoints(simulation, FIXTURE).newest(pytest.fail).snapshot)
        points = np.random.default_rng(0).random((5, 3))
        x, y, z = points.T
        expected = np.column_stack([x * x * z, y * z - x**3, x * y * z, x * y - z * z])
        assert (simulation.state.step, simulation.state.time) == (2, 0.5)
        np.testing.assert_allclose(simulation.sample(simulation.sampler(points)), expected / 2, atol=1e-9)
        simulation.run()
        np.testing.assert_allclose(simulation.sample(simulation.sampler(points)), expected, atol=1e-9)


def test_the_layout_is_the_documented_one(comm, tmp_path):
    record(comm, QUIET, tmp_path, 1)
    with hdf5.reading(tmp_path / "checkpoint-000001.h5") as root:
        text = root["header"][()]
        assert (root.attrs["version"], root.attrs["header_crc32"]) == (2, zlib.crc32(text))
        header = json.loads(text)
        assert root["faces/displacement"].shape == (header["mesh"]["faces"], 2, 2)
        for name, checksum in header["checksums"].items():
            words = root[name][:].ravel().view("<u8").tolist()
            assert sum((word ^ word >> 32) * (2 * i + 1) for i, word in enumerate(words)) % 2**64 == checksum


@pytest.mark.parametrize(("every", "seconds", "steps"), [(None, 600, [6]), (None, 0, [5, 6]), (0, 0, [])])
def test_when_checkpoints_are_written(comm, tmp_path, monkeypatch, every, seconds, steps):
    monkeypatch.setattr(recorder, "CHECKPOINT_SECONDS", seconds)
    record(comm, changed(QUIET, output_checkpoint_every=every), tmp_path)
    assert checkpoints(tmp_path) == [f"checkpoint-{step:06d}.h5" for step in steps]


@pytest.mark.mpi(ranks=[3])
def test_every_launch_takes_a_step_before_the_wall_time_stops_it(comm, shared_path):
    for step in (1, 2):
        record(comm, QUIET, shared_path, resume=True, stop=Stop(0 if comm.rank == 1 else 1e6))
        summary = read_summary(shared_path)
        assert (summary["status"], summary["steps"]) == ("stopped", step)


@pytest.mark.parametrize("solve", [False, True])
def test_a_signal_during_the_set_up_stops_before_the_first_step(comm, tmp_path, solve):
    settings = changed(CASE, initial_solve=solve, time_steps=2)
    with Stop() as stop:
        signal.raise_signal(signal.SIGUSR1)
        assert record(comm, settings, tmp_path / "parts", stop=stop)["status"] == "stopped"
    assert checkpoints(tmp_path / "parts") == ["checkpoint-000000.h5"]
    record(comm, settings, tmp_path / "parts", resume=True)
    record(comm, settings, tmp_path / "whole")
    assert_same_results(tmp_path / "parts", tmp_path / "whole")


def test_changed_outputs_keep_what_was_written(comm, tmp_path):
    settings = changed(CASE, output_format="vtkhdf")
    record(comm, settings, tmp_path, 3)
    record(comm, changed(settings, output_subdivisions=1, probe_name="other"), tmp_path, resume=True)
    assert read_table(tmp_path / "probes.1.csv")["step"].tolist() == [1, 2, 3]
    assert read_table(tmp_path / "probes.csv")["step"].tolist() == [4, 5, 6]
    assert len(read_series(tmp_path)) == 3
    (tmp_path / "fields.1.vtkhdf").replace(tmp_path / "fields.vtkhdf")
    assert [time for time, _ in read_series(tmp_path)] == pytest.approx([1 / 6, 2 / 6, 3 / 6])


@pytest.mark.parametrize("form", ["vtu", "vtkhdf"])
def test_a_finished_run_gives_its_last_fields_once(comm, tmp_path, form):
    record(comm, changed(CASE, output={"times": [0.5], "format": form}), tmp_path)
    for _ in range(2):
        record(comm, changed(CASE, output={"format": form}), tmp_path, resume=True)
    assert [time for time, _ in read_series(tmp_path)] == [0.5, 1]


def test_an_edit_cut_short_is_completed_from_its_journal(tmp_path, monkeypatch):
    path = tmp_path / "a.h5"
    with hdf5.editing(path) as root:
        root["first"] = [1, 2]
    with monkeypatch.context() as killed:
        killed.setattr(hdf5, "recover", lambda path: None)
        with hdf5.editing(path) as root:
            root["second"] = [3]
    with hdf5.reading(path) as root:
        assert list(root) == ["first"]
    offset, data = json.loads((tmp_path / "a.h5.journal").read_text())[0]
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(bytes.fromhex(data)[: len(data) // 4])
    hdf5.recover(path)
    with hdf5.reading(path) as root:
        assert {name: root[name][:].tolist() for name in root} == {"first": [1, 2], "second": [3]}


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "sdirk3"])
def test_adaptive_steps_do_not_depend_on_where_a_run_was_resumed(comm, tmp_path, scheme):
    """A resumed run has another Jacobian, and so a slightly different estimate of each step's error."""
    time = {"end": 1.0, "scheme": scheme, "step": 0.02, "tolerance": 3e-4 if scheme == "sdirk3" else 0.01}
    settings = changed(CASE, time=time, output_every=0)
    steps = record(comm, settings, tmp_path / "whole")["steps"]
    for last in (2, 4, steps - 3, None):
        record(comm, settings, tmp_path / "parts", last, resume=True)
    parts, whole = (read_table(tmp_path / name / "probes.csv") for name in ("parts", "whole"))
    np.testing.assert_allclose(list(parts.values()), list(whole.values()), rtol=0, atol=1e-9)
