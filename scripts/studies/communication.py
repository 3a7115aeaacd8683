#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""What the ranks hold and exchange in the footing's first step, with the default fieldsplit solver.

    scripts/studies/communication.py --cells 32 32 32 --ranks 1 2 4 8 16 64

These are counts and sizes, not times, so more ranks than cores give the right figures.
"""

import argparse
import json
import os
import resource
import shlex
import sys
import tomllib

from parporo import stack
from scripts.studies.common.runs import EXAMPLES, positive, table, timed


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def solve(comm, cells):
    from parporo.case import build_case
    from parporo.simulation import Analysis

    settings = tomllib.loads((EXAMPLES / "footing.toml").read_text())
    settings["mesh"]["cells"] = cells
    settings["solver"]["linear"] = "fieldsplit"
    case = build_case(comm, settings)
    simulation = Analysis(case.problem, case.mesh)
    next(simulation.steps())
    return simulation


def measure(cells):
    """One row, on the ranks that this process is one of."""
    stack.prepare()
    comm = stack.start()
    from petsc4py import PETSc

    from scripts.studies.common.partitions import partition_statistics

    # A tiny solve loads every library, so that what follows is the problem's own memory.
    solve(comm, [4, 4, 4]).close()
    interpreter = peak_megabytes()
    simulation = solve(comm, cells)
    memory = comm.allreduce(peak_megabytes() - interpreter, max)
    iterations = simulation.statistics.linear_iterations

    # A second solve has no set-up in it.
    PETSc.Log.begin()
    event = PETSc.Log.Event("second step")
    with event:
        next(simulation.steps())
    counted, more = event.getPerfInfo(), simulation.statistics.linear_iterations - iterations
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
        "PETSc's reductions an iteration": f"{counted['numReductions'] / more:.1f}",
        "its messages an iteration": f"{comm.allreduce(counted['numMessages'], max) / more:.0f}",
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
    parser.add_argument("--one-row", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one_row:
        measure(arguments.cells)
        return
    launcher, rows = shlex.split(os.environ.get("PARPORO_MPIEXEC", "mpiexec")), []
    for ranks in arguments.ranks:
        command = [*launcher, "-n", ranks, sys.executable, __file__, "--one-row", "--cells", *arguments.cells]
        rows.append(json.loads(timed(command)[1].splitlines()[-1]))
        print(rows[-1], file=sys.stderr, flush=True)
    print(table(rows))


if __name__ == "__main__":
    main()
