"""Biot's coefficient as a tensor."""

import numpy as np
import pytest

from parporo.errors import InputError
from tests.physics.helpers import POLYGONS, ROCK, ROLLERS, TWO_CELLS, at, close, ranks

PRINCIPAL = [0.6, 0.7, 0.9]
FULL = [[0.6, 0.2, 0], [0.2, 0.7, 0], [0, 0, 0.9]]


def test_the_undrained_pressure(solve, solver):
    rock = {"young_modulus": "10 GPa", "poisson_ratio": 0.25, "storage": 1e-10, "mobility": 1e-12}
    run = solve(
        {"cells": [1, 1, 2]},
        material=[rock | {"biot_coefficient": PRINCIPAL}],
        boundary=[ROLLERS | {"on": ["xmin", "ymin", "zmin"]}, {"on": "zmax", "normal_stress": "-10 MPa"}],
        solver=solver,
    )
    assert at(run, "pressure", (0.3, 0.4, 0.6)) == pytest.approx(3083.1e3, rel=1e-4)
    close(at(run, "total_stress", (0.3, 0.4, 0.6)) / 1e7, np.diag([0, 0, -1]))


@pytest.mark.parametrize("lame", [2, 1e5])
def test_a_tensor_that_varies_is_exact_on_polynomials(solve, solver, lame):
    tensor = [["0.6 + x/5", "y/10"], ["y/10", 0.7]]
    run = solve(
        POLYGONS,
        discretization={"degree": 2},
        time={"end": 1, "steps": 1, "scheme": "bdf2"},
        material=[ROCK | {"lame_lambda": lame, "biot_coefficient": tensor, "axes": {"dip": 0.4}}],
        exact={"displacement": ["t*y*y", "t*x*(1 + x)"], "pressure": "t*(x - 2*y)"},
        solver=solver,
    )
    errors = run.summary()["errors"]
    assert max(errors["displacement_relative"], errors["pressure_relative"]) < 1e-7


@pytest.mark.parametrize(
    ("given", "tensor"),
    [
        ({"biot_coefficient": FULL}, FULL),
        ({"biot_coefficient": [0.8, 0.8, 0.5]}, np.diag([0.8, 0.8, 0.5])),
        ({"biot_coefficient": [0.6, 0.7]}, np.diag([0.6, 0.7, 0.6])),
        (
            {"biot_coefficient": [0.5, 0.9, 1], "axes": {"dip": "45 deg"}},
            [[0.7, 0.2, 0], [0.2, 0.7, 0], [0, 0, 1]],
        ),
    ],
)
def test_the_initial_stress_is_total(solve, given, tensor):
    run = solve(
        TWO_CELLS,
        material=[ROCK | given],
        boundary=[{"on": "ymin", "displacement": 0}, {"on": ["xmin", "xmax", "ymax"], "normal_stress": -3}],
        initial={"state": "equilibrium", "pressure": 2, "stress": -3},
    )
    close(at(run, "displacement", (1, 1)), 0)
    close(at(run, "total_stress", (0.5, 0.2)), -3 * np.eye(3))
    close(at(run, "effective_stress", (0.5, 0.2)), 2 * np.array(tensor) - 3 * np.eye(3))


@pytest.mark.parametrize(("tensor", "floating"), [(PRINCIPAL, True), (FULL, False)])
def test_a_pressure_that_shears_the_rollers_is_determined(solve, solver, tensor, floating):
    run = solve(
        POLYGONS,
        material=[ROCK | {"storage": 0, "biot_coefficient": tensor}],
        boundary=[ROLLERS | {"on": "all"}],
        load={"source": "x - 0.5" if floating else 1},
        solver=solver,
    )
    assert run.solver.jacobian.sealed(True).floating.all() == floating and not run.notes
    close(run.balances.mass(run.state).stored, 0 if floating else 1)


def test_a_plate_that_feels_no_pressure_does_not_set_it(solve):
    run = solve(
        POLYGONS,
        material=[ROCK | {"storage": 0, "biot_coefficient": [1, 0]}],
        boundary=[ROLLERS, {"on": "ymax", "plate_force": -1}],
        load={"source": "x - 0.5"},
    )
    assert run.solver.jacobian.sealed(True).floating.all() and not run.notes
    close(run.fields().means("pressure") @ run.system.space.cell_measures, 0)


@pytest.mark.parametrize(
    ("before", "after"),
    [pytest.param(0.8, FULL, marks=ranks), (FULL, 0.8), (FULL, PRINCIPAL), (FULL, FULL)],
)
def test_a_change_on_resuming_moves_nothing(build, solve, before, after):
    def tables(biot, end):
        return {
            "material": [ROCK | {"biot_coefficient": biot}],
            "boundary": [ROLLERS, {"on": "ymax", "normal_stress": -1, "pressure": 0.5}],
            "time": {"end": end, "step": 1e12},
        }

    first, second = solve(TWO_CELLS, **tables(before, 1e12)), build(TWO_CELLS, **tables(after, 2e12))
    second.restore(first.snapshot())
    second.run()
    assert any("material has changed" in note for note in second.notes) == (before != after)
    for name in ("displacement", "total_stress", "effective_stress", "fluid_content"):
        close(at(second, name, (0.3, 0.8)), at(first, name, (0.3, 0.8)))


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        ([[1, 0.2], [0, 1]], "must be finite and symmetric"),
        ([1, "x - 0.5"], "must have no negative principal value"),
        ([[1, 0, 0.1], [0, 1, 0], [0.1, 0, 1]], "must have 0 for xz and yz"),
        ([1, 1, 1, 1], "expected one value"),
    ],
)
def test_refusals(build, tensor, message):
    with pytest.raises(InputError, match=f"material.0.biot_coefficient: {message}"):
        build(TWO_CELLS, material=[ROCK | {"biot_coefficient": tensor}], boundary=[ROLLERS])
