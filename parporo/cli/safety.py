"""`parporo safety CASE.toml`: the factor of safety."""

from __future__ import annotations

from argparse import Namespace

from mpi4py import MPI

from parporo.api import Case, Simulation
from parporo.api.safety import run_to_failure
from parporo.cli.arguments import overrides
from parporo.cli.run import STOPPED


def safety(comm: MPI.Intracomm, arguments: Namespace) -> int:
    recorded = False

    def record(simulation: Simulation, again: bool) -> None:
        nonlocal recorded
        # What a weaker run has just left in the directory is of no use.
        resume, overwrite = (
            arguments.resume and not again,
            arguments.overwrite or (recorded and not arguments.resume),
        )
        simulation.record(resume=resume, overwrite=overwrite, progress=True, stop=arguments.stop)
        recorded = True

    case = Case.read(arguments.case, overrides(arguments), comm=comm)
    finished, _ = run_to_failure(case, comm, arguments.petsc_options, record, arguments.resume)
    return 0 if finished else STOPPED
