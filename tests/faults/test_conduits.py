"""Conduits that slip and open, and large ones."""

import shutil

import numpy as np
import pytest
from mpi4py import MPI

from parporo import Case, InputError, Mesh, Simulation
from parporo.terms import conduit_inverse
from tests.faults.test_fluid import ALONG, outflow, strip
from tests.faults.test_slip import CROSS, assert_same, bent, finished
from tests.faults.test_slip_benchmarks import CRACK, ONCE, SOLID, cracked, shortened

CONDUITS = [fault | {"conductivity": 1e-10} for fault in CROSS]


def summaries(tables):
    with Simulation(Case(**tables)) as simulation:
        analysis = simulation._analysis
        return [
            simulation.summary() | {"fluid": vars(analysis.balances.mass(analysis.state))}
            for _ in simulation.steps()
        ]


def test_a_joint_fed_from_its_ends_slips_as_if_its_pressure_were_held():
    """Its walls are sealed, and the rock drains to 4 MPa, so the 6 MPa can only have come along it."""
    tables = shortened(time={"end": 2e6, "steps": 2})
    sides, ends = tables["boundary"][0], "abs(y - 1.5 - sqrt(3) * (x - 0.5)) < 0.7 and abs(x - 0.5) > 0.499"
    tables["material"] |= {"biot_coefficient": 0}
    tables["boundary"][0] = {"where": sides["where"], "normal_stress": -1e7}
    tables["boundary"].append({"where": ends, "pressure": "4e6 + 2e6 * (t > 0)"})
    fed, held = (
        summaries(tables | {"fault": tables["fault"] | {"conductance": 0} | given})[-1]
        for given in ({"conductivity": 1e-6}, {"pressure": "4e6 + 2e6 * (t > 0)"})
    )
    strength = (1e6 + 0.6 * 4e6) / (np.sqrt(3) / 4 - 0.6 / 4)
    assert -1e7 - fed["boundaries"]["ymax"]["force"][1] == pytest.approx(strength, rel=1e-6)
    assert fed["faults"]["f"]["mean_slip"] == pytest.approx(held["faults"]["f"]["mean_slip"], rel=1e-6)


def test_a_crack_fed_at_its_middle_opens_as_sneddon_found_and_holds_what_came_in():
    tables = ONCE | {
        "mesh": cracked(True),
        "time": {"end": 2, "steps": 2},
        "material": SOLID | {"porous": True, "biot_coefficient": 0, "storage": 1e-20, "mobility": 1e-25},
        "fault": CRACK | {"friction_coefficient": 0.6, "conductivity": 1e-6, "conductance": 0},
        "boundary": [{"on": "all", "normal_displacement": 0}, {"on": "xmin", "pressure": 1e6}],
    }
    first, last = summaries(tables)
    assert last["faults"]["f"]["max_opening"] == pytest.approx(0.375e-3, rel=0.01)
    volume = -sum(summary["boundaries"]["xmin"]["outflow"] for summary in (first, last))
    assert volume == pytest.approx(np.pi / 4 * 0.375e-3, rel=0.01)
    assert [last["fluid"]["stored"], -last["fluid"]["drained"]] == pytest.approx([volume] * 2, rel=1e-6)


@pytest.mark.parametrize(("scheme", "within"), [("euler", 0.09), ("bdf2", 1e-3), ("sdirk3", 2e-5)])
def test_a_gap_fills_along_its_conduit_at_the_rate_of_diffusion(scheme, within):
    """With ν = 0 and a thin, stiffly held layer, w = p_f h / E, so p_f diffuses at T E / h.

    `euler` lags half a step behind the rising pressure.
    """
    tables = {
        "mesh": Mesh.box([4, 2], [1, 2e-3]),
        "time": {"end": 1, "steps": 8, "scheme": scheme},
        "discretization": {"degree": 2},
        "material": {"young_modulus": 2e9, "poisson_ratio": 0, "biot_coefficient": 0, "storage": 1e-20}
        | {"mobility": 1e-25},
        "fault": {"name": "f", "where": "abs(y - 1e-3) < 1e-9", "friction_coefficient": 0.6}
        | {"conductivity": 1e-12, "conductance": 0},
        "boundary": [
            {"on": ["ymin", "ymax"], "displacement": [0, 0]},
            {"on": "xmin", "pressure": "1e6 * (exp(t) - 1)"},
        ],
    }
    roots = (np.arange(1000) + 0.5) * np.pi
    mean = np.tanh(1) * np.e - 1 + (2 * np.exp(-(roots**2)) / (roots**2 * (1 + roots**2))).sum()
    assert summaries(tables)[-1]["fluid"]["stored"] == pytest.approx(1e-6 * mean, rel=within)


@pytest.mark.mpi(ranks=[1, 3])
def test_factorised_conduits_resumed_on_any_ranks_agree_with_dense_ones(comm, tmp_path, monkeypatch):
    tables = bent(fault=CONDUITS, time={"end": 1, "steps": 3, "scheme": "bdf2"})
    directory, whole = comm.bcast(tmp_path), finished(tables, MPI.COMM_SELF) if comm.rank == 0 else None
    monkeypatch.setattr(conduit_inverse, "MOST_ENTRIES", 0)
    if comm.rank == 0:
        begun = {
            "time": tables["time"] | {"end": 2 / 3, "steps": 2},
            "output": {"directory": str(directory / "a")},
        }
        finished(tables | begun, MPI.COMM_SELF, resume=False)
        shutil.copytree(directory / "a", directory / "b")
    whole = comm.bcast(whole)
    assert whole["faults"]["f"]["max_opening"] > 1e-5
    for name, linear in (("a", "direct"), ("b", "fieldsplit")):
        rest = {
            "solver": {"linear": linear, "tolerance": 1e-10},
            "output": {"directory": str(directory / name)},
        }
        assert_same(finished(tables | rest, resume=True), whole)


def test_a_resume_keeps_the_rate_of_opening(tmp_path):
    tables = bent(fault=CONDUITS, time={"end": 1, "steps": 2, "scheme": "sdirk3"})
    tables["output"] = {"directory": str(tmp_path)}
    finished(tables | {"time": tables["time"] | {"end": 0.5, "steps": 1}}, resume=False)
    assert_same(finished(tables, resume=True), finished(tables))


def test_an_opening_cannot_fill_at_once():
    with pytest.raises(InputError, match=r"initial\.solve: a conduit"):
        finished(bent(fault=CONDUITS, initial={"solve": True}))


def test_a_conduit_of_a_thousand_faces():
    tables = {"discretization": {"degree": 1}, "solver": {"linear": "fieldsplit"}}
    tables["mesh"] = {"cells": [1000, 2], "size": [100, 0.2]}
    solution = strip({"name": "f", "where": "abs(y - 0.1) < 1e-6", "conductivity": 1e-7}, ALONG, **tables)
    assert outflow(solution, "xmax") == pytest.approx(1e4 * (1e-7 + 2e-10), rel=1e-5)
    assert solution.summary["linear_iterations"] <= 20 * solution.summary["linear_solves"]
