"""Find, start and check MPI and PETSc. Nothing heavy is imported until a function needs it."""

import ctypes
import importlib
import importlib.machinery
import importlib.util
import os
import re
import signal
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from parporo.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

OLDEST_PETSC = (3, 18)
DEBIAN_PETSC = Path("/usr/lib/petscdir")
LIBRARIES = ("parporo", "numpy", "scipy", "h5py", "meshio", "pint", "pymetis", "resfo", "tomli_w")

# The variables in which each launcher gives a process its rank and the job's size. An mpiexec inside a Slurm
# job inherits Slurm's, so those come last.
LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH's or Intel's mpiexec, or srun --mpi=pmi2)", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)

# Variables by which a rank knows its job. A new job that inherited them would try to join the old one.
JOB_VARIABLE = re.compile(
    r"PMI_|PMIX_(?!MCA_)|HYDI_|OMPI_COMM_|OMPI_MCA_(orte_|ess|pmix)|SLURM_STEP_NUM_TASKS|SLURM_PROCID"
)

# What lets Open MPI 4 and 5 start a few ranks as any user, on any number of cores.
PERMISSIVE = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}

# Signals that tell of no crash. PETSc would answer most with a crash report and an abort (SIGTERM too, unless
# it is built on Open MPI), UCX takes SIGHUP, and MPICH takes SIGUSR1.
KEPT_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP, signal.SIGPIPE, signal.SIGURG)

INSTALL = (
    "Run scripts/run from a checkout, which sets everything up; or load your cluster's petsc4py module; "
    "or `conda install -c conda-forge petsc4py mpi4py`. docs/install.md has each route."
)
REAL_DOUBLE = (
    "parporo needs real double precision: point PETSC_DIR at such a build (Debian: the *-real folder under "
    f"{DEBIAN_PETSC}), or with conda install 'petsc=*=*real*'."
)
SAME_MPI = (
    "Take both from one source (the distribution, conda or the cluster's modules), or rebuild mpi4py with "
    "PETSc's compiler: `MPICC=/path/to/mpicc pip install --force-reinstall --no-cache-dir --no-binary mpi4py "
    "mpi4py`."
)


def prepare() -> None:
    """Set the process up for `start`. Call it before NumPy is imported, which fixes the thread count."""
    # OpenBLAS, MKL and BLIS all fall back on OMP_NUM_THREADS, so a user's own choice of either still wins.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    # A virtual machine that returns free memory to its host is several times slower to get huge pages.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    find_petsc4py()


def find_petsc4py() -> None:
    """Put Debian's real-valued petsc4py on the path, if no other is there and PETSC_DIR chooses none."""
    if os.environ.get("PETSC_DIR") or sys.base_prefix != "/usr" or importlib.util.find_spec("petsc4py"):
        return
    extension = "PETSc" + importlib.machinery.EXTENSION_SUFFIXES[0]
    builds = DEBIAN_PETSC.glob(f"petsc[0-9]*/*-real/lib/python3/dist-packages/petsc4py/lib/{extension}")
    newest = max(builds, key=lambda path: [int(part) for part in re.findall(r"\d+", str(path))], default=None)
    if newest:
        sys.path.append(str(newest.parents[2]))
        importlib.invalidate_caches()


def start(petsc_arguments: Sequence[str] = ()) -> "MPI.Intracomm":
    """Initialise MPI and PETSc and return the world communicator. Collective.

    Raises InputError, with the fix, if the stack cannot work. MPI may then be unusable, so let
    `launcher_rank` decide which process reports it.
    """
    find_petsc4py()
    if "mpi4py.MPI" not in sys.modules:
        # mpi4py's default, MPI_THREAD_MULTIPLE, takes a lock for every message.
        _import("mpi4py").rc.thread_level = "funneled"
    for name, path in pairwise(petsc_arguments):
        # PETSc would print its whole configuration before an error could be caught.
        if name in ("-options_file", "-options_file_yaml") and not os.access(path, os.R_OK):
            raise InputError(f"{name}: cannot read {path}")
    with _keeping_signals():
        mpi = _import("mpi4py.MPI")
        world = mpi.COMM_WORLD
        check_launcher(world.size, mpi.get_vendor()[0])
        petsc = load_petsc()
        _import("petsc4py").init(["parporo", *petsc_arguments])
    if petsc.COMM_WORLD.getSize() != world.size:
        raise InputError(f"PETSc was built without MPI, or on another MPI than mpi4py's. {SAME_MPI}")
    return world


@contextmanager
def _keeping_signals() -> Iterator[None]:
    """Gives `KEPT_SIGNALS` back to Python after the block, with those that came in the meantime."""
    handlers = {number: found for number in KEPT_SIGNALS if (found := signal.getsignal(number)) is not None}
    # One that kills is not held back, so that a start that hangs can be ended.
    held = [number for number, handler in handlers.items() if handler != signal.SIG_DFL]
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, held)
    try:
        yield
    finally:
        with suppress(ValueError):  # Only the main thread may set handlers.
            for number, handler in handlers.items():
                signal.signal(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def load_petsc() -> ModuleType:
    """petsc4py's extension module, checked but not initialised: on a wrong MPI that would crash."""
    loader = _import("petsc4py.lib")
    try:
        petsc = loader.ImportPETSc()
    except Exception as error:
        raise _import_failure("petsc4py", error) from error
    check_one_mpi(mpi_libraries())
    check_petsc(petsc.Sys.getVersion(), petsc.ScalarType.__name__)
    return petsc


def check_launcher(world_size: int, vendor: str) -> None:
    """Refuse a job whose processes each believe that they are alone."""
    name, _, size = _launcher()
    if world_size == 1 and size > 1:
        fix = (
            "Choose this MPI's plugin from `srun --mpi=list` (often pmix), or use mpiexec."
            if name == "srun"
            else f"Start it with the mpiexec that came with {vendor}; `parporo doctor` tests the one on PATH."
        )
        raise InputError(
            f"{size} processes were started by {name}, but mpi4py uses {vendor}, "
            f"which sees each of them alone. {fix}"
        )


def check_one_mpi(libraries: Sequence[str]) -> None:
    """Refuse a process that has loaded two MPI libraries."""
    if len(libraries) > 1:
        raise InputError(
            f"PETSc and mpi4py are built on different MPIs: {' and '.join(libraries)}. {SAME_MPI}"
        )


def check_petsc(version: Sequence[int], scalar: str) -> None:
    """Refuse a PETSc that is too old, or whose scalar (a NumPy type name) is not a real double."""
    if tuple(version) < OLDEST_PETSC:
        found, oldest = (".".join(map(str, numbers)) for numbers in (version, OLDEST_PETSC))
        raise InputError(f"PETSc {found} is too old: parporo needs {oldest} or later. {INSTALL}")
    if scalar != "float64":
        raise InputError(f"This PETSc computes in {scalar}. {REAL_DOUBLE}")


def mpi_libraries(memory_map: Iterable[str] | None = None) -> list[str]:
    """The MPI libraries in the lines of a memory map: by default this process's, if the system shows it."""
    if memory_map is None:
        try:
            memory_map = Path("/proc/self/maps").read_text(errors="replace").splitlines()
        except OSError:
            return []
    found = (re.search(r"/.*/libmpi(ch)?\.so[.\d]*$", line) for line in memory_map if "libmpi" in line)
    return sorted({match[0] for match in found if match})


def launcher_rank() -> int:
    """This process's rank according to its launcher, which holds even when MPI does not work."""
    return _launcher()[1]


def trial_environment() -> dict[str, str]:
    """Variables with which to try out a small MPI job, even from a process that belongs to another."""
    return PERMISSIVE | {name: value for name, value in os.environ.items() if not JOB_VARIABLE.match(name)}


def versions() -> dict[str, str]:
    """The versions of Python, MPI, PETSc and the installed libraries. Call it after `start`."""
    import platform

    import mpi4py
    from mpi4py import MPI
    from petsc4py import PETSc

    vendor, numbers = MPI.get_vendor()
    found = {
        "python": platform.python_version(),
        "mpi": f"{vendor} {'.'.join(map(str, numbers))}",
        "mpi4py": mpi4py.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
    }
    return found | {name: version for name in LIBRARIES if (version := installed_version(name))}


def installed_version(distribution: str) -> str | None:
    """The version of a distribution, without importing it."""
    from importlib import metadata

    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _launcher() -> tuple[str, int, int]:
    """The launcher's name, this process's rank and the job's size."""
    for name, rank, size in LAUNCHERS:
        # A program typed into the shell of `srun --pty` runs alone, whatever the size of that step.
        if name == "srun" and "SLURM_PTY_PORT" in os.environ:
            continue
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return name, int(os.environ[rank]), int(os.environ[size])
    return "no launcher", 0, 1


def _import(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except Exception as error:  # a binary mismatch surfaces as ValueError, RuntimeError or OSError too
        raise _import_failure(name.partition(".")[0], error) from error


def _import_failure(package: str, error: Exception) -> InputError:
    if isinstance(error, ModuleNotFoundError) and (error.name or "").partition(".")[0] == package:
        chosen = os.environ.get("PETSC_DIR") if package == "petsc4py" else None
        where = f" (PETSC_DIR is {chosen})" if chosen else ""
        return InputError(f"{package} is not installed for {sys.executable}{where}. {INSTALL}")
    reason = str(error).strip().partition("\n")[0]
    fix = INSTALL
    if "numpy" in reason.lower() and not isinstance(error, ModuleNotFoundError):
        fix = "It was built for another NumPy. Debian 12's needs `pip install 'numpy<2'`."
    return InputError(f"{package} does not import: {reason.rstrip('.')}. {fix}")


def return_free_memory() -> None:
    """Hand back what set-up has freed. The GNU C library keeps it, in pieces too small for vectors."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
