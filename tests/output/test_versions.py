"""Checkpoints of each version on warped faces, and cases that change the discretisation as they resume."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import parporo
from parporo.case import read_settings, to_toml
from parporo.errors import InputError
from parporo.mesh.geometry import measure
from parporo.mesh.load import load_mesh
from parporo.model.system import System
from parporo.output import hdf5
from parporo.output.checkpoint import read_header
from parporo.output.restart import Checkpoints
from parporo.parallel.collective import on_root
from parporo.resume.continuity import FIRST_RELEASE_NOTE
from tests.output.helpers import changed, contents, read_summary, read_table, record, simulate

FIXTURES = Path(__file__).parent / "warped"
HALF, LAST = "checkpoint-000002.h5", "checkpoint-000004.h5"
ROLLER = {"on": "imin", "normal_displacement": 0}
as_stored = pytest.mark.skipif(
    not np.__version__.startswith("1."), reason="NumPy 2 numbers two of this grid's faces otherwise"
)


@pytest.fixture
def case(comm):
    return changed(read_settings(comm, FIXTURES / "case.toml"), mesh_file=str(FIXTURES / "converted.h5"))


def copied(comm, version, folder, settings):
    """The directory of a run that has stopped half way."""

    def fill():
        shutil.copy(FIXTURES / f"version_{version}" / HALF, folder)
        (folder / "resolved-case.toml").write_text(to_toml(settings))

    on_root(comm, fill)
    return folder


def assert_same_motion(path, reference):
    """The change from the initial equilibrium, which is under a hundredth of the settlement before it."""
    with hdf5.reading(path) as ours, hdf5.reading(reference) as theirs:
        for kind, name in (("cells", "pressure"), ("cells", "displacement"), ("faces", "displacement")):
            actual, expected = (
                root[f"{kind}/{name}"][:] - root[f"{kind}/origin_{name}"][:] for root in (ours, theirs)
            )
            np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-7 * abs(expected).max())


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("mesh", [pytest.param("grid.grdecl", marks=as_stored), "converted.h5"])
def test_version_1_ends_as_the_first_release_did(comm, shared_path, case, mesh):
    """It stops once more on the way, so a checkpoint of version 2 carries the old discretisation on."""
    case = changed(case, mesh_file=str(FIXTURES / mesh))
    copied(comm, 1, shared_path, case)
    for steps in (3, 4):
        summary = record(comm, case, shared_path, steps, resume=True, progress=False)
        assert summary["notes"].count(FIRST_RELEASE_NOTE) == 1
    assert read_header(shared_path / LAST)["version"] == 2
    assert_same_motion(shared_path / LAST, FIXTURES / "uninterrupted.h5")
    # The line's sampler was made before the equations were replaced.
    line = read_table(shared_path / "line-down.csv")
    points = np.column_stack([line[axis][-13:] for axis in "xyz"])
    expected = parporo.Solution.read(shared_path, comm=comm).evaluate("displacement", points)[:, 2]
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(line["displacement_z"][-13:], expected, rtol=1e-8)


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("version", [1, 2])
def test_a_solution_is_read_with_one_set_up(comm, shared_path, case, monkeypatch, version):
    built = []
    monkeypatch.setattr(
        "parporo.simulation.analysis.System",
        lambda *given, **named: built.append(1) or System(*given, **named),
    )
    solution = parporo.Solution.read(copied(comm, version, shared_path, case), comm=comm)
    assert (solution.step, len(built)) == (2, 1)
    volumes = measure(load_mesh(FIXTURES / "grid.grdecl")).cell_measures
    with hdf5.reading(shared_path / HALF) as root:
        moved = root["cells/displacement"][:, :, 0] - root["cells/origin_displacement"][:, :, 0]
    np.testing.assert_allclose(
        solution.cell_means("displacement"), moved / volumes[:, None] ** 0.5, rtol=1e-7
    )


@as_stored
def test_the_commands_plot_and_resume_version_1(comm, tmp_path, case, run_parporo):
    copied(comm, 1, tmp_path, case)
    run_parporo("plot", tmp_path, ranks=None)
    assert list(tmp_path.rglob("*.png"))
    done = run_parporo(FIXTURES / "case.toml", "--output", tmp_path, "--resume", ranks=None)
    printed = done.stdout + done.stderr
    assert printed.count("version 1 checkpoint") == 1 and "kept whole" not in printed
    assert read_summary(tmp_path)["unknowns"]["total"] == 2181
    assert_same_motion(tmp_path / LAST, FIXTURES / "uninterrupted.h5")


@pytest.mark.mpi(ranks=[1, 3])
def test_version_2_ends_as_an_uninterrupted_run(comm, shared_path, case):
    assert not record(comm, case, copied(comm, 2, shared_path, case), resume=True, progress=False)["notes"]
    record(comm, case, shared_path / "whole", progress=False)
    assert_same_motion(shared_path / LAST, shared_path / "whole" / LAST)


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(
    ("version", "key"),
    [
        (2, "discretization.warped_faces"),
        (2, "discretization.stabilization"),
        (2, "boundary"),
        (1, "discretization.stabilization"),
    ],
)
def test_an_equilibrium_refuses_another_discretisation(comm, shared_path, case, version, key):
    values = {"warped_faces": "split", "stabilization": 4e9, "boundary": [*case["boundary"], ROLLER]}
    other = changed(case, **{key.replace(".", "_"): values[key.rpartition(".")[2]]})
    before = contents(copied(comm, version, shared_path, case))
    with pytest.raises(InputError, match=f"^{key}: .*initial equilibrium"):
        record(comm, other, shared_path, resume=True, progress=False)
    assert contents(shared_path) == before | {Path(".lock"): b""}


def test_other_conditions_that_join_alike_are_accepted(comm, tmp_path, case):
    other = changed(case, boundary=[*case["boundary"], {"on": "top", "normal_stress": "-1e3 * (t > 2e5)"}])
    assert record(comm, other, copied(comm, 2, tmp_path, case), resume=True)["status"] == "finished"


def test_without_an_equilibrium_the_joining_may_change(comm, tmp_path, case):
    case = {name: table for name, table in case.items() if name != "initial"}
    record(comm, case, tmp_path, 2)
    summary = record(comm, changed(case, discretization_warped_faces="split"), tmp_path, resume=True)
    assert summary["unknowns"]["total"] == 2181 and summary["mass_balance"] < 1e-9
    assert sum("projected on the new faces" in note for note in summary["notes"]) == 1


def test_a_restored_state_has_the_snapshots_vector(comm, case):
    with simulate(comm, case) as simulation:
        snapshot = Checkpoints(simulation, FIXTURES / "version_1").newest(pytest.fail).snapshot
        simulation.restore(snapshot)
        assert np.array_equal(snapshot.get_vector("", simulation.system.space), simulation.state.vector)
