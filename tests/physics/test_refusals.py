"""Ill-posed set-ups are refused by name, on every rank, before anything is solved."""

import pytest

from parporo.errors import InputError
from tests.physics.helpers import INCOMPRESSIBLE, ROCK, ROLLERS, TWO_CELLS, ranks, turned_box, two_squares


def on_top(*conditions):
    return {"boundary": [ROLLERS, *({"on": "ymax", **condition} for condition in conditions)]}


REFUSED = {
    "free rigid motion.*translate along x, translate along y, rotate": {"boundary": []},
    "free rigid motion.*translate along x\\.": {"boundary": [{"on": "ymin", "normal_displacement": 0}]},
    "free rigid motion.*can rotate": {
        "boundary": [{"on": "ymin", "displacement_x": 0}, {"on": "xmin", "displacement_y": 0}]
    },
    "free rigid motion.*can translate along y": {
        "boundary": [
            {"on": "xmin", "normal_displacement": 0},
            {"on": "ymin", "plate_force": -1},
            {"on": "ymax", "plate_force": -1},
        ]
    },
    "boundary.1.*selects no faces": on_top({"where": "x > 2", "pressure": 0}),
    "no boundary 'ymaks'.*ymax": on_top({"on": "ymaks", "pressure": 0}),
    "material.1.*selects no cells": {"material": [ROCK, ROCK | {"where": "x > 2"}]},
    "1 cells? ha.* no material.*0.75": {"material": [ROCK | {"where": "y < 0.5"}]},
    "mobility.*positive definite": {"material": [ROCK | {"mobility": [[1, 2], [2, 1]]}]},
    "mobility.*positive": {"material": [ROCK | {"mobility": ["1", "0.6 - y"]}]},
    "stiffness.*positive definite": {
        "material": [{"stiffness": [[1, 2, 0], [2, 1, 0], [0, 0, 1]], "mobility": 1}]
    },
    "1.displacement and boundary.2.displacement_x conflict": on_top(
        {"displacement": [0, 0]}, {"displacement_x": 1}
    ),
    "displacement_y and .*normal_displacement conflict": on_top(
        {"displacement_y": 0, "normal_displacement": 1}
    ),
    "1.displacement and .*traction conflict": on_top({"displacement": [0, 0], "traction": [1, 0]}),
    "normal_displacement and .*normal_stress conflict": on_top(
        {"normal_displacement": 0, "normal_stress": 1}
    ),
    "boundary.1.traction conflicts": on_top({"displacement_y": 0, "traction": [0, "-sin(x * t)"]}),
    "traction and .*normal_stress conflict": on_top({"traction": [1, 0]}, {"normal_stress": 1}),
    "traction and .*plate_force conflict": on_top({"traction": [1, 0]}, {"plate_force": 1}),
    "displacement_y and .*plate_force conflict": on_top({"displacement_y": 0}, {"plate_force": 1}),
    "pressure and .*outflow conflict": on_top({"pressure": 0}, {"outflow": 1}),
    "plate_force.*one normal": {
        "boundary": [{"on": "xmin", "displacement": [0, 0]}, {"on": ["xmax", "ymax"], "plate_force": 1}]
    },
    "well.0.*outside": {"well": [{"at": [1.01, 0.5], "rate": 1}]},
    "well.0: 50% of the path is outside": {"well": [{"path": [[0.5, 0.5], [0.5, 1.5]], "rate": 1}]},
    "probe.0.*outside": {"probe": [{"name": "far", "at": [2, 0]}]},
}


@ranks
@pytest.mark.parametrize("message", REFUSED)
def test_refused(build, message):
    with pytest.raises(InputError, match=message):
        build(TWO_CELLS, **{"material": [ROCK], "boundary": [ROLLERS]} | REFUSED[message])


def test_sliding_down_an_incline_is_named_by_its_direction(build):
    with pytest.raises(InputError, match=r"translate along \(-?0.8, -?0.6\)"):
        build(
            turned_box("cartesian", [2, 2]),
            material=[ROCK],
            boundary=[{"on": "ymin", "normal_displacement": 0}],
        )


@ranks
@pytest.mark.parametrize(
    "data",
    [
        {"well": [{"at": [0.5, 0.5], "rate": 1}]},
        {"initial": {"fluid_content": 1}},
        on_top({"normal_displacement": "-t"}),
        on_top({"normal_displacement": -1}) | {"initial": {"state": "equilibrium", "stress": 0}},
    ],
    ids=["well", "content", "squeeze", "squeeze at rest"],
)
def test_fluid_cannot_be_forced_into_a_rigid_sealed_box(solve, data):
    with pytest.raises(InputError, match="incompatible data"):
        solve(TWO_CELLS, material=[INCOMPRESSIBLE], **on_top({"normal_displacement": 0}) | data)


@ranks
def test_a_second_body_with_no_support_is_named_by_its_place(build):
    with pytest.raises(InputError, match=r"free rigid motion.*\(2.5, 0.5\)"):
        build(two_squares(), material=[ROCK], boundary=[{"on": "xmin", "displacement": [0, 0]}])
