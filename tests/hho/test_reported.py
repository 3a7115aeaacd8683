"""The componentwise stabilisation, and the displacement that probes and fields report."""

import numpy as np
import pytest

from parporo.hho.elasticity import elastic_operators
from parporo.hho.reported import displacement_map
from parporo.spaces.points import modes_at
from scripts.studies.common.field_grids import FieldGrid
from scripts.studies.verify_orders import SHORTFALL, manufactured
from tests.hho.specimens import CASES, assert_close, reconstruct, specimen
from tests.scheme.runs import changed, solved


def polynomial(cell, degree):
    """A random displacement of that degree, which is about 1 in size on the cell."""
    random = np.random.default_rng(degree)
    slopes = random.normal(size=(3, cell.dimension, cell.dimension)) / np.ptp(cell.points, axis=0).max()
    return lambda points: ((0.5 + (points - cell.points.mean(axis=0)) @ slopes) ** degree).sum(axis=0)


@pytest.mark.parametrize(("name", "degree"), CASES)
def test_the_componentwise_stabilisation_vanishes_on_one_degree_more(name, degree):
    cell = specimen(name, degree)
    elastic = elastic_operators(cell.shapes, componentwise=True)
    sizes = []
    for power in (degree + 1, degree + 2):
        unknowns = cell.interpolate(polynomial(cell, power))
        sizes.append(
            abs(elastic.face_residuals(unknowns, elastic.strain(unknowns))).max() / abs(unknowns).max()
        )
    assert sizes[0] < 1e-10 and sizes[1] > 1e-8


@pytest.mark.parametrize(("name", "degree"), CASES)
def test_the_reported_displacement_is_exact_on_round_cells(name, degree):
    """On a flat cell it still is to degree k."""
    cell = specimen(name, degree)
    thickness = cell.shapes.thickness
    field = polynomial(cell, degree + (thickness.max() < 6 * thickness.min()))
    coefficients = cell.interpolate(field)[0, 0] @ displacement_map(cell.shapes)[0]
    assert_close(cell.modes(cell.points) @ coefficients.T, field(cell.points))


@pytest.mark.parametrize(("degree", "shape"), [(1, "cartesian"), (1, "voronoi"), (2, "simplex")])
def test_the_reported_displacement_has_order_k_plus_two(comm, degree, shape):
    points = np.random.default_rng(0).random((2000, 2))
    x, y = points.T
    exact = np.column_stack([0.6 * x + 0.2 * np.sin(x + 0.7 * y), 0.3 * x + 0.2 * np.cos(0.8 * x - y)])
    errors = []
    for cells in (8, 16):
        settings = changed(manufactured(2, degree, shape, "linear", 0.0, cells), solver={"linear": "direct"})
        # Coupling would pass on the pressure's error, which is of lower order.
        settings = changed(settings, material={"biot_coefficient": 0, "storage": 1})
        with solved(comm, settings) as simulation:
            errors.append(np.linalg.norm(simulation.sample(simulation.sampler(points))[:, :2] - exact))
    assert np.log2(errors[0] / errors[1]) > degree + 2 - SHORTFALL


def test_the_reported_displacement_stays_near_the_mean_of_a_flat_cell(comm, tmp_path):
    """The paper's reconstruction, on the same unknowns, does not."""
    grid = FieldGrid(cells=(6, 6, 5), seed=1, scattered=0, clustered=0)
    settings = {
        "mesh": {"file": str(grid.write(tmp_path / "grid.grdecl"))},
        "time": {"end": 1e6, "steps": 1},
        "material": [{"young_modulus": 1e10, "poisson_ratio": 0.25, "storage": 1e-10, "mobility": 1e-11}],
        "load": {"source": "1e-10 * exp(-((x - 300)**2 + (y - 300)**2) / 200**2)"},
        "boundary": [{"on": "bottom", "displacement": [0, 0, 0]}],
        "solver": {"linear": "direct"},
    }
    with solved(comm, settings) as simulation:
        space, geometry, vector = simulation.system.space, simulation.mesh.geometry, simulation.state.vector
        means = space.split(vector).cells[:, 2, 0] / np.sqrt(geometry.cell_measures)
        # The centroid of a warped cell may lie in its neighbour, so no sampler is used.
        reported, rebuilt = np.empty_like(means), np.empty_like(means)
        for batch, local in zip(space.batches, space.localize(vector)):
            modes = modes_at(batch, np.arange(len(batch)), geometry.cell_centres[batch.cells, :, None])
            reported[batch.cells] = (local[:, 0, 2:] @ displacement_map(batch.shapes) @ modes)[:, 0, 0]
            coefficients = reconstruct(batch.elastic, local, batch.shapes.derivatives)[:, 0, 2]
            rebuilt[batch.cells] = (coefficients * modes[..., 0]).sum(axis=1)
    strays = [abs(values - means).max() / abs(means).max() for values in (reported, rebuilt)]
    assert strays[0] < 0.15 and strays[1] > 1
