"""Fixtures for every test. tests/ranks.py runs the tests marked `mpi` on several ranks."""

import os
import subprocess
import sys

import pytest

from parporo import stack
from tests import launch, ranks

stack.prepare()


def pytest_configure(config):
    config.pluginmanager.register(ranks)


@pytest.fixture(scope="session")
def comm():
    """All the ranks that run this test: one, unless it is marked `mpi`."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(mpi_tmp_path):
    """An empty folder, the same on every rank."""
    return mpi_tmp_path


@pytest.fixture
def start_python(tmp_path):
    """Start `mpiexec -n RANKS python ARGUMENTS` in `tmp_path` and return its Popen.

    `ranks=None` leaves out mpiexec. `env` adds variables, or removes those set to None. What still runs when
    the test ends is killed.
    """
    started = []

    def start(*arguments, ranks=1, cwd=tmp_path, env=None):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(
            launch.start([sys.executable, *map(os.fspath, arguments)], ranks, env, cwd=cwd, **pipes)
        )
        return started[-1]

    yield start
    for process in started:
        launch.stop(process)


@pytest.fixture
def run_python(start_python):
    """As `start_python`, but wait, check the exit status (unless None) and return a CompletedProcess."""

    def run(*arguments, status=0, timeout=120, **options):
        process = start_python(*arguments, **options)
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired as late:
            printed = ((late.stdout or b"") + (late.stderr or b"")).decode(errors="replace")
            pytest.fail(f"{process.args} still ran after {timeout} s:\n{printed}", pytrace=False)
        if status is not None and process.returncode != status:
            pytest.fail(f"exit status {process.returncode}, expected {status}:\n{output}{errors}")
        return subprocess.CompletedProcess(process.args, process.returncode, output, errors)

    return run


@pytest.fixture
def run_parporo(run_python):
    """`run_python` for `python -m parporo ARGUMENTS`."""
    return lambda *arguments, **options: run_python("-m", "parporo", *arguments, **options)
