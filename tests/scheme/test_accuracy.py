"""Errors and orders. scripts/studies/verify_orders.py runs every combination; these, each pair of choices."""

from functools import partial

import numpy as np
import pytest

from scripts.studies.verify_orders import (
    MOBILITY,
    SHORTFALL,
    STIFFNESS,
    errors,
    manufactured,
    mixed_boundary,
    orders,
)
from tests.scheme.runs import changed, example, summary


@pytest.mark.parametrize(
    ("cells", "steps", "expected"), [(16, 20, (3.2553e-2, 1.0738e-2)), (32, 80, (8.2971e-3, 2.7305e-3))]
)
def test_the_papers_case_gives_the_errors_of_an_independent_code(comm, cells, steps, expected):
    settings = example(comm, "hencky", f"mesh.cells=[{cells},{cells}]", f"time.steps={steps}")
    assert errors(comm, settings) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("dimension", "degree", "shape", "law", "storage", "sizes"),
    [
        (2, 1, "cartesian", "linear", 0.0, (8, 16)),
        (2, 1, "simplex", "hencky-mises", 0.5, (6, 12)),
        (2, 1, "voronoi", "damage", 0.0, (6, 12)),
        (2, 2, "cartesian", "hencky-mises", 0.0, (4, 8)),
        (2, 2, "simplex", "damage", 0.5, (4, 8)),
        (2, 2, "voronoi", "linear", 0.5, (4, 8)),
        (2, 3, "cartesian", "damage", 0.5, (4, 8)),
        (2, 3, "simplex", "linear", 0.0, (4, 8)),
        (2, 3, "voronoi", "hencky-mises", 0.0, (4, 8)),
        (2, 4, "voronoi", "damage", 0.5, (3, 6)),
        (3, 1, "simplex", "hencky-mises", 0.0, (6, 8)),
        (3, 1, "voronoi", "linear", 0.0, (4, 7)),
        (3, 2, "cartesian", "damage", 0.5, (2, 4)),
        (3, 2, "voronoi", "hencky-mises", 0.5, (2, 3)),
        (3, 3, "cartesian", "linear", 0.0, (2, 4)),
    ],
)
def test_the_order_is_k_plus_one(comm, dimension, degree, shape, law, storage, sizes):
    observed = orders(comm, partial(manufactured, dimension, degree, shape, law, storage), sizes)
    assert min(observed) > degree + 1 - SHORTFALL


@pytest.mark.parametrize(("degree", "shape"), [(1, "simplex"), (2, "voronoi"), (3, "cartesian")])
def test_coefficients_that_vary_inside_cells_keep_the_order(comm, degree, shape):
    material = {
        "lame_lambda": "2 + sin(2*x*y)",
        "shear_modulus": "exp(x - y)",
        "biot_coefficient": "0.6 + 0.3*cos(2*x + y)",
        "storage": "0.5 * x**2",
        "mobility": [["exp(2*x)", "0.4*sin(x + y)"], ["0.4*sin(x + y)", "1 + y**2"]],
    }

    def settings_of(cells):
        return changed(manufactured(2, degree, shape, "linear", 0.5, cells), material=material)

    assert min(orders(comm, settings_of, (6, 12))) > degree + 1 - SHORTFALL


def test_averaged_data_give_order_one_in_time(comm):
    """The solution is in the discrete space, so all the error is the step's."""
    exact = {"displacement": ["x*y*sin(2*t)", "x*x*exp(t)"], "pressure": "(x - 2*y)*cos(3*t)"}
    settings = changed(manufactured(2, 1, "cartesian", "linear", 0.5, 2), exact=exact)
    observed = orders(comm, lambda steps: changed(settings, time={"steps": steps}), (20, 40))
    assert observed == pytest.approx([1, 1], abs=0.1)


def polynomials(dimension, degree):
    """A displacement of degree k + 1 and a pressure of degree k."""
    terms = [("0.5 + x", "-0.7*y", "0.4*z"), ("0.3*x", "y", "-z"), ("1 - x", "0.6*y", "0.5*z")]
    forms = [f"({' + '.join(row[:dimension])})" for row in terms]
    return {
        "displacement": [f"{forms[axis]}**{degree + 1} + x*y" for axis in range(dimension)],
        "pressure": f"{forms[2]}**{degree} + 2*y",
    }


def assert_exact(result, tolerance=1e-8):
    assert result["errors"]["displacement_relative"] < tolerance
    assert result["errors"]["pressure_relative"] < tolerance
    assert max(result["errors"]["strain_l2"], result["errors"]["pressure_l2"]) < tolerance


@pytest.mark.parametrize("shape", ["cartesian", "simplex", "voronoi"])
@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 2), (2, 3), (2, 4), (3, 1), (3, 2), (3, 3)])
def test_polynomials_are_exact_under_mixed_conditions(comm, dimension, degree, shape):
    """test_whole_faces.py has the same for warped faces that are kept whole, at one degree less."""
    mobility = [row[:dimension] for row in MOBILITY[:dimension]]
    cells = [3, 3] if dimension == 2 else [2, 2, 1 if degree > 1 else 2]
    settings = {
        "mesh": {"shape": shape, "cells": cells, "size": [1.0, 0.7, 1.2][:dimension], "perturbation": 0.15},
        "discretization": {"degree": degree, "warped_faces": "split"},
        "time": {"end": 0.3, "steps": 2},
        "material": [{"stiffness": STIFFNESS, "biot_coefficient": 0.6, "mobility": mobility}],
        "boundary": mixed_boundary(dimension),
        "exact": polynomials(dimension, degree),
        "solver": {"tolerance": 1e-12},
    }
    assert_exact(summary(comm, settings))


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("weights", [{}, {"stabilization": 2.0, "penalty": 20.0}])
def test_layers_in_series_with_data_worked_out_by_hand(comm, weights):
    """A flux of 1 crosses two anisotropic layers, while the total stress along x is -3 in both.

    Then p' = -1/κ_xx and (λ + 2μ) u' = α p - 3. The off-diagonal κ drives fluid through the sides.
    """
    pressure = "where(x < 0.5, 2 - x, 1.5 - 100*(x - 0.5))"
    first = "(0.5*(2*x - x*x/2) - 3*x) / 4"
    second = "-0.265625 + (-1.5*(x - 0.5) - 50*(x - 0.5)**2) / 20"
    displacement = f"where(x < 0.5, {first}, {second})"
    layers = [
        {"lame_lambda": 2, "shear_modulus": 1, "biot_coefficient": 0.5, "mobility": [[1, 0.3], [0.3, 2]]},
        {"where": "x > 0.5", "lame_lambda": 10, "shear_modulus": 5, "mobility": [[0.01, -0.02], [-0.02, 1]]},
    ]
    settings = {
        "mesh": {"shape": "simplex", "cells": [4, 3]},
        "discretization": weights,
        "time": {"end": 1.0, "steps": 1},
        "material": layers,
        "boundary": [
            {"on": "xmin", "displacement": [0, 0], "pressure": 2},
            {"on": "xmax", "traction": [-3, 0], "outflow": 1},
            {"on": "ymax", "normal_displacement": 0, "outflow": "where(x < 0.5, 0.3, -2)"},
            {"on": "ymin", "normal_displacement": 0, "outflow": "where(x < 0.5, -0.3, 2)"},
        ],
        "load": {"force": [0, 0], "source": 0},
        "exact": {"displacement": [displacement, 0], "pressure": pressure},
        "solver": {"tolerance": 1e-13},
    }
    assert_exact(summary(comm, settings))


@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
@pytest.mark.parametrize(("shape", "degree"), [("cartesian", 1), ("simplex", 1), ("voronoi", 2)])
def test_no_locking(comm, shape, degree, linear):
    exact = {"displacement": ["sin(2*x)*cos(2*y)", "-cos(2*x)*sin(2*y)"], "pressure": "sin(x - 2*y)"}
    settings = changed(
        manufactured(2, degree, shape, "linear", 0.0, 8),
        exact=exact,
        solver={"linear": linear, "tolerance": 1e-8},
    )
    table = np.array(
        [errors(comm, changed(settings, material={"lame_lambda": ratio})) for ratio in (1, 1e3, 1e6)]
    )
    assert (table.max(axis=0) < 2 * table.min(axis=0)).all()


def test_a_small_footing(comm):
    """With 16³ cells in place of 24³, against Taylor-Hood values on a fine mesh."""
    result = summary(comm, example(comm, "footing", "mesh.cells=[16,16,16]"))
    assert result["probes"]["top"]["displacement"][2] == pytest.approx(-0.012777, rel=0.005)
    assert result["probes"]["below"]["pressure"] == pytest.approx(8.49, rel=0.02)
    assert result["linear_solves"] < result["linear_iterations"] <= 25 * result["linear_solves"]
    assert result["mass_balance"] < 1e-7
