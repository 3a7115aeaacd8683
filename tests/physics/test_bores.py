"""Wells with a radius, against closed forms."""

import numpy as np
import pytest
from mpi4py import MPI

from parporo import Case, Simulation
from parporo.errors import InputError
from tests.physics.helpers import ranks

ROCK = {
    "young_modulus": 1e10,
    "poisson_ratio": 0.25,
    "biot_coefficient": 0,
    "storage": 1e-9,
    "mobility": 1e-10,
}
SIDES = ["xmin", "xmax", "ymin", "ymax"]
HELD, DRAINED = {"on": "all", "displacement": 0}, {"on": SIDES, "pressure": 0}
BORE = {"name": "w", "radius": 0.1, "skin": 2}
CENTRE = BORE | {"at": [500, 500]}
THIEM = 5.9315e-5
SQUARE = {"cells": [7, 7], "size": [1000, 1000]}
LAYERS = {"cells": [5, 5, 7], "size": [1000, 1000, 35]}
LAYERED = ROCK | {"mobility": "where(z > 25, 1e-10, where(z > 5, 1e-11, 4e-10))"}
DOWN = BORE | {"path": [[500, 500, 35], [500, 500, 0]]}


def case(well, degree=2, **tables):
    base = {"mesh": SQUARE, "material": ROCK, "boundary": [HELD, DRAINED], "time": {"steady": True}}
    return Case(**base | {"well": well, "discretization": {"degree": degree}} | tables)


def run(*arguments, comm=MPI.COMM_WORLD, **tables):
    """The summary, and the wells' history."""
    with Simulation(case(*arguments, **tables), comm, histories=True) as simulation:
        solution = simulation.run()
        history = solution.history("wells") | {"injected": solution.history("balance")["injected"]}
        assert simulation.summary()["mass_balance"] < 1e-6
        return simulation.summary(), history


def result(*arguments, **tables):
    return run(*arguments, **tables)[0]["wells"]["w"]


@ranks
@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
def test_thiem(linear):
    solver = {"linear": linear}
    assert result(CENTRE | {"pressure": 1e6}, solver=solver)["rate"] == pytest.approx(THIEM, rel=0.005)
    assert result(CENTRE | {"rate": THIEM}, solver=solver)["pressure"] == pytest.approx(1e6, rel=0.005)


@ranks
def test_layers_share_the_flow():
    well = result(DOWN | {"rate": 1.8981e-3}, 1, mesh=LAYERS, material=LAYERED)
    assert well["pressure"] == pytest.approx(1e6, rel=0.01)
    shares = [layer["share"] for layer in well["layers"]]
    assert shares == pytest.approx(np.array([5, 5, 0.5, 0.5, 0.5, 0.5, 20]) / 32, rel=0.01)


@ranks
def test_jacob_lohman_on_a_quarter():
    mesh, time = {"cells": [10, 10], "size": [500, 500]}, {"end": 1e5, "steps": 20, "scheme": "bdf2"}
    well = result(BORE | {"at": [0, 0], "pressure": 1e6}, mesh=mesh, time=time, boundary=HELD)
    assert [4 * well["rate"], 4 * well["volume"]] == pytest.approx([6.7128e-5, 7.1147], rel=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_any_place_shape_degree_and_anisotropy(seed):
    random, shape = np.random.default_rng(seed), ["cartesian", "simplex", "voronoi"][seed % 3]
    x, y = [(500, 500), (500, 540), *random.uniform(400, 600, (2, 2)).tolist()][seed % 4]
    ratio = [1.0, 3.0][seed % 2]
    exact = f"-log(hypot((x - {x}) / {ratio}, y - {y})) / (2 * pi * {ratio} * 1e-10)"
    well = result(
        {"name": "w", "at": [x, y], "radius": 0.1, "rate": 1},
        1 + seed // 4,
        mesh={"shape": shape, "cells": [8, 8], "size": [1000, 1000], "seed": seed},
        material=ROCK | {"mobility": [ratio**2 * 1e-10, 1e-10]},
        boundary=[HELD, {"on": SIDES, "pressure": f"{exact} + log(500) / (2 * pi * {ratio} * 1e-10)"}],
    )
    expected = np.log(500 / (0.05 / ratio + 0.05)) / (2 * np.pi * ratio * 1e-10)
    assert well["pressure"] == pytest.approx(expected, rel=0.005)


def test_a_horizontal_well_in_a_thin_layer():
    well = {"name": "w", "path": [[430, 0, 5], [430, 100, 5]], "radius": 0.1, "rate": 1e-3}
    mesh, ends = {"cells": [9, 1, 1], "size": [900, 100, 10]}, {"on": ["xmin", "xmax"], "pressure": 0}
    expected = 1e-5 / 1e-10 * (430 * 470 / 900 / 10 + np.log(10 / (2 * np.pi * 0.1)) / (2 * np.pi))
    assert result(well, mesh=mesh, boundary=[HELD, ends])["pressure"] == pytest.approx(expected, rel=0.005)


def test_a_slanted_well_has_the_skin_of_cinco_ley():
    well = {"name": "w", "path": [[470, 500, 35], [505, 500, 0]], "radius": 0.1, "pressure": 1e6}
    skin = -((45 / 41) ** 2.06) - (45 / 56) ** 1.865 * np.log10(350 / 100)
    found = result(well, 1, mesh=LAYERS | {"cells": [5, 5, 3]})["rate"]
    assert found == pytest.approx(2 * np.pi * 35e-4 / (np.log(5393.5) + skin), rel=0.02)


def test_a_well_may_reach_into_the_burden():
    rock = ROCK | {"mobility": "where(abs(z - 45) < 15, 1e-10, 1e-17)"}
    well = BORE | {"path": [[500, 500, 65], [500, 500, 30]], "pressure": 1e6}
    found = result(well, 1, mesh={"cells": [5, 5, 3], "size": [1000, 1000, 90]}, material=rock)
    assert found["rate"] == pytest.approx(30 * THIEM, rel=0.01)


@ranks
def test_two_cells_are_enough():
    well = result(CENTRE | {"pressure": 1e6}, 3, mesh=SQUARE | {"cells": [1, 2]})
    assert well["rate"] == pytest.approx(THIEM, rel=0.02)


def test_a_plane_of_symmetry_has_half_the_rate():
    mesh, sides = {"cells": [4, 7], "size": [500, 1000]}, {"on": SIDES[1:], "pressure": 0}
    well = result(BORE | {"at": [0, 500], "pressure": 1e6}, mesh=mesh, boundary=[HELD, sides])
    assert well["rate"] == pytest.approx(THIEM / 2, rel=0.005)


@ranks
def test_the_axis_has_the_whole_rate():
    mesh = {"cells": [8, 2], "size": [539.35, 10], "axisymmetric": True}
    sides = [{"on": SIDES[1:], "displacement": 0}, {"on": "xmax", "pressure": 0}]
    well = result(BORE | {"path": [[0, 10], [0, 0]], "pressure": 1e6}, mesh=mesh, boundary=sides)
    assert well["rate"] == pytest.approx(10 * THIEM, rel=0.005)


@pytest.mark.parametrize("start", [False, True])
def test_a_shut_bore_is_hydrostatic_and_lets_layers_cross_flow(start):
    """A shale parts two sands, of which the lower has 1 MPa too much."""
    rock = ROCK | {"mobility": "where(abs(z - 15) < 5, 0, 1e-10)", "density": 2000}
    well = result(
        BORE | {"path": [[500, 500, 30], [500, 500, 0]], "rate": 0},
        1,
        mesh={"cells": [5, 5, 3], "size": [1000, 1000, 30]},
        material=rock,
        boundary=[HELD, {"on": SIDES, "pressure": "1e4 * (100 - z) + where(z < 15, 1e6, 0)"}],
        load={"gravity": [0, 0, -10]},
        fluid={"density": 1000},
        **({"initial": {"state": "steady"}, "time": {"end": 1, "steps": 1}} if start else {}),
    )
    assert well["pressure"] == pytest.approx(7e5 + 5e5, rel=1e-6)
    assert [layer["rate"] for layer in well["layers"]] == pytest.approx([5 * THIEM, 0, -5 * THIEM], rel=0.01)


@pytest.mark.parametrize(("sign", "scheme"), [(1, "euler"), (-1, "bdf2"), (1, "sdirk3")])
def test_a_limit_takes_over_and_lets_go(sign, scheme):
    well = CENTRE | {"rate": f"{sign} * where(t <= 3e6, 6.1e-5, 3e-5)", "pressure": sign * 1e6}
    other = {"at": [100, 100], "rate": "1e-13 * t"}
    summary, history = run([well, other], 1, time={"end": 4e6, "steps": 20, "scheme": scheme})
    rates, pressures = sign * history["rate[w]"], sign * history["pressure[w]"]
    asked, held = np.where(history["time"] <= 3e6, 6.1e-5, 3e-5), np.isclose(pressures, 1e6, rtol=1e-9)
    assert held.any() and not held[0] and not held[-1]
    assert (rates[held] < asked[held]).all() and (pressures[~held] < 1e6).all()
    np.testing.assert_allclose(rates[~held], asked[~held])
    np.testing.assert_allclose(history["volume[w]"] + history["volume[well.1]"], history["injected"])
    assert summary["wells"]["well.1"]["pressure"] is None


def test_a_held_well_fills_a_sealed_body_within_its_window():
    well, time = CENTRE | {"pressure": 1e6, "active": [1e8, 9e9]}, {"end": 1e10, "tolerance": 1e-2}
    summary, history = run(well, 1, mesh=SQUARE | {"cells": [3, 3]}, boundary=HELD, time=time)
    assert not history["volume[w]"][history["time"] <= 1e8].any()
    assert summary["wells"]["w"] == {
        "rate": 0,
        "pressure": None,
        "volume": pytest.approx(1e3),
        "control": "closed",
    }


def test_a_bore_goes_on_through_stages_and_a_mobility_that_follows_the_solution():
    far = ROCK | {"where": "x < 200", "mobility": "1e-10 * exp(pressure / 1e15)", "active": [5e8, "inf"]}
    first = {"name": "first", "at": [800, 800], "radius": 0.1, "rate": 1e-6, "active": [0, 2e8]}
    materials, time = [ROCK | {"where": "x > 200"}, far], {"end": 1e9, "steps": 10}
    summary, history = run([first, CENTRE | {"pressure": 1e6}], 1, material=materials, time=time)
    assert summary["wells"]["first"]["volume"] == pytest.approx(200)
    assert summary["wells"]["w"]["rate"] == pytest.approx(THIEM, rel=0.005)
    np.testing.assert_allclose(history["volume[w]"] + history["volume[first]"], history["injected"])


@ranks
def test_a_resume_on_one_rank_keeps_volumes_and_controls(tmp_path):
    comm = MPI.COMM_WORLD
    folder, well = comm.bcast(tmp_path), CENTRE | {"rate": 6.5e-5, "pressure": 1e6}
    time = {"end": 4e6, "step": 5e5, "scheme": "bdf2"}
    whole = result(well, 1, time=time)
    with Simulation(case(well, 1, time=time | {"end": 2e6}), comm) as simulation:
        simulation.record(folder)
        simulation.run()
    if comm.rank == 0:
        with Simulation(case(well, 1, time=time), MPI.COMM_SELF) as simulation:
            simulation.record(folder, resume=True)
            solution = simulation.run()
            found = simulation.summary()["wells"]["w"]
            assert found.pop("control") == whole.pop("control") == "pressure"
            assert found == pytest.approx(whole, rel=1e-7)
            assert len(solution.history("wells")["time"]) == 8


@pytest.mark.parametrize(
    ("well", "message"),
    [
        (CENTRE | {"rate": 1, "radius": 400}, "well.0.radius.*larger than its cell allows"),
        ({"at": [1, 1], "pressure": 1}, "well.0.pressure.*radius"),
        (CENTRE, "well.0.rate"),
        (BORE | {"at": [0, 500], "rate": 1}, "drained boundary"),
        (BORE | {"path": [[1, 1], [9, 9]], "rate": 1}, "give `at`"),
        ([CENTRE | {"rate": 1}] * 2, "well.1.name"),
    ],
)
def test_refusals(well, message):
    with pytest.raises(InputError, match=message):
        run(well)
