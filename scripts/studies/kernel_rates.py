#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""The hot kernels' rates, and their share of one core's memory bandwidth or GEMM rate, whichever is larger.

    scripts/studies/kernel_rates.py [WORD...]

Runs the meshes whose names hold all the words. W1 and W2 are one rank's share of those workloads; the others
share no operators, and are several times the cache. A kernel's bytes count each number that it must read or
write once. Run it on one rank of an idle machine.
"""

import sys
from functools import partial
from time import thread_time

from parporo import stack
from scripts.studies.common.runs import EXAMPLES, machine, table

REPEATS = 12
PERTURBED = "mesh.perturbation=0.1"


def seconds(function, prepare=lambda: None):
    """The least of several tries, since other work on the machine only adds to it."""

    def once():
        prepare()
        start = thread_time()
        function()
        return thread_time() - start

    return min(once() for _ in range(REPEATS))


def analysis(comm, example, changes):
    from parporo.case import build_case, read_settings
    from parporo.simulation import Analysis

    case = build_case(comm, read_settings(comm, EXAMPLES / f"{example}.toml", [*changes, "time.steps=1"]))
    # The matrices are wanted, and not the answer.
    return Analysis(case.problem, case.mesh, ["-ksp_rtol", "0.1", "-snes_rtol", "0.5"])


def swept(example, changes, comm):
    """The (name, bytes, flops, seconds) of sweep.c's product with the displacement block."""
    import numpy as np

    simulation = analysis(comm, example, changes)
    simulation.run()
    space, sweep = simulation.system.space, simulation.solver.jacobian.linear.condensed.blocks.faces.sweep
    given, sums = np.ones((2, space.faces.numbering.count, space.face_block))
    moved = sweep.table_bytes + 3 * given.nbytes
    yield "product", moved, 2 * sweep.multiplications, seconds(partial(sweep, given, sums))
    simulation.close()


def relaxed(side, degree, comm):
    """The same for blocks.c. The rows are a mesh's; their values, which do not affect the time, are not."""
    import numpy as np

    from parporo.kernels.blocks import INNER, LowerBlocks
    from parporo.kernels.relaxation import Relaxation

    simulation = analysis(comm, "footing", ["mesh.shape=simplex", f"mesh.cells={[side] * 3}", PERTURBED])
    space, block = simulation.system.space, 3 * (degree + 1) * (degree + 2) // 2
    # Each cell joins six pairs of faces. Lanes that are left over do not count as work.
    count, pairs = space.faces.numbering.count, 6 * space.cell_count
    lower = LowerBlocks(np.full(count, INNER), block, [(batch.faces, batch.faces) for batch in space.batches])
    simulation.close()
    lower.values[:] = 0.01 / block
    diagonal, identity = lower.new_diagonal(), np.eye(block)
    sweeps = Relaxation(lower, lambda rows: np.tile(identity, (len(rows), 1, 1)), np.zeros(count), np.float32)
    # Each with its vectors' precision, the bytes of a matrix's number, and how often it passes over a vector.
    for name, kind, stored, passes, kernel in (
        ("product", np.float64, 8, 3, partial(lower.subtract, diagonal)),
        ("sweep up", np.float32, 2, 3, partial(sweeps.up, INNER)),
        ("sweep down", np.float32, 2, 4, partial(sweeps.down, INNER)),
    ):
        vectors = np.zeros((2, count, block), kind)
        own = block**2 if stored == 2 else block * (block + 1) // 2
        moved = stored * (pairs * block**2 + count * own) + vectors.itemsize * passes * count * block
        # Two operations in single precision count as one of GEMM's.
        flops = (4 * pairs + 2 * count) * block**2 * vectors.itemsize / 8
        yield name, moved, flops, seconds(partial(kernel, *vectors), partial(vectors.fill, 1.0))


MESHES = {
    "W1": partial(swept, "hencky", ["mesh.cells=[64,32]", "mesh.size=[1,0.5]", "time.end=0.1"]),
    "W2": partial(swept, "footing", ["mesh.cells=[24,24,12]", "mesh.size=[1,1,0.5]", "probe=[]"]),
    "perturbed hexahedra": partial(swept, "footing", ["mesh.cells=[26,26,26]", PERTURBED]),
    "perturbed tetrahedra, k=1": partial(relaxed, 20, 1),
    "perturbed tetrahedra, k=4": partial(relaxed, 7, 4),
}


def main():
    stack.prepare()
    comm = stack.start()
    import numpy as np

    from parporo.kernels.library import describe, library

    if comm.size > 1 or not library():
        sys.exit(f"this needs one rank and compiled kernels; they are {describe()}")
    square, long = np.ones((600, 600)), np.ones(25_000_000)
    peak = 2 * 600**3 / seconds(partial(np.matmul, square, square))
    bandwidth = long.nbytes / seconds(partial(np.dot, long, long))
    del long
    rows = [
        {
            "mesh": mesh,
            "kernel": kernel,
            "MB": f"{moved / 1e6:.0f}",
            "ms": f"{time * 1e3:.3g}",
            "GFlop/s": f"{flops / time / 1e9:.3g}",
            "GB/s": f"{moved / time / 1e9:.3g}",
            "share": f"{max(flops / peak, moved / bandwidth) / time:.0%}",
        }
        for mesh, measure in MESHES.items()
        if all(word in mesh for word in sys.argv[1:])
        for kernel, moved, flops, time in measure(comm)
    ]
    if not rows:
        sys.exit(f"no mesh has such a name; they are: {'; '.join(MESHES)}")
    print(table(rows))
    print(f"NumPy's GEMM: {peak / 1e9:.0f} GFlop/s")
    print(f"reading main memory: {bandwidth / 1e9:.0f} GB/s\n{machine()}")


if __name__ == "__main__":
    main()
