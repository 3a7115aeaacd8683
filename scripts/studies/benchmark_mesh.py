#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""The time and memory that reading, repairing and connecting a mesh file take, as the mesh grows.

Each file is written to a scratch folder and loaded in a fresh process. Prints a Markdown table.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from parporo.mesh.load import load_mesh
from tests.repair.builders import grid, simplices, two_blocks

GMSH_TYPES = {"triangle": 2, "tetrahedron": 4, "hexahedron": 5}


def write_gmsh(path, raw):
    """Format 2.2 as text, the slowest of Gmsh's to read."""
    nodes = np.concatenate([block.nodes for block in raw.blocks]) + 1
    points = np.pad(raw.points, ((0, 0), (0, 3 - raw.dimension)))
    tags = np.tile([GMSH_TYPES[raw.blocks[0].shape], 2, 1, 1], (len(nodes), 1))
    with path.open("w") as file:
        file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n")
        np.savetxt(file, np.column_stack([np.arange(len(points)) + 1, points]), "%.17g")
        file.write(f"$EndNodes\n$Elements\n{len(nodes)}\n")
        np.savetxt(file, np.column_stack([np.arange(len(nodes)) + 1, tags, nodes]), "%d")
        file.write("$EndElements\n")


def write_reservoir(path, side):
    """Folded layers on skew pillars, with a fault after every tenth column."""
    x, y = np.meshgrid(*[50.0 * np.arange(side + 1)] * 2)
    pillars = np.stack([x, y, 0 * x + 1900, x + 20 * np.sin(y / 400), y, 0 * x + 2400], axis=-1)
    corners = (np.arange(2 * side) + 1) // 2
    k, j, i = np.ix_(corners, corners, corners)
    throws = (np.arange(2 * side) // 20) % 2 * 7 * np.sin(j / 9)
    depths = 2000 + 2.0 * k + 20 * np.sin(i / 13) * np.cos(j / 17) + throws
    with path.open("w") as file:
        file.write(f"SPECGRID\n{side} {side} {side} 1 F /\n")
        for keyword, values in (("COORD", pillars.reshape(-1, 6)), ("ZCORN", depths.reshape(-1, 8))):
            file.write(f"{keyword}\n")
            np.savetxt(file, values, "%.3f")
            file.write("/\n")


def write(kind, cells, folder):
    if kind == "reservoir":
        write_reservoir(path := folder / "mesh.grdecl", round(cells ** (1 / 3)))
        return path
    raw = {
        "triangles": lambda: simplices(grid((round((cells / 2) ** (1 / 2)),) * 2)),
        "tetrahedra": lambda: simplices(grid((round((cells / 6) ** (1 / 3)),) * 3)),
        "hexahedra": lambda: grid((round(cells ** (1 / 3)),) * 3),
        "glued": lambda: two_blocks(3, *(round(share * cells ** (1 / 3)) for share in (0.87, 1.1))),
    }[kind]()
    write_gmsh(path := folder / "mesh.msh", raw)
    return path


def load(path):
    wall, processor = time.perf_counter(), time.process_time()
    mesh = load_mesh(path)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return mesh.cell_count, mesh.face_count, wall, processor, peak


def apart(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    kinds = ("triangles", "tetrahedra", "hexahedra", "glued", "reservoir")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", nargs="+", type=int, default=(125_000, 1_000_000))
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    arguments = parser.parse_args()
    print(
        "| mesh | cells | faces | seconds | CPU seconds | µs a cell | peak MB | kB a cell |\n"
        + "|---" * 8
        + "|"
    )
    for kind in arguments.kinds:
        for size in arguments.cells:
            with tempfile.TemporaryDirectory() as folder:
                cells, faces, wall, processor, peak = apart(load, apart(write, kind, size, Path(folder)))
            times = f"{wall:.1f} | {processor:.1f} | {1e6 * processor / cells:.1f}"
            print(
                f"| {kind} | {cells} | {faces} | {times} | {peak / 1e6:.0f} | {peak / 1e3 / cells:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
