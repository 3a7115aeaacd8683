"""`parporo check`: validate a case against its mesh and describe both, solving nothing."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from parporo.api import Case, Simulation
from parporo.case import read_settings
from parporo.cli.arguments import overrides
from parporo.errors import InputError
from parporo.parallel.collective import on_root


def check(comm: MPI.Intracomm, arguments: Namespace) -> None:
    def say(text: str) -> None:
        if comm.rank == 0:
            print(text)

    if _is_mesh(comm, arguments.case):
        say(Case(mesh={"file": arguments.case}).replace(arguments.set).mesh.check(comm))
        return
    case = Case.read(arguments.case, overrides(arguments), comm=comm)
    # The mesh comes first, since its groups are what a user needs when a selection is refused.
    say(case.mesh.check(comm))
    with Simulation(case, comm, petsc_options=arguments.petsc_options) as simulation:
        say(simulation.check())
    say(f"{arguments.case} is valid")


def _is_mesh(comm: MPI.Intracomm, path: Path) -> bool:
    if ".toml" in path.name.lower() or not on_root(comm, path.is_file):
        return False
    try:
        read_settings(comm, path)
    except InputError:
        return True
    return False
