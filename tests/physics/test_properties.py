"""Invariants on seeded random cases, with contrasts, gravity, wells and every kind of condition."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from parporo.mesh.generate import generate
from tests.physics.helpers import rotation
from tests.scheme.runs import solved

SEEDS = range(8)


def outcome(comm, seed, pascal=1.0, metre=1.0, second=1.0, turned=False):
    """Fields at some points and the fluid's books, taken back to the original units and axes."""
    random = np.random.default_rng(seed)
    dimension = 3 if seed % 4 == 3 else 2
    turn = rotation(dimension) if turned else np.eye(dimension)
    shape = random.choice(["cartesian", "simplex", "voronoi"])
    mesh = generate(MPI.COMM_SELF, shape, [4, 3] if dimension == 2 else [2, 2, 2], [1.0] * dimension).local
    count, volume = mesh.cell_count, metre**dimension
    mesh = replace(mesh, points=metre * mesh.points @ turn.T)
    factor = random.normal(size=(dimension, dimension))
    tensor = turn @ (factor @ factor.T + np.eye(dimension)) @ turn.T
    mobilities = 10 ** random.uniform(-3, random.choice([-2, 3, 12]), count) * metre**2 / pascal / second
    material = {
        "young_modulus": {"cell_values": 10 ** random.uniform(1, 2, count) * pascal},
        "poisson_ratio": random.uniform(0, 0.45),
        "biot_coefficient": random.uniform(0.3, 1),
        "storage": random.choice([0, 0.01]) / pascal,
        "mobility": {"cell_values": np.outer(mobilities, tensor)},
        "density": 0.2 * pascal * second**2 / metre**2,
    }
    fluid = [
        {"pressure": 0.5 * pascal},
        {"outflow": 0.01 * metre / second},
        {"leakage": {"conductance": 10 ** random.uniform(-3, 9) * metre / pascal / second}},
    ][seed % 3]
    points = metre * random.uniform(0.1, 0.9, (4, dimension)) @ turn.T
    settings = {
        "discretization": {"degree": int(random.integers(1, 3))},
        "time": {"end": second, "steps": 2, "scheme": str(random.choice(["euler", "bdf2", "sdirk3"]))},
        "solver": {"linear": str(random.choice(["direct", "fieldsplit"])), "tolerance": 1e-10},
        "material": [material],
        "fluid": {"density": material["density"] / 2},
        "load": {"gravity": (-turn[:, -1] * metre / second**2).tolist()},
        "well": [{"at": points[0].tolist(), "rate": 0.02 * volume / second}],
        "boundary": [
            {"on": "ymin", "displacement": [0] * dimension},
            {"on": "xmin", "normal_displacement": 0},
            {"on": "xmax", "traction": (turn @ random.normal(size=dimension) * pascal).tolist()},
            {"on": "ymax", "normal_stress": {"table": [[0, 0], [second, -pascal]]}, **fluid},
        ],
    }
    with solved(comm, settings, mesh=mesh) as run:
        books, fields = run.balances.mass(run.state), run.fields()
        assert not [note for note in run.notes if "does not close" in note]
        return {
            "defects": (books.defect, books.cell_defect / 100, run.balances.force_defect(run.state)),
            "pressure": fields.at("pressure", points) / pascal,
            "displacement": fields.at("displacement", points) @ turn / metre,
            "flux": fields.at("darcy_flux", points) @ turn * second / metre,
            "volumes": np.array([books.injected, books.stored, books.drained]) / volume,
        }


def assert_alike(found, expected):
    assert max(found["defects"]) < 1e-7
    for name in ("pressure", "displacement", "flux", "volumes"):
        tolerance = 1e-6 * abs(expected[name]).max()
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_books_close_and_neither_units_nor_axes_matter(seed):
    plain = outcome(MPI.COMM_SELF, seed)
    assert plain["volumes"][0] == pytest.approx(0.02)
    assert_alike(outcome(MPI.COMM_SELF, seed, pascal=3e7, metre=700.0, second=3e8), plain)
    assert_alike(outcome(MPI.COMM_SELF, seed, turned=True), plain)


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_number_of_ranks_does_not_matter(comm, seed):
    assert_alike(outcome(comm, seed), outcome(MPI.COMM_SELF, seed))
