#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""What the ranks hold and exchange in the footing's first step, with the default fieldsplit solver.

    scripts/studies/communication.py --cells 32 32 32 --ranks 1 2 4 8 16 64

With `--shape simplex --perturbation 0.1` the cells share nothing, and Gauss-Seidel relaxes them.
These are counts and sizes, not times, so more ranks than cores give the right figures.
"""

import argparse
import json
import os
import re
import resource
import shlex
import sys
import tomllib
from itertools import pairwise

from parporo import stack
from scripts.studies.common.runs import EXAMPLES, positive, table, timed

COLLECTIVE = re.compile(
    r"i?(all(reduce|gather|toall)|reduce|gather|scatter|bcast|barrier|(ex)?scan)[vw]?", re.I
)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def next_step_traffic(simulation):
    """This rank's (PETSc's reductions, parporo's, PETSc's messages): in each iteration, and outside them.

    Every collective call of parporo's counts. PETSc logs none of those, and nothing at all on one rank.
    """
    import numpy as np
    from mpi4py import MPI
    from petsc4py import PETSc

    PETSc.Log.begin()
    event, own, marks = PETSc.Log.Event("traffic"), [], []

    def notice(_, kind, called):
        if (
            kind == "c_call"
            and isinstance(called.__self__, MPI.Comm)
            and COLLECTIVE.fullmatch(called.__name__)
        ):
            own.append(called.__name__)

    def totals():
        event.end()
        logged = event.getPerfInfo()
        event.begin()
        return np.array([logged["numReductions"], len(own) if seen else np.nan, logged["numMessages"]])

    simulation.solver.jacobian.linear.ksp.setMonitor(lambda _, number, __: marks.append((number, totals())))
    event.begin()
    sys.setprofile(notice)
    try:
        # Some builds of mpi4py hide their calls from the profiler, and the count is then not a number.
        MPI.COMM_SELF.Barrier()
        seen = bool(own)
        start = totals()
        next(simulation.steps())
    finally:
        sys.setprofile(None)
    whole = totals() - start
    event.end()
    each = np.array([after - before for (_, before), (number, after) in pairwise(marks) if number])
    return each, whole - each.sum(axis=0)


def solve(comm, mesh, options=()):
    """The footing after its first step, with some keys of its mesh changed."""
    from parporo.case import build_case
    from parporo.simulation import Analysis

    settings = tomllib.loads((EXAMPLES / "footing.toml").read_text())
    settings["mesh"] |= mesh
    settings["solver"]["linear"] = "fieldsplit"
    case = build_case(comm, settings)
    simulation = Analysis(case.problem, case.mesh, options)
    next(simulation.steps())
    return simulation


def measure(mesh):
    """One row, on the ranks that this process is one of."""
    stack.prepare()
    comm = stack.start()
    from scripts.studies.common.partitions import partition_statistics

    # A tiny solve loads every library, so that what follows is the problem's own memory.
    solve(comm, mesh | {"cells": [4, 4, 4]}).close()
    interpreter = peak_megabytes()
    simulation = solve(comm, mesh)
    memory = comm.allreduce(peak_megabytes() - interpreter, max)
    iterations = simulation.statistics.linear_iterations

    # A second solve has no set-up in it.
    each, rest = next_step_traffic(simulation)
    reductions, own, messages = each.mean(axis=0)
    partition, space = partition_statistics(simulation.mesh), simulation.system.space
    halo = max(
        faces * space.face_block + neighbours * space.modes
        for faces, neighbours in zip(partition["ghost_faces"], partition["ghost_cells"])
    )
    row = {
        "ranks": comm.size,
        "unknowns a rank": f"{space.condensed_total // comm.size:,}",
        "imbalance": f"{partition['imbalance']:.2f}",
        "neighbours": max(partition["neighbours"]),
        "halo kB": f"{8 * halo / 1e3:.0f}",
        "iterations": iterations,
        "PETSc's reductions an iteration": f"{reductions:.1f}",
        "parporo's": f"{own:.1f}",
        "other reductions a step": f"{rest[:2].sum():.0f}",
        "PETSc's messages an iteration": f"{comm.allreduce(messages, max):.0f}",
        "MiB a rank": f"{memory:.0f}",
        "interpreter MiB": f"{comm.allreduce(interpreter, max):.0f}",
    }
    simulation.close()
    if comm.rank == 0:
        print(json.dumps(row))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cells", type=positive, nargs=3, default=[32, 32, 32])
    parser.add_argument("--ranks", type=positive, nargs="+", default=[1, 2, 4, 8, 16, 64])
    parser.add_argument("--shape", default="cartesian")
    parser.add_argument("--perturbation", type=float, default=0.0)
    parser.add_argument("--one-row", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one_row:
        measure({key: vars(arguments)[key] for key in ("cells", "shape", "perturbation")})
        return
    launcher, rows = shlex.split(os.environ.get("PARPORO_MPIEXEC", "mpiexec")), []
    for ranks in arguments.ranks:
        command = [*launcher, "-n", ranks, sys.executable, __file__, "--one-row", *sys.argv[1:]]
        rows.append(json.loads(timed(command)[1].splitlines()[-1]))
        print(rows[-1], file=sys.stderr, flush=True)
    print(table(rows))


if __name__ == "__main__":
    main()
