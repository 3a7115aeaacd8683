"""The harness itself: a failure on one rank must be reported, and must not stop the tests after it."""

from tests.launch import ROOT

SUITE = """
import pytest

@pytest.mark.mpi(ranks=[1, 2])
def test_leaves_a_rank_waiting(comm):
    assert comm.rank == 0, "only the second fails"
    comm.barrier()

@pytest.mark.mpi(ranks=[2])
def test_afterwards(comm, shared_path):
    assert comm.allgather(shared_path) == [shared_path] * 2
"""


def test_a_failure_on_one_rank_is_reported_and_the_run_goes_on(run_python, tmp_path):
    (tmp_path / "pytest.ini").write_text("[pytest]\n")
    (tmp_path / "conftest.py").write_text((ROOT / "tests" / "conftest.py").read_text())
    (tmp_path / "test_suite.py").write_text(SUITE)
    report = run_python("-m", "pytest", "--color=no", ranks=None, status=1).stdout
    assert "on rank 1 of 2" in report
    assert "only the second fails" in report
    assert "1 failed, 2 passed" in report
