"""Activities and warnings, on a terminal and in a log. Each wait here lasts until it has been explained."""

import io
import os
import pty
import tty
from contextlib import closing

import psutil
import pytest

import parporo
from parporo.activity import activity, detail, listener, warn
from parporo.cli.main import main
from parporo.output import display, watcher
from parporo.output.display import Display
from parporo.output.watcher import CLEAR, describe
from parporo.parallel.collective import within
from parporo.simulation import Analysis
from parporo.stepping.stepper import Stepper
from tests.api.helpers import patch

SMALL = ["--set", "mesh.cells=[2,1]", "--set", "time.steps=2"]
# Like a factorisation, a call through PyDLL keeps Python's lock. This one ends when the test writes.
HOLDING = """
import ctypes, os, sys
from parporo.activity import activity, detail
from parporo.cli.main import main
from parporo.output import display
from parporo.stepping.stepper import Stepper
from mpi4py import MPI

def advance(stepper, advance=Stepper.advance):
    if stepper.state.step == 1:
        with activity("Factorising"):
            detail("block 7")
            if MPI.COMM_WORLD.rank == 0:
                ctypes.PyDLL(None).read(os.open("gate", os.O_RDWR), ctypes.create_string_buffer(1), 1)
    return advance(stepper)

Stepper.advance, display.LOG_SECONDS = advance, 0.01
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(display, "LOG_SECONDS", 0.01)
    monkeypatch.setattr(display, "TERMINAL_SECONDS", 0.01)
    monkeypatch.setattr(watcher, "LOOK_SECONDS", 0.01)


@pytest.fixture
def terminal(monkeypatch):
    """A stream, and a function that reads its screen's bytes up to some text."""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("OMPI_COMM_WORLD_SIZE", raising=False)
    screen, device = pty.openpty()
    tty.setraw(device)

    def read_to(text):
        seen = b""
        while not seen.endswith(text.encode()):
            seen += os.read(screen, 1)
        return seen.decode()

    with open(device, "w") as stream:
        yield stream, read_to
    os.close(screen)


@pytest.fixture
def noting(monkeypatch):
    """Every step adds two notes, of which the first is also a warning at once."""

    def steps(simulation, steps=Analysis.steps):
        warn("Fell back.")
        simulation.notes += ["Fell back.", f"Cut step {simulation.state.step + 1}."]
        return steps(simulation)

    monkeypatch.setattr(Analysis, "steps", steps)


def hold(start_python, tmp_path, ranks):
    os.mkfifo(tmp_path / "gate")
    process = start_python("-c", HOLDING, *SMALL, ranks=ranks)
    return process, next(line for line in process.stdout if "block 7" in line)


@pytest.mark.parametrize("ranks", [None, 3])
def test_a_log_explains_a_call_that_holds_pythons_lock(start_python, tmp_path, ranks):
    process, line = hold(start_python, tmp_path, ranks)
    assert line.startswith("working: Step 2") and "> Factorising" in line and "\x1b" not in line
    (tmp_path / "gate").write_text("x")
    assert process.stdout.read().count("finished in") == 1
    assert process.wait() == 0


def test_the_watcher_ends_with_a_killed_run(start_python, tmp_path):
    process, _ = hold(start_python, tmp_path, None)
    [child] = [each for each in psutil.Process(process.pid).children() if watcher.__file__ in each.cmdline()]
    process.kill()
    process.stdout.read()
    assert within(60, lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)


def test_a_status_stands_below_the_bar_and_gives_way_to_any_print(hasty, terminal, monkeypatch):
    stream, read_to = terminal
    monkeypatch.setattr("sys.stdout", stream)
    children = psutil.Process().children()
    with closing(Display(stream)) as shown, shown.listening(), activity("Solving"):
        detail("iteration 3")
        read_to("iteration 3")
        print(f"{CLEAR}[bar]", end="")
        assert read_to("[bar]").endswith(f"{CLEAR}{CLEAR}[bar]")
        assert read_to("iteration 3").startswith(f"\n{CLEAR}")
        print(" done")
        assert read_to("done").endswith(f"{CLEAR}\x1b[A\x1b[6G done")
        read_to("iteration 3")
    print("after", flush=True)
    assert read_to("after").endswith(f"{CLEAR}after")
    assert psutil.Process().children() == children and listener() is None


def test_a_terminal_that_petsc_shares_gets_whole_lines(hasty, terminal):
    stream, read_to = terminal
    with closing(Display(stream)) as shown, activity("Solving"):
        shown.keep_to_lines()
        with shown.listening():
            assert read_to("\n").startswith("working: Solving")


def test_a_log_gets_one_line_for_each_spell_of_silence(monkeypatch):
    clock, lines, board = iter(range(1, 101)), [], watcher.Board(-1)
    monkeypatch.setattr(watcher, "monotonic", lambda: now)
    with board:
        board.patience = 30
    board.post([("Solving", 0, "")])

    def ended(seconds):
        nonlocal now
        now = next(clock, None)
        return now is None

    now = 0
    watcher.watch(board, lines.append, ended)
    assert lines == [f"working: Solving ({seconds} s)\n" for seconds in (30, 60, 90)]


def test_a_narrow_status_keeps_the_first_and_last_activity():
    rows = [("Step 2", 0, ""), ("Newton", 260, "iteration 1"), ("Solving", 299.5, "residual 3e-5")]
    assert describe(rows, 300) == "Step 2 (5 min) > Newton (40 s): iteration 1 > Solving: residual 3e-5"
    assert describe(rows, 300, 50) == "Step 2 (5 min) > Solving: residual 3e-5"


def test_the_api_shows_its_steps_only_with_progress(hasty, tmp_path, monkeypatch):
    """A stream with no file behind it, like a notebook's."""
    monkeypatch.setattr("sys.stdout", printed := io.StringIO())
    with parporo.Simulation(patch()) as quiet:
        quiet.record(tmp_path / "quiet")
        quiet.run()
    assert printed.getvalue() == ""

    def advance(stepper, advance=Stepper.advance):
        assert within(60, lambda: f"working: Step {stepper.state.step + 1}" in printed.getvalue())
        return advance(stepper)

    monkeypatch.setattr(Stepper, "advance", advance)
    with parporo.Simulation(patch()) as simulation:
        simulation.record(tmp_path / "shown", progress=True)
        assert [listener() for _ in simulation.steps()] == [None, None]


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("command", [["run"], ["converge", "--levels", "1"]])
def test_new_notes_are_warnings_once(comm, shared_path, noting, capsys, command):
    assert main([*command, *SMALL, "--output", str(shared_path)]) == 0
    printed = capsys.readouterr()
    expected = "warning: Fell back.\nwarning: Cut step 1.\nwarning: Cut step 2.\n"
    assert printed.err == ("" if comm.rank else expected)
    assert "Fell back" not in printed.out and "working" not in printed.out


def test_a_script_hears_warnings_only_when_it_records(noting, tmp_path, capsys):
    with parporo.Simulation(patch()) as simulation:
        next(simulation.steps())
        assert capsys.readouterr() == ("", "")
    with parporo.Simulation(patch()) as simulation:
        simulation.record(tmp_path)
        next(simulation.steps())
        assert capsys.readouterr() == ("", "warning: Fell back.\nwarning: Cut step 1.\n")
