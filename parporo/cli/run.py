"""`parporo CASE.toml`: solve a case."""

from __future__ import annotations

import json
from argparse import Namespace

from mpi4py import MPI

from parporo.case import build_case, read_settings
from parporo.cli.arguments import overrides
from parporo.cli.files import writing
from parporo.parallel.collective import collective
from parporo.simulation import Simulation


def run(comm: MPI.Intracomm, arguments: Namespace) -> None:
    case = build_case(comm, read_settings(comm, arguments.case, overrides(arguments)))
    path = case.problem.output.directory / "summary.json"
    simulation = Simulation(case.problem, case.mesh, petsc_options=arguments.petsc_options)
    with collective(comm), writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    simulation.run()
    summary = simulation.summary()
    simulation.close()
    with collective(comm), writing(path):
        if comm.rank == 0:
            path.write_text(json.dumps(summary, indent=2) + "\n")
            for name, error in (summary.get("errors") or {}).items():
                print(f"error in {name.replace('_', ', ')}: {error:.4e}")
            print(f"wrote {path}")
