"""`parporo CASE.toml`: solve a case."""

from __future__ import annotations

from argparse import Namespace

from mpi4py import MPI

from parporo.api import Case, Simulation
from parporo.cli.arguments import overrides

STOPPED = 75  # EX_TEMPFAIL: run it again


class _Resuming(Simulation):
    _resumes = True


def run(comm: MPI.Intracomm, arguments: Namespace) -> int:
    case = Case.read(arguments.case, overrides(arguments), comm=comm)
    kind = _Resuming if arguments.resume else Simulation
    with kind(case, comm, petsc_options=arguments.petsc_options, histories=False) as simulation:
        simulation.record(
            resume=arguments.resume, overwrite=arguments.overwrite, progress=True, stop=arguments.stop
        )
        while simulation._advance():
            pass
    return 0 if simulation.finished else STOPPED
