#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""The rates of the product with the displacement block, beside one core's GEMM rate and memory bandwidth.

Each mesh is one rank's share of a benchmark workload. Run it on one rank of an idle machine.
"""

import sys
from statistics import median
from time import perf_counter

from parporo import stack
from scripts.studies.common.runs import EXAMPLES, machine, table

HALF_FOOTING = ["mesh.cells=[24,24,12]", "mesh.size=[1,1,0.5]", "probe=[]"]
MESHES = {
    "W1": ("hencky", ["mesh.cells=[64,32]", "mesh.size=[1,0.5]", "time.end=0.1"]),
    "W2": ("footing", HALF_FOOTING),
    "W2, perturbed": ("footing", [*HALF_FOOTING, "mesh.perturbation=0.2"]),
}


def seconds(function, *arguments):
    def once():
        start = perf_counter()
        function(*arguments)
        return perf_counter() - start

    return median(once() for _ in range(40))


def main():
    stack.prepare()
    comm = stack.start()
    import numpy as np

    from parporo.case import build_case, read_settings
    from parporo.kernels.library import describe, library
    from parporo.simulation import Analysis

    if comm.size > 1 or not library():
        sys.exit(f"this needs one rank and compiled kernels; they are {describe()}")
    rows = []
    for name, (example, changes) in MESHES.items():
        settings = read_settings(comm, EXAMPLES / f"{example}.toml", [*changes, "time.steps=1"])
        case = build_case(comm, settings)
        simulation = Analysis(case.problem, case.mesh)
        simulation.run()
        sweep = simulation.solver.jacobian.linear.condensed.blocks.faces.sweep
        given, sums = np.ones((2, case.mesh.faces.count, simulation.system.space.face_block))
        time = seconds(sweep, given, sums)
        moved = sweep.table_bytes + 3 * given.nbytes
        figures = {
            "ms": time * 1e3,
            "GFlop/s": 2e-9 * sweep.multiplications / time,
            "GB/s": 1e-9 * moved / time,
        }
        rows.append(
            {"mesh": name, "MB": f"{moved / 1e6:.0f}"} | {key: f"{x:.3g}" for key, x in figures.items()}
        )
        simulation.close()
    square, long = np.ones((600, 600)), np.ones(40_000_000)
    print(table(rows))
    print(f"NumPy's GEMM: {2e-9 * 600**3 / seconds(np.matmul, square, square):.0f} GFlop/s")
    print(f"reading main memory: {1e-9 * long.nbytes / seconds(np.dot, long, long):.0f} GB/s\n{machine()}")


if __name__ == "__main__":
    main()
