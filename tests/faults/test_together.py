"""Burden, wells with a radius and faults in one case."""

import numpy as np
import pytest
from mpi4py import MPI

from parporo import Case, InputError, Simulation
from tests.faults.offset_reservoir import INNER
from tests.faults.test_slip_benchmarks import SOLID, inclined
from tests.physics.helpers import ranks
from tests.physics.test_bores import DRAINED, HELD, ROCK, SIDES, run

PLANE = "abs(x - 500) < 1e-6"
EIGHT = {"cells": [8, 8], "size": [1000, 1000]}
UNIT = 2 * np.pi * ROCK["mobility"]
WELL = {"name": "w", "radius": 0.1, "rate": 1}


@ranks
@pytest.mark.parametrize("sign", [1, -1])
def test_a_bore_beside_a_seal_or_a_drain_feels_its_image(sign):
    exact = f"-(log(hypot(x - 498, y - 540) / 900) + {sign} * log(hypot(x - 502, y - 540) / 900)) / {UNIT}"
    summary, _ = run(
        WELL | {"at": [498, 540]},
        1,
        mesh=EIGHT,
        fault={"name": "f", "where": PLANE, "conductance" if sign > 0 else "pressure": 0},
        boundary=[HELD, {"on": SIDES, "pressure": f"where(x < 500, {exact}, 0)"}],
    )
    expected = (np.log(9000) + sign * np.log(900 / 4)) / UNIT
    assert summary["wells"]["w"]["pressure"] == pytest.approx(expected, rel=0.005)
    assert not summary["notes"]


@pytest.mark.parametrize(
    ("x", "fluid", "noted"),
    [
        (498, {"conductance": 2e-12}, True),
        (500, {"conductivity": 1e-7}, True),
        (440, {"conductance": 2e-12}, False),
        (500, {"conductance": 0}, False),
    ],
)
def test_what_a_bore_cannot_resolve_is_noted(x, fluid, noted):
    summary, _ = run(WELL | {"at": [x, 540]}, 1, mesh=EIGHT, fault={"name": "f", "where": PLANE} | fluid)
    assert any("well.0: lies too close" in note for note in summary["notes"]) == noted


@ranks
@pytest.mark.parametrize(
    ("well", "tables", "resistance"),
    [
        (
            {"at": [0, 0]},
            {"mesh": EIGHT, "boundary": [HELD, DRAINED | {"on": SIDES[1::2]}]},
            4 * np.log(1078.7 / 40),
        ),
        (
            {"path": [[0, 10], [0, 0]]},
            {
                "mesh": {"cells": [8, 2], "size": [1000, 10], "axisymmetric": True},
                "boundary": [HELD | {"on": SIDES[1:]}, DRAINED | {"on": "xmax"}],
            },
            np.log(1000 / 40) / 10,
        ),
        (
            {"path": [[500, 500, 35], [500, 500, 0]]},
            {"mesh": {"cells": [6, 6, 2], "size": [1000, 1000, 35]}},
            np.log(539.35 / 40) / 35,
        ),
    ],
)
def test_a_bore_in_cells_a_few_radii_wide(well, tables, resistance):
    found = run(WELL | well | {"radius": 40}, 1, **tables)[0]["wells"]["w"]
    assert found["pressure"] == pytest.approx(resistance / UNIT, rel=0.01)


def test_a_bore_wider_than_its_cell_is_refused_beside_a_seal_too():
    seal = {"name": "f", "where": PLANE, "conductance": 0}
    with pytest.raises(InputError, match="well.0.radius.*larger than its cell allows: at most 63.6 m"):
        run(WELL | {"at": [490, 540], "radius": 100}, 1, mesh=EIGHT, fault=seal)


def test_a_source_that_is_spread_into_other_rock_is_noted():
    rock = ROCK | {"mobility": "where(x > 500, 1e-9, 1e-10)"}
    summary, _ = run(WELL | {"at": [490, 540], "radius": 50}, 1, mesh=EIGHT, material=rock)
    assert any("reaches rock of another mobility" in note for note in summary["notes"])


@pytest.mark.parametrize("inner", [False, True])
def test_a_pressure_on_a_buried_side_is_noted(inner):
    mesh = {"cells": [2, 1], "size": [2, 1], "burden": {"surface": 2, "below": 0, "sides": 0}}
    drain = {"on": "reservoir_ymax", "pressure": 0, "inner": inner}
    notes = run({"at": [0.5, 0.5], "rate": 1}, 1, mesh=mesh, boundary=[HELD, drain])[0]["notes"]
    assert any("boundary.1.pressure: acts as a drain on" in note for note in notes) != inner


@ranks
def test_geertsmas_disc():
    burden = {"surface": 1100, "below": 1e4, "sides": 1e4}
    case = Case(
        mesh={"cells": [4, 1], "size": [1000, 100], "axisymmetric": True, "burden": burden},
        discretization={"degree": 2},
        time={"end": 1, "steps": 1},
        material=[SOLID, ROCK | {"region": "reservoir", "biot_coefficient": 1, "storage": 1}],
        load={"source": -1e7},
        boundary={"on": ["xmax", "ymin"], "normal_displacement": 0},
    )
    with Simulation(case) as simulation:
        assert simulation.run().evaluate("displacement", [[0, 1100]])[0, 1] == pytest.approx(
            -34.508e-3, rel=0.03
        )


@ranks
@pytest.mark.parametrize(("share", "merged"), [(0.98, False), (1.02, True)])
def test_the_patches_of_slip_on_an_offset_reservoir_merge(share, merged):
    with Simulation(Case(**inclined(-28.5e6 * share, 6.0, 2.5, 10, 7))) as simulation:
        fault = simulation.run().faults()["f"]
    assert fault["status"][abs(fault["points"][:, 1]) < INNER].all() == merged


def resumed_alone(folder, first, *later):
    """Run one case on all ranks. The first rank goes on with the others, and gets every outcome."""
    comm, outcomes = MPI.COMM_WORLD, []
    folder = comm.bcast(folder)
    for case in (first, *later) if comm.rank == 0 else (first,):
        with Simulation(case, comm if case is first else MPI.COMM_SELF) as simulation:
            simulation.record(folder, resume=case is not first)
            outcomes.append((simulation.run().faults()["f"], simulation.summary()))
    return outcomes


@ranks
def test_a_changed_modulus_leaves_the_traction_on_a_glued_fault(tmp_path):
    cases = [
        Case(
            mesh={"cells": [4, 4], "size": [1000, 1000]},
            material=SOLID | {"young_modulus": modulus},
            time={"end": end, "step": 1},
            fault={"name": "f", "where": PLANE},
            boundary=[HELD | {"on": "ymin"}, {"on": "ymax", "where": "x < 500", "normal_stress": -1e6}],
        )
        for modulus, end in [(1e10, 1), ("2e10 + 1e7 * x", 2), (5e9, 3)]
    ]
    before, *others = (fault["shear_traction"] for fault, _ in resumed_alone(tmp_path, *cases))
    for after in others:
        assert after == pytest.approx(before, abs=1)


@ranks
def test_a_well_makes_a_sealing_fault_slip_under_a_burden(tmp_path):
    def case(end, linear):
        return Case(
            mesh={"cells": [4, 2], "size": [1000, 200], "burden": {"surface": 500, "below": 200, "sides": 0}},
            material=[ROCK | {"mobility": 1e-18}, ROCK | {"region": "reservoir", "biot_coefficient": 1}],
            initial={"state": "equilibrium", "stress": [-1e7, -1e7]},
            time={"end": end, "step": 1e6},
            well=WELL | {"at": [480, 130], "rate": "where(t > 0, 3e-4, 0)"},
            fault={"name": "f", "where": PLANE, "conductance": 0, "friction_coefficient": 0.1},
            boundary={"on": SIDES[:3], "normal_displacement": 0},
            solver={"linear": linear},
        )

    for _, found in resumed_alone(tmp_path, case(1e6, "fieldsplit"), case(2e6, "fieldsplit"))[1:]:
        with Simulation(case(2e6, "direct"), MPI.COMM_SELF) as simulation:
            simulation.run()
            whole = simulation.summary()
        assert found["faults"]["f"]["moment"] == pytest.approx(whole["faults"]["f"]["moment"], rel=1e-5)
        assert found["wells"]["w"]["pressure"] == pytest.approx(whole["wells"]["w"]["pressure"], rel=1e-6)
        assert whole["faults"]["f"]["max_slip"] > 1e-3 and found["mass_balance"] < 1e-8
