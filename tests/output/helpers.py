"""Small runs, and readers of what they write."""

import csv
import json
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from parporo.case import assign, build_case
from parporo.output.recorder import Recorder
from parporo.simulation import Analysis

# Nonlinear, with errors to sum, and with every kind of history.
CASE = {
    "mesh": {"shape": "voronoi", "cells": [3, 3], "perturbation": 0.3},
    "time": {"end": 1.0, "steps": 6},
    "material": [
        {
            "law": "hencky-mises",
            "lame_lambda": "1 + exp(-dev)",
            "shear_modulus": "2 - exp(-dev)",
            "storage": 0.1,
            "mobility": 0.05,
        }
    ],
    "exact": {
        "displacement": ["sin(2*t) * x * y / 5", "t * x * x / 5"],
        "pressure": "cos(3*t) * (x + y * y)",
    },
    "probe": [{"name": "middle", "at": [0.4, 0.55]}],
    "line": [{"name": "across", "start": [0.1, 0.2], "end": [0.9, 0.7], "points": 3}],
    "solver": {"tolerance": 1e-11},
    "output": {"every": 1},
}


def changed(settings, **changes):
    """`time_end=2` sets time.end."""
    for key, value in changes.items():
        settings = assign(settings, key.replace("_", ".", 1), value)
    return settings


def simulate(comm, settings, mesh=None):
    case = build_case(comm, settings, mesh)
    return closing(Analysis(case.problem, case.mesh))


def record(comm, settings, directory, steps=None, mesh=None, **options):
    """The summary of a run, left after `steps` steps."""
    with simulate(comm, settings, mesh) as simulation:
        with Recorder(simulation, directory, settings=settings, **options) as recorder:
            for state in recorder.steps():
                if state.step == steps:
                    break
        return recorder.summary


def record_on(ranks, comm, *arguments, **options):
    """`record` on the first ranks of `comm`."""
    part = comm.Split(comm.rank < ranks)
    summary = record(part, *arguments, **options) if comm.rank < ranks else None
    part.Free()
    return comm.bcast(summary)


def read_summary(directory):
    return json.loads(Path(directory, "summary.json").read_text())


def read_table(path):
    with open(path, newline="", encoding="utf-8") as file:
        titles, *rows = csv.reader(file)
    return dict(zip(titles, np.array(rows, dtype=float).reshape(-1, len(titles)).T))


def contents(directory):
    return {path.relative_to(directory): path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def read_series(directory):
    """(time, vtkUnstructuredGrid) for each time, through VTK's own readers, which must not complain."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOHDF import vtkHDFReader
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    window, series = vtkStringOutputWindow(), []
    vtkOutputWindow.SetInstance(window)
    if (path := directory / "fields.vtkhdf").exists():
        step, steps = 0, 1
        while step < steps:
            reader = vtkHDFReader()
            reader.SetFileName(str(path))
            reader.SetStep(step)
            reader.Update()
            step, steps = step + 1, reader.GetNumberOfSteps()
            series.append((reader.GetTimeValue() if steps > 1 else None, reader.GetOutput()))
    else:
        for entry in ElementTree.parse(directory / "fields.pvd").iter("DataSet"):
            reader = vtkXMLPUnstructuredGridReader()
            reader.SetFileName(str(directory / entry.get("file")))
            reader.Update()
            series.append((float(entry.get("timestep")), reader.GetOutput()))
    assert not window.GetOutput()
    assert all(grid.IsA("vtkUnstructuredGrid") for _, grid in series)
    return series


def arrays_of(data):
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())}


def points_of(grid):
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(grid.GetPoints().GetData())


def corners_of(cell):
    return [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]


def by_cell(grid):
    """Positions, pressure and displacement, summed over the points of each of the mesh's cells."""
    data = arrays_of(grid.GetPointData())
    values = np.column_stack([points_of(grid), data["pressure"], data["displacement"]])
    ids = arrays_of(grid.GetCellData())["cell"]
    sums = np.zeros((ids.max() + 1, 7))
    for part, cell in enumerate(ids):
        sums[cell] += values[corners_of(grid.GetCell(part))].sum(axis=0)
    return sums


def assert_same_results(directory, reference, tolerance=1e-7):
    """The summaries, every history and every time of the fields."""
    ours, theirs = read_summary(directory), read_summary(reference)
    assert (ours["status"], ours["steps"]) == ("finished", theirs["steps"])
    for name, error in theirs.get("errors", {}).items():
        np.testing.assert_allclose(ours["errors"][name], error, rtol=100 * tolerance)
    tables = sorted(path.name for path in reference.glob("*.csv"))
    assert len(tables) >= 3 and tables == sorted(path.name for path in directory.glob("*.csv"))
    for name in tables:
        ours, theirs = read_table(directory / name), read_table(reference / name)
        assert list(ours) == list(theirs)
        np.testing.assert_allclose(list(ours.values()), list(theirs.values()), rtol=0, atol=tolerance)
    for (time, grid), (their_time, their_grid) in zip(
        read_series(directory), read_series(reference), strict=True
    ):
        assert abs(time - their_time) <= tolerance
        np.testing.assert_allclose(by_cell(grid), by_cell(their_grid), rtol=0, atol=10 * tolerance)
