"""Errors that the norm of the residual does not show."""

import pytest

from parporo.mesh.generate import generate
from tests.repair.solving import MATERIAL, PATCH, relative_errors, solve


@pytest.mark.mpi(ranks=[1, 3])
def test_the_mean_pressure_converges_where_flow_dominates(comm):
    mesh = generate(comm, "cartesian", [48, 48], [0.01, 0.01])
    solver = {"linear": "fieldsplit", "tolerance": 1e-9}
    assert relative_errors(solve(comm, mesh, PATCH[2], material=[MATERIAL], solver=solver)).max() < 1e-4


@pytest.mark.mpi(ranks=[1, 3])
def test_round_off_on_slivers_does_not_end_the_solve_early(comm):
    """Stopping where the residual stalls leaves errors of some per cent here."""
    mesh = generate(comm, "simplex", [4, 4], [1.0, 5e-4], perturbation=0.1)
    solver = {"linear": "fieldsplit", "tolerance": 1e-11}
    assert relative_errors(solve(comm, mesh, PATCH[2], solver=solver)).max() < 1e-5
