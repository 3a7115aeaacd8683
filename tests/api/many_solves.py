"""Solves COUNT times in every way of letting go, and prints what has grown. Run it under mpiexec."""

import gc
import json
import os
import sys
import tempfile
from contextlib import suppress

import psutil
from mpi4py import MPI

import parporo
from parporo.spaces.space import Space
from tests.api.helpers import patch

WORLD = MPI.COMM_WORLD


def solve(case, number, folder):
    way = number % 5
    case = case.replace({"solver.linear": "direct" if number % 4 else "fieldsplit"})
    comm = WORLD.Split(0) if way == 2 else WORLD
    if way == 4:
        with suppress(parporo.InputError):
            parporo.Simulation(case.replace({"probe": {"name": "outside", "at": [9, 9]}}))
    simulation = parporo.Simulation(case, comm)
    if way == 3:
        simulation.record(folder, overwrite=True)
    simulation.ksp.setMonitor(lambda *_: None)
    simulation.run().evaluate("darcy_flux", [0.5, 0.5])
    if way == 1:
        simulation.close()
    if way == 2:
        comm.Free()
    return simulation


def measure(case):
    parporo.Simulation(case).close()
    # A new communicator takes the lowest free number, so the last of many shows how many are in use.
    probes = [MPI.COMM_SELF.Dup() for _ in range(100)]
    communicators = max(probe.py2f() for probe in probes)
    for probe in probes:
        probe.Free()
    spaces = sum(isinstance(item, Space) for item in gc.get_objects())
    gc.collect()
    assert spaces == 0
    return {
        "communicators": communicators,
        "objects": len(gc.get_objects()),
        "files": len(os.listdir("/dev/fd")),
        "bytes": psutil.Process().memory_info().rss,
    }


def main(count, cells):
    case = patch(parporo.Mesh.box([cells, cells])).replace({"time.steps": 1, "solver.tolerance": 1e-6})
    marks = []
    gc.disable()  # A full collection comes too seldom to count on for large arrays.
    with tempfile.TemporaryDirectory() as own:
        folder = WORLD.bcast(own)
        for rounds in (10, count):
            kept = []
            for number in range(rounds):
                # Ranks let go at different times, as their garbage collectors do.
                kept = [solve(case, number, folder), *kept][: WORLD.rank * 2]
            del kept
            marks.append(measure(case))
    growth = WORLD.gather({name: marks[1][name] - marks[0][name] for name in marks[0]})
    if WORLD.rank == 0:
        print(json.dumps(growth))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
