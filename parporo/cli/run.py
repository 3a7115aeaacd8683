"""`parporo CASE.toml`: solve a case."""

from __future__ import annotations

from argparse import Namespace

from mpi4py import MPI

from parporo.case import build_case, read_settings
from parporo.cli.arguments import overrides
from parporo.output.recorder import Recorder
from parporo.simulation import Simulation

STOPPED = 75  # EX_TEMPFAIL: run it again


def run(comm: MPI.Intracomm, arguments: Namespace) -> int:
    case = build_case(comm, read_settings(comm, arguments.case, overrides(arguments)))
    simulation = Simulation(case.problem, case.mesh, arguments.petsc_options, started=arguments.stop.started)
    summary = Recorder(
        simulation,
        settings=case.settings,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        stop=arguments.stop,
        # PETSc's monitors would print into a bar.
        bar=False if arguments.petsc_options or case.problem.solver.options else None,
    ).run()
    simulation.close()
    return 0 if summary["status"] == "finished" else STOPPED
