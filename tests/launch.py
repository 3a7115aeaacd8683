"""Start and stop MPI jobs from a process that may itself have initialised MPI."""

import contextlib
import os
import shlex
import subprocess
from pathlib import Path

import psutil

from parporo import stack

ROOT = Path(__file__).resolve().parents[1]


def environment(changes=None):
    # Always passed explicitly: MPI_Init also sets variables behind the back of os.environ.
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    merged = {"OMP_NUM_THREADS": "1"} | stack.trial_environment() | {"PYTHONPATH": path} | (changes or {})
    return {name: str(value) for name, value in merged.items() if value is not None}


def start(command, ranks, changes=None, **options):
    """Popen of `command` on `ranks` ranks, or with no launcher for None."""
    launcher = [*shlex.split(os.environ.get("PARPORO_MPIEXEC", "mpiexec")), "-n", str(ranks)] if ranks else []
    return subprocess.Popen(
        [*launcher, *command], env=environment(changes), stdin=subprocess.DEVNULL, text=True, **options
    )


def stop(process):
    """Kill a job with its ranks, which the launcher puts in process groups of their own."""
    if process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            for child in psutil.Process(process.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
        # A launcher that sees its ranks die removes their shared-memory files.
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(3)
        process.kill()
    process.wait()
    for pipe in filter(None, (process.stdout, process.stderr)):
        pipe.close()
