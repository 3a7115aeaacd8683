"""The figures of docs/performance.md: `python -m tests.parallel.measure BOXES FILE [generate|read]`.

With no third word it writes BOXES^3 boxes of tetrahedra to FILE and prints the cuts that METIS finds in it.
With one, under mpiexec, it prints the largest rise in a rank's peak memory.
"""

import resource
import sys
from importlib import import_module

import numpy as np
from mpi4py import MPI

from parporo.mesh.generate import generate
from parporo.mesh.partition import cell_graph, partition
from parporo.mesh.stored import read_stored, write_mesh
from scripts.studies.common.partitions import partition_statistics


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(comm, boxes, path, action=None):
    arguments = comm, "simplex", [int(boxes)] * 3, [1.0] * 3
    if action is None:
        mesh = generate(*arguments).local
        write_mesh(path, mesh)
        graph = cell_graph(mesh)
        for ranks in (2, 3, 4, 8, 12, 16):
            parts = partition(graph, ranks)
            cut = np.count_nonzero(parts[graph.neighbours.rows] != parts[graph.neighbours.values]) // 2
            print(f"METIS on all cells, {ranks} ranks: {cut} cut faces")
        return
    for library in ("h5py", "pymetis"):
        import_module(library)
    before = peak_megabytes()
    mesh = read_stored(comm, path) if action == "read" else generate(*arguments)
    rise, figures = comm.allreduce(peak_megabytes() - before, MPI.MAX), partition_statistics(mesh)
    if comm.rank == 0:
        cut, imbalance = figures["cut_faces"], figures["imbalance"]
        print(f"{action}, {comm.size} ranks: {rise:.0f} MB, {cut} cut faces, imbalance {imbalance:.3f}")


if __name__ == "__main__":
    main(MPI.COMM_WORLD, *sys.argv[1:])
