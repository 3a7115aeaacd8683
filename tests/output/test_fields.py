"""Field files, read back with VTK."""

from xml.etree import ElementTree

import numpy as np
import pytest

from parporo.arrays import Ragged
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.output import hdf5
from tests.output.helpers import (
    CASE,
    arrays_of,
    changed,
    corners_of,
    points_of,
    read_series,
    record,
    simulate,
)

FORMATS = ["vtu", "vtkhdf"]
LAME, SHEAR, BIOT, STORAGE, MOBILITY = 2.0, 1.0, 0.8, 0.1, 3.0


def patch(dimension, **changes):
    """A solution that degree 1 reproduces, at t = 1 and 2 with point values of the data."""
    displacement = ["t*(x*x + y*z)", "t*(y*y - 2*x*z + x*y)", "t*(z*z + x*y)"][:dimension]
    fields = [
        text if dimension == 3 else text.replace("z", "0") for text in (*displacement, "t*(x - 2*y + 3*z)")
    ]
    material = {"lame_lambda": LAME, "shear_modulus": SHEAR, "biot_coefficient": BIOT}
    settings = {
        "time": {"end": 2.0, "steps": 2, "scheme": "bdf2"},
        "material": [material | {"storage": STORAGE, "mobility": MOBILITY}],
        "exact": {"displacement": fields[:-1], "pressure": fields[-1]},
        "solver": {"tolerance": 1e-12},
        "output": {"every": 1, "checkpoint_every": 0},
    }
    return changed(settings, **changes)


def exact_fields(points, time, dimension):
    (x, y, z), solid = points.T, dimension == 3
    pressure = time * (x - 2 * y + 3 * z)
    strain = time * np.column_stack([2 * x, 2 * y + x, 2 * z, (y - z) / 2, -x / 2 * solid, y * solid])
    unit, trace = np.array([1, 1, 1, 0, 0, 0]), strain[:, :3].sum(axis=1)
    stress = 2 * SHEAR * strain + LAME * np.outer(trace, unit)
    moved = [x * x + y * z, y * y - 2 * x * z + x * y, (z * z + x * y) * solid]
    return {
        "displacement": time * np.column_stack(moved),
        "pressure": pressure,
        "strain": strain,
        "effective_stress": stress,
        "total_stress": stress - BIOT * np.outer(pressure, unit),
        "darcy_flux": np.tile(-MOBILITY * time * np.array([1, -2, 3 * solid]), (len(x), 1)),
        "fluid_content": STORAGE * pressure + BIOT * trace,
    }


def signed_measure(cell, points):
    """From the corners and faces as VTK understands them, so a cell inside out is negative."""
    corners = points[corners_of(cell)]
    if cell.GetCellDimension() == 2:
        arms = corners - corners[0]
        return np.cross(arms, np.roll(arms, -1, axis=0))[:, 2].sum() / 2
    faces = (points[corners_of(cell.GetFace(i))] - corners[0] for i in range(cell.GetNumberOfFaces()))
    return sum(np.cross(face[1:-1], face[2:]).sum(axis=0) @ face[0] for face in faces) / 6


def check_series(comm, directory, settings, mesh=None):
    """Every cell's measure and every value. Returns the last grid, on rank 0."""
    from parporo.output.recorder import Recorder

    with simulate(comm, settings, mesh) as simulation:
        with Recorder(simulation, directory, progress=False) as recorder:
            list(recorder.steps())
        mesh = simulation.mesh
    parts = comm.gather((mesh.cells.ids[: mesh.cells.owned], mesh.geometry.cell_measures))
    if comm.rank:
        return None
    ids, measures = map(np.concatenate, zip(*parts))
    series = read_series(directory)
    assert [time for time, _ in series] == [1.0, 2.0]
    for time, grid in series:
        found, points = arrays_of(grid.GetPointData()), points_of(grid)
        for name, values in exact_fields(points, time, mesh.dimension).items():
            tolerance = 1e-8 if name in ("displacement", "pressure") else 1e-5
            np.testing.assert_allclose(found[name], values, rtol=0, atol=tolerance, err_msg=name)
    cells = arrays_of(grid.GetCellData())["cell"]
    drawn, owners = np.zeros(len(cells)), np.full(len(points), -1)
    for part, cell in enumerate(cells):
        shape = grid.GetCell(part)
        drawn[part], corners = signed_measure(shape, points), corners_of(shape)
        assert set(owners[corners]) <= {-1, cell}, "two cells share a point"
        owners[corners] = cell
    assert drawn.min() > 0 and owners.min() >= 0
    np.testing.assert_allclose(np.bincount(cells, drawn)[ids], measures, rtol=1e-9)
    return grid


def kinds_of(grid):
    return {grid.GetCellType(i) for i in range(grid.GetNumberOfCells())}


MESHES = {
    "quadrilaterals": ({"cells": [3, 2], "perturbation": 0.15}, {9}),
    "triangles": ({"shape": "simplex", "cells": [2, 2]}, {5}),
    "polygons": ({"shape": "voronoi", "cells": [3, 3], "perturbation": 0.3}, {7}),
    "hexahedra": ({"cells": [2, 2, 1], "size": [1, 2, 3]}, {12}),
    "tetrahedra": ({"shape": "simplex", "cells": [1, 1, 1]}, {10}),
    "polyhedra": ({"shape": "voronoi", "cells": [2, 2, 2], "perturbation": 0.3}, {42}),
}


@pytest.mark.parametrize(("form", "subdivisions"), [("vtu", 0), ("vtkhdf", 0), ("vtu", 1), ("vtkhdf", 2)])
@pytest.mark.parametrize("name", MESHES)
def test_cells_and_values_read_back(comm, tmp_path, name, form, subdivisions):
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

    mesh, kinds = MESHES[name]
    dimension = len(mesh["cells"])
    subdivisions = min(subdivisions, 1) if name == "polyhedra" else subdivisions
    settings = patch(dimension, mesh=mesh, output_format=form, output_subdivisions=subdivisions)
    grid = check_series(comm, tmp_path, settings)
    parts = np.bincount(arrays_of(grid.GetCellData())["cell"])
    if subdivisions and name.startswith("poly"):
        assert not kinds & kinds_of(grid) and not (parts % (subdivisions + 1) ** dimension).any()
    else:
        assert kinds <= kinds_of(grid) and set(parts) == {(subdivisions + 1) ** dimension}
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    total = arrays_of(sizes.GetOutput().GetCellData())["Area" if dimension == 2 else "Volume"].sum()
    assert total == pytest.approx(np.prod(mesh.get("size", 1)), rel=1e-6)


def tiles(outlines, solid):
    """The mesh of counter-clockwise polygons that match, or of prisms of unit height on them."""
    numbers, faces = {}, {}
    for cell, outline in enumerate(outlines):
        loops = edges = list(zip(outline, [*outline[1:], outline[0]]))
        if solid:
            loops = [[(*a, 0), (*b, 0), (*b, 1), (*a, 1)] for a, b in edges]
            loops += [[(*corner, 0) for corner in outline[::-1]], [(*corner, 1) for corner in outline]]
        for loop in loops:
            nodes = [numbers.setdefault(corner, len(numbers)) for corner in loop]
            faces.setdefault(frozenset(nodes), (nodes, []))[1].append(cell)
    loops, cells = zip(*faces.values())
    ragged = Ragged.from_counts(np.array(list(map(len, loops))), np.concatenate(loops))
    pairs = np.array([[*pair, OUTSIDE][:2] for pair in cells])
    return FaceMesh(np.array(list(numbers), dtype=float), ragged, pairs, len(outlines))


# A thin L whose centroid is outside it, the square that it holds, a triangle, and a dart.
MIXED = [
    [(0, 0), (1, 0), (1, 0.1), (0.1, 0.1), (0.1, 1), (0, 1)],
    [(0.1, 0.1), (1, 0.1), (1, 1), (0.1, 1)],
    [(1, 0.1), (1.4, 0.5), (1, 1)],
    [(1, 0.1), (2, 0.5), (1, 1), (1.4, 0.5)],
]


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    ("dimension", "subdivisions", "kinds"), [(2, 0, {5, 7, 9}), (3, 0, {12, 42}), (3, 1, {10, 12, 42})]
)
def test_mixed_and_concave_cells_from_three_ranks(comm, shared_path, form, dimension, subdivisions, kinds):
    settings = patch(dimension, output_format=form, output_subdivisions=subdivisions)
    squares = [[(x, -1), (x + 1, -1), (x + 1, 0), (x, 0)] for x in range(-6, 1)]
    outlines = (MIXED if dimension == 2 else MIXED[:3]) + squares
    grid = check_series(comm, shared_path, settings, tiles(outlines, dimension == 3))
    assert comm.rank or kinds_of(grid) == kinds


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize("form", FORMATS)
def test_ranks_without_cells(comm, shared_path, form, monkeypatch):
    monkeypatch.setattr(hdf5, "LARGEST_CHUNK", 100)
    settings = patch(3, output_format=form, output_checkpoint_every=1)
    check_series(comm, shared_path, settings, tiles(MIXED[:2], True))


def test_vtkhdf_stores_one_partition_once(comm, tmp_path):
    record(comm, patch(3, mesh=MESHES["polyhedra"][0], output_format="vtkhdf"), tmp_path)
    with hdf5.reading(tmp_path / "fields.vtkhdf") as root:
        group = root["VTKHDF"]
        assert group["NumberOfPoints"][:].tolist() == [len(group["Points"])]
        assert len(group["PointData/pressure"]) == 2 * len(group["Points"])
        assert group["Steps/NumberOfParts"][:].tolist() == [1, 1]


def test_pieces_are_xml_with_the_older_face_layout(comm, tmp_path):
    record(comm, patch(3, output_every=2), tmp_path, mesh=tiles(MIXED[:2], True))
    (piece,) = (tmp_path / "fields").glob("*.vtu")
    names = [array.get("Name") for array in ElementTree.parse(piece).find(".//Cells")]
    assert names == ["connectivity", "offsets", "faces", "faceoffsets", "types"]


@pytest.mark.parametrize(
    ("output", "solve", "times"),
    [
        ({}, True, [1]),
        ({"every": 4}, False, [4 / 6, 1]),
        ({"every": 3}, True, [0, 0.5, 1]),
        ({"times": [0, 0.25, 0.5]}, True, [0, 0.25, 0.5]),
        ({"every": 0}, False, []),
    ],
)
def test_when_fields_are_written(comm, tmp_path, output, solve, times):
    record(comm, changed(CASE, output=output, initial_solve=solve), tmp_path)
    found = [time for time, _ in read_series(tmp_path)] if any(tmp_path.glob("fields*")) else []
    assert found == pytest.approx(times)
