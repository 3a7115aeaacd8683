"""Staged construction against closed forms."""

from contextlib import closing
from dataclasses import replace
from math import inf

import numpy as np
import pytest

from parporo.benchmarks.closed_forms import Rock, terzaghi
from parporo.case import build_case
from parporo.mesh.load import repair_mesh
from parporo.mesh.raw import CellBlock, RawMesh
from parporo.simulation import Analysis
from tests.phases.cases import ROLLERS, SOIL, site
from tests.physics.helpers import at, close, ranks
from tests.scheme.runs import built, solved
from tests.scheme.test_terms import Ratchet

DRY = {"biot_coefficient": 0, "storage": 1e-9, "mobility": 1e-9}


def quarter_disc(radii, sectors):
    """The region `core` lies within the first radius, and the inner faces around it are the `wall`."""
    angles = np.linspace(0, np.pi / 2, sectors + 1)
    rings = np.multiply.outer(radii, np.column_stack([np.cos(angles), np.sin(angles)]))
    nodes = np.arange(rings[..., 0].size).reshape(rings.shape[:2])
    quads = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], axis=-1).reshape(-1, 4)
    fan = np.column_stack([np.full(sectors, nodes.size), nodes[0, :-1], nodes[0, 1:]])
    blocks = [CellBlock("triangle", fan), CellBlock("quadrilateral", quads)]
    points = np.vstack([rings.reshape(-1, 2), [0, 0]])
    return repair_mesh(
        RawMesh(points, blocks, groups={"core": np.arange(sectors)}, node_groups={"wall": nodes[0]})
    )


@ranks
def test_kirschs_excavation(comm):
    """A support on the wall, by the name of its inner faces, then takes back half of the movement."""
    rock = DRY | {"young_modulus": "10 GPa", "poisson_ratio": 0.25}
    settings = {
        "time": {"times": [1, 2, 3]},
        "material": [rock, rock | {"region": "core", "active": [0, "1 s"]}],
        "initial": {"state": "equilibrium", "stress": [[-20e6, 0], [0, -10e6]]},
        "boundary": [
            {"where": "x < 1e-9 or y < 1e-9", "normal_displacement": 0},
            {"where": "x**2 + y**2 > 59**2", "displacement": [0, 0]},
            {"on": "wall", "traction": ["10e6 * x", "5e6 * y"], "active": [2, inf]},
        ],
    }
    with built(comm, settings, mesh=quarter_disc(60 ** np.linspace(0, 1, 15) ** 1.7, 40)) as run:
        fields = [run.fields() for _ in run.steps()][1:]
        walls = [np.diag(each.at("displacement", np.eye(2))) for each in fields]
        np.testing.assert_allclose(walls, np.outer([1, 0.5], [-3.125e-3, -0.625e-3]), rtol=0.01)
        np.testing.assert_allclose(fields[0].at("total_stress", np.eye(2))[1, 0, 0], -50e6, rtol=0.03)
        np.testing.assert_allclose(run.boundaries(run.state)["wall"].force, [10e6, 5e6], rtol=0.01)
        assert not run.notes


@ranks
@pytest.mark.parametrize(("cells", "linear"), [([1, 5], "direct"), ([2, 1, 5], "fieldsplit")], ids=str)
def test_a_fill_of_five_layers(comm, cells, linear):
    """On three ranks, some have no cell at first."""
    up, flat = "xyz"[len(cells) - 1], [0.5] * (len(cells) - 1)
    layer = DRY | {"young_modulus": "20 MPa", "poisson_ratio": 0.3, "density": 2000}
    sides = [f"{axis}{end}" for axis in "xyz"[: len(flat)] for end in ("min", "max")]
    settings = {
        "mesh": {"cells": cells, "size": [1] * len(flat) + [10]},
        "time": {"end": "5 days", "steps": 1},
        "solver": {"linear": linear},
        "load": {"gravity": [0] * len(flat) + [-10]},
        "fluid": {"density": 0},
        "material": [layer | {"where": f"{up} > {2 * n}", "active": [f"{n} days", inf]} for n in range(5)],
        "boundary": [{"on": [*sides, f"{up}min"], "normal_displacement": 0}],
        "probe": [{"name": str(height), "at": [*flat, height]} for height in (5, 9)],
    }
    with solved(comm, settings) as run:
        found = [probe["displacement"][-1] for probe in run.probes().values()]
        np.testing.assert_allclose(found, [-21.914e-3, -13.000e-3], rtol=1e-4)
        close(at(run, "displacement", [*flat, 5], [*flat, 9])[:, -1], found, 1e-12)
        np.testing.assert_allclose(at(run, "total_stress", [*flat, 5])[0, len(flat), len(flat)], -1e5)
        np.testing.assert_allclose(at(run, "strain", [*flat, 9])[0, len(flat), len(flat)], -2e4 * 0.52 / 14e6)
        assert run.state.step == 5 and not run.notes
        assert [(total.value[-1], total.time) for total in run.totals] == [pytest.approx((-2e5, 432000))]


@pytest.mark.parametrize(
    ("time", "tolerance"),
    [
        ({"steps": 40}, 0.02),
        ({"steps": 20, "scheme": "bdf2"}, 0.004),
        ({"steps": 10, "scheme": "sdirk3"}, 0.002),
        ({"tolerance": 1e-3, "scheme": "sdirk3"}, 0.002),
    ],
    ids=str,
)
def test_a_sealed_column_that_is_opened_later_follows_terzaghi_from_then(comm, time, tolerance):
    rock = {
        "lame_lambda": 1.0,
        "shear_modulus": 1.0,
        "biot_coefficient": 1.0,
        "storage": 0.1,
        "mobility": 0.3,
    }
    settings = {
        "mesh": {"cells": [1, 6]},
        "discretization": {"degree": 2},
        "time": {"end": 1.0} | time,
        "material": [rock],
        "boundary": [
            ROLLERS,
            {"on": "ymax", "normal_stress": -1},
            {"on": "ymax", "outflow": 0, "active": [0, 0.37]},
            {"on": "ymax", "pressure": 0, "active": [0.37, inf]},
        ],
    }
    with built(comm, settings) as run:
        pressures = {state.time: at(run, "pressure", [0.5, 0.1])[0] for state in run.steps()}
        close(pressures[0.37], 1 / 1.3)
        close(pressures[1.0], terzaghi([(1.0, Rock(**rock))], 1.0, 0.1, 0.63).pressure, tolerance)
        assert not run.notes and run.summary()["mass_balance"] < 1e-8


@pytest.mark.parametrize("steps", [{"steps": 2}, {"tolerance": 1e-2}], ids=str)
@pytest.mark.parametrize("scheme", ["euler", "bdf2", "sdirk3"])
def test_a_wells_window_gives_its_volume_with_one_set_of_equations(comm, scheme, steps):
    wells = [
        {"at": [0.4, 0.4], "rate": rate, "active": times} for rate, times in ((2, [0.1, 0.35]), (1, [0, 0.7]))
    ]
    settings = {"mesh": {"cells": [1, 1]}, "material": [SOIL], "boundary": [ROLLERS], "well": wells}
    with built(comm, settings | {"time": {"end": 1, "scheme": scheme} | steps}) as run:
        system = run.system
        volumes = {state.time: run.balances.mass(state).stored for state in run.steps()}
        close([volumes[time] for time in (0.1, 0.35, 0.7, 1)], [0.1, 0.85, 1.2, 1.2])
        assert run.system is system and not run.notes


@ranks
def test_weightless_cells_come_and_go_without_a_trace(comm):
    """On polygons and a bent surface, where the stabilisation carries some of the force."""
    solid = SOIL | DRY
    settings = {
        "mesh": {"shape": "voronoi", "cells": [4, 4]},
        "time": {"end": 4, "steps": 4},
        "solver": {"tolerance": 1e-11},
        "load": {"force": ["where(y < 0.3, 1 + y, 0)", "where(y < 0.3, -9 * x**2, 0)"]},
        "material": [
            solid,
            solid | {"where": "y > 0.55", "active": [1, 3], "young_modulus": 1e4},
            solid | {"where": "y > 0.55 and x > 0.5", "active": [2, inf]},
        ],
        "boundary": [{"on": "ymin", "displacement": [0, 0]}],
    }
    case = build_case(comm, settings)
    materials = (*case.problem.materials[:2], replace(case.problem.materials[2], law=Ratchet()))
    with closing(Analysis(replace(case.problem, materials=materials), case.mesh)) as run:
        below = []
        for state in run.steps():
            below.append(at(run, "displacement", [0.3, 0.4], [0.9, 0.3]))
            for name in ("displacement", "strain", "total_stress", "fluid_content") if state.step > 2 else ():
                close(at(run, name, [0.8, 0.7], [0.7, 0.9]), 0.0, 1e-8)
        close(below, below[0], 1e-9)
        assert abs(below[0]).min() > 1e-3 and not [note for note in run.notes if "material" in note]


@pytest.mark.parametrize("mesh", [{"shape": "voronoi"}, {"perturbation": 0.2}], ids=str)
def test_faces_laid_bare_in_three_dimensions_stay_joined_as_they_were(comm, mesh):
    """Bare facets that meet at a slight angle must not pass for one warped face."""
    solid = SOIL | DRY
    settings = {
        "mesh": mesh | {"cells": [2, 2, 3]},
        "time": {"end": 3, "steps": 3},
        "material": [solid, solid | {"where": "z > 0.65", "active": [1, 2]}],
        "boundary": [{"on": "zmin", "displacement": ["x * y", "x * x", "y * y"]}],
    }
    with built(comm, settings) as run:
        below = [at(run, "displacement", [0.5, 0.4, 0.4]) for _ in run.steps()]
        close(below, below[0])


@ranks
def test_supports_come_and_go_and_hold_what_is_reported(comm):
    """The upper cell is placed on one that has sunk. The lower one is then dug away from under it."""
    block = DRY | {"young_modulus": 100, "poisson_ratio": 0, "density": 1}
    settings = {
        "mesh": {"cells": [1, 2], "size": [1, 2]},
        "time": {"end": 4, "steps": 4},
        "load": {"gravity": [0, -1]},
        "fluid": {"density": 0},
        "initial": {"state": "equilibrium"},
        "material": [block | {"active": [0, 3]}, block | {"where": "y > 1", "active": [1, inf]}],
        "boundary": [
            ROLLERS,
            {"where": "y == 1", "displacement_y": -0.001, "active": [3, inf]},
            {"on": "ymax", "displacement_y": 0, "active": [1, 2]},
        ],
    }
    with built(comm, settings) as run:
        tops = [at(run, "displacement", [0.5, 2])[0, 1] for _ in run.steps()]
        np.testing.assert_allclose(tops, [np.nan, 0, -0.015, -0.006], atol=1e-10)


def test_the_books_keep_the_fluid_of_dug_cells(comm):
    with built(comm, site(steps=4, scheme="sdirk3") | {"load": {"source": 0.01}, "initial": {}}) as run:
        books = [(state.time, run.balances.mass(state)) for state in run.steps()]
        assert max(balance.defect for _, balance in books) < 1e-8
        close(books[-1][1].injected, 0.01 * (6 * 0.2 + 5 * 0.3 + 9 * 0.3 + 8 * 0.2) - 0.005)
