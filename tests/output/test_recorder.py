"""Progress, histories, and the care of the output directory."""

import io
import json
import re
import signal
from xml.etree import ElementTree

import numpy as np
import pytest

from parporo.case import read_settings, to_toml
from parporo.cli.arguments import parse_arguments
from parporo.cli.main import main
from parporo.errors import InputError
from parporo.output import folder, vtu
from parporo.output.provenance import write_json
from parporo.output.recorder import Recorder
from tests.output.helpers import CASE, changed, contents, read_summary, read_table, record, simulate
from tests.output.test_fields import BIOT, LAME, MIXED, MOBILITY, SHEAR, STORAGE, patch, tiles

SHORT = changed(CASE, time_steps=2)


@pytest.mark.mpi(ranks=[1, 3])
def test_histories_hold_the_solution_after_every_step(comm, shared_path):
    """On the unit square u = t (x², y² + xy) and p = t (x - 2y)."""
    line = {"name": "diagonal", "start": [0, 0], "end": [1.2, 0.9], "points": 4}
    settings = patch(2, mesh={"cells": [3, 3]}, probe=[{"name": "a", "at": [0.2, 0.7]}], line=[line])
    with simulate(comm, settings) as simulation, Recorder(simulation, shared_path) as recorder:
        for state in recorder.steps():
            assert read_table(shared_path / "probes.csv")["step"][-1] == state.step
            assert len(read_table(shared_path / "line-diagonal.csv")["x"]) == 4 * state.step
    times, probes = np.array([1.0, 2.0]), read_table(shared_path / "probes.csv")
    assert list(probes) == ["step", "time", "displacement_x[a]", "displacement_y[a]", "pressure[a]"]
    np.testing.assert_allclose(list(probes.values()), np.outer([1, 1, 0.04, 0.63, -1.2], times), atol=1e-9)
    line = read_table(shared_path / "line-diagonal.csv")
    np.testing.assert_allclose(line["distance"], [0, 0.5, 1, 1.5] * 2)
    np.testing.assert_allclose(line["pressure"], np.outer(times, [0, -0.2, -0.4, np.nan]).ravel(), atol=1e-9)
    boundaries = read_table(shared_path / "boundaries.csv")
    np.testing.assert_allclose(boundaries["outflow[ymax]"], 2 * MOBILITY * times)
    np.testing.assert_allclose(boundaries["force_x[xmax]"], (4 * SHEAR + 4 * LAME) * times)
    balance = read_table(shared_path / "balance.csv")
    np.testing.assert_allclose(balance["stored"], (2.5 * BIOT - STORAGE / 2) * times)
    assert balance["defect"].max() < 1e-9


def test_names_stay_text(comm, tmp_path):
    names = ['=SUM(1,2)"', "<a> & ü", "../../up", "A/b", "a:b", "x" * 70]
    mesh = tiles(MIXED, False)
    mesh.boundaries = dict.fromkeys((*names, "two\nlines"), mesh.boundary_faces[:1])
    probes = [{"name": name, "at": [0.5, 0.5]} for name in names]
    lines = [{"name": name, "start": [0, 0], "end": [1, 1], "points": 2} for name in names]
    settings, directory = patch(2, probe=probes, line=lines), tmp_path / "in" / "side"
    record(comm, settings, directory, 1, mesh)
    record(comm, settings, directory, mesh=mesh, resume=True)
    probes, boundaries = (read_table(directory / f"{name}.csv") for name in ("probes", "boundaries"))
    assert all(f"pressure[{name}]" in probes and f"outflow[{name}]" in boundaries for name in names)
    assert all(title[0].isalpha() for title in probes | boundaries)
    assert boundaries["step"].tolist() == [1, 2]
    assert len({path.name.casefold() for path in directory.glob("line-*.csv")}) == len(names)
    assert all(directory in path.parents for path in tmp_path.rglob("*.csv"))
    for name in names:
        assert ElementTree.fromstring(f"<a {vtu._attributes(name, np.zeros(1))}/>").get("Name") == name


def test_a_line_outside_the_mesh_is_refused(comm, tmp_path):
    with pytest.raises(InputError, match="line.0: .* is outside the mesh"):
        record(comm, changed(SHORT, line_start=[5, 5], line_end=[6, 6]), tmp_path)


def test_earlier_results_are_kept_unless_overwritten(comm, tmp_path, capsys):
    own = {
        "case.toml": "mine",
        "line-b.csv": "x,y\n",
        "fields/porosity.vtu": "mine",
        ".notes.partial": "mine",
    }
    (tmp_path / "fields").mkdir()
    for name, text in own.items():
        (tmp_path / name).write_text(text)
    record(comm, CASE, tmp_path)
    first = {path: data for path, data in contents(tmp_path).items() if str(path) not in (*own, ".lock")}
    record(comm, SHORT, tmp_path)
    assert f"moved the earlier results to {tmp_path / 'earlier-1'}" in capsys.readouterr().out
    record(comm, SHORT, tmp_path)
    record(comm, changed(SHORT, time_steps=1), tmp_path, overwrite=True)
    assert contents(tmp_path / "earlier-1") == first
    assert sorted(path.name for path in tmp_path.glob("earlier*")) == ["earlier-1", "earlier-2"]
    assert [path.name for path in tmp_path.glob("checkpoint*")] == ["checkpoint-000001.h5"]
    assert len(list(tmp_path.glob("fields/*.pvtu"))) == read_summary(tmp_path)["steps"] == 1
    assert all((tmp_path / name).read_text() == text for name, text in own.items())


def test_a_users_table_is_not_replaced(comm, tmp_path):
    (tmp_path / "probes.csv").write_text("measured")
    with pytest.raises(InputError, match="probes.csv is not a result"):
        record(comm, SHORT, tmp_path, overwrite=True)
    assert (tmp_path / "probes.csv").read_text() == "measured"


def test_two_runs_cannot_share_a_directory(comm, tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "LOCK_PATIENCE_SECONDS", 0)
    with simulate(comm, SHORT) as simulation, Recorder(simulation, tmp_path):
        with pytest.raises(InputError, match="another run is writing"):
            record(comm, SHORT, tmp_path, overwrite=True)
        simulation.run()
    assert read_summary(tmp_path)["status"] == "finished"
    assert read_table(tmp_path / "probes.csv")["step"].tolist() == [1, 2]


def test_the_saved_case_runs_on_from_wherever_it_is_moved(comm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "source.csv").write_text("0,0\n2,1\n")
    (tmp_path / "case.toml").write_text(to_toml(SHORT) + '[load]\nsource = { table = "source.csv" }\n')
    handler = signal.getsignal(signal.SIGTERM)
    assert main(["case.toml", "--set", "time.steps=3", "--max-walltime", "0"]) == 75
    assert signal.getsignal(signal.SIGTERM) is handler
    moved = (tmp_path / "results").rename(tmp_path / "moved")
    assert read_settings(comm, moved / "resolved-case.toml")["time"]["steps"] == 3
    assert main(["moved/resolved-case.toml", "--resume"]) == 0
    assert read_table(moved / "probes.csv")["step"].tolist() == [1, 2, 3]
    assert not (tmp_path / "results").exists() and not (moved / "resolved-case.1.toml").exists()
    launch = json.loads((moved / "run.json").read_text())["launches"][-1]
    assert launch["ranks"] == 1 and launch["versions"]["numpy"] == np.__version__


@pytest.mark.mpi(ranks=[2])
def test_a_line_a_step_from_rank_0(comm, shared_path, capsys):
    summary = record(comm, CASE, shared_path)
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("step")]
    assert [int(words[1]) for words in lines] == ([] if comm.rank else [1, 2, 3, 4, 5, 6])
    assert comm.rank or sum(int(words[9]) for words in lines) == summary["newton_iterations"]
    assert summary == read_summary(shared_path)
    assert 0 < summary["seconds"]["output"] < summary["seconds"]["total"]


def test_a_bar_on_a_terminal(comm, tmp_path, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("OMPI_COMM_WORLD_SIZE", raising=False)
    record(comm, CASE, tmp_path, progress=(terminal := Terminal()))
    assert f"\r\x1b[K[{'#' * 24}] 100%  step 6" in terminal.getvalue()
    screen = [line.rpartition("\r\x1b[K")[2] for line in terminal.getvalue().split("\n")]
    assert not any(re.search(r"step \d", line) for line in screen) and screen[-2].startswith("finished")


def test_a_run_that_saves_nothing_large_does_not_load_hdf5(run_python, tmp_path):
    (tmp_path / "case.toml").write_text(to_toml(changed(SHORT, output_checkpoint_every=0)))
    script = (
        "import sys; from parporo.cli.main import main; main(['case.toml']); print('h5py' in sys.modules)"
    )
    assert run_python("-c", script, ranks=None).stdout.split()[-1] == "False"


def test_json_has_no_nan(tmp_path):
    write_json(tmp_path / "a.json", {"a": [float("nan"), 1.5, (float("inf"),)]})
    assert json.loads((tmp_path / "a.json").read_text()) == {"a": [None, 1.5, [None]]}


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("0.5", 0.5), ("45min", 2700), ("1.5 h", 5400), ("2:30", 150), ("1-01:00:05", 90005)],
)
def test_wall_times(text, seconds):
    assert parse_arguments(["--max-walltime", text]).max_walltime == seconds


@pytest.mark.parametrize("text", ["soon", "nan", "1:99", "=-5"])
def test_bad_wall_times(text):
    with pytest.raises(InputError, match="--max-walltime"):
        parse_arguments([f"--max-walltime={text.lstrip('=')}"])
