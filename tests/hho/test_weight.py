"""With the weight 2πx, a 2D mesh is a body of revolution."""

from dataclasses import replace

import numpy as np
import pytest

from parporo.geometry.weight import RING
from parporo.mesh.distribute import distribute
from parporo.spaces.space import Space
from scripts.studies.verify_orders import SHORTFALL
from tests.hho.specimens import CASES, POLYGONS, TILT, Specimen, assert_close, single_cell
from tests.parallel.meshes import serial
from tests.scheme.runs import summary

POLYGON_CASES = [case for case in CASES if case[0] in POLYGONS and case[1] < 3]


def ring(comm, shape, cells):
    """Between the radii 1 and 2, and 1 high."""
    mesh = serial(shape, [cells, cells], [1.0, 1.0])
    return distribute(comm, replace(mesh, points=mesh.points + np.array([1.0, 0.0])))


@pytest.mark.parametrize("shape", ["cartesian", "voronoi"])
def test_rules_and_measures_give_the_rings_volume_and_surface(comm, shape):
    mesh = ring(comm, shape, 8)  # Enough squares that they would share their operators.
    space = Space(mesh, 2, np.zeros(mesh.cells.owned, dtype=int), weight=RING)
    boundary = mesh.local.boundary_faces
    assert space.cell_measures.sum() == pytest.approx(3 * np.pi, rel=1e-13)
    assert space.faces.measures[boundary].sum() == pytest.approx(12 * np.pi, rel=1e-13)
    for batch in space.batches:
        assert_close(batch.shapes.weights.sum(axis=1), space.cell_measures[batch.cells])
        masses = (batch.values * batch.shapes.weights[:, None]) @ batch.values.swapaxes(1, 2)
        assert abs(masses - np.eye(space.modes)).max() < 1e-12
    for patch in space.patches(boundary):
        assert_close(patch.project(np.ones((1, 1))), np.outer(space.facet_roots[patch.faces], [1, 0, 0]))


@pytest.mark.parametrize(("name", "degree"), POLYGON_CASES)
def test_the_strain_in_the_plane_is_exact_on_degree_k(name, degree):
    mesh = single_cell(name)
    item = Specimen(replace(mesh, points=mesh.points + 0.5), degree, RING)
    slopes = np.array([[0.3, -1.0], [0.6, 0.8]])
    unknowns = item.interpolate(lambda points: (points @ slopes.T) ** degree)
    gradient = degree * (item.points @ slopes.T)[..., None] ** (degree - 1) * slopes
    assert_close(item.strain(unknowns, item.points)[:, :2, :2], (gradient + gradient.swapaxes(1, 2)) / 2)


@pytest.mark.parametrize(("name", "degree"), POLYGON_CASES)
def test_the_trace_commutes_with_the_divergence_beside_the_axis(name, degree):
    mesh = single_cell(name)
    points = (mesh.points @ np.linalg.inv(TILT[:2, :2].T)).round(12)
    item = Specimen(replace(mesh, points=points), degree, RING)
    unknowns = item.interpolate(lambda at: at * (at @ [0.3, -1.0])[:, None] ** degree)
    divergence = item.batch.project((3 + degree) * (item.points @ [0.3, -1.0])[None] ** degree)
    assert_close(item.elastic.strain(unknowns)[0] @ item.elastic.identity[0].T, divergence)


@pytest.mark.parametrize(("shape", "degree"), [("cartesian", 1), ("voronoi", 1), ("cartesian", 2)])
def test_steady_radial_flow_has_the_pressure_log_r(comm, shape, degree):
    settings = {
        "mesh": {"axisymmetric": True},
        "discretization": {"degree": degree},
        "time": {"end": 1, "steps": 1},
        "material": [
            {"lame_lambda": 1, "shear_modulus": 1, "biot_coefficient": 0, "storage": 0, "mobility": 1}
        ],
        "boundary": [
            {"on": "all", "displacement": [0, 0]},
            {"on": "xmin", "pressure": 0},
            {"on": "xmax", "outflow": -0.5},
        ],
        "load": {"source": 0},
        "exact": {"displacement": [0, 0], "pressure": "log(x)"},
    }
    coarse, fine = (summary(comm, settings, mesh=ring(comm, shape, cells)) for cells in (8, 16))
    assert np.log2(coarse["errors"]["pressure"] / fine["errors"]["pressure"]) > degree + 1 - SHORTFALL
    assert fine["boundaries"]["xmin"]["outflow"] == pytest.approx(2 * np.pi, rel=1e-9)
