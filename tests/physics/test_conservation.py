"""Permeable pockets, long steps and large conductances, where round-off could swamp the storage."""

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.physics.helpers import (
    POLYGONS,
    ROCK,
    ROLLERS,
    TWO_CELLS,
    at,
    close,
    each_pair_on_ranks,
    each_value_on_ranks,
    ranks,
    totals,
)

TIGHT = {"young_modulus": 1e10, "poisson_ratio": 0, "storage": 1e-10, "mobility": 1e-18, "density": 2000}
LOADED = [ROLLERS, {"on": "ymax", "normal_stress": "where(t > 0, -2e5, 0)"}]
ROUGH = {"shape": "voronoi", "cells": [6, 6], "size": [10, 10]}
solvers = pytest.mark.parametrize("linear", ["direct", "fieldsplit"])


def warnings(run):
    return [note for note in run.notes if "balance" in note]


@ranks
def test_a_constant_pressure_gives_exactly_no_flux(build):
    run = build(ROUGH, material=[TIGHT | {"mobility": "1 + x"}], boundary=[ROLLERS])
    flux, space = run.system.flux, run.system.space
    differences = flux.change(np.zeros((space.cell_count, space.modes)), np.full(space.cell_count, 1e7 / 3))
    assert not flux.inflow(differences).any()


@each_value_on_ranks
@solvers
@pytest.mark.parametrize("contrast", [1e13, 1e15])
def test_a_lens_drains_through_tight_rock(solve, linear, contrast):
    run = solve(
        {"cells": [1, 40], "size": [1, 10]},
        material=[TIGHT, TIGHT | {"where": "abs(y - 5) < 1", "mobility": 1e-18 * contrast}],
        boundary=[*LOADED, {"on": ["ymin", "ymax"], "pressure": 0}],
        time={"end": 2e9, "steps": 5, "scheme": "sdirk3"},
        solver={"linear": linear},
    )
    roots = np.array([brentq(lambda b: b * np.tan(b) - 4, n * np.pi, (n + 0.4999) * np.pi) for n in range(5)])
    terms = 2 * np.sin(roots) / (roots + np.sin(roots) * np.cos(roots)) * np.exp(-0.625 * roots**2)
    close(at(run, "pressure", [0.5, 5.3]) / (1e5 * terms.sum()), 1, 2e-3)
    books = run.balances.mass(run.state)
    assert books.defect < 1e-6 and books.cell_defect < 1e-4 and not warnings(run)


@each_value_on_ranks
@solvers
@pytest.mark.parametrize(
    "rock",
    [{}, {"storage": 0}, {"law": "damage", "damage": "0.5 * stress_norm / (2e5 + stress_norm)"}],
    ids=["linear", "no storage", "damage"],
)
def test_fields_and_flows_tend_to_a_limit_with_the_contrast(solve, linear, rock):
    """Two lenses and a drained blanket, under gravity. The flux within them must settle too."""
    gravel = "hypot(x - 3, y - 4) < 2.2 or hypot(x - 8, y - 2) < 1.6 or y > 8"
    found = []
    for mobility in (1e-12, 1e-3):
        run = solve(
            ROUGH,
            material=[TIGHT | rock, TIGHT | rock | {"where": gravel, "mobility": mobility}],
            boundary=[*LOADED, {"on": "ymax", "pressure": 5e4}],
            load={"gravity": [0, -10]},
            fluid={"density": 1000},
            initial={"state": "equilibrium"},
            time={"end": 2e9, "steps": 2},
            solver={"linear": linear},
        )
        points = [3, 4], [8, 2], [5, 9.5], [7, 6]
        drained = [totals(run)["ymax"].outflow, run.balances.mass(run.state).drained]
        found.append([at(run, "pressure", *points), at(run, "darcy_flux", *points), *drained])
        assert not warnings(run)
    for moderate, extreme in zip(*found):
        close(extreme, moderate, 1e-3 * np.max(abs(moderate)))


@each_pair_on_ranks
@solvers
@pytest.mark.parametrize("top", [{"normal_stress": -2e5}, {"plate_force": -2e6}], ids=["free", "plate"])
@pytest.mark.parametrize("storage", [0, 1e-10])
def test_a_sealed_body_keeps_its_fluid_through_any_step(solve, linear, top, storage):
    wells = [{"at": [2.1, 5], "rate": 1e-5}, {"at": [7.4, 6], "rate": -1e-5}]
    pressures = []
    for end in (1e7, 1e20):
        run = solve(
            ROUGH,
            material=[TIGHT | {"mobility": 1e-9, "storage": storage}],
            boundary=[ROLLERS, {"on": "ymax", **top}],
            well=wells,
            time={"end": end, "steps": 2},
            solver={"linear": linear},
        )
        pressures.append(at(run, "pressure", [3, 5], [9, 9]))
    close(pressures[1] / pressures[0], 1, 1e-5)


@ranks
@pytest.mark.parametrize("mesh", [TWO_CELLS, POLYGONS], ids=["two", "polygons"])
def test_a_growing_conductance_becomes_a_drain(solve, mesh):
    def outcome(condition):
        boundary = [ROLLERS, {"on": "ymax", "normal_stress": "-1 - x", **condition}]
        run = solve(mesh, material=[ROCK], boundary=boundary, time={"end": 0.2, "steps": 2})
        drained = [totals(run)["ymax"].outflow, run.balances.mass(run.state).drained]
        return np.array([*at(run, "pressure", [0.3, 0.2]), *at(run, "darcy_flux", [0.3, 0.9])[0], *drained])

    limit = outcome({"pressure": 0.3})
    for conductance in (1e4, 1e9, 1e300):
        found = outcome({"leakage": {"conductance": conductance, "pressure": 0.3}})
        close(found, limit, max(20 / conductance, 1e-8))


@pytest.mark.parametrize("scale", [0.1, 10, 30, 1e4])
def test_leakage_is_consistent_at_every_conductance(solve, scale):
    leakage = {"conductance": f"{scale} * (3 + x)", "pressure": f"-2 * (3 + x) - 1 / {scale}"}
    boundary = [
        {"on": "all", "displacement": [0, 0]},
        {"on": ["xmin", "xmax", "ymin"], "pressure": "exact"},
        {"on": "ymax", "leakage": leakage},
    ]
    exact = {"displacement": [0, 0], "pressure": "-2 * (3 + x) * y"}
    run = solve(POLYGONS, discretization={"degree": 2}, material=[ROCK], exact=exact, boundary=boundary)
    close(at(run, "darcy_flux", [0.3, 0.95]), [0.95, 3.3])


@ranks
def test_balances_that_do_not_close_are_reported_once(build):
    boundary = [ROLLERS, {"on": "ymax", "normal_stress": "-1 - x", "pressure": 0}]
    tables = {"material": [ROCK], "boundary": boundary, "time": {"end": 1, "steps": 3}}
    for options, count in (("", 0), ("-snes_atol 10", 1)):
        run = build(POLYGONS, **tables, well=[{"at": [0.4, 0.3], "rate": 1}], solver={"options": options})
        run.run()
        for name in ("mass balance", "balance of forces"):
            assert sum(f"The {name} does not close" in note for note in run.summary()["notes"]) == count


def test_an_uneven_initial_stress_is_no_defect_of_the_forces(solve):
    tables = {"load": {"gravity": [0, -10]}, "fluid": {"density": 0}, "material": [TIGHT]}
    initial = {"state": "equilibrium", "stress": "-2e4 * (10 - y)"}
    run = solve(ROUGH, **tables, boundary=LOADED, initial=initial)
    assert run.balances.force_defect(run.state) < 1e-9


def test_wells_whose_last_digits_outweigh_a_pocket_are_reported(solve):
    for rate, count in ((1e-12, 0), (1e3, 1)):
        run = solve(
            ROUGH,
            material=[TIGHT, TIGHT | {"where": "hypot(x - 5, y - 5) < 3.5", "mobility": 1.0}],
            boundary=[*LOADED, {"on": "ymax", "pressure": 0}],
            well=[{"at": [4, 5], "rate": rate}, {"at": [6, 5], "rate": -rate}],
            time={"end": 1e7, "steps": 1},
        )
        assert sum("Round-off" in note for note in run.notes) == count
