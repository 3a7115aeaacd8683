"""Stop signals, and pipes and terminals that close.

PARPORO_SECOND_STACK names the PARPORO_SETUP_DIR of another MPI and PETSc, on which to try them too.
"""

import os
import pty
import signal
import subprocess
import sys

import pytest

from parporo.case import to_toml
from parporo.cli.main import PETSC_WRITE_ERROR
from tests import launch
from tests.output.helpers import read_summary
from tests.output.test_faults import COLUMN

SECOND_STACK = os.environ.get("PARPORO_SECOND_STACK")
# Only some builds of PETSc take SIGTERM, so this start takes every stop signal, and is sent one meanwhile.
GREEDY = """
import ctypes, os, signal, sys
from parporo import stack
from parporo.cli.main import main
from parporo.output.stopping import SIGNALS

def load_petsc(load=stack.load_petsc):
    libc = ctypes.CDLL(None)
    for number in SIGNALS:
        libc.signal(number, libc.abort)
    signal.raise_signal(signal.SIGTERM)
    return load()

stack.load_petsc = load_petsc
sys.exit(main(["case.toml"]))
"""
# A monitor of a PETSc that checks what it prints, with the output closed in the second step.
MONITOR = f"""
import os, sys
from parporo import api
from parporo.cli.main import main
from parporo.stepping.stepper import Stepper
from petsc4py import PETSc

def advance(stepper, advance=Stepper.advance):
    if stepper.state.step:
        reader, writer = os.pipe()
        os.dup2(writer, 1), os.close(reader)
        raise PETSc.Error({PETSC_WRITE_ERROR})
    return advance(stepper)

Stepper.advance = advance
sys.exit(main(["case.toml"]))
"""


@pytest.fixture(autouse=True)
def endless(tmp_path):
    (tmp_path / "case.toml").write_text(to_toml(COLUMN | {"time": {"end": 1.0, "steps": 10**6}}))


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*arguments, command=(sys.executable, "-m", "parporo"), env=None, **streams):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
        started.append(launch.start([*command, *arguments], None, env, cwd=tmp_path, **streams))
        return started[-1]

    yield start
    for process in started:
        launch.stop(process)


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


def take_a_step(process):
    assert any(line.startswith("step ") for line in process.stdout)


def assert_stopped(process, tmp_path):
    assert process.wait(60) == 75
    assert not process.stderr or process.stderr.read() == ""
    summary = read_summary(tmp_path / "results")
    assert summary["status"] == "stopped"
    assert (tmp_path / "results" / f"checkpoint-{summary['steps']:06d}.h5").exists()


def test_a_signal_while_the_stack_starts_and_takes_it_stops_the_run(start, tmp_path):
    assert_stopped(start("-c", GREEDY, command=[sys.executable]), tmp_path)


def test_a_hang_up_stops_a_run(start, tmp_path):
    process = start("case.toml")
    take_a_step(process)
    process.send_signal(signal.SIGHUP)
    assert_stopped(process, tmp_path)


def test_under_nohup_a_run_goes_on_until_its_pipe_closes(start, tmp_path):
    process = start("case.toml", command=["nohup", sys.executable, "-m", "parporo"])
    take_a_step(process)
    process.send_signal(signal.SIGHUP)
    # Only the steps after the signal count.
    os.read(process.stdout.fileno(), 2**20)
    for _ in range(20):
        take_a_step(process)
    process.stdout.close()
    assert_stopped(process, tmp_path)


def test_a_closed_terminal_stops_a_run(start, tmp_path):
    screen, device = pty.openpty()
    process, seen = start("case.toml", stdout=device, stderr=device), b""
    os.close(device)
    while b"step" not in seen:
        seen += os.read(screen, 100)
    os.close(screen)
    assert_stopped(process, tmp_path)


def test_a_monitor_that_cannot_print_costs_no_step(start, tmp_path):
    process = start("-c", MONITOR, command=[sys.executable])
    assert (process.communicate(timeout=60)[1], process.returncode) == ("", 141)
    assert (tmp_path / "results" / "checkpoint-000001.h5").exists()


@pytest.mark.parametrize(
    ("words", "status"),
    [
        (["check", "case.toml"], 0),
        (["converge", "--set", "mesh.cells=[2,2]", "--set", "time.steps=1", "--levels", "16"], 141),
        (["example"], 0),
        (["--help"], 0),
    ],
)
def test_other_commands_end_quietly(start, closed_pipe, words, status):
    process = start(*words, stdout=closed_pipe)
    assert (process.communicate(timeout=60)[1], process.returncode) == ("", status)


def test_an_error_that_nobody_reads_keeps_its_status(start, closed_pipe):
    assert start("absent.toml", stderr=closed_pipe).wait(60) == 2


@pytest.mark.skipif(not SECOND_STACK, reason="PARPORO_SECOND_STACK is not set")
@pytest.mark.parametrize("ranks", ["1", "3"])
@pytest.mark.parametrize("cause", ["SIGTERM", "SIGUSR1", "SIGHUP", "pipe"])
def test_a_second_stack_stops_too(start, tmp_path, ranks, cause):
    ours = ["PARPORO_MPIEXEC", "PARPORO_PYTHON", "PETSC_DIR", "MPI4PY_LIBMPI"]
    variables = dict.fromkeys(ours) | {"PARPORO_SETUP_DIR": SECOND_STACK}
    process = start("-n", ranks, "case.toml", command=[launch.ROOT / "scripts" / "run"], env=variables)
    take_a_step(process)
    if cause == "pipe":
        process.stdout.close()
    else:
        process.send_signal(signal.Signals[cause])
        process.stderr = None  # Some launchers comment on a signal.
    assert_stopped(process, tmp_path)
