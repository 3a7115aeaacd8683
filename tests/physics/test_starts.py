"""The stress that laws with a history start from, and the steady state."""

import numpy as np
import pytest

from parporo.errors import InputError, SolverError
from tests.physics.helpers import POLYGONS, ROCK, ROLLERS, TWO_CELLS, at, close, ranks, totals

WET = {"mobility": 1e-9, "density": 2000}
SAND = WET | {"law": "mohr-coulomb", "young_modulus": 1e7, "poisson_ratio": 0.3, "cohesion": 0}
SAND |= {"friction_angle": "30 deg"}
CLAY = WET | {"law": "cam-clay", "critical_slope": 1.2, "virgin_slope": 0.2, "swelling_slope": 0.04}
CLAY |= {"void_ratio": 1.5, "poisson_ratio": 0.25, "overconsolidation_ratio": 1}
LINEAR = WET | {"young_modulus": 1e8, "poisson_ratio": 0.2}
GROUND = {"load": {"gravity": [0, -10]}, "fluid": {"density": 1000}}
LAYERS = [LINEAR, SAND | {"where": "y > 1"}, CLAY | {"where": "y > 2"}]
COLUMN = {"cells": [1, 3], "size": [1, 3]}
DEPTHS = np.array([2.6, 1.4, 0.3])
STEADY = {"steady": True}


def layer_stresses(run):
    return np.einsum("pii->pi", at(run, "effective_stress", *([0.4, 3 - depth] for depth in DEPTHS)))


@ranks
@pytest.mark.parametrize("ring", [False, True])
@pytest.mark.parametrize(
    ("initial", "ratios"),
    [
        ({}, [0.2 / 0.8, 0.3 / 0.7, 0.25 / 0.75]),
        ({"lateral_ratio": "where(y > 2, 0.6, 1.5)"}, [1.5, 1.5, 0.6]),
    ],
)
def test_level_ground_starts_at_rest(solve, ring, initial, ratios):
    mesh, initial = COLUMN | {"axisymmetric": ring}, {"state": "equilibrium", **initial}
    run = solve(mesh, material=LAYERS, boundary=[ROLLERS], initial=initial, **GROUND)
    close(layer_stresses(run), -1e4 * DEPTHS[:, None] * np.c_[ratios, np.ones(3), ratios], 1e-3)
    close(run.fields().coefficients("displacement"), 0.0, 1e-10)
    assert not run.notes


def test_a_lateral_ratio_that_the_sides_do_not_hold_gets_a_note(solve):
    initial, base = {"state": "equilibrium", "lateral_ratio": 1}, {"on": "ymin", "displacement": [0, 0]}
    run = solve(COLUMN, material=[LINEAR], boundary=[base], initial=initial, **GROUND)
    assert any("initial.lateral_ratio is in balance only in level ground" in note for note in run.notes)
    close(run.fields().coefficients("displacement"), 0.0, 1e-12)


@pytest.mark.parametrize("material", [LINEAR, SAND, CLAY], ids=["linear", "sand", "clay"])
@pytest.mark.parametrize("stress", [[-5e4, -6e4, -7e4], [[-5e4, 0, 0], [0, -6e4, 0], [0, 0, -7e4]]])
def test_the_stress_along_z_may_be_given_in_2d(solve, material, stress):
    initial = {"state": "equilibrium", "stress": stress, "pressure": 1e4}
    held, probe = {"on": "all", "normal_displacement": 0}, {"name": "middle", "at": [0.5, 0.4]}
    run = solve(TWO_CELLS, material=[material], boundary=[held], initial=initial, probe=[probe])
    close(run.summary()["probes"]["middle"]["effective_stress"], [-4e4, -5e4, -6e4, 0, 0, 0], 1e-4)


def test_a_probe_gives_its_stress_as_xx_yy_zz_xy_yz_xz(solve):
    stress = [[-9, 1, 3], [1, -8, 2], [3, 2, -7]]
    run = solve(
        {"cells": [1, 1, 1]},
        material=[LINEAR],
        boundary=[{"on": "all", "displacement": [0, 0, 0]}],
        initial={"state": "equilibrium", "stress": stress, "pressure": 0},
        probe=[{"name": "middle", "at": [0.5] * 3}],
    )
    close(run.summary()["probes"]["middle"]["effective_stress"], [-9, -8, -7, 1, 2, 3])


@ranks
@pytest.mark.parametrize(
    ("material", "initial", "message"),
    [
        (
            SAND,
            {"stress": [-1e4, -5e4]},
            r"initial\.stress: material\.0\.cohesion.*outside the yield surface",
        ),
        (SAND, {"lateral_ratio": 0.2}, r"initial\.lateral_ratio: .*outside the yield surface"),
        (CLAY, {"stress": [0, 0], "pressure": 0}, r"initial\.stress: material\.0.*compress"),
        (CLAY | {"density": 900}, {}, r"initial\.state: material\.0.*compress"),
        (CLAY, None, r"initial\.state: is missing, and material\.0 has no stiffness"),
        (SAND, {"stress": [[-1, 0, 1], [0, -1, 0], [1, 0, -1]]}, r"initial\.stress: the mesh is 2D"),
    ],
)
def test_a_start_that_a_law_cannot_take_is_refused(solve, material, initial, message):
    initial = {} if initial is None else {"state": "equilibrium", **initial}
    with pytest.raises(InputError, match=message):
        solve(TWO_CELLS, material=[material], boundary=[ROLLERS], initial=initial, **GROUND)


@ranks
@pytest.mark.parametrize("mobility", [1e-20, 1e3])
def test_the_steady_state_is_drained(solve, solver, mobility):
    top, base = {"on": "ymax", "pressure": 0, "normal_stress": "-4 - t"}, {"on": "ymin", "pressure": 5}
    rock = ROCK | {"mobility": mobility}
    run = solve(POLYGONS, material=[rock], boundary=[ROLLERS, top, base], time=STEADY, solver=solver)
    close(at(run, "pressure", [0.3, 0.2]), 4.0)
    close(at(run, "displacement", [0.5, 1.0])[0, 1], (-4 + 0.8 * 2.5) / 4)
    close(totals(run)["ymax"].outflow / mobility, 5.0)
    assert run.summary()["mass_balance"] < 1e-8
    assert run.notes == [
        "time.steady takes boundary.1.normal_stress as at t = 0, and ignores how it varies later."
    ]


def test_a_sealed_body_keeps_its_fluid_in_the_steady_state(solve):
    layers = [ROCK | {"storage": 0.34, "mobility": 1e-9}, ROCK | {"where": "y > 0.5"}]
    run = solve(
        TWO_CELLS, material=layers, boundary=[ROLLERS, {"on": "ymax", "normal_stress": -1}], time=STEADY
    )
    close(at(run, "pressure", [0.5, 0.1], [0.5, 0.9]), 0.2 / (0.16 + 0.22), 1e-6)


def test_steady_flow_through_a_thin_seal_is_reached(solve):
    layers = [ROCK, ROCK | {"where": "abs(y - 0.5) < 0.1", "mobility": 1e-12}]
    ends = [{"on": "ymin", "pressure": 1}]
    run = solve({"cells": [1, 5]}, material=layers, boundary=[ROLLERS, *ends], time=STEADY)
    close(at(run, "pressure", [0.5, 0.9]), 1.0, 1e-6)


def test_what_has_no_steady_state_says_so(build):
    with pytest.raises(SolverError, match="found no steady state: the pressure goes on changing"):
        build(TWO_CELLS, material=[ROCK], boundary=[ROLLERS], load={"source": 1}, time=STEADY).run()
    with pytest.raises(InputError, match=r"time\.end: cannot be given beside time\.steady"):
        build(TWO_CELLS, material=[ROCK], boundary=[ROLLERS], time=STEADY | {"end": 1})
