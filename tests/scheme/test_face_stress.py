"""Nonlinear laws on triangles of high degree."""

import numpy as np
import pytest

from tests.scheme.runs import built, changed, summary

HENCKY = {"law": "hencky-mises", "lame_lambda": "1 + exp(-dev)", "shear_modulus": "2 - exp(-dev)"}


def case(degree, displacement, pressure="t*x", material=HENCKY, perturbation=0.2, cells=2):
    return {
        "mesh": {"shape": "simplex", "cells": [cells] * 2, "size": [1.0, 1.0], "perturbation": perturbation},
        "discretization": {"degree": degree},
        "time": {"end": 1.0, "steps": 1, "scheme": "bdf2"},
        "material": [material | {"storage": 0.5, "mobility": 0.1}],
        "exact": {"displacement": displacement, "pressure": pressure},
    }


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("perturbation", [0.0, 0.2])
def test_a_strain_of_the_space_is_found_however_rough_its_stress(comm, perturbation):
    settings = case(4, ["0.3*t*(x**5 - x*y**3)", "0.3*t*x**2*y**3"], perturbation=perturbation)
    own, papers = (
        summary(comm, changed(settings, discretization=given))["errors"]["displacement_relative"]
        for given in ({}, {"stabilization": 100.0})
    )
    # Only the quadrature's error is left.
    assert own < 0.01 * papers


def test_quadrature_does_not_set_the_error_of_the_highest_degree(comm):
    waves = ["0.1*t*sin(6*x + 8*y)", "0.1*t*cos(10*x - 3*y)"]
    laws = HENCKY, {"lame_lambda": 2.0, "shear_modulus": 1.0}
    nonlinear, linear = (summary(comm, case(8, waves, material=law, cells=3))["errors"] for law in laws)
    assert nonlinear["strain_l2"] < 2 * linear["strain_l2"]


def test_the_jacobian_is_exact_for_the_tests_that_the_stabilisation_does_not_see(comm):
    settings = case(4, ["0.2*t*(x**5 - x*y**3)", "0.2*t*x**2*y**3"])
    with built(comm, settings) as simulation:
        system, space = simulation.system, simulation.system.space
        smooth = simulation.errors._interpolant(simulation.state.rule.at(1.0))
        along = 0.005 * np.random.default_rng(0).standard_normal(space.size)
        above, below = (system.evaluate(smooth + sign * 1e-5 * along, 0.3) for sign in (1, -1))
        derivative = system.product(along, 0.3, system.tangents(smooth))
        at_rest = system.product(along, 0.3, system.at_rest)
    assert smooth @ derivative == pytest.approx(smooth @ (above - below) / 2e-5, rel=1e-6)
    assert smooth @ derivative != pytest.approx(smooth @ at_rest, rel=1e-3)


@pytest.mark.parametrize("modulus", ["1 + 1000*dev", "0.001 + 1/sqrt(1 + 400*dev)", "2 - x*exp(-dev)"])
def test_other_laws_keep_the_projected_stress(comm, modulus):
    material = HENCKY | {"shear_modulus": modulus, "lame_lambda": 2.0}
    with built(comm, case(4, ["t*x", "0"], material=material)) as simulation:
        assert not simulation.system._face_stresses


def test_the_default_tolerance_does_not_spoil_a_solution_of_high_degree(comm):
    settings = case(7, ["0.1*t*sin(x + y/2)", "0.1*t*cos(x - y)"], "t*cos(x*y/2)", cells=3)
    errors = summary(comm, changed(settings, solver={"linear": "fieldsplit"}))["errors"]
    assert errors["pressure_relative"] < 5e-10


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("cells", [1, 3])
def test_the_flow_from_half_the_blocks_is_that_of_the_matrix(comm, cells):
    with built(comm, case(3, ["t*x", "0"], cells=cells)) as simulation:
        system = simulation.system
        pressure = np.random.default_rng(comm.rank).normal(size=(system.space.cell_count, system.space.modes))
        matrix = system.darcy.matrix(system.space.modes).mat
        given, product = matrix.createVecs()
        given.array[:] = pressure.ravel()
        matrix.mult(given, product)
        flow, expected = system.darcy.apply(pressure).ravel(), product.array.copy()
    np.testing.assert_allclose(flow, expected, atol=1e-9)
