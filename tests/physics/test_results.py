"""Stresses, fluxes and the books on forces and fluid."""

import numpy as np
import pytest
from scipy.optimize import brentq

from parporo.case import assign
from tests.physics.helpers import (
    POLYGONS,
    ROCK,
    ROLLERS,
    TWO_CELLS,
    at,
    close,
    each_value_on_ranks,
    ranks,
    totals,
)

HENCKY = ROCK | {"law": "hencky-mises", "lame_lambda": "1 + exp(-dev)", "shear_modulus": "2 - exp(-dev)"}
DAMAGE = ROCK | {"law": "damage", "damage": "0.5 * strain_norm / (1 + strain_norm)"}
BUSY = {
    "material": [
        DAMAGE | {"density": 0.02},
        HENCKY | {"where": "x > 0.6", "density": 0.02, "mobility": [[2, 0.5], [0.5, 0.3]]},
        ROCK | {"where": "y > 0.6", "density": 0.02, "storage": 0.0, "mobility": "0.01 * (1 + x)"},
    ],
    "fluid": {"density": 0.01},
    "load": {"gravity": [0, -10], "force": ["0.2 * y", 0], "source": "x * t"},
    "well": [{"at": [0.5, 0.5], "rate": 0.1}],
    "boundary": [
        {"on": "xmin", "normal_displacement": 0, "pressure": "0.1 * y * t"},
        {"on": "ymin", "displacement": ["0.01 * x * t", 0], "outflow": "0.2 * x"},
        {"on": "xmax", "traction": [-0.1, "0.2 * y"], "leakage": {"conductance": 2}},
        {"on": "ymax", "plate_force": -0.3},
    ],
}


@ranks
@pytest.mark.parametrize("mesh", [TWO_CELLS, POLYGONS], ids=["two", "polygons"])
def test_the_fields_of_a_known_solution(solve, mesh):
    exact = {"displacement": ["x*x + x*y", "y*y - 3*x*y"], "pressure": "1 + x - 2*y"}
    mobility = np.array([[2, 0.5], [0.5, 1]])
    run = solve(mesh, material=[ROCK | {"mobility": mobility.tolist()}], exact=exact)
    x, y = 0.3, 0.6
    strain = np.array([[2 * x + y, (x - 3 * y) / 2, 0], [(x - 3 * y) / 2, 2 * y - 3 * x, 0], [0, 0, 0]])
    pressure, effective = 1 + x - 2 * y, 2 * strain + 2 * np.trace(strain) * np.eye(3)
    expected = {
        "displacement": [x * x + x * y, y * y - 3 * x * y],
        "pressure": pressure,
        "strain": strain,
        "effective_stress": effective,
        "total_stress": effective - 0.8 * pressure * np.eye(3),
        "darcy_flux": -mobility @ [1, -2],
        "fluid_content": 0.1 * pressure + 0.8 * np.trace(strain),
    }
    assert run.fields().names == tuple(expected)
    for name, value in expected.items():
        close(at(run, name, [x, y]), value)
    assert np.isnan(at(run, "pressure", [2, 2]))


@ranks
def test_three_laws_in_one_column(solve, solver):
    material = [ROCK, HENCKY | {"where": "y > 1"}, DAMAGE | {"where": "y > 2"}]
    boundary = [ROLLERS, {"on": "ymax", "normal_stress": -1, "pressure": 0}]
    time = {"end": 1e6, "steps": 3}
    run = solve(
        {"cells": [1, 3], "size": [1, 3]}, material=material, boundary=boundary, time=time, solver=solver
    )
    laws = (
        lambda e: 4 * e,
        lambda e: (5 - np.exp(-e * e / 2)) * e,
        lambda e: 4 * e * (1 + 0.5 * e / (1 - e)),
    )
    strains = np.array([brentq(lambda e, law=law: law(e) + 1, -1, 0) for law in laws])
    points = [0.5, 0.5], [0.5, 1.5], [0.5, 2.5]
    close(at(run, "strain", *points)[:, 1, 1], strains)
    close(at(run, "damage", *points), [0, 0, -0.5 * strains[2] / (1 - strains[2])])
    stress = at(run, "total_stress", *points)
    close(stress[:, 1, 1], -1)
    close(stress[:, 2, 2], stress[:, 0, 0])


@ranks
def test_each_cell_gains_what_its_faces_and_sources_bring(build, solver):
    run = build(POLYGONS, **BUSY | {"well": []}, time={"end": 0.5, "steps": 2}, solver=solver)
    mesh, before = run.mesh, 0.0
    geometry, sides = mesh.geometry, mesh.local.cell_sides
    for state in run.steps():
        fields = run.fields()
        flux = run.system.flux
        differences = flux.differences(fields.coefficients("pressure"), state.loads, state.remainder)
        flows = flux.reconstruct(differences)[1][:, 0] * np.sqrt(geometry.face_measures)
        leaving = np.bincount(sides.rows, flows[sides.values // 2] * (1 - 2 * (sides.values % 2)))
        sources = geometry.cell_centres[:, 0] * (state.time - 0.125) * geometry.cell_measures
        volumes = fields.means("fluid_content") * geometry.cell_measures
        close(volumes - before, 0.25 * (sources - leaving), 1e-10)
        before = volumes


@each_value_on_ranks
@pytest.mark.parametrize("scheme", ["euler", "bdf2", "sdirk3"])
def test_reactions_balance_loads_and_the_fluid_is_accounted_for(solve, solver, scheme):
    run = solve(POLYGONS, **BUSY, time={"end": 0.5, "steps": 2, "scheme": scheme}, solver=solver)
    sides, books = totals(run), run.balances.mass(run.state)
    close(sides["all"].reaction, -np.array([0.1 - 0.1, -0.2 + 0.1 - 0.3]))
    close(sides["xmax"].force, [-0.1, 0.1])
    close(sides["xmax"].reaction, 0)
    close(sides["ymax"].force, [0, -0.3])
    close([sides["xmin"].reaction[1], sides["ymin"].outflow, sides["ymax"].outflow], [0, 0.1, 0])
    close(books.injected, 0.5 * 0.1 + 0.5 * 0.5**2 / 2)
    assert abs(books.drained) > 0.01
    assert max(books.defect, books.cell_defect) < 1e-9


def test_the_mass_balance_shows_what_a_loose_solver_leaves(solve):
    run = solve(POLYGONS, **BUSY, solver={"linear": "fieldsplit", "tolerance": 1e-3})
    books = run.balances.mass(run.state)
    assert 1e-12 < books.defect <= books.cell_defect < 1e-2


def in_units(pascal, metre, law):
    """One case, in units of so many pascals and metres."""
    rock = {
        "young_modulus": 5e9 / pascal,
        "poisson_ratio": 0.25,
        "storage": 1e-10 * pascal,
        "mobility": 1e-11 * pascal / metre**2,
        "density": 2300 * metre / pascal,
    }
    clay = rock | {"where": f"y > {600 / metre}", "storage": 0.0, "mobility": 1e-15 * pascal / metre**2}
    leakage = {"conductance": 1e-14 * pascal / metre, "pressure": f"9810 * (1000 - y * {metre}) / {pascal}"}
    return {
        "mesh": {"shape": "voronoi", "cells": [8, 6], "size": [2000 / metre, 1000 / metre]},
        "time": {"end": 1e7, "steps": 4},
        "material": [rock | law, clay],
        "fluid": {"density": 1000 * metre / pascal},
        "load": {"gravity": [0, -9.81]},
        "initial": {"state": "equilibrium"},
        "well": [{"at": [700 / metre, 300 / metre], "rate": 1e-4 / metre**2}],
        "boundary": [
            ROLLERS,
            {"on": "xmax", "leakage": leakage},
            {"on": "ymax", "pressure": 0, "plate_force": f"-1e2 * t / {pascal * metre}"},
        ],
    }


@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
@pytest.mark.parametrize(
    ("law", "tolerance"),
    [({}, None), ({"law": "damage", "damage": "0.4 * strain_norm / (1e-3 + strain_norm)"}, None), ({}, 0.05)],
    ids=["linear", "damage", "adaptive"],
)
def test_pascals_and_metres_or_megapascals_and_kilometres(solve, linear, law, tolerance):
    answers, counts = [], []
    for pascal, metre in ((1.0, 1.0), (1e6, 1e3)):
        settings = in_units(pascal, metre, law)
        if tolerance:
            settings = assign(assign(settings, "time.tolerance", tolerance), "time.step", 1e6)
        run = solve(**settings, solver={"linear": linear})
        point, summary = np.array([900, 400]) / metre, run.summary()
        answers.append(
            [*at(run, "displacement", point)[0] * metre, *at(run, "pressure_change", point) * pascal]
        )
        counts.append([summary[name] for name in ("steps", "newton_iterations", "linear_iterations")])
    assert answers[1] == pytest.approx(answers[0], rel=1e-5)
    assert counts[1] == pytest.approx(counts[0], rel=0.1)
