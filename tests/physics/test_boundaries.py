"""Every boundary kind, against solutions that the method reproduces to round-off."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from parporo.benchmarks import closed_forms
from parporo.mesh.generate import generate
from tests.physics.helpers import (
    INCOMPRESSIBLE,
    POLYGONS,
    ROCK,
    ROLLERS,
    TWO_CELLS,
    at,
    close,
    each_pair_on_ranks,
    each_value_on_ranks,
    ranks,
    rotation,
    totals,
    turned_box,
)

EXACT = {
    2: {
        "displacement": ["(1 + t) * (x*x + x*y)", "t * (y*y - 3*x*y + x)"],
        "pressure": "(2 - t) * (1 + x - 2*y)",
    },
    3: {
        "displacement": ["(1 + t) * (x*x + y*z)", "t * (y*y - 2*x*z)", "z*z + t*x*y"],
        "pressure": "(2 - t) * (1 + x - 2*y + 3*z)",
    },
}
SIDES = {
    "xmin": {"displacement": "exact", "pressure": "exact"},
    "xmax": {"normal_displacement": "exact", "traction": "exact", "outflow": "exact"},
    "ymin": {
        "tangential_displacement": "exact",
        "normal_stress": "exact",
        "leakage": {"conductance": 3, "pressure": "exact"},
    },
    "ymax": {"displacement_x": "exact", "traction": "exact", "pressure": "exact"},
    "zmin": {"displacement_y": "exact", "displacement_z": "exact", "traction": "exact", "outflow": "exact"},
    "zmax": {"normal_displacement": "exact", "tangential_displacement": "exact", "outflow": "exact"},
}


@each_value_on_ranks
@pytest.mark.parametrize(
    ("shape", "cells"), [("cartesian", [1, 2]), ("voronoi", [3, 3]), ("voronoi", [2, 2, 2])], ids=str
)
def test_every_kind_on_inclined_faces_varying_in_space_and_time(solve, solver, shape, cells):
    dimension = len(cells)
    boundary = [{"on": name, **SIDES[name]} for name in list(SIDES)[: 2 * dimension]]
    time = {"end": 1.0, "steps": 2, "scheme": "bdf2"}
    run = solve(
        turned_box(shape, cells),
        material=[ROCK],
        exact=EXACT[dimension],
        boundary=boundary,
        time=time,
        solver=solver,
    )
    errors = run.summary()["errors"]
    assert errors["displacement_relative"] < 1e-8
    assert errors["pressure_relative"] < 1e-8


@ranks
def test_a_conductance_that_varies_along_the_face(solve):
    leakage = {"conductance": "3 + x", "pressure": "-2 * (3 + x) - 1"}
    boundary = [{"on": "all", "displacement": [0, 0]}, {"on": "ymax", "leakage": leakage}]
    boundary += [{"on": ["xmin", "xmax", "ymin"], "pressure": "exact"}]
    exact = {"displacement": [0, 0], "pressure": "-2 * (3 + x) * y"}
    run = solve(POLYGONS, discretization={"degree": 2}, material=[ROCK], exact=exact, boundary=boundary)
    assert run.summary()["errors"]["pressure_relative"] < 1e-10
    close(totals(run)["ymax"].outflow, 3.5)


@each_value_on_ranks
@pytest.mark.parametrize("cells", [[3, 3], [2, 2, 2]], ids=str)
@pytest.mark.parametrize("load", ["normal_stress", "plate_force"])
def test_a_tilted_oedometer_on_rollers(solve, solver, cells, load):
    dimension = len(cells)
    *walls, top = list(SIDES)[: 2 * dimension]
    boundary = [{"on": walls, "normal_displacement": 0}, {"on": top, load: "-2 * t"}]
    time = {"end": 1.0, "steps": 2, "scheme": "sdirk3"}
    run = solve(turned_box("simplex", cells), material=[ROCK], boundary=boundary, time=time, solver=solver)
    pressure = 2 * 0.8 / (0.1 * 4 + 0.8**2)
    up, point = rotation(dimension)[:, -1], rotation(dimension) @ np.full(dimension, 0.7)
    close(at(run, "pressure", point), pressure)
    close(at(run, "displacement", point), 0.7 * (0.8 * pressure - 2) / 4 * up)
    close(totals(run)[walls[-1]].reaction, 2 * up)
    close(totals(run)[top].force, -2 * up)
    close(totals(run)["all"].force, 0)


@each_value_on_ranks
@pytest.mark.parametrize(
    ("condition", "flow"),
    [({"pressure": 1}, 1.0), ({"outflow": 0.3}, 0.3), ({"leakage": {"conductance": 2, "pressure": 1}}, 0.8)],
    ids=["pressure", "outflow", "leakage"],
)
def test_steady_flow_through_a_column(solve, solver, condition, flow):
    boundary = [ROLLERS, {"on": "ymin", "pressure": 3}, {"on": "ymax", **condition}]
    run = solve(TWO_CELLS, material=[ROCK], boundary=boundary, time={"end": 1e6, "steps": 3}, solver=solver)
    close(at(run, "pressure", [0.3, 0.9]), 3 - 0.9 * flow / 0.5)
    close(at(run, "darcy_flux", [0.3, 0.9]), [0, flow])
    close([totals(run)[name].outflow for name in ("ymin", "ymax", "xmin")], [-flow, flow, 0])


@each_pair_on_ranks
@pytest.mark.parametrize("mesh", [TWO_CELLS, POLYGONS], ids=["two", "polygons"])
@pytest.mark.parametrize("initial", [{}, {"solve": True}], ids=["stepped", "solved"])
def test_a_plate_on_a_sealed_incompressible_sample_is_carried_by_the_fluid(solve, solver, mesh, initial):
    boundary = [ROLLERS, {"on": "ymax", "plate_force": -2}]
    well = [{"at": [0.4, 0.3], "rate": "where(t > 1, 0.08, 0) * (t <= 2)"}]
    tables = {"material": [INCOMPRESSIBLE], "boundary": boundary, "solver": solver, "initial": initial}
    run = solve(mesh, **tables)
    close(at(run, "pressure", [0.2, 0.3]), 2 / 0.8)
    close(at(run, "displacement", [0.2, 1]), 0)
    # What is then injected lifts the plate by its volume over α.
    run = solve(mesh, **tables, well=well, time={"times": [1, 2, 1e3, 2e3, 3e3]})
    close(at(run, "displacement", [0.2, 1], [0.9, 1]), [0, 0.1])
    close(at(run, "pressure", [0.2, 0.3]), (2 + 4 * 0.1) / 0.8)


@each_pair_on_ranks
@pytest.mark.parametrize("mesh", [TWO_CELLS, POLYGONS], ids=["two", "polygons"])
@pytest.mark.parametrize("storage", [0.0, 0.1])
def test_two_plates_at_right_angles(solve, solver, mesh, storage):
    boundary = [
        {"on": ["xmin", "ymin"], "normal_displacement": 0},
        {"on": "xmax", "plate_force": -1},
        {"on": "ymax", "plate_force": -3},
    ]
    run = solve(mesh, material=[ROCK | {"storage": storage}], boundary=boundary, solver=solver)
    *strains, pressure = np.linalg.solve([[4, 2, -0.8], [2, 4, -0.8], [0.8, 0.8, storage]], [-1, -3, 0])
    close(at(run, "displacement", [1, 1]), strains)
    close(at(run, "pressure", [0.5, 0.4]), pressure)


@ranks
def test_a_plate_stays_flat_on_unequal_pillars_and_shares_the_load(solve, solver):
    dry = {"poisson_ratio": 0.0, "biot_coefficient": 0.0, "storage": 1.0, "mobility": 1.0}
    material = [dry | {"young_modulus": 1.0}, dry | {"where": "x > 0.5", "young_modulus": 3.0}]
    boundary = [
        {"on": "ymin", "displacement": [0, 0]},
        {"on": "ymax", "plate_force": -2, "displacement_x": 0},
    ]
    run = solve({"cells": [4, 3]}, material=material, boundary=boundary, solver=solver)
    close(at(run, "displacement", [0.1, 1], [0.9, 1]), [0, -1])
    close(at(run, "total_stress", [0.1, 0.5], [0.9, 0.5])[:, 1, 1], [-1, -3])


@pytest.mark.mpi(ranks=[3])
def test_mandel_in_a_slab_of_hexahedra_with_its_plate_on_several_ranks(solve, solver):
    boundary = [
        {"on": ["xmin", "ymin", "ymax", "zmin"], "normal_displacement": 0},
        {"on": "xmax", "pressure": 0},
        {"on": "zmax", "plate_force": -0.2},
    ]
    run = solve(
        {"cells": [6, 1, 1], "size": [1, 0.2, 0.1]},
        discretization={"degree": 2},
        material=[ROCK],
        boundary=boundary,
        time={"end": 0.1, "steps": 8, "scheme": "sdirk3"},
        solver=solver | {"tolerance": 1e-7},
    )
    exact = closed_forms.mandel(closed_forms.Rock(**ROCK), 1.0, 1.0, 0.4, 0.1, 0.1)
    assert at(run, "pressure", [0.4, 0.1, 0.1]) == pytest.approx(exact.pressure, rel=1e-3)
    assert at(run, "displacement", [0.4, 0.1, 0.1])[0, ::2] == pytest.approx(exact.displacement, rel=1e-3)


def test_a_rough_plate_and_infiltration_given_as_quantities(solve):
    boundary = [
        {"on": "zmin", "displacement": [0, 0, 0], "pressure": 0},
        {"on": "zmax", "plate_force": "-5 kN", "tangential_displacement": [0, 0, 0], "outflow": "-2 mm/day"},
    ]
    run = solve({"cells": [2, 2, 1]}, material=[ROCK], boundary=boundary)
    moved = run.system.space.split(run.state.vector).faces[run.mesh.local.boundaries["zmax"]]
    close(moved[:, :2], 0)
    close(moved[:, 2], moved[0, 2, 0] * np.eye(3)[0])
    close(totals(run)["zmin"].reaction, [0, 0, 5e3], 1e-6)
    assert totals(run)["zmax"].outflow == pytest.approx(-2e-3 / 86400)


@ranks
@pytest.mark.parametrize(
    ("selection", "count"),
    [
        ({"on": ["ymax", "drain"]}, 4),
        ({"on": ["ymax", "drain"], "where": "x < 0.5"}, 2),
        ({"where": "abs(y - 0.5) < 1e-6 or y > 0.99"}, 4),
        ({"where": "x < 0.3"}, 0),
        ({"where": "y >= 0.5"}, 0),
        ({"where": "abs(x - 0.375) < 0.01"}, 0),
        ({"on": "ymax", "where": "abs(x - 0.5) < 0.2"}, 0),
    ],
)
def test_a_condition_on_inner_faces_is_noted(build, selection, count):
    whole = generate(MPI.COMM_SELF, "cartesian", [4, 4], [1.0, 1.0])
    drain = np.flatnonzero(abs(whole.geometry.face_centres[:, 1] - 0.5) < 1e-9)
    mesh = replace(whole.local, boundaries=whole.local.boundaries | {"drain": drain})
    notes = build(mesh, material=[ROCK], boundary=[ROLLERS, selection | {"outflow": 0}]).notes
    start = f"boundary.1.outflow: ignored on {count} faces inside"
    assert [note.startswith(start) for note in notes] == [True] * (count > 0)
