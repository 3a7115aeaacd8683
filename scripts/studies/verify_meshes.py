#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""Check the solver on the public meshes in $PARPORO_MESHES. It may be run under mpiexec.

patch: each mesh has the manifest's measure and the true outer boundary, and passes the patch test of
    degree k + 1, for which its warped faces are split.
orders: the errors fall with order k + 1 on each family, and across glued interfaces.
Prints a Markdown table, and ends with status 1 if a check fails.
"""

import argparse
import sys

from parporo import stack

PATCH_LIMIT = 1e-6
SHORTFALL = 0.25  # how far under k + 1 an order on such coarse meshes may be


def patch(comm, chosen):
    from parporo.errors import ParporoError
    from parporo.mesh.load import load_mesh
    from tests.repair.public import FOLDER, discrepancies, manifest
    from tests.repair.solving import PATCH, relative_errors, solve

    yield ("mesh", "cells", "displacement", "pressure", "linear iterations", "faults"), True
    for row in (row for row in manifest() if chosen(row["file"], int(row["cell_count"]))):
        try:
            mesh = load_mesh(FOLDER / row["file"])
            summary = solve(comm, mesh, PATCH[mesh.dimension], discretization={"warped_faces": "split"})
        except ParporoError as error:
            yield (row["file"], row["cell_count"], "", "", "", error), False
            continue
        errors = relative_errors(summary)
        faults = discrepancies(row, mesh) + ([] if errors.max() < PATCH_LIMIT else ["patch test"])
        figures = (*(f"{error:.1e}" for error in errors), summary["linear_iterations"])
        yield (row["file"], mesh.cell_count, *figures, ", ".join(faults)), not faults


def orders(comm, chosen):
    from parporo.mesh.load import load_mesh, repair_mesh
    from tests.repair.builders import two_blocks
    from tests.repair.public import FAMILIES, FOLDER
    from tests.repair.solving import convergence

    families = {name: [load_mesh(FOLDER / file) for file in files] for name, files in FAMILIES.items()}
    for dimension, sizes in ((2, (4, 8, 16)), (3, (1, 2, 4))):
        families[f"Glued {dimension}D"] = [repair_mesh(two_blocks(dimension, 2 * n, 3 * n)) for n in sizes]
    yield ("family", "cells", "k", "displacement error", "order", "pressure error", "order"), True
    for name, meshes in families.items():
        for degree in range(1, 6 - meshes[0].dimension) if chosen(name, meshes[-1].cell_count) else ():
            errors, slopes = convergence(comm, meshes, degree)
            figures = (f"{errors[0]:.1e}", f"{slopes[0]:.2f}", f"{errors[1]:.1e}", f"{slopes[1]:.2f}")
            cells = f"{meshes[0].cell_count} to {meshes[-1].cell_count}"
            yield (name, cells, degree, *figures), slopes.min() > degree + 1 - SHORTFALL


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("check", choices=("patch", "orders"))
    parser.add_argument("names", nargs="*", help="only the meshes or families whose names hold one of these")
    parser.add_argument("--most-cells", type=int, default=sys.maxsize, help="leave out larger meshes")
    arguments = parser.parse_args()
    stack.prepare()
    comm = stack.start()
    from tests.repair.public import manifest

    if not manifest():
        parser.error("set PARPORO_MESHES to the folder of public meshes, which holds MANIFEST.tsv")
    check, failures = {"patch": patch, "orders": orders}[arguments.check], 0

    def chosen(name, cells):
        return cells <= arguments.most_cells and any(part in name for part in arguments.names or [""])

    for number, (cells, passed) in enumerate(check(comm, chosen)):
        failures += not passed
        if comm.rank == 0:
            rule = "\n" + "|---" * len(cells) + "|" if number == 0 else ""
            print("| " + " | ".join(map(str, cells)) + " |" + rule, flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
