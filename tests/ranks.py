"""A pytest plugin that runs each test marked `mpi` on 1, 2 and 3 ranks, or on `mpi(ranks=[...])`.

The one-rank run is the test itself. For every other count, a job of pytest processes stays alive, asleep on
a socket, and runs the tests it is sent. When a rank fails, dies or times out, the job is killed and the next
test starts another. Under `mpiexec -n N pytest --only-mpi` the tests run on those N ranks alone.

A product of parameters runs whole on one rank. With `mpi(covering=1)`, more ranks run only enough of it to
see every value of each parameter, and with `covering=2` every pair of values.
"""

import contextlib
import faulthandler
import os
import signal
import socket
import sys
import tempfile
import time
from itertools import combinations
from multiprocessing.connection import Connection, wait
from pathlib import Path

import pytest

from tests import launch

RANK_COUNTS = (1, 2, 3)
GRACE_SECONDS = 2  # for the other ranks to report, once one has failed
JOB_FOLDER = os.environ.pop("PARPORO_TEST_JOB", None)  # set in the ranks of a job
UNDER_LAUNCHER = int(os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE") or 1) > 1
JOBS = pytest.StashKey[dict]()


class Job:
    """`size` pytest processes under one mpiexec, which can run the tests in `files`."""

    def __init__(self, size, files, config):
        self.size = size
        self.connections, self.process_ids = {}, {}
        self.storage = tempfile.TemporaryDirectory(prefix="ranks-", ignore_cleanup_errors=True)
        self.folder = Path(self.storage.name)
        self.server = socket.create_server(str(self.folder / "socket"), family=socket.AF_UNIX, backlog=size)
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "--timeout=0",
            "-p",
            "no:cacheprovider",
            "--tb=short",
        ]
        command += ["--color=no", "-c", str(config.inipath), f"--rootdir={config.rootpath}", *files]
        changes = {
            "PARPORO_TEST_JOB": self.folder,
            "PYTEST_DEBUG_TEMPROOT": self.folder,
            "PYTEST_ADDOPTS": None,
        }
        with (self.folder / "job.log").open("w") as log:
            self.process = launch.start(command, size, changes, stdout=log, stderr=log)

    def connect(self):
        while len(self.connections) < self.size:
            if wait([self.server], timeout=0.2):
                connection = Connection(self.server.accept()[0].detach())
                rank, self.process_ids[rank] = connection.recv()
                self.connections[rank] = connection
            elif self.process.poll() is not None:
                pytest.fail(f"{self.size} ranks did not start", pytrace=False)

    def run(self, test):
        """Each rank's (outcome, text), leaving out ranks that have not answered soon after a failure."""
        self.connect()
        for connection in self.connections.values():
            connection.send(test)
        waiting = {connection: rank for rank, connection in self.connections.items()}
        results, timeout = {}, None
        while waiting and (ready := wait(list(waiting), timeout)):
            for connection in ready:
                rank = waiting.pop(connection)
                try:
                    results[rank] = connection.recv()
                except (EOFError, OSError):
                    results[rank] = ("failed", "the process died")
                if results[rank][0] == "failed":
                    timeout = GRACE_SECONDS
        return results

    def describe(self):
        """Where each living rank stands, and what the job printed."""
        if self.process.poll() is None:
            for process_id in self.process_ids.values():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(process_id, signal.SIGUSR2)
            time.sleep(0.3)
        parts = []
        for log in sorted(self.folder.glob("*.log")):
            lines = log.read_text(errors="replace").splitlines()
            parts += [
                f"{log.stem}:",
                *(line for line in lines if "_pytest" not in line and "pluggy" not in line),
            ]
        return "\n".join(parts)

    def close(self):
        for connection in [*self.connections.values(), self.server]:
            connection.close()
        launch.stop(self.process)
        self.storage.cleanup()


class OnRanks(pytest.Item):
    """One test function, run by a job of `size` ranks."""

    def __init__(self, *, test, size, **arguments):
        super().__init__(**arguments)
        self.test, self.size = test, size
        # The ranks judge expected failures themselves.
        self.own_markers += [mark for mark in test.own_markers if mark.name != "xfail"]

    def reportinfo(self):
        return self.path, self.test.reportinfo()[1], self.name

    def runtest(self):
        jobs = self.config.stash[JOBS]
        if self.size not in jobs:
            files = {str(item.path) for item in self.session.items if getattr(item, "size", 0) == self.size}
            jobs[self.size] = Job(self.size, sorted(files), self.config)
        try:
            results = jobs[self.size].run((self.path, self.test.nodeid))
            failures = {}
            for rank, (outcome, text) in sorted(results.items()):
                if outcome == "failed":
                    failures.setdefault(text, []).append(str(rank))
            if failures:
                report = (
                    f"on rank {', '.join(ranks)} of {self.size}:\n{text}" for text, ranks in failures.items()
                )
                pytest.fail("\n\n".join(report), pytrace=False)
        except BaseException:  # pytest-timeout and Ctrl-C arrive here too
            job = jobs.pop(self.size)
            self.add_report_section("call", "ranks", job.describe())
            job.close()
            raise
        for outcome, text in results.values():
            if outcome != "passed":
                (pytest.skip if outcome == "skipped" else pytest.xfail)(text)

    def repr_failure(self, excinfo, style=None):
        if isinstance(excinfo.value, pytest.fail.Exception):
            return str(excinfo.value)
        return super().repr_failure(excinfo, style)


class Outcome:
    """In a rank: sends a failure as soon as it is known, since tearing down may wait for other ranks."""

    def __init__(self, connection):
        self.connection = connection
        self.result = ("passed", "")

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.connection.send(
                ("failed", f"{report.longreprtext}\n{report.capstdout}{report.capstderr}".strip())
            )
        elif hasattr(report, "wasxfail") and report.skipped:
            self.result = ("xfailed", report.wasxfail)
        elif report.skipped:
            self.result = ("skipped", report.longrepr[2].removeprefix("Skipped: "))
        if report.when == "teardown":
            self.connection.send(self.result)
            self.result = ("passed", "")


def serve(session):
    """In a rank: run the tests that the parent names, until it hangs up."""
    from mpi4py import MPI

    folder, rank = Path(JOB_FOLDER), MPI.COMM_WORLD.rank
    tests, unread = {}, {module.path: module for module in session.perform_collect(genitems=False)}
    with socket.socket(socket.AF_UNIX) as client, (folder / f"rank {rank}.log").open("w") as log:
        faulthandler.register(signal.SIGUSR2, log, all_threads=False)
        client.connect(str(folder / "socket"))
        parent = Connection(client.detach())
        parent.send((rank, os.getpid()))
        session.config.pluginmanager.register(Outcome(parent))
        with contextlib.suppress(EOFError):
            while True:
                path, name = parent.recv()
                if path in unread:
                    tests |= {item.nodeid: item for item in session.genitems(unread.pop(path))}
                if name not in tests:
                    parent.send(
                        ("failed", f"{name} was not collected: test ids must not vary between processes")
                    )
                    continue
                # The next test is unknown, so a module's fixtures are kept until a test of another arrives.
                session._setupstate.teardown_exact(tests[name])
                session.config.hook.pytest_runtest_protocol(item=tests[name], nextitem=tests[name].parent)


def keep_to_own_cores(worker):
    """Give an xdist worker, and all that it starts, its share of the cores.

    A waiting rank yields its core. Another rank soon hands it back, but another worker keeps it for a whole
    time slice, and every message then costs milliseconds.
    """
    if hasattr(os, "sched_setaffinity"):
        cores, count = sorted(os.sched_getaffinity(0)), worker["workercount"]
        if share := cores[int(worker["workerid"].removeprefix("gw")) % count :: count]:
            os.sched_setaffinity(0, share)


def pytest_sessionstart(session):
    if hasattr(session.config, "workerinput"):
        keep_to_own_cores(session.config.workerinput)
    session.config.stash[JOBS] = {}
    if not session.config.option.only_mpi:
        session.config.option.with_mpi = True


def pytest_sessionfinish(session):
    for job in session.config.stash[JOBS].values():
        job.close()


def covering(tests, strength):
    """A few of one function's `tests`, among which any `strength` values of different parameters meet."""
    unseen = {test: set(combinations(enumerate(test.callspec._idlist), strength)) for test in tests}
    chosen = []
    while unseen[best := max(tests, key=lambda test: len(unseen[test]))]:
        chosen.append(best)
        unseen = {test: values - unseen[best] for test, values in unseen.items()}
    return chosen or tests


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem(collector):
    made = yield
    if UNDER_LAUNCHER or JOB_FOLDER or not isinstance(made, list):
        return made
    items, chosen = [], None
    for test in made:
        mark = test.get_closest_marker("mpi")
        options = mark.kwargs if mark else {"ranks": [1]}
        least = options.get("min_size", 1)
        chosen = chosen or (covering(made, options["covering"]) if "covering" in options else made)
        for size in options.get("ranks") or [size for size in RANK_COUNTS if size >= least] or [least]:
            if size > 1 and test not in chosen:
                continue
            name = (
                f"{test.name[:-1]}-{size}ranks]" if test.name.endswith("]") else f"{test.name}[{size}ranks]"
            )
            items.append(
                test if size == 1 else OnRanks.from_parent(collector, name=name, test=test, size=size)
            )
    return items


@pytest.hookimpl(tryfirst=True)
def pytest_collection():
    """A rank reads a file only when it is sent one of its tests: many go to another worker's ranks."""
    return True if JOB_FOLDER else None


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session):
    if JOB_FOLDER:
        serve(session)
        return True
    return None


def pytest_exception_interact(node, report):
    """Under the user's own mpiexec, end all ranks at the first failure: they may be waiting for this one."""
    if UNDER_LAUNCHER and not JOB_FOLDER:
        from mpi4py import MPI

        with node.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(f"\n{node.nodeid} failed on rank {MPI.COMM_WORLD.rank}:\n{report.longreprtext}", flush=True)
        MPI.COMM_WORLD.Abort(1)
