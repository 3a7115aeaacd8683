import csv
import json
import tomllib

import pytest

from parporo.case.sections import Sections
from parporo.cli.arguments import DEFAULT_CASE, EXAMPLES, parse_arguments
from parporo.cli.converge import refined
from parporo.cli.main import main
from parporo.errors import InputError
from parporo.problem.problem import Time

SMALL = ["--set", "mesh.cells=[4,4]", "--set", "time.steps=2"]


@pytest.fixture
def parporo(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, and returns all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        found = main(list(map(str, words)))
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return run


def write_squares(path, count):
    """The unit square in FVCA5's format, with its first cell clockwise."""
    points = [f"{i / count} {j / count}" for j in range(count + 1) for i in range(count + 1)]
    firsts = [j * (count + 1) + i + 1 for j in range(count) for i in range(count)]
    cells = [[first, first + 1, first + count + 2, first + count + 1] for first in firsts]
    cells[0].reverse()
    rows = ["4 " + " ".join(map(str, cell)) for cell in cells]
    path.write_text("\n".join(["Vertices", str(len(points)), *points, "cells", str(len(rows)), *rows, ""]))
    return path


def read_rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_petsc_options_are_told_apart():
    words = "-snes_monitor a.toml -ksp_rtol 1e-3 --set a=-b -shift -1 -type -hold --output o -log_view :f"
    arguments = parse_arguments(words.split())
    assert (
        " ".join(arguments.petsc_options) == "-snes_monitor -ksp_rtol 1e-3 -shift -1 -type -hold -log_view :f"
    )
    assert (arguments.command, str(arguments.case), arguments.set) == ("run", "a.toml", ["a=-b"])
    assert parse_arguments([]).case == DEFAULT_CASE


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("chek a.toml", "did you mean 'check'"),
        ("a.toml -set time.steps=2", "two dashes"),
        ("-n 2 a.toml", "mpiexec -n"),
        ("a.toml --outptu o", "unrecognized arguments: --outptu"),
        ("convert a.msh", "required: OUT"),
    ],
)
def test_bad_command_lines(words, message):
    with pytest.raises(InputError, match=message):
        parse_arguments(words.split())


def test_a_run_on_two_ranks(run_parporo, tmp_path):
    printed = run_parporo(*SMALL, "--output", "o", "-snes_converged_reason", ranks=2).stdout
    summary = json.loads((tmp_path / "o" / "summary.json").read_text())
    assert (summary["ranks"], summary["steps"], summary["mesh"]["cells"]) == (2, 2, 16)
    assert printed.count(f"{summary['errors']['displacement']:.4e}") == 1
    assert "Nonlinear solve converged" in printed


def test_a_bad_case_ends_three_ranks_with_one_message(run_python):
    script = """
import sys
from parporo.cli.main import main
status = main(["--set", "material.0.storage=-1"])
sys.stdout.write(f"status {status}\\n")
from mpi4py import MPI
MPI.COMM_WORLD.barrier()
sys.exit(status)
"""
    ended = run_python("-c", script, ranks=3, status=2)
    assert ended.stdout.count("status 2") == 3
    assert ended.stderr.count("material.0.storage: must not be negative") == 1
    assert "Traceback" not in ended.stderr


def test_an_exception_on_some_ranks_ends_them_all(run_python):
    script = """
import sys
from parporo.cli import check, failure, main
failure.PATIENCE_SECONDS = 0.2
check.check = lambda comm, arguments: 1 / 0 if comm.rank else comm.barrier()
sys.exit(main.main(["check"]))
"""
    ended = run_python("-c", script, ranks=3, status=1, timeout=60)
    assert ended.stderr.count("ZeroDivisionError") == 1


def test_check_describes_and_writes_nothing(parporo, tmp_path):
    law = ["--set", "material.0.shear_modulus=exp(-dev)", "--set", "material.0.lame_lambda=0"]
    printed = parporo("check", "--set", f"mesh.file={write_squares(tmp_path / 'm.typ2', 3)}", *law)
    for line in (
        "2D, 9 cells, 24 faces (12 on the boundary)",
        "boundary measure 4\n",
        "quality 1",
        "memory:",
    ):
        assert line in printed
    assert "repairs: none" not in printed
    assert "monotonicity fails from |ε| = 0.75" in printed
    assert f"unknowns: {9 * 9 + 24 * 4} at degree 1" in printed
    assert [path.name for path in tmp_path.iterdir()] == ["m.typ2"]
    assert "boundary measure 8\n" in parporo("check", "m.typ2", "--set", "mesh.scale=2")


def test_check_refuses_what_the_first_step_would(parporo):
    changes = [
        "--set=mesh.cells=[2,2,2]",
        "--set=boundary=[{on='all', displacement=0}]",
        "--set=load.source=1",
    ]
    assert "incompatible data" in parporo("check", EXAMPLES / "footing.toml", *changes, status=2)


@pytest.mark.mpi
def test_check_counts_each_face_once(comm, capsys):
    assert main(["check", "--set", "mesh.cells=[2,1]", "--set", "mesh.size=[2,3]"]) == 0
    printed = comm.bcast(capsys.readouterr().out)
    for line in (
        "7 faces (6 on",
        "  measure 6\n",
        "xmin: 1 faces, measure 3",
        "ymax: 2 faces, measure 2",
        "(2, 3)",
    ):
        assert line in printed


def test_converge_in_space(parporo, tmp_path):
    (tmp_path / "results").mkdir()
    (tmp_path / "results" / "convergence.csv").write_text("earlier")
    printed = parporo("converge", *SMALL, "--levels", 2)
    generated = read_rows(tmp_path / "results" / "convergence.csv")
    assert [(row["cells"], row["h"], row["steps"]) for row in generated] == [
        ("16", "0.25", "2"),
        ("64", "0.125", "8"),
    ]
    assert float(generated[1]["displacement_order"]) == pytest.approx(2, abs=0.35)
    assert f"{float(generated[1]['pressure_order']):.2f}" in printed
    assert (tmp_path / "results" / "convergence.1.csv").read_text() == "earlier"

    parporo("convert", write_squares(tmp_path / "8.typ2", 8), "8.h5")
    assert "--overwrite" in parporo("convert", "8.typ2", "8.h5", status=2)
    parporo("converge", *SMALL, "--meshes", write_squares(tmp_path / "4.typ2", 4), "8.h5")
    for row, expected in zip(read_rows(tmp_path / "results" / "convergence.csv"), generated, strict=True):
        assert float(row["pressure"]) == pytest.approx(float(expected["pressure"]), rel=1e-5)


def test_converge_in_time(parporo, tmp_path):
    changes = ["mesh={cells=[2,2]}", "time.steps=16", "time.scheme=bdf2"]
    changes.append("exact={displacement=['x*y*sin(t)**3', 0], pressure='x*sin(t)**3'}")
    parporo(
        "converge", EXAMPLES / "patch.toml", "--time-only", "--levels", 2, *(f"--set={c}" for c in changes)
    )
    rows = read_rows(tmp_path / "results" / "convergence.csv")
    assert [(row["cells"], row["steps"]) for row in rows] == [("4", "16"), ("4", "32")]
    assert float(rows[1]["pressure_order"]) == pytest.approx(2, abs=0.25)
    assert "[exact]" in parporo("converge", EXAMPLES / "footing.toml", status=2)


def test_each_kind_of_stepping_is_refined():
    assert refined(Time(3, times=(1, 3)), 2).times == (0.5, 1, 2, 3)
    assert refined(Time(3, "bdf2", step=1, tolerance=0.16), 4) == Time(3, "bdf2", step=0.25, tolerance=0.01)


def test_examples_are_listed_and_copied(parporo, tmp_path):
    listing = parporo("example")
    for path in EXAMPLES.glob("*.toml"):
        assert f"\n{path.stem} " in f"\n{listing}"
        Sections(tomllib.loads(path.read_text(encoding="utf-8")))
    assert "-m parporo patch.toml" in parporo("example", "patch")
    assert (tmp_path / "patch.toml").read_bytes() == (EXAMPLES / "patch.toml").read_bytes()
    (tmp_path / "patch.toml").write_text("mine")
    assert "exists" in parporo("example", "patch", status=2)
    assert (tmp_path / "patch.toml").read_text() == "mine"
    assert "did you mean 'footing'" in parporo("example", "foting", status=2)
