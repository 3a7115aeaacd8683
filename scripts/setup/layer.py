"""A virtual environment layered on a Python that has petsc4py. scripts/setup/install runs the three steps.

check             succeed if this Python can be the base, and print what it has or lacks
create FOLDER     make an environment that sees this Python's packages
install EXTRA...  in that environment, install the rest of pyproject.toml's dependencies
"""

import importlib.util
import re
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT))

from parporo import stack  # noqa: E402
from parporo.errors import InputError  # noqa: E402

# Compiled against the machine's MPI, so pip must never replace them.
FROM_BASE = ("mpi4py", "petsc4py")


def load_mpi():
    """mpi4py's MPI, uninitialised, since a cluster's login node may be unable to start it."""
    import mpi4py

    mpi4py.rc.initialize = False
    return importlib.import_module("mpi4py.MPI")


def check() -> int:
    if not all(map(importlib.util.find_spec, FROM_BASE)):
        return 1
    try:
        vendor = load_mpi().get_vendor()[0]
        version = ".".join(map(str, stack.load_petsc().Sys.getVersion()))
    except (InputError, ImportError, RuntimeError) as error:
        print(error)
        return 1
    if not importlib.util.find_spec("ensurepip"):
        print("it cannot make a virtual environment (Debian: python3-venv)")
        return 1
    print(f"PETSc {version} on {vendor}")
    return 0


def find_launcher() -> str:
    """The mpiexec of mpi4py's MPI, which need not be the first on PATH."""
    suffix = {"Open MPI": ".openmpi", "MPICH": ".mpich"}.get(load_mpi().get_vendor()[0], "")
    for library in map(Path, stack.mpi_libraries()):
        for prefix in library.parents[1:3]:  # lib/ or lib/ARCHITECTURE/
            for name in (f"mpiexec{suffix}", "mpiexec"):  # Debian keeps several MPIs under one prefix
                if found := shutil.which(name, path=prefix / "bin"):
                    return found
    return "mpiexec"


def create(folder: str) -> int:
    venv.create(folder, with_pip=True, symlinks=True)
    load_mpi()
    # --system-site-packages would miss a base that is itself an environment, or that a module provides.
    sites = [*site.getsitepackages(), *([site.getusersitepackages()] if site.ENABLE_USER_SITE else [])]
    homes = [str(Path(importlib.import_module(name).__file__).parents[1]) for name in FROM_BASE]
    lines = [home for home in homes if home not in sites]
    lines += [f"import site; site.addsitedir({path!r})" for path in sites if Path(path).is_dir()]
    # mpi4py's wheels look for an MPI in the environment's own prefix, and would miss one in the base's.
    lines += [
        f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {library!r})"
        for library in stack.mpi_libraries()
        if sys.prefix != sys.base_prefix and Path(library).is_relative_to(Path(sys.prefix).resolve())
    ]
    packages = sysconfig.get_path("purelib", "venv", {"base": folder, "platbase": folder})
    Path(packages, "base.pth").write_text("\n".join(lines) + "\n")
    Path(folder, "launcher").write_text(re.sub(r"([^\w./-])", r"\\\1", find_launcher()))
    Path(folder, "constraints.txt").write_text(numpy_constraint())
    return 0


def numpy_constraint() -> str:
    """Keep the NumPy that petsc4py was compiled for, or the nearest with the same binary interface."""
    import numpy

    return "numpy<2" if numpy.__version__.startswith("1.") else f"numpy=={numpy.__version__}"


def requirements(project: dict, extras: list[str]) -> list[str]:
    """What pip is to install for these extras, which may name one another."""
    found = [line for line in project["dependencies"] if not line.startswith(FROM_BASE)]
    for extra in extras:
        for line in project["optional-dependencies"][extra]:
            nested = re.fullmatch(rf"{project['name']}\[(.*)\]", line)
            found += requirements(project, nested[1].replace(" ", "").split(",")) if nested else [line]
    return list(dict.fromkeys(found))


def install(*extras: str) -> int:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    command = [sys.executable, "-m", "pip", "install", "--prefer-binary", "--constraint"]
    command += [str(Path(sys.prefix, "constraints.txt")), *requirements(project, list(extras))]
    print(shlex.join(command), flush=True)
    return subprocess.run(command, stdin=subprocess.DEVNULL).returncode


if __name__ == "__main__":
    stack.prepare()
    sys.exit({"check": check, "create": create, "install": install}[sys.argv[1]](*sys.argv[2:]))
