"""`parporo CASE.toml`: solve a case."""

from __future__ import annotations

from argparse import Namespace

from mpi4py import MPI

from parporo.api import Case, Simulation
from parporo.cli.arguments import overrides

STOPPED = 75  # EX_TEMPFAIL: run it again


def run(comm: MPI.Intracomm, arguments: Namespace) -> int:
    case = Case.read(arguments.case, overrides(arguments), comm=comm)
    with Simulation._to_record(case, comm, arguments.petsc_options, arguments.resume) as simulation:
        simulation.record(
            resume=arguments.resume, overwrite=arguments.overwrite, progress=True, stop=arguments.stop
        )
        for _ in simulation.steps():
            pass
    return 0 if simulation.finished else STOPPED
