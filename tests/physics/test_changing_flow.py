"""Mobility that depends on the solution."""

import numpy as np
import pytest

from parporo.errors import InputError, SolverError
from parporo.solvers.conservation import Stage
from parporo.solvers.flow_stage import FlowStage
from parporo.spaces.projection import TimeRule
from tests.physics.helpers import POLYGONS, ROCK, ROLLERS, TWO_CELLS, at, close, ranks, totals
from tests.scheme.runs import matrix_of

SOIL = {"young_modulus": 1e7, "poisson_ratio": 0.3}
ALL_THREE = "0.5 * exp(0.7 * pressure + 2 * trace + 0.4 * mean_effective_stress)"
HENCKY = {"law": "hencky-mises", "lame_lambda": "2 + 1 / (1 + dev)", "shear_modulus": "1 + 1 / (1 + dev)"}
SQUEEZED = [ROLLERS, {"on": "ymax", "normal_stress": -1.0, "pressure": 0}]


def column(scale=5e5, cells=20):
    return {
        "mesh": {"cells": [1, cells], "size": [1, 10]},
        "material": SOIL | {"mobility": f"1e-10 * exp(pressure / {scale})"},
        "boundary": [ROLLERS, {"on": "ymin", "pressure": 1e6}, {"on": "ymax", "pressure": 0}],
    }


def check_column(simulation, scale=5e5, tolerance=0.002):
    """Kirchhoff's transform, the integral of the mobility, is linear."""
    flux = 1e-10 * scale * np.expm1(1e6 / scale) / 10
    midway = scale * np.log((1 + np.exp(1e6 / scale)) / 2)
    assert at(simulation, "pressure", [0.5, 5]) == pytest.approx(midway, rel=tolerance)
    assert at(simulation, "darcy_flux", [0.5, 5.25])[0, 1] == pytest.approx(flux, rel=tolerance)
    assert at(simulation, "mobility", [0.5, 5]) == pytest.approx(
        1e-10 * np.exp(midway / scale), rel=5 * tolerance
    )
    assert totals(simulation)["ymax"].outflow == pytest.approx(flux, rel=tolerance)
    assert totals(simulation)["ymin"].outflow == pytest.approx(-totals(simulation)["ymax"].outflow, rel=1e-6)


@ranks
def test_steady_flow_in_one_long_step(solve, solver):
    check_column(solve(**column(), time={"end": 1e20, "steps": 1}, solver=solver))


@ranks
def test_a_steady_start_stays(solve):
    simulation = solve(**column(), initial={"state": "steady"}, time={"end": 1e4, "steps": 1})
    check_column(simulation)
    close(at(simulation, "pressure_change", [0.5, 5]), 0, 0.01)
    assert not simulation.notes


@pytest.mark.parametrize("start", [{"time": {"end": 1e20, "steps": 1}}, {"initial": {"state": "steady"}}])
@pytest.mark.parametrize("scale", [7e4, -7e4])
def test_six_orders_of_magnitude_from_a_zero_start(solve, scale, start):
    simulation = solve(**column(scale, 40), **start)
    check_column(simulation, scale, 0.03)
    assert simulation.statistics.rejected_steps == 0


@pytest.mark.parametrize("stress", [{}, {"stress": -1.5}])
def test_a_steady_start_with_the_stress_that_it_causes(solve, stress):
    """In a column under a load of 1.5, the mean effective stress is linear in the pressure."""
    rock = ROCK | {"mobility": "exp(mean_effective_stress + 5 * trace)"}
    sides = [ROLLERS, {"on": "ymin", "pressure": 1}, {"on": "ymax", "pressure": 0, "normal_stress": -1.5}]
    simulation = solve({"cells": [1, 8]}, material=rock, boundary=sides, initial={"state": "steady"} | stress)
    share = 1.0 if stress else 2 / 3
    flux = np.exp(-1.5 * share) * np.expm1(0.8 * share) / (0.8 * share)
    assert totals(simulation)["ymax"].outflow == pytest.approx(flux, rel=1e-4)
    close(at(simulation, "pressure_change", [0.5, 0.3]), 0, 1e-6)


JACOBIANS = {
    "polygons": (POLYGONS, {}),
    "an empty rank": (TWO_CELLS, {"discretization": {"degree": 2}}),
    "given penalty": (POLYGONS, {"discretization": {"penalty": 30.0}}),
    "3D": ({"cells": [2, 1, 2]}, {}),
}


@ranks
@pytest.mark.parametrize("name", JACOBIANS)
def test_the_jacobian_is_the_derivative_of_the_residual(build, name):
    mesh, tables = JACOBIANS[name]
    size = len(mesh["cells"])
    tensor = [
        [
            ALL_THREE if i == j == 0 else "1 + pressure**2" if i == j else "0.05 * sin(trace)"
            for j in range(size)
        ]
        for i in range(size)
    ]
    fluid = [
        {"on": "xmin", "pressure": "y"},
        {"on": "xmax", "seepage": True},
        {"on": "ymax", "leakage": {"conductance": "300 * x**2", "pressure": 0.3}},
        {"on": "ymin", "outflow": 0.1, "displacement": 0},
    ]
    rock = ROCK | {"density": 1.0}
    simulation = build(
        mesh,
        material=[
            rock | HENCKY | {"mobility": tensor},
            rock | {"where": "x + y > 1.1", "mobility": ALL_THREE},
        ],
        boundary=fluid,
        load={"gravity": [0] * (size - 1) + [-0.5]},
        fluid={"density": 1.0},
        **tables,
    )
    system, jacobian, random = simulation.system, simulation.solver.jacobian, np.random.default_rng(1)
    space, loads, known = (
        system.space,
        system.loads(TimeRule.at(0.0)),
        np.zeros_like(system.darcy.hydrostatic),
    )
    vector, direction = 0.003 * random.normal(size=(2, space.size))
    space.split(vector).pressure[:] *= 20
    posed = FlowStage(system, jacobian, None, None, system.unstrained, loads, 1.0, known)
    posed._wet = random.random(len(system.changing_flow.all_wet)) < 0.6
    stage = Stage(system.unstrained, loads, 1.0, known, 0.0, jacobian.sealed(True), posed._flux_of)
    with system.flowing(None):
        jacobian.set_weight(1.0)
        jacobian.follow = posed._linearized
        jacobian.linearize(vector)
        product = jacobian._forces(direction / jacobian.factors) / jacobian.factors
    above, below = (stage.defect(system, vector + step * direction, None)[0] for step in (1e-4, -1e-4))
    error = space.split((above - below) / 2e-4 - product).pressure
    assert space.norm(error) < 1e-8 * space.norm(space.split(product).pressure)


@ranks
def test_newton_converges_quadratically(solve, solver):
    simulation = solve(
        POLYGONS,
        material=ROCK | {"mobility": ALL_THREE},
        boundary=SQUEEZED,
        time={"end": 0.2, "steps": 1},
        solver=solver | {"reuse_jacobian": False},
    )
    norms = np.array(simulation.solver.newton.norms)
    assert 3 < len(norms) <= 6
    assert (norms[1:] <= np.maximum(10 * norms[:-1] ** 2, 1e-11)).all()


@pytest.mark.parametrize(("degree", "shape"), [(1, "voronoi"), (2, "simplex")])
def test_orders_of_convergence(solve, degree, shape):
    exact = {"displacement": ["0.1 * sin(x + y)", "0.1 * cos(2 * x * y)"], "pressure": "cos(2 * x + y)"}
    errors = [
        solve(
            {"shape": shape, "cells": [cells, cells]},
            material=ROCK | {"mobility": ALL_THREE},
            exact=exact,
            boundary={"on": "all", "displacement": "exact", "pressure": "exact"},
            discretization={"degree": degree},
            time={"end": 1.0, "steps": 1},
        ).summary()["errors"]
        for cells in (4, 8)
    ]
    for name in ("displacement", "pressure"):
        assert np.log2(errors[0][name] / errors[1][name]) > degree + 0.65


@pytest.mark.parametrize(
    "time",
    [{"steps": 6}, {"steps": 6, "scheme": "bdf2"}, {"tolerance": 0.2, "step": 0.1, "scheme": "sdirk3"}],
)
def test_every_cell_keeps_its_books(solve, time):
    simulation = solve(
        TWO_CELLS, material=ROCK | {"mobility": ALL_THREE}, boundary=SQUEEZED, time={"end": 1.0} | time
    )
    books = simulation.balances.mass(simulation.state)
    assert books.drained > 0.1 and max(books.defect, books.cell_defect) < 1e-7


def test_a_python_function_is_differentiated(solve):
    case = column()
    case["material"] = SOIL | {"mobility": lambda pressure: 1e-10 * np.exp(pressure / 5e5)}
    check_column(solve(**case, initial={"state": "steady"}))


@ranks
def test_a_mobility_that_turns_negative_cuts_the_step_and_leaves_no_trace(build, monkeypatch):
    case = {
        "material": ROCK | {"mobility": "1 - pressure"},
        "boundary": [{"on": "all", "displacement": 0}],
        "load": {"source": 0.1},
    }
    simulation = build(TWO_CELLS, **case, time={"end": 1.6, "steps": 1})
    assert simulation.stepper.advance().time == pytest.approx(0.4)
    close(at(simulation, "mobility", [0.5, 0.2]), 0.6, 1e-7)
    monkeypatch.setattr("parporo.stepping.stepper.MOST_CUTS", 0)
    with pytest.raises(
        SolverError, match=r"material.0.mobility: must be finite and not negative.*pressure = 1"
    ):
        simulation.run()


@ranks
@pytest.mark.parametrize("initial", [{}, {"state": "equilibrium", "pressure": -2}])
def test_a_negative_mobility_at_the_start_is_refused(build, initial):
    rock = ROCK | {"mobility": "1 + pressure" if initial else "pressure - 1"}
    with pytest.raises(InputError, match=r"material.0.mobility: must be finite and not negative"):
        build(TWO_CELLS, material=rock, boundary=[ROLLERS], initial=initial)


def test_a_law_with_no_value_at_zero_stress(solve):
    rock = ROCK | {"mobility": "(-mean_effective_stress)**-2"}
    sides = [ROLLERS, {"on": "ymax", "normal_stress": -2.0, "pressure": 0}]
    simulation = solve(
        TWO_CELLS, material=rock, boundary=sides, initial={"state": "equilibrium", "stress": -2}
    )
    close(at(simulation, "mobility", [0.5, 0.2]), 0.25)


@pytest.mark.parametrize(("shape", "cells", "degree"), [("voronoi", [2, 2], 3), ("simplex", [1, 1, 1], 1)])
@pytest.mark.parametrize("size", [0.2, 3])
def test_the_form_stays_definite_however_the_mobility_varies(build, shape, cells, degree, size):
    system = build(
        {"shape": shape, "cells": cells},
        material=ROCK | {"mobility": ["exp(pressure)"] + ["exp(-pressure / 2)"] * (len(cells) - 1)},
        boundary={"on": "all", "displacement": 0, "pressure": 0},
        discretization={"degree": degree},
    ).system
    flow, loads = system.changing_flow, system.loads(TimeRule.at(0.0))
    pressure = np.random.default_rng(0).normal(size=loads.sources.shape) * system.space.cell_roots[:, None]
    form = flow.form(flow.of_pressure(size / degree * pressure, loads), flow.all_wet)
    matrix = matrix_of(lambda unit: form.apply(unit.reshape(pressure.shape)), pressure.size)
    roots = np.sqrt(np.diag(matrix))
    assert np.linalg.eigvalsh(matrix / roots / roots[:, None])[0] > 0


@pytest.mark.parametrize("sand", [[], [{"where": "y < 1", "mobility": 1e3}]])
def test_pressure_enters_tight_rock_that_it_opens(solve, sand):
    """The mobility grows a millionfold. At its first value, next to nothing would get in."""
    rock = ROCK | {"biot_coefficient": 0, "storage": 1, "mobility": "exp(14 * (pressure - 1))"}
    simulation = solve(
        {"cells": [1, 3], "size": [1, 3]},
        material=[rock] + [rock | layer for layer in sand],
        boundary=[{"on": "all", "displacement": 0}, {"on": "ymin", "pressure": 1}],
        time={"end": 100, "steps": 2},
    )
    assert at(simulation, "pressure", [0.5, 3]) > 0.95


def test_a_gravel_lens_passes_what_the_clay_gives_it(solve):
    clay = SOIL | {"mobility": "1e-15 * exp(pressure / 5e5)"}
    case = column(cells=10) | {"material": [clay, SOIL | {"mobility": 1.0, "where": "abs(y - 5) < 1"}]}
    flows = totals(solve(**case, time={"end": 1e15, "steps": 2}))
    flux = 1e-15 * 5e5 * np.expm1(2) / 8
    assert [flows["ymax"].outflow, -flows["ymin"].outflow] == pytest.approx([flux, flux], rel=1e-3, abs=0)


@ranks
def test_a_resumed_run_goes_on_as_a_whole_one(build):
    sides = [ROLLERS, {"on": "ymax", "normal_stress": "-1 - t * (x < 0.5)", "seepage": True}]
    case = {
        "material": ROCK | {"mobility": ALL_THREE},
        "boundary": sides,
        "initial": {"state": "equilibrium", "stress": -1},
    }
    whole, resumed = (
        build({"cells": [2, 1]}, **case, time={"end": 0.3, "steps": 3, "scheme": "bdf2"}) for _ in range(2)
    )
    whole.stepper.advance()
    resumed.restore(whole.snapshot())
    assert totals(resumed)["ymax"].outflow == pytest.approx(totals(whole)["ymax"].outflow, rel=1e-12)
    whole.run()
    resumed.run()
    close(resumed.state.vector, whole.state.vector, 1e-8)
