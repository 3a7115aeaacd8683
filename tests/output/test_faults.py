"""What goes wrong on a cluster, on three ranks."""

import ctypes
import gc
import os
import resource
import shlex
import shutil
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

from parporo.case import to_toml
from parporo.errors import InputError, SolverError
from parporo.files import WriteError
from parporo.output.recorder import Recorder
from parporo.output.restart import Checkpoints
from tests import launch
from tests.output import kills
from tests.output.helpers import (
    CASE,
    assert_same_results,
    changed,
    read_series,
    read_summary,
    read_table,
    record,
    record_on,
    simulate,
)

EVERY_OTHER = changed(CASE, output_checkpoint_every=2)
COLUMN = {
    "mesh": {"cells": [2, 3]},
    "time": {"end": 1.0, "steps": 5},
    "material": [{"lame_lambda": 1, "shear_modulus": 1, "mobility": 1}],
    "boundary": [
        {"on": "ymin", "displacement": [0, 0]},
        {"on": "ymax", "pressure": 0, "normal_stress": "-t"},
    ],
    "probe": [{"name": "top", "at": [0.5, 1]}],
}


def saved_step(comm, settings, directory):
    with simulate(comm, settings) as simulation:
        simulation.restore(Checkpoints(simulation, directory).newest(pytest.fail).snapshot)
        assert np.isfinite(simulation.state.vector).all()
        return simulation.state.step


def assert_resumes(comm, settings, directory):
    record(comm, settings, directory, resume=True)
    record(comm, settings, directory.with_name("whole"))
    assert_same_results(directory, directory.with_name("whole"))


def assert_one_message(printed, message):
    assert printed.count("parporo: ") == printed.count(message) == 1 and "Traceback" not in printed, printed


@pytest.mark.parametrize("seed", range(3), ids=kills.PLACES)
def test_sigkill(comm, tmp_path, seed):
    kills.trial(tmp_path, seed, lambda settings, directory, _: record(comm, settings, directory, resume=True))


def test_sigterm_to_one_rank_stops_all_after_the_step(comm, tmp_path):
    status, printed = kills.run(tmp_path, CASE, 3, fault=["signal_to_rank", 2, 3, "SIGTERM"])
    assert status == 75 and printed.count("stopped by SIGTERM at t = 0.5;") == 1, printed
    assert read_summary(tmp_path / "results")["status"] == "stopped"
    assert saved_step(comm, CASE, tmp_path / "results") == 3
    assert_resumes(comm, CASE, tmp_path / "results")


def test_sigusr1_to_the_launcher(comm, tmp_path, start_python):
    settings = changed(COLUMN, time_steps=10**6)
    (tmp_path / "case.toml").write_text(to_toml(settings))
    process = start_python("-m", "parporo", "case.toml", ranks=3)
    assert any(line.startswith("step 1 ") for line in process.stdout)
    process.send_signal(signal.SIGUSR1)
    assert "stopped by SIGUSR1" in process.communicate(timeout=60)[0] and process.returncode == 75
    steps = read_table(tmp_path / "results" / "probes.csv")["step"].tolist()
    assert steps == list(range(1, saved_step(comm, settings, tmp_path / "results") + 1))


def test_an_exception_on_one_rank(comm, tmp_path):
    status, printed = kills.run(tmp_path, EVERY_OTHER, 3, fault=["exception", 1, 4])
    assert status == 1 and printed.count("ZeroDivisionError") == 1, printed
    summary = read_summary(tmp_path / "results")
    assert (summary["status"], summary["steps"], summary["error"]) == ("failed", 3, "division by zero")
    assert saved_step(comm, EVERY_OTHER, tmp_path / "results") == 2
    assert_resumes(comm, EVERY_OTHER, tmp_path / "results")


def test_nan_from_a_law_ends_with_3_and_the_last_good_state(comm, tmp_path):
    material = {"law": "hencky-mises", "lame_lambda": 1, "mobility": 1}
    settings = changed(COLUMN, material=[material | {"shear_modulus": "1 + 0.01 * sqrt(0.2 - strain_norm)"}])
    status, printed = kills.run(tmp_path, settings, 3)
    assert status == 3
    assert_one_message(printed, "no step from t = ")
    summary = read_summary(tmp_path / "results")
    assert summary["status"] == "failed" and 0.2 < summary["time"] < 1
    assert saved_step(comm, settings, tmp_path / "results") == summary["steps"]
    assert [time for time, _ in read_series(tmp_path / "results")] == [summary["time"]]


@pytest.mark.mpi(ranks=[3])
def test_nan_from_a_load_in_one_corner(comm, shared_path):
    settings = changed(COLUMN, load_source="sqrt(2.5 - t - x - y)")
    with pytest.raises(InputError, match="load.source"):
        record(comm, settings, shared_path)
    summary = read_summary(shared_path)
    assert summary["status"] == "failed" and "load.source" in summary["error"]
    assert 2 <= summary["steps"] == saved_step(comm, settings, shared_path)
    assert record(comm, COLUMN, shared_path, resume=True)["status"] == "finished"
    assert read_table(shared_path / "probes.csv")["step"].tolist() == [1, 2, 3, 4, 5]


@pytest.mark.mpi(ranks=[3])
def test_a_failure_before_the_first_step_leaves_a_summary(comm, shared_path):
    material = {"law": "hencky-mises", "lame_lambda": 1, "mobility": 1}
    settings = changed(COLUMN, material=[material | {"shear_modulus": "1 + sqrt(0.01 - strain_norm)"}])
    with pytest.raises(SolverError):
        record(comm, changed(settings, initial_solve=True, load_force=[9, 0]), shared_path)
    summary = read_summary(shared_path)
    assert (summary["status"], summary["steps"]) == ("failed", 0)


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize(
    ("rank", "limit", "output", "name"),
    [
        (0, 100, {"every": 0}, "probes.csv"),
        (0, 6000, {"every": 0}, "checkpoint-000004.h5"),
        (2, 100, {"every": 0}, "checkpoint-000004.h5"),
        (1, 100, {"every": 1}, "step-000004-1.vtu"),
        (1, 100, {"every": 1, "format": "vtkhdf"}, "fields.vtkhdf"),
    ],
)
def test_a_rank_runs_out_of_room(comm, shared_path, rank, limit, output, name):
    settings, directory = changed(CASE, output=output | {"checkpoint_every": 2}), shared_path / "parts"
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with simulate(comm, settings) as simulation, pytest.raises(WriteError, match=f"cannot write .*{name}"):
        try:
            with Recorder(simulation, directory, progress=False) as recorder:
                for state in recorder.steps():
                    if (state.step, comm.rank) == (3, rank):
                        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved_step(comm, settings, directory) == 2
    assert not list(directory.rglob("*.partial"))
    record_on(1, comm, settings, directory, resume=True)
    assert read_table(directory / "probes.csv")["step"].tolist() == [1, 2, 3, 4, 5, 6]
    if comm.rank == 0 and output["every"]:
        assert [time for time, _ in read_series(directory)] == pytest.approx(np.arange(1, 7) / 6)


def on_small_disk(tmp_path, options, *arguments):
    """Run with `disk` a file system of its own, and copy that to `results`."""
    (tmp_path / "disk").mkdir()
    mount = f"mount -t tmpfs -o {options} none disk"
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    if not shutil.which("unshare") or subprocess.run([*private, mount], cwd=tmp_path).returncode:
        pytest.skip("needs a mount namespace")
    launcher = shlex.split(os.environ.get("PARPORO_MPIEXEC", "mpiexec"))
    script = f'{mount}; "$@"; status=$?; cp -r disk results; exit $status'
    command = [*launcher, "-n", "3", sys.executable, "-m", "parporo", "--output", "disk", *arguments]
    ended = subprocess.run(
        [*private, script, "sh", *command],
        cwd=tmp_path,
        env=launch.environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
    )
    return ended.returncode, ended.stdout + ended.stderr


def test_a_full_disk(comm, tmp_path):
    settings = changed(EVERY_OTHER, time_steps=20, output_format="vtkhdf")
    (tmp_path / "case.toml").write_text(to_toml(settings))
    status, printed = on_small_disk(tmp_path, "size=200k", "case.toml")
    assert status == 2, printed
    assert_one_message(printed, "No space left on device")
    assert 2 <= saved_step(comm, settings, tmp_path / "results") < 20
    assert_resumes(comm, settings, tmp_path / "results")


def test_an_unwritable_folder(tmp_path):
    status, printed = on_small_disk(tmp_path, "ro", "--set", "mesh.cells=[3,3]")
    assert status == 2 and "step 1" not in printed
    assert_one_message(printed, "disk: Read-only file system")


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize(("name", "message"), [("file", "is a file"), ("file/below", "cannot write")])
def test_a_folder_that_cannot_be_made(comm, shared_path, name, message):
    (shared_path / "file").touch()
    with pytest.raises(InputError, match=message):
        record(comm, COLUMN, shared_path / name)


def allocated_bytes():
    """What C's allocator has handed out and not got back.

    Resident pages will not do. They grow when a heap that earlier tests left is touched again, or when the
    kernel merges its pages into huge ones.
    """

    class Totals(ctypes.Structure):
        _fields_ = [("values", ctypes.c_size_t * 10)]

    count = getattr(ctypes.CDLL(None), "mallinfo2", None)
    if count is None:
        pytest.skip("needs glibc 2.33")
    count.restype = Totals
    mapped, in_heap = count().values[4::3]
    return mapped + in_heap


@pytest.mark.mpi(ranks=[3])
def test_memory_is_flat_from_step_to_step(comm, shared_path):
    output = {"every": 20, "checkpoint_every": 20, "format": "vtkhdf"}
    process, readings = psutil.Process(), []
    with (
        simulate(comm, changed(COLUMN, time_steps=400, output=output)) as simulation,
        Recorder(simulation, shared_path, progress=False) as recorder,
    ):
        for state in recorder.steps():
            if state.step in (100, 400):
                gc.collect()
                sys._clear_type_cache()  # which keeps a varying number of names alive
                readings.append([allocated_bytes(), sys.getallocatedblocks(), process.num_fds()])
    memory, objects, files = np.diff(readings, axis=0)[0]
    assert memory < 200_000 and objects < 200 and files == 0
