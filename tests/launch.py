"""Start and stop MPI jobs from a process that may itself have initialised MPI."""

import contextlib
import os
import shlex
import subprocess
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[1]

# What a bare `pytest` needs to run as root, and on more ranks than cores, under Open MPI 4 and 5.
DEFAULTS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}

# Variables by which a rank knows its job. A new job that inherited them would try to join the old one.
JOB_PREFIXES = (
    "PMI_",
    "PMIX_",
    "HYDI_",
    "ORTE_",
    "OMPI_COMM_",
    "OMPI_MCA_orte_",
    "OMPI_MCA_ess",
    "OMPI_MCA_pmix",
)


def environment(changes=None):
    # Always passed explicitly: MPI_Init also sets variables behind the back of os.environ.
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(JOB_PREFIXES) or name.startswith("PMIX_MCA_")
    }
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    merged = DEFAULTS | inherited | {"PYTHONPATH": path} | (changes or {})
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
