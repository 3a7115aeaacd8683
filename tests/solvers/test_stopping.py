"""Errors that the norm of the residual does not show."""

import pytest

from parporo.mesh.generate import generate
from parporo.mesh.load import repair_mesh
from tests.repair.builders import grid, together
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


def test_slivers_in_tight_rock_are_refined(comm):
    """No correction of the mass balance follows here. Unrefined, the error is 7e-4."""
    mesh = generate(comm, "simplex", [4, 4], [1.0, 2e-5], perturbation=0.1)
    summary = solve(
        comm, mesh, PATCH[2], material=[MATERIAL | {"mobility": 1e-14}], solver={"linear": "direct"}
    )
    assert relative_errors(summary).max() < 1e-7


@pytest.mark.mpi(ranks=[1, 3])
def test_a_drained_body_does_not_excuse_the_mean_pressure_of_another(comm):
    mesh = repair_mesh(together(grid((48, 48), 0.0, 0.01), grid((2, 2), 0.02, 0.03)))
    boundary = [
        {"on": "all", "displacement": PATCH[2]["displacement"]},
        {"where": "x < 0.015 and abs(x - 0.005) > 0.00499", "outflow": "(0.005 - x) / 0.005"},
        {"where": "x < 0.015 and abs(y - 0.005) > 0.00499", "outflow": "2 * (y - 0.005) / 0.005"},
        {"where": "x > 0.015", "pressure": PATCH[2]["pressure"]},
    ]
    solver = {"linear": "fieldsplit", "tolerance": 1e-9}
    assert relative_errors(solve(comm, mesh, PATCH[2], boundary=boundary, solver=solver)).max() < 1e-4
