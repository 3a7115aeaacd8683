"""Glued faults: their tractions and Coulomb stress, how they are selected, and what is written of them."""

import json
from importlib.resources import files
from xml.etree import ElementTree

import numpy as np
import pytest

from parporo import Case, InputError, Mesh, Simulation, Solution
from parporo.output.ownership import is_result
from parporo.results.fault_state import balancing_tractions
from tests.faults.offset_reservoir import offset_mesh, offset_tables

ROCK = {
    "young_modulus": 1e10,
    "poisson_ratio": 0.25,
    "biot_coefficient": 0.7,
    "mobility": 1e-9,
    "storage": 1e-10,
}
STRESS = 1e6 * np.array([[-12.0, 3.0, 1.0], [3.0, -20.0, -2.0], [1.0, -2.0, -30.0]])
UPRIGHT = {"name": "f", "where": "abs(x - 0.5) < 1e-9", "friction_coefficient": 0.5, "slip": False}


def block(dimension, warp=0.0):
    """Two cells each way, sheared so that the fault between them leans. Its faces point both ways."""
    grid = np.stack(np.meshgrid(*[[0.0, 0.5, 1.0]] * dimension, indexing="ij"), axis=-1)
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    steps = square if dimension == 2 else [(*corner, top) for top in (0, 1) for corner in square]
    numbers = np.arange(3**dimension).reshape(grid.shape[:-1])
    cells = [[numbers[tuple(np.add(cell, step))] for step in steps] for cell in np.ndindex(*[2] * dimension)]
    points = grid.reshape(-1, dimension)
    fault = points[:, 0] == 0.5
    points[:, 0] += 0.5 * points[:, -1] + warp * np.sin(7 * points[:, 1]) * np.cos(5 * points[:, -1])
    return Mesh(points, np.random.default_rng(1).permutation(cells), boundaries={"fault": fault})


def loaded(**tables):
    """A square, bent and squeezed, with no closed form."""
    return Case(
        **{
            "mesh": Mesh.box([4, 4]),
            "time": {"end": 1e-3, "steps": 2},
            "material": ROCK,
            "boundary": [
                {"on": "ymin", "displacement": [0, 0]},
                {"on": "xmax", "traction": ["-1e9 * t", "3e8 * t * y"], "pressure": 0},
            ],
            "fault": UPRIGHT,
        }
        | tables
    )


def at_rest(mesh, stress, **tables):
    initial = {"state": "equilibrium", "stress": stress.tolist(), "pressure": 4e6}
    held = {"on": "all", "displacement": [0] * len(stress)}
    return loaded(**{"mesh": mesh, "initial": initial, "boundary": held} | tables)


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(("dimension", "warp"), [(2, 0.0), (3, 0.0), (3, 0.05)])
def test_a_uniform_stress_is_exact_on_an_inclined_fault(dimension, warp):
    stress, hooke = STRESS[:dimension, :dimension], np.eye(dimension) / 4e9
    effective = stress + 0.7 * 4e6 * np.eye(dimension)
    strain = (effective / 4e9 - np.trace(effective) * hooke / (2 + dimension)) / 2
    moved = [" + ".join(f"{value:.17g} * {axis}" for value, axis in zip(row, "xyz")) for row in strain]
    case = loaded(
        mesh=block(dimension, warp),
        time={"steady": True},
        boundary={"on": "all", "displacement": moved, "pressure": 4e6},
        fault={"name": "f", "on": "fault", "friction_coefficient": 0.6, "cohesion": 1e5, "slip": False},
    )
    with Simulation(case) as simulation:
        fault, totals = simulation.run().faults()["f"], simulation.summary()["faults"]["f"]
        assert bool(simulation._analysis.system.space.joining_summary) == bool(warp)
    normals = fault["normal"]
    across = np.einsum("pi,ij,pj->p", normals, stress, normals)
    shear = normals @ stress - across[:, None] * normals
    coulomb = np.linalg.norm(shear, axis=1) + 0.6 * (across + 4e6) - 1e5
    assert (normals[:, 0] < 0).all()  # Towards the hanging wall.
    assert fault["normal_traction"] == pytest.approx(across, abs=1)
    assert fault["shear_traction"] == pytest.approx(shear, abs=1)
    assert fault["coulomb_stress"] == pytest.approx(coulomb, abs=1)
    assert totals["max_coulomb_stress"] == pytest.approx(coulomb.max(), abs=1)
    assert totals["slipping_area"] == pytest.approx(fault["area"][coulomb > 0].sum())
    assert warp or totals["area"] == pytest.approx(np.sqrt(1.25))
    assert [totals[name] for name in ("open_area", "max_slip", "mean_slip", "max_opening", "moment")] == [
        0
    ] * 5


@pytest.mark.mpi(ranks=[1, 3])
def test_the_shear_on_a_fault_that_offsets_a_depleted_reservoir():
    case = Case(**offset_tables(offset_mesh(20.0, 2.5)), fault={"name": "f", "on": "fault"})
    with Simulation(case) as simulation:
        fault = simulation.run().faults()["f"]
    order = np.argsort(fault["points"][:, 1])
    shear = np.interp(0.0, fault["points"][order, 1], fault["shear_traction"][order, 1])
    assert abs(shear) == pytest.approx(4.0883e6, rel=0.02)


PLASTIC = ROCK | {"law": "von-mises", "yield_stress": 1.5e6, "hardening_modulus": 1e9}
PLACED = [
    ROCK | {"where": "x > 0.5 or y < 0.5"},
    ROCK | {"where": "x < 0.5 and y > 0.5", "active": [5e-4, "inf"]},
]


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("material", [PLASTIC, PLACED])
def test_both_sides_have_one_traction_and_it_carries_the_load(material):
    boundary = [{"on": "ymin", "normal_displacement": 0}, {"on": "xmin", "displacement": [0, 0]}]
    boundary.append({"on": "xmax", "normal_stress": "-2e9 * t * y"})
    time = {"end": 1e-3, "steps": 2, "scheme": "sdirk3"}
    with Simulation(loaded(material=material, boundary=boundary, time=time)) as simulation:
        fault, analysis = simulation.run().faults()["f"], simulation._analysis
        sides = balancing_tractions(analysis.system, analysis.state.vector, analysis.fields())
    assert sides[:, 0] == pytest.approx(sides[:, 1], abs=1)
    assert fault["area"] @ fault["normal_traction"] == pytest.approx(-1e6)


def test_a_ring_has_its_whole_area_and_carries_the_load():
    fault = UPRIGHT | {"where": "abs(y - 0.5) < 1e-9"}
    boundary = [{"on": "ymin", "displacement": [0, 0]}, {"on": "ymax", "normal_stress": "-1e6 * x"}]
    case = loaded(mesh=Mesh.box([2, 2], axisymmetric=True), boundary=boundary, fault=fault)
    with Simulation(case) as simulation:
        fault = simulation.run().faults()["f"]
    assert fault["area"].sum() == pytest.approx(np.pi)
    assert fault["area"] @ fault["normal_traction"] == pytest.approx(-2e6 * np.pi / 3)


def test_a_glued_fault_changes_no_bit():
    with Simulation(loaded()) as glued, Simulation(loaded(fault=None)) as plain:
        assert np.array_equal(glued.run()._state.vector, plain.run()._state.vector)
        assert "faults" not in plain.summary()


@pytest.mark.parametrize(
    ("right", "given", "pressure"),
    [
        ({"mobility": 3e-9}, {}, 2.5e6),
        ({"mobility": 3e-9}, {"conductance": 0}, 2e6),
        ({"mobility": 0}, {"conductance": 0}, 1e6),
        ({}, {"pressure": "7e6 + t"}, 7e6),
    ],
)
def test_the_pressure_in_a_fault(right, given, pressure):
    initial = {"state": "equilibrium", "pressure": "1e6 + 2e6 * (x > 0.5)"}
    material = [ROCK, ROCK | right | {"where": "x > 0.5"}]
    with Simulation(loaded(material=material, initial=initial, fault=UPRIGHT | given)) as simulation:
        assert simulation.solution.faults()["f"]["fault_pressure"] == pytest.approx(pressure)


@pytest.mark.parametrize(("friction", "noted"), [(0.3, True), (0.375, False), (None, False)])
def test_a_fault_past_its_strength_at_the_start_is_noted(friction, noted):
    fault = {
        name: value
        for name, value in (UPRIGHT | {"friction_coefficient": friction}).items()
        if value is not None
    }
    with Simulation(at_rest(Mesh.box([2, 2]), STRESS[:2, :2], fault=fault)) as simulation:
        assert simulation.solution.faults()["f"]["coulomb_stress"] == pytest.approx(
            3e6 - 8e6 * (friction or 0), abs=1
        )
        assert any("past its strength" in note for note in simulation.summary()["notes"]) == noted


@pytest.mark.mpi(ranks=[1, 3])
def test_a_decks_faults_are_taken_at_once_and_each_has_one_side():
    mesh = Mesh.read(str(files("parporo") / "examples/reservoir.grdecl"))
    faults = [
        {"name": "*", "on": "*"},
        {"name": "F2", "on": "F2", "friction_coefficient": 0.6, "slip": False},
    ]
    with Simulation(at_rest(mesh, STRESS, fault=faults)) as simulation:
        text, found = simulation.check(), simulation.solution.faults()
    assert list(found) == ["F1", "F2"] and "fault.1 'F2': 344 faces" in text and "68 of 'F1' to 'F2'" in text
    for fault in found.values():
        normals = fault["normal"]
        assert fault["normal_traction"] == pytest.approx(((normals @ STRESS) * normals).sum(axis=1), abs=1)
    # F2 climbs in steps towards larger I and J, so one side of it faces up I and down J.
    facing = found["F2"]["normal"] @ [1, -1, 0]
    assert (facing > 0).all() or (facing < 0).all()


def test_a_closed_fault_faces_outward():
    ring = {"name": "f", "where": "abs(max(abs(x - 0.5), abs(y - 0.5)) - 0.25) < 1e-9"}
    with Simulation(loaded(fault=ring)) as simulation:
        fault = simulation.run().faults()["f"]
    assert ((fault["points"] - 0.5) * fault["normal"]).sum(axis=1) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"on": "xmin"}, "fault.0 selects no faces inside the mesh, but 4 on its boundary"),
        ({"on": "all"}, "fault.0: the mesh has no faces named 'all'"),
        ({"on": "*"}, "fault.0.on: .* matches no group"),
        ({"where": "abs(x - 0.3) < 1e-9"}, "fault.0 selects no faces"),
        (UPRIGHT | {"name": "*"}, "fault.0.name"),
        (UPRIGHT | {"friction_coefficient": "y - 0.5"}, "fault.0.friction_coefficient"),
    ],
)
def test_bad_faults_are_refused(fault, message):
    with pytest.raises(InputError, match=message):
        Simulation(loaded(fault={"name": "f"} | fault))


def test_faces_that_cross_the_surface_are_noted():
    with Simulation(loaded(fault=UPRIGHT | {"where": "abs(x - 0.375) < 1e-9"})) as simulation:
        assert "near none of their corners" in simulation.check()


@pytest.mark.mpi(ranks=[1, 3])
def test_a_fault_may_have_no_faces_in_a_stage(shared_path):
    material = [ROCK | {"where": "x > 0.5"}, ROCK | {"where": "x < 0.5", "active": [5e-4, "inf"]}]
    with Simulation(loaded(material=material, output={"every": 1})) as simulation:
        simulation.record(shared_path)
        first = next(simulation.steps())
        assert simulation.summary()["faults"]["f"]["max_coulomb_stress"] is None
        assert len(first.faults()["f"]["points"]) == 0
        assert simulation.run().history("faults")["area[f]"] == pytest.approx([0, 1])


def record(folder, case, **options):
    with Simulation(case) as simulation:
        simulation.record(folder, **options)
        return simulation.run()


def test_the_surfaces_open_and_follow_a_resume_and_a_new_run(tmp_path):
    meshio = pytest.importorskip("meshio")

    def listed():
        return [entry.get("file") for entry in ElementTree.parse(tmp_path / "faults.pvd").iter("DataSet")]

    output = {"every": 1, "checkpoint_every": 1}
    record(tmp_path, loaded(output=output, time={"end": 3e-3, "step": 1e-3}))
    (tmp_path / "checkpoint-000003.h5").unlink()
    solution = record(tmp_path, loaded(output=output, time={"end": 2e-3, "step": 1e-3}), resume=True)
    assert listed() == [f"fields/faults-00000{step}.vtu" for step in (1, 2)]
    assert len(list(tmp_path.glob("fields/faults-*"))) == len(solution.history("faults")["step"]) == 2
    cells, fault = meshio.read(tmp_path / listed()[-1]).cell_data, Solution.read(tmp_path).faults()["f"]
    totals = json.loads((tmp_path / "summary.json").read_text())["faults"]["f"]
    assert cells["max_coulomb_stress"][0].max() == pytest.approx(totals["max_coulomb_stress"])
    assert cells["area"][0] @ cells["shear_traction"][0][:, :2] == pytest.approx(
        fault["area"] @ fault["shear_traction"]
    )
    assert all(is_result(path) for path in tmp_path.rglob("faults*"))
    record(tmp_path, loaded(fault=None), overwrite=True)
    assert not list(tmp_path.rglob("faults*"))


def test_a_users_own_index_is_not_replaced(tmp_path):
    (tmp_path / "faults.pvd").write_text("mine")
    with pytest.raises(InputError, match=r"faults\.pvd is not a result"):
        record(tmp_path, loaded())


@pytest.mark.parametrize(("dimension", "label"), [(2, "y (m)"), (3, "z (m)")])
def test_pictures_have_units(dimension, label):
    pytest.importorskip("matplotlib")
    case = at_rest(block(dimension), STRESS[:dimension, :dimension], fault={"name": "f", "on": "fault"})
    with Simulation(case) as simulation:
        axes = simulation.solution.plot_faults("coulomb_stress").axes[0]
        with pytest.raises(InputError, match="did you mean 'slip'"):
            simulation.solution.plot_faults("slips")
    assert axes.get_ylabel() == label and "coulomb_stress (MPa)" in (axes.get_title(), axes.get_xlabel())
