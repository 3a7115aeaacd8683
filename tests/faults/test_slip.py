"""Faults that slip: their equations, their solvers, and their history."""

import numpy as np
import pytest
from mpi4py import MPI

from parporo import Case, InputError, Mesh, Simulation, factor_of_safety
from parporo.linalg.wall_links import WallLinks
from parporo.spaces.projection import TimeRule
from parporo.terms.friction import OPEN, SLIDING, STUCK
from tests.faults.test_screening import ROCK, block
from tests.faults.test_slip_benchmarks import SOLID, shortened

ranks = pytest.mark.mpi(ranks=[1, 3])
CROSS = [
    {"name": "f", "where": "abs(x - 0.5) < 1e-9", "friction_coefficient": 0.3, "cohesion": 2e4},
    {"name": "g", "where": "abs(y - 0.5) < 1e-9 and x < 0.75", "friction_coefficient": 0.2},
]


def bent(dimension=2, **tables):
    """Squeezed, sheared and bent, so that parts of the faults stick, slide and open."""
    turning = ["3e-3 * t * (y - 0.4)", "-2e-3 * t", "5e-4 * t"][:dimension]
    return {
        "mesh": Mesh.box([4, 4]) if dimension == 2 else block(3, 0.05),
        "time": {"end": 1, "steps": 2},
        "material": ROCK | {"mobility": 1e-10},
        "initial": {"state": "equilibrium", "stress": [-2e6] * dimension, "pressure": 1e6},
        "boundary": [
            {"on": ["ymin", "ymax"], "normal_stress": -2e6, "pressure": 1e6},
            {"on": "xmin", "displacement": [0] * dimension},
            {"on": "xmax", "displacement": turning},
        ]
        if dimension == 2
        else [{"on": "all", "displacement": [f"x * {part}" for part in turning]}],
        "fault": CROSS if dimension == 2 else {"name": "f", "on": "fault", "friction_coefficient": 0.3},
        "probe": {"name": "p", "at": [0.6, 0.3, 0.4][:dimension]},
        "solver": {"linear": "direct", "tolerance": 1e-10},
    } | tables


def numbers(summary):
    probe, faults = summary["probes"]["p"], summary["faults"].values()
    names = "max_slip", "mean_slip", "max_opening"
    return [
        1e-10 * probe["pressure"],
        *probe["displacement"],
        *(each[name] for each in faults for name in names),
    ]


def finished(tables, comm=None, **recording):
    with Simulation(Case(**tables), comm) as simulation:
        if recording:
            simulation.record(**recording)
        simulation.run()
        summary = simulation.summary()
    assert not summary["rejected_steps"]
    assert summary["mass_balance"] < 1e-8
    return summary


def assert_same(one, other):
    assert numbers(one) == pytest.approx(numbers(other), rel=0, abs=1e-10)


@ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_stuck_fault_is_glued(dimension):
    tables = bent(dimension)
    del tables["initial"]["stress"]
    tables["boundary"] = [
        {
            "on": "all",
            "displacement": [f"-1e-3 * x * (1 + t * y) - 1e-3 * {axis}" for axis in "xyz"[:dimension]],
        }
    ]
    fault = (CROSS[0] if dimension == 2 else tables["fault"]) | {"friction_coefficient": 5}
    stuck, glued = (finished(tables | {"fault": fault | {"slip": slip}}) for slip in (True, False))
    assert stuck["unknowns"]["total"] > glued["unknowns"]["total"]
    assert_same(stuck, glued)
    if dimension == 2:
        assert stuck["faults"]["f"] == pytest.approx(glued["faults"]["f"], rel=1e-7, abs=1e-3)


@ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_jacobian_is_the_derivative_and_the_matrix_inverts_it(dimension):
    with Simulation(Case(**bent(dimension, time={"end": 2, "steps": 1}))) as simulation:
        analysis = simulation._analysis
        system, jacobian, start = analysis.system, analysis.solver.jacobian, analysis.state
        next(simulation.steps())
        space, vector, weight = system.space, analysis.state.vector, jacobian.weight
        found = analysis.comm.allreduce(analysis.faults(analysis.state).status.tolist())
        assert {SLIDING, OPEN} <= set(found)
        jacobian.history = history = system.contact.released(start.history, system.loads(TimeRule.at(1.0)))
        jacobian.linearize(vector)
        scaled = np.random.default_rng(1).normal(size=space.size)
        along = scaled * jacobian.factors * 1e-6
        ahead, behind = (system.evaluate(vector + sign * along, weight, history) for sign in (1, -1))
        product = system.product(along, weight, jacobian.tangents) * jacobian.factors
        assert space.norm((ahead - behind) / 2 * jacobian.factors - product) < 1e-6 * space.norm(product)
        assert space.norm(jacobian.solve(jacobian.apply(scaled), 1e-10) - scaled) < 1e-7


@ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_fieldsplit_on_any_ranks_agrees_with_a_factorisation_on_one(dimension):
    split = finished(bent(dimension, solver={"linear": "fieldsplit", "tolerance": 1e-10}))
    assert split["linear_iterations"] < 30 * split["linear_solves"]
    assert split["faults"]["f"]["max_slip"] > 1e-5
    assert_same(split, finished(bent(dimension), MPI.COMM_SELF))


def test_coulombs_law_holds_at_every_point():
    with Simulation(Case(**bent(mesh=Mesh.box([8, 8])))) as simulation:
        simulation.run()
        record = simulation._analysis.faults(simulation._analysis.state)
    stuck, sliding, opened = (record.status == status for status in (STUCK, SLIDING, OPEN))
    assert stuck.any() and sliding.any() and opened.any()
    assert record.coulomb_stress[stuck].max() < 0
    assert abs(record.coulomb_stress[sliding]).max() < 1e-3
    assert abs(record.effective_normal_traction[opened]).max() < 1e-3
    assert record.opening.min() > -0.03 * record.opening.max()


def test_a_cohesion_that_vanishes_on_opening_does_not_cycle():
    to_and_fro = {"on": "xmax", "displacement": ["2e-3 * sin(7 * t) * (y - 0.5)", "2e-3 * sin(9 * t)"]}
    tables = bent(mesh=Mesh.box([16, 16]), time={"end": 1, "steps": 10})
    tables["boundary"][2] = to_and_fro
    tables["fault"] = [fault | {"cohesion": 2e6, "friction_coefficient": 0.8} for fault in CROSS]
    assert finished(tables)["newton_iterations"] < 70


def test_an_opening_draws_its_volume_from_the_rock():
    """Undrained, with α = 0: the rock is stretched by p / (λ + 2μ), and the gap holds what C0 gives up."""
    tables = bent(
        mesh=Mesh.box([2, 1]),
        material={
            "lame_lambda": 0,
            "shear_modulus": 5e9,
            "biot_coefficient": 0,
            "storage": 1e-10,
            "mobility": 1,
        },
        initial={"state": "equilibrium", "stress": [-1e7, 0], "pressure": 1e7},
        boundary=[{"on": ["xmin", "ymin"], "normal_displacement": 0}, {"on": "xmax", "displacement_x": 1e-3}],
        fault=CROSS[0],
    )
    summary = finished(tables)
    assert summary["faults"]["f"]["max_opening"] == pytest.approx(5e-4, rel=1e-6)
    assert summary["probes"]["p"]["pressure"] == pytest.approx(5e6, rel=1e-6)


@ranks
def test_a_resumed_run_keeps_its_slip(comm, tmp_path):
    back = {"on": "xmax", "displacement": ["1e-3 * t * (y - 0.7)", "-6e-4 * sin(3 * t)"]}
    tables = bent(time={"end": 1, "steps": 4}, boundary=[*bent()["boundary"][:2], back])
    tables["output"] = {"directory": str(comm.bcast(tmp_path))}
    if comm.rank == 0:
        finished(tables | {"time": {"end": 0.5, "steps": 2}}, MPI.COMM_SELF, resume=False)
    comm.barrier()
    with pytest.raises(InputError, match="fault has moved"):
        finished(tables | {"fault": CROSS[1]}, resume=True)
    assert_same(finished(tables, resume=True), finished(tables))


def test_a_resume_may_release_a_fault_and_change_the_rock(tmp_path):
    """Under steady loads the new modulus moves nothing, so each wall must have kept its own forces."""
    tables = bent(material=SOLID, output={"directory": str(tmp_path)})
    tables["initial"] = {"state": "equilibrium", "stress": [-2e6, -2e6]}
    tables["boundary"][0] = {"on": ["ymin", "ymax"], "normal_stress": -2e6}
    tables["boundary"][2] = {"on": "xmax", "displacement": ["1e-3 * (y - 0.4)", -1e-3]}
    stiffer = {"material": SOLID | {"young_modulus": 3e10}}
    changes = [{"fault": [fault | {"slip": False} for fault in CROSS]}, {}, stiffer, stiffer]
    changes = [change | {"time": {"end": end, "steps": end}} for end, change in enumerate(changes, 1)]
    glued, *later = (finished(tables | change, resume=True)["faults"]["f"] for change in changes)
    assert glued["max_slip"] == 0 < glued["max_coulomb_stress"]
    assert later[0]["max_slip"] > 1e-4
    assert [fault["mean_slip"] for fault in later] == pytest.approx([later[0]["mean_slip"]] * 3, rel=0.01)


@ranks
def test_slip_goes_on_through_stages():
    tables = bent(time={"end": 1, "steps": 4})
    sides = tables["boundary"][0]
    staged = [sides | {"active": [0, 0.5]}, sides | {"active": [0.5, "inf"]}, *tables["boundary"][1:]]
    assert_same(finished(tables | {"boundary": staged}), finished(tables))


@pytest.mark.parametrize("scheme", ["bdf2", "sdirk3"])
def test_other_schemes_and_a_law_that_yields(scheme):
    """The joint gives way first, so the plastic rock keeps the strain that it has by then."""
    tables = shortened()
    tables["material"] |= {"law": "von-mises", "yield_stress": 1e7, "hardening_modulus": 1e10}
    summary = finished(tables | {"time": {"end": 2e6, "steps": 2, "scheme": scheme}})
    assert -summary["boundaries"]["ymax"]["force"][1] == pytest.approx(26.2537e6, rel=1e-4)
    assert 4e-3 < summary["faults"]["f"]["max_slip"] < 6e-3


def test_a_slipped_fault_that_is_dug_out_and_filled_in_starts_afresh():
    """The left block is pulled down along the fault, dug out, and placed again."""
    left = SOLID | {"where": "x < 0.5"}
    tables = {
        "mesh": Mesh.box([2, 2]),
        "time": {"end": 3, "steps": 3},
        "material": [SOLID | {"where": "x > 0.5"}, left | {"active": [0, 1]}, left | {"active": [2, "inf"]}],
        "boundary": [
            {"on": "xmin", "displacement": [0, -1e-3], "active": [0, 1]},
            {"on": "xmin", "displacement": [0, 0], "active": [2, "inf"]},
            {"on": "xmax", "displacement": [0, 2e-3]},
        ],
        "fault": CROSS[0] | {"cohesion": 0},
        "probe": {"name": "p", "at": [0.5 + 1e-6, 0.3]},
    }
    with Simulation(Case(**tables)) as simulation:
        summaries = [simulation.summary() for _ in simulation.steps()]
    assert [each["faults"]["f"]["max_slip"] for each in summaries] == pytest.approx([3e-3, 0, 0], abs=1e-9)
    for summary in summaries:
        assert summary["probes"]["p"]["displacement"] == pytest.approx([0, 2e-3], abs=1e-9)


def test_the_factor_of_safety_lowers_a_faults_strength():
    """A block of weight 10 kN is pushed by 2 kN."""
    case = Case(
        mesh=Mesh.box([2, 2]),
        time={"end": 1, "steps": 1},
        material=SOLID | {"density": 2000},
        load={"gravity": [0, -10]},
        boundary=[
            {"on": "ymin", "displacement": [0, 0]},
            {"where": "x < 1e-9 and y > 0.5", "traction": [4e3, 0]},
        ],
        fault={"name": "f", "where": "abs(y - 0.5) < 1e-9", "friction_coefficient": 0.3},
    )
    assert factor_of_safety(case) == pytest.approx(1.5, rel=0.003)


def test_the_moments_of_the_opening_are_those_reported():
    with Simulation(Case(**bent())) as simulation:
        simulation.run()
        analysis = simulation._analysis
        record, moments = (
            analysis.faults(analysis.state),
            analysis.system.contact.openings(analysis.state.vector),
        )
    assert record.opening.max() > 1e-4
    assert record.facets.evaluate(moments) == pytest.approx(record.opening, abs=1e-14)


def test_friction_under_a_pressure_with_no_level_is_refused():
    sealed = bent(material=ROCK | {"storage": 0}, boundary={"on": "all", "displacement": [0, 0]})
    with pytest.raises(InputError, match="fault: friction depends on the pressure"):
        Simulation(Case(**sealed))


@ranks
def test_the_preconditioner_outlasts_changes_of_status_until_it_fails(monkeypatch):
    def run():
        renewals.clear()
        split = finished(bent(solver={"linear": "fieldsplit", "tolerance": 1e-10}))
        assert_same(split, exact)
        assert split["notes"] == exact["notes"]
        return sum(renewals)

    take, renewals, exact = WallLinks.take, [], finished(bent(), MPI.COMM_SELF)
    monkeypatch.setattr(WallLinks, "take", lambda *given: renewals.append(take(*given)) or renewals[-1])
    kept = run()
    assert 2 * kept < len(renewals)
    monkeypatch.setattr(WallLinks, "patience", 1)
    assert run() > kept
