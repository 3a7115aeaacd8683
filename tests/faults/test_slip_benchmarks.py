"""Faults that slip and open, against closed forms and published values."""

import numpy as np
import pytest

from parporo import Case, Mesh, Simulation
from parporo.errors import Collapse
from tests.faults.offset_reservoir import graded, offset_mesh, offset_tables

pytestmark = pytest.mark.mpi(ranks=[1, 3])

SOLID = {"young_modulus": 1e10, "poisson_ratio": 0.25, "porous": False}
ONCE = {"time": {"end": 1, "steps": 1}, "discretization": {"degree": 2}, "solver": {"linear": "direct"}}


def outcome(**tables):
    with Simulation(Case(**tables)) as simulation:
        simulation.run()
        summary = simulation.summary()
    assert not summary["rejected_steps"]
    assert summary["newton_iterations"] <= 15 * summary["steps"]
    return summary["faults"]["f"]


def quadrilaterals(x, y, **options):
    numbers = np.arange(x.size).reshape(x.shape)
    cells = np.stack([numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]], axis=-1)
    return Mesh(np.column_stack([x.ravel(), y.ravel()]), cells.reshape(-1, 4), **options)


def jointed(**tables):
    """A block of 1 by 3 with a joint that dips by 60°, at rest under 10 MPa."""
    x, y = np.meshgrid([0.0, 0.5, 1.0], np.linspace(0, 3, 5), indexing="ij")
    y += np.sqrt(3) * (x - 0.5) * (1 - abs(y - 1.5) / 1.5)
    rock = {"young_modulus": 1e10, "poisson_ratio": 0.25, "storage": 1e-10, "mobility": 1e-3}
    return {
        "mesh": quadrilaterals(x, y),
        "material": rock,
        "initial": {"state": "equilibrium", "stress": [-1e7, -1e7], "pressure": 4e6},
        "fault": {
            "name": "f",
            "where": "abs(y - 1.5 - sqrt(3) * (x - 0.5)) < 1e-6",
            "friction_coefficient": 0.6,
            "cohesion": 1e6,
        },
    } | tables


def shortened(**tables):
    """To 2, 10 and 7 mm. One face at the foot holds it sideways, and the joint holds its upper half."""
    path = [[0, 0], [0, -2e-3], [1, -2e-3], [1, -1e-2], [2, -1e-2], [2, -7e-3]]
    boundary = [
        {"where": "x > 1 - 1e-9 or (x < 1e-9 and y > 0.2)", "normal_stress": -1e7, "pressure": 4e6},
        {"where": "x < 1e-9 and y < 0.2", "displacement_x": 0},
        {"on": "ymin", "displacement_y": 0},
        {"on": "ymax", "displacement_y": {"table": [[1e6 * time, value] for time, value in path]}},
    ]
    return jointed(boundary=boundary, time={"end": 3e6, "steps": 3}) | tables


@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
def test_a_jointed_block_slips_at_its_strength_and_keeps_its_slip(linear):
    case = shortened(solver={"linear": linear})
    with Simulation(Case(**case)) as simulation:
        summaries = [simulation.summary() for _ in simulation.steps()]
    loads = [-1e7 - summary["boundaries"]["ymax"]["force"][1] for summary in summaries]
    faults = [summary["faults"]["f"] for summary in summaries]
    assert loads == pytest.approx([7.1111e6, 16.2537e6, 5.5870e6], rel=1e-4)
    for name in ("max_slip", "mean_slip"):
        assert [fault[name] for fault in faults] == pytest.approx([0, 6.2685e-3, 6.2685e-3], abs=6e-7)
    assert [fault["slipping_area"] for fault in faults] == pytest.approx([0, 2, 0])
    assert abs(faults[1]["max_coulomb_stress"]) < 1


def test_a_joint_in_3d_between_warped_faces():
    """The jointed block in plane strain along z, with its inner points moved along that axis."""
    x, y, z = np.meshgrid([0.0, 0.5, 1.0], np.linspace(0, 3, 5), [0.0, 0.5, 1.0], indexing="ij")
    z += 0.2 * (z == 0.5) * np.sin(9 * x) * np.cos(4 * y)
    y += np.sqrt(3) * (x - 0.5) * (1 - abs(y - 1.5) / 1.5)
    numbers, square = np.arange(x.size).reshape(x.shape), [(0, 0), (1, 0), (1, 1), (0, 1)]
    cells = [
        [numbers[i + a, j + b, k + c] for c in (0, 1) for a, b in square] for i, j, k in np.ndindex(2, 4, 2)
    ]
    case = shortened(mesh=Mesh(np.column_stack([x.ravel(), y.ravel(), z.ravel()]), cells))
    case["initial"]["stress"] = [-1e7] * 3
    case["boundary"].append({"on": ["zmin", "zmax"], "displacement_z": 0})
    fault = outcome(**case)
    assert [fault["max_slip"], fault["mean_slip"]] == pytest.approx([6.2685e-3] * 2, rel=1e-4)


def test_a_joint_that_rests_at_its_strength_counts_as_slipping():
    case = shortened(time={"end": 2e6, "steps": 6})
    assert outcome(**case)["slipping_area"] == pytest.approx(2)


@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
def test_a_block_that_slides_away_is_reported_with_its_time(linear):
    boundary = shortened()["boundary"][:-1] + [{"on": "ymax", "normal_stress": "-1e7 - 20 * t"}]
    case = jointed(
        boundary=boundary, time={"end": 1e6, "steps": 2, "scheme": "bdf2"}, solver={"linear": linear}
    )
    with pytest.raises(Collapse, match=r"t = 8[01]\d{4}\b.*a block slides .* 'f'"):
        outcome(**case)


def cracked(half, growth=2.5, **options):
    """Graded towards the tips of a crack from -1 to 1 on y = 0, or of its right half."""
    right = np.r_[1 - graded(1.0, 0.005, growth), 1 + graded(59.0, 0.005, growth)]
    up = graded(60.0, 0.005, growth)
    along = np.unique((right if half else np.r_[-right, right]).round(12))
    return quadrilaterals(*np.meshgrid(along, np.unique(np.r_[-up, up]), indexing="ij"), **options)


CRACK = {"name": "f", "where": "abs(y) < 1e-9 and abs(x) < 1"}


@pytest.mark.parametrize(("ring", "opening", "within"), [(False, 0.375e-3, 0.01), (True, 0.23873e-3, 0.02)])
def test_a_pressure_opens_a_crack_as_sneddon_found(ring, opening, within):
    fault = outcome(
        mesh=cracked(True, axisymmetric=ring),
        material=SOLID,
        fault=CRACK | {"friction_coefficient": 0.6, "cohesion": 1e5, "pressure": 1e6},
        boundary={"on": ["xmax", "ymin", "ymax"] + ["xmin"] * (not ring), "normal_displacement": 0},
        **ONCE,
    )
    assert fault["max_opening"] == pytest.approx(opening, rel=within)
    assert fault["open_area"] == pytest.approx(np.pi if ring else 1.0)


def test_an_inclined_crack_slips_under_compression():
    along = np.array([np.cos(np.radians(20)), np.sin(np.radians(20))])
    fault = outcome(
        mesh=cracked(False),
        material=SOLID,
        initial={"state": "equilibrium", "stress": (-1e8 * np.outer(along, along)).tolist()},
        fault=CRACK | {"friction_coefficient": np.tan(np.radians(30))},
        boundary={"on": "all", "displacement": [0, 0]},
        **ONCE,
    )
    assert fault["max_slip"] == pytest.approx(9.5196e-3, rel=0.01)
    assert fault["moment"] == pytest.approx(5.9814e7, rel=0.01)
    assert fault["max_opening"] < 1e-3 * fault["max_slip"]


def offset(mesh, stress, fault, depletion=-25e6):
    tables = offset_tables(mesh, depletion)
    return (
        tables
        | ONCE
        | {
            "initial": {"state": "equilibrium", "stress": stress, "pressure": 35e6},
            "boundary": [*tables["boundary"], {"on": "ymax", "normal_stress": stress[1]}],
            "fault": {"name": "f", "on": "fault"} | fault,
        }
    )


def test_a_frictionless_fault_through_an_offset_reservoir():
    fault = outcome(**offset(offset_mesh(6.0, 2.5), [-1e8, -1e8], {"friction_coefficient": 0, "pressure": 0}))
    assert fault["max_slip"] == pytest.approx(0.18173, rel=0.02)
    assert fault["open_area"] == 0


def inclined(depletion, smallest=1.5, growth=2.0, columns=15, inside=11):
    depleted = f"35e6 + {depletion} * (abs(y) < 150) * (t > 0)"
    # Of the columns of cells on each side of the fault, this extent puts so many inside the reservoir.
    mesh = offset_mesh(smallest, growth, 2000 * (growth**columns - 1) / (growth**inside - 1), dip=70.0)
    case = offset(mesh, [-57e6, -82.6e6], {"friction_coefficient": 0.52, "pressure": depleted}, depletion)
    case["material"][1]["where"] = "abs(x) < 2000"
    return case


def test_an_inclined_fault_through_an_offset_reservoir():
    fault = outcome(**inclined(-25e6))
    assert fault["max_slip"] == pytest.approx(8.171e-3, rel=0.02)
    assert fault["moment"] == pytest.approx(2.285e9, rel=0.02)
