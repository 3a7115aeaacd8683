"""Histories as arrays and frames: in memory, while recording, and read back."""

import sys

import numpy as np
import pytest

from parporo import InputError, Simulation, Solution
from tests.api.helpers import column, patch, pressure

LINE = {"name": "a b", "start": [0, 0.25], "end": [2, 0.25], "points": 5}
CASE = patch(probe={"name": "p", "at": [0.3, 0.6]}, line=LINE, initial={"solve": True})
TABLES = ("probes", "boundaries", "balance", "line-a_b")


@pytest.mark.mpi(ranks=[1, 3])
def test_memory_and_files_hold_the_same_exact_values(comm, shared_path):
    first, last = Simulation(CASE, comm, histories=True).steps()
    probes, line = last.history(), last.history("line-a_b")
    assert probes["time"].tolist() == [0, 0.5, 1] and first.history()["step"].tolist() == [0, 1]
    np.testing.assert_allclose(probes["pressure[p]"], pressure(0.3, 0.6, probes["time"]), atol=1e-8)
    exact = np.where(line["x"] <= 1, pressure(line["x"], line["y"], line["time"]), np.nan)
    assert exact.shape == (3, 5)
    np.testing.assert_allclose(line["pressure"], exact, atol=1e-8)

    with Simulation(CASE, comm) as simulation:
        simulation.record(shared_path)
        stopped = next(simulation.steps())
    assert stopped.history()["step"].tolist() == [0, 1]
    with Simulation(CASE, comm) as simulation:
        simulation.record(shared_path, resume=True)
        resumed = simulation.run()
    for solution in (resumed, Solution.read(shared_path, comm=comm)):
        for table in TABLES:
            kept, stored = last.history(table), solution.history(table)
            assert list(kept) == list(stored)
            np.testing.assert_allclose(list(kept.values()), list(stored.values()), atol=1e-8)
        with pytest.raises(InputError, match="did you mean 'balance'"):
            solution.history("balances")
    with pytest.raises(InputError, match="another run"):
        stopped.history()


def test_they_are_measured_only_if_asked_for(monkeypatch):
    solution = Simulation(patch(), histories=True).run()
    assert solution.history("balance")["step"].tolist() == [1, 2]
    with pytest.raises(InputError, match="has no probe"):
        solution.history()
    monkeypatch.delattr("parporo.results.balance.Balances.boundaries")
    for simulation in (Simulation(patch()), Simulation(CASE, histories=False)):
        with pytest.raises(InputError, match="histories=True"):
            simulation.run().history("balance")


def test_by_default_the_probes_alone_are_kept():
    solution = Simulation(CASE).run()
    assert solution.history()["step"].tolist() == [0, 1, 2]
    with pytest.raises(InputError, match="histories=True"):
        solution.history("line-a_b")


def test_a_late_recording_loses_no_rows(tmp_path):
    simulation = Simulation(CASE)
    next(simulation.steps())
    simulation.record(tmp_path)
    assert simulation.run().history()["step"].tolist() == [0, 1, 2]


def test_a_line_outside_the_mesh_spoils_only_the_histories():
    solution = Simulation(patch(line=LINE | {"start": [3, 3]}), histories=True).run()
    with pytest.raises(InputError, match="outside the mesh"):
        solution.history("balance")


def test_a_frame_is_the_file_as_pandas_reads_it(tmp_path, monkeypatch):
    solution = Simulation(CASE, histories=True).run()
    with monkeypatch.context() as patched, pytest.raises(InputError, match="pip install pandas"):
        patched.setitem(sys.modules, "pandas", None)
        solution.history_frame()
    pandas = pytest.importorskip("pandas")
    with Simulation(CASE) as simulation:
        simulation.record(tmp_path)
        simulation.run()
    for table in TABLES:
        pandas.testing.assert_frame_equal(
            solution.history_frame(table), pandas.read_csv(tmp_path / f"{table}.csv")
        )


def test_resuming_without_a_checkpoint_keeps_the_steps_so_far(tmp_path):
    with Simulation(CASE) as simulation:
        next(simulation.steps())
        simulation.record(tmp_path, resume=True)
        assert simulation.run().history()["step"].tolist() == [0, 1, 2]


def test_a_refused_start_leaves_earlier_histories_in_place(tmp_path):
    """Without a checkpoint, a run that was asked to resume begins afresh."""
    moduli = {"lame_lambda": 1, "shear_modulus": 1}
    with Simulation(column(**moduli).replace({"output.checkpoint_every": 0})) as simulation:
        simulation.record(tmp_path)
        earlier = simulation.run()
    weak = column(**moduli, law="damage", damage="stress_norm")
    weak = weak.replace({"initial": {"state": "equilibrium", "stress": [-9, -9]}})
    with Simulation(weak) as simulation, pytest.raises(InputError, match="cannot carry"):
        simulation.record(tmp_path, resume=True, overwrite=True)
    assert earlier.history("balance")["step"].tolist() == [1]


@pytest.mark.parametrize("recorded", [False, True])
def test_a_summary_is_the_callers_own(tmp_path, recorded):
    with Simulation(patch()) as simulation:
        if recorded:
            simulation.record(tmp_path)
        simulation.run()
        simulation.summary()["notes"].append("mine")
        assert "mine" not in simulation.summary()["notes"]
