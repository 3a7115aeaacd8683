"""What a refined run leaves in its directory, and going on from that."""

import json
import signal

import pytest
from mpi4py import MPI

import parporo
from parporo.errors import SolverError
from parporo.stepping.stepper import Stepper
from tests.refinement.cases import solved, strip

CASE = strip((2, 2), tolerance=0.02)


def record(case, comm, folder, **options):
    with parporo.Simulation(case, comm) as simulation:
        simulation.record(folder, **options)
        simulation.run()
        return simulation.summary()


def files(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def sizes(summary):
    return [each["cells"] for each in summary["refinement"]["passes"]]


def before_steps(monkeypatch, action):
    """Call it with the number of each step, counted over all passes."""
    advance, taken = Stepper.advance, []
    monkeypatch.setattr(
        Stepper, "advance", lambda self: taken.append(action(len(taken) + 1)) or advance(self)
    )


@pytest.fixture(scope="module")
def whole():
    summary = solved(CASE, MPI.COMM_SELF)[1]
    assert len(sizes(summary)) > 2
    return summary


def assert_same(summary, whole):
    assert (summary["status"], sizes(summary)) == ("finished", sizes(whole))
    assert summary["error_estimate"] == pytest.approx(whole["error_estimate"])
    assert summary["probes"]["top"]["displacement"] == pytest.approx(whole["probes"]["top"]["displacement"])


def test_only_the_last_mesh_leaves_files_and_it_can_be_used_again(comm, tmp_path, whole):
    assert_same(record(CASE, comm, tmp_path / "run"), whole)
    record(CASE.replace({"refine": None}), comm, tmp_path / "plain")
    assert files(tmp_path / "run") == files(tmp_path / "plain") | {"refined-mesh.h5", "refinement.json"}
    solution = parporo.Solution.read(tmp_path / "run")
    assert len(solution.cell_means("error_estimate")) == whole["mesh"]["cells"]
    assert list(solution.history()["step"]) == [1, 2]

    again = CASE.replace({"mesh.file": tmp_path / "run/refined-mesh.h5"})
    with pytest.raises(parporo.InputError, match="refining would replace"):
        record(again, comm, tmp_path / "run")
    summary = record(again.replace({"refine": {}}), comm, tmp_path / "run", overwrite=True)
    assert summary["error_estimate"] == pytest.approx(whole["error_estimate"])
    assert (tmp_path / "run/refined-mesh.h5").exists()


@pytest.mark.mpi(ranks=[1, 3], covering=1)
@pytest.mark.parametrize("step", [3, 4], ids=["within a pass", "at its end"])
def test_a_signal_loses_nothing(comm, shared_path, monkeypatch, whole, step):
    stop = parporo.Stop()
    before_steps(monkeypatch, lambda number: number == step and setattr(stop, "received", signal.SIGTERM))
    summary = record(CASE, comm, shared_path, stop=stop)
    assert (summary["status"], summary["mesh"]["cells"]) == ("stopped", sizes(whole)[1])
    comm.barrier()
    if comm.rank == 0:
        assert_same(record(CASE, MPI.COMM_SELF, shared_path, resume=True), whole)
        assert not (shared_path / "previous-pass").exists()


def test_a_failure_keeps_the_pass_before(comm, tmp_path, monkeypatch, whole):
    def fail(number):
        if number == 5:
            raise SolverError("no step")

    before_steps(monkeypatch, fail)
    with pytest.raises(SolverError):
        record(CASE, comm, tmp_path)
    kept = parporo.Solution.read(tmp_path / "previous-pass")
    assert (kept.step, len(kept.cell_centres())) == (2, sizes(whole)[1])
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"
    monkeypatch.undo()
    assert_same(record(CASE, comm, tmp_path, resume=True), whole)


def test_resuming_refines_further_unless_the_past_would_change(comm, tmp_path):
    assert record(strip((2, 2)), comm, tmp_path)["mesh"]["cells"] == 4
    first = record(strip((2, 2), tolerance=0.08), comm, tmp_path, resume=True)
    assert first["refinement"]["tolerance_met"]
    with pytest.raises(parporo.InputError, match="refined from another mesh"):
        record(CASE.replace({"mesh.size": [1, 2]}), comm, tmp_path, resume=True)
    for end in (0.2, 0.3):
        changed = CASE.replace({"time.end": end, "boundary.2.normal_stress": -2})
        summary = record(changed, comm, tmp_path, resume=True)
        assert (summary["time"], sizes(summary)) == (end, sizes(first))
        assert any("changed case" in note for note in summary["notes"])
