"""`parporo doctor`: report the software stack, and how to mend it.

MPI and PETSc are only tried in child processes, so that the report survives their crashes and hangs.
"""

import importlib.util
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from parporo import stack
from parporo.errors import InputError
from parporo.kernels import library

PROBE_SECONDS = 60
MARK = "parporo-probe "
REQUIRED = tuple(name for name in stack.LIBRARIES if name != "parporo")
EXTRAS = {"matplotlib": "plot", "lz4": "formats"}
PACKAGES = ("mumps", "superlu_dist", "hypre", "ptscotch", "parmetis")


def doctor() -> int:
    """Print the report and return the exit status: 0 if parporo can run here, in parallel too."""
    if stack.launcher_rank() != 0:
        return 0
    rows = {"python": f"{platform.python_version()} ({sys.executable})"}
    problems: list[str] = []
    try:
        rows |= _probe([])
        rows["launcher"] = _try_launcher()
    except InputError as error:
        problems.append(str(error))
    for name in ("parporo", *REQUIRED, *EXTRAS):
        if importlib.util.find_spec(name):
            rows[name] = stack.installed_version(name) or "from source"
        elif name in EXTRAS:
            rows[name] = f"absent; optional, for the `{EXTRAS[name]}` extra: pip install {name}"
        else:
            rows[name] = "absent"
            problems.append(f"{name} is not installed: {sys.executable} -m pip install {name}")
    library.forget_failures()
    rows["kernels"] = library.describe()
    rows["threads"] = f"OMP_NUM_THREADS={os.environ.get('OMP_NUM_THREADS', '1')}"

    width = max(map(len, rows))
    print("\n".join(f"{name:<{width}}  {value}" for name, value in rows.items()), end="\n\n")
    print("\n".join(f"Problem: {problem}" for problem in problems) or "No problem found.")
    return InputError.status if problems else 0


def _try_launcher() -> str:
    launcher = shlex.split(os.environ.get("PARPORO_MPIEXEC") or "mpiexec")
    path = shutil.which(launcher[0])
    if not path:
        raise InputError(
            f"{launcher[0]} is not on PATH, so only one rank can run. Install your MPI's launcher (Debian: "
            "openmpi-bin), or name it in PARPORO_MPIEXEC."
        )
    try:
        _probe([*launcher, "-n", "2", *_forwarding()])
    except InputError as error:
        raise InputError(f"{path} does not start 2 ranks. {error}") from error
    return f"{path} starts 2 ranks"


def _forwarding() -> list[str]:
    """The command that gives a rank on another host the variables that scripts/run would."""
    names = os.environ.get("PARPORO_FORWARDED", "").split()
    return ["env", *(f"{name}={os.environ[name]}" for name in names if name in os.environ)] if names else []


def _probe(launcher: list[str]) -> dict[str, str]:
    """What `describe` finds in a fresh process, or InputError with what stopped it."""
    command = [*launcher, sys.executable, "-c", f"from {__name__} import describe; describe()"]
    with subprocess.Popen(
        command,
        env=stack.trial_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as process:
        try:
            output = process.communicate(timeout=PROBE_SECONDS)[0]
        except subprocess.TimeoutExpired:
            process.terminate()  # unlike a kill, this lets a launcher end its ranks
            raise InputError(f"MPI and PETSc had not started after {PROBE_SECONDS} s.") from None
    reports = [line.partition(MARK)[2] for line in output.splitlines() if MARK in line]
    found: dict[str, str] = json.loads(reports[0]) if reports else {}
    if "problem" in found:
        raise InputError(found["problem"])
    if process.returncode or not found:
        lines = [line for line in output.splitlines() if line.strip("- ")][:12]
        raise InputError(
            f"Starting MPI and PETSc ended with status {process.returncode}. The launcher, mpi4py and PETSc "
            "must all come from one MPI. It printed:" + "".join(f"\n    {line}" for line in lines)
        )
    return found


def describe() -> None:
    """In the child: start MPI and PETSc, and print one line of JSON about them."""
    stack.prepare()
    try:
        stack.start()
        found = _started_stack()
    except InputError as error:
        found = {"problem": str(error)}
    if stack.launcher_rank() == 0:
        print(MARK + json.dumps(found), flush=True)


def _started_stack() -> dict[str, str]:
    import numpy as np
    import petsc4py
    from petsc4py import PETSc

    versions = stack.versions()
    packages = [name for name in PACKAGES if PETSc.Sys.hasExternalPackage(name)]
    return {
        "MPI": " ".join([versions["mpi"], *(f"({path})" for path in stack.mpi_libraries())]),
        "mpi4py": versions["mpi4py"],
        "PETSc": f"{versions['petsc']}, real, {8 * np.dtype(PETSc.IntType).itemsize}-bit indices",
        "PETSc packages": ", ".join(packages) or "none, so no parallel direct solver",
        "petsc4py": f"{petsc4py.__version__} ({Path(petsc4py.__file__).parent})",
    }
