"""Data that the mesh does not resolve are integrated properly or noted, and their totals are told."""

from math import pi

import numpy as np
import pytest

from parporo.api.description import describe_simulation
from parporo.spaces.projection import TimeRule
from parporo.spaces.subdivision import Integrand
from tests.physics.helpers import POLYGONS, ROCK, ROLLERS, TWO_CELLS, close, ranks, totals, turned_box

SQUARES, CUBES = {"cells": [4, 4]}, {"cells": [2, 2, 2]}
FLAT, ROUND = "((x - 0.43)^2 + (y - 0.57)^2)", "((x - 0.43)^2 + (y - 0.57)^2 + (z - 0.31)^2)"
BOX = "abs(x - 0.43) < 1e-3 and abs(y - 0.57) < 1e-3"
# The mesh, the source at t = 1, its integral, and the error allowed. All centre on x = 0.43.
SOURCES = {
    "box": (TWO_CELLS, BOX, 4e-6, 1e-9),
    "box on a quadrature point": ({"cells": [1, 1], "size": [0.86, 1.14]}, BOX, 4e-6, 1e-9),
    "box that grows": (POLYGONS, f"where({BOX}, 2 * t^2, 0)", 8e-6, 1e-9),
    "box that starts late": (SQUARES, f"where(t > 0.999 and {BOX}, 1, 0)", 4e-6, 1e-9),
    "strip that moves": (SQUARES, "abs(x - 0.43 * t) < 1e-3", 2e-3, 1e-9),
    "disc": (POLYGONS, f"sqrt{FLAT} < 1e-3", pi * 1e-6, 1e-5),
    "Gaussian": (POLYGONS, f"exp(-{FLAT} / 1e-8)", pi * 1e-8, 1e-3),
    "cube": (CUBES | {"perturbation": 0.2}, f"{BOX} and abs(z - 0.5) < 1e-3", 8e-9, 1e-9),
    "Gaussian in space": (CUBES | {"shape": "voronoi"}, f"exp(-{ROUND} / 1e-6)", pi**1.5 * 1e-9, 1e-3),
    "wellbore": (CUBES, f"{FLAT} < 1e-3", pi * 1e-3, 1e-3),
}


def held(mesh):
    return [{"on": "xmin", "displacement": [0] * len(mesh["cells"])}]


@pytest.mark.parametrize("name", SOURCES)
def test_a_small_source_has_its_rate_and_its_place(build, name):
    check_source(build, *SOURCES[name])


@ranks
@pytest.mark.parametrize("name", ["box", "strip that moves", "disc"])
def test_a_small_source_on_several_ranks(build, name):
    check_source(build, *SOURCES[name])


def check_source(build, mesh, source, rate, error):
    run = build(mesh, material=[ROCK], boundary=held(mesh), load={"source": source})
    space, sources = run.system.space, run.system.loads(TimeRule.at(1.0)).sources
    moment = sum(
        np.vdot(batch.project(batch.site.locate()[0]), sources[batch.cells]) for batch in space.batches
    )
    found = space.sum([sources[:, 0] @ np.sqrt(run.mesh.geometry.cell_measures), moment])
    assert found == pytest.approx([rate, 0.43 * rate], rel=error, abs=0)
    assert not [note for note in run.notes if "euler" not in note]


def test_the_total_of_a_short_daily_pulse_is_not_missed(build):
    well = {"at": [0.5, 0.5], "rate": "where(abs(mod(t, 1) - 0.43) < 0.01, 3, 0)"}
    run = build(
        {"cells": [1, 2]},
        material=[ROCK],
        boundary=[ROLLERS],
        well=[well],
        time={"end": 30, "tolerance": 0.01},
    )
    assert run.totals[0].value == pytest.approx(3)


@ranks
@pytest.mark.parametrize("mesh", [TWO_CELLS, CUBES | {"shape": "voronoi"}], ids=["edges", "polygons"])
def test_a_footing_ends_within_a_face(solve, mesh):
    space = len(mesh["cells"]) == 3
    strip = "(0.4 < x < 0.41)" + " * (z < 0.3)" * space
    boundary = [*held(mesh), {"on": "ymax", "normal_stress": f"-5 * {strip}", "outflow": strip}]
    run, area = solve(mesh, material=[ROCK], boundary=boundary), 0.003 if space else 0.01
    close([totals(run)["xmin"].reaction[1], totals(run)["ymax"].outflow], [5 * area, area])
    close([total.value for total in run.totals], [area, -5 * area])


@pytest.mark.parametrize(
    ("mesh", "source"),
    [
        (SQUARES, "where(x < 0.5 and y >= 0.25, 1 + x, t)"),
        ({"cells": [12, 12]}, "sin(pi * x) * cos(pi * y - t)"),
        (turned_box("cartesian", [4, 4]), "0.8 * x + 0.6 * y < 0.5"),
    ],
)
def test_resolved_data_are_not_cut(build, monkeypatch, mesh, source):
    monkeypatch.setattr(Integrand, "_assess", pytest.fail)
    material = ROCK | {"mobility": f"2 + ({source.replace(' t)', ' 0)')})"}
    time = {"end": 1, "steps": 8, "scheme": "bdf2"}
    assert not build(mesh, material=[material], boundary=[ROLLERS], load={"source": source}, time=time).notes


LENS = "where(abs(y - 0.4) < 1e-3, 1e-3, 1)"


@ranks
@pytest.mark.parametrize(
    ("key", "tables"),
    [
        ("material.0.mobility", {"material": [ROCK | {"mobility": f"{LENS} * where(x < 0.5, 1, 1e-2)"}]}),
        ("material.0.shear_modulus", {"material": [ROCK | {"shear_modulus": LENS}]}),
        ("material.0.storage", {"material": [ROCK | {"storage": "where(abs(y - 0.375) < 1e-3, 9, 1)"}]}),
        ("initial.fluid_content", {"initial": {"fluid_content": f"exp(-{FLAT} / 1e-5)"}}),
        ("load.source", {"load": {"source": "sin(3000 * x) * sin(3000 * y) > 0"}}),
        ("load.source", {"load": {"source": lambda x: 1.0 * (abs(x - 0.43) < 1e-3)}}),
        ("load.source", {"load": {"source": lambda x: 1.0 * (abs(x - 0.375) < 1e-3)}}),
        (None, {"load": {"source": lambda x, t: t * np.sin(3 * x) * (x < 0.5)}}),
        (
            None,
            {"material": [ROCK | {"mobility": "where(y < 0.4 + 0.2 * x, 1, 1e-2)", "storage": "sqrt(y)"}]},
        ),
    ],
)
def test_what_cannot_be_resolved_is_noted(build, key, tables):
    notes = build(
        {"cells": [4, 8] if key is None else [4, 4]}, **{"material": [ROCK], "boundary": [ROLLERS]} | tables
    ).notes
    assert [note.split(":")[0] for note in notes if "not resolve" in note] == [key] * bool(key)


@ranks
def test_the_totals_are_told(build):
    run = build(
        {"cells": [2, 4], "size": [2, 1]},
        material=[ROCK | {"density": "2 + y"}],
        fluid={"density": 1},
        load={"gravity": [0, -10], "force": ["x", 0]},
        well=[{"at": [1, 0.5], "rate": "where(t < 0.5, 3, 0)"}, {"at": [1, 0.5], "rate": "1 / sqrt(t)"}],
        boundary=[
            ROLLERS | {"on": ["xmin", "ymin"]},
            {"on": "ymax", "plate_force": "-7 * t"},
            {"on": "xmax", "where": "y < 0.4", "traction": [2, 0]},
        ],
    )
    assert [line for line in describe_simulation(run).splitlines() if line.startswith("total")][:-2] == [
        "total: load.force (2, 0) N/m",
        "total: weight (0, -50) N/m",
        "total: boundary.1.plate_force -7 N/m on 2 m at t = 1",
        "total: boundary.2.traction (1, 0) N/m on 0.5 m",
    ]
    assert run.totals[-2].value == pytest.approx(3) and run.totals[-2].time < 0.5
    assert run.totals[-1].value == pytest.approx(run.totals[-1].time ** -0.5) and run.totals[-1].value < 50
    close(run.summary()["totals"][1]["value"], [0, -50])
