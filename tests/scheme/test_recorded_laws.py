"""A law that is recorded in the cells' sweep gives what it does in NumPy."""

import numpy as np
import pytest

from parporo.model import cell_sweeps
from tests.scheme.runs import built

LAWS = {
    "hencky": {"law": "hencky-mises", "lame_lambda": "1 + exp(-dev)", "shear_modulus": "2 - dev"},
    "damage": {"law": "damage", "lame_lambda": 1.0, "shear_modulus": 2.0, "damage": "0.5 * strain_norm"},
}
MESHES = {"polygons": {"shape": "voronoi", "cells": [4, 4]}, "cubes": {"cells": [3, 2, 2]}}


def both_ways(comm, monkeypatch, material, mesh, degree):
    settings = {
        "mesh": mesh,
        "discretization": {"degree": degree},
        "time": {"end": 1.0, "steps": 1},
        "material": [material | {"mobility": 1.0}],
        "boundary": [{"on": "xmin", "displacement": [0] * len(mesh["cells"])}],
    }
    forces = []
    for most in (cell_sweeps.MOST_STEPS, 0):
        monkeypatch.setattr(cell_sweeps, "MOST_STEPS", most)
        with built(comm, settings) as run:
            space = run.system.space
            vector = 1e-3 * np.random.default_rng(0).normal(size=space.size)
            space.split(vector).cells[0] *= 1e4 if degree == 1 else 1
            forces.append(run.system.evaluate(vector, 0.1))
            assert all(bool(sweeps._whole) == bool(most) for sweeps in run.system._sweeps)
            assert bool(run.system._face_stresses) == (degree >= 4)
    return forces


@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("law", LAWS)
def test_the_forces_are_the_same_and_so_are_the_cells_that_have_failed(comm, monkeypatch, law, mesh):
    forces = both_ways(comm, monkeypatch, LAWS[law], MESHES[mesh], 1)
    assert 0 < np.isnan(forces[0]).mean() < 0.5
    np.testing.assert_allclose(*forces, rtol=0, atol=1e-13)


def test_the_forces_are_the_same_with_the_faces_own_stress(comm, monkeypatch):
    mesh = {"shape": "simplex", "cells": [3, 3], "perturbation": 0.2}
    first, second = both_ways(comm, monkeypatch, LAWS["hencky"] | {"shear_modulus": "2 - exp(-dev)"}, mesh, 4)
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-12 * abs(second).max())
