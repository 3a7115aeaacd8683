"""Meshes, cases and laws."""

import pickle

import numpy as np
import pytest

import parporo
from parporo import Case, InputError, Mesh, Simulation
from tests.api.helpers import assert_is_patch, column, patch

POINTS = np.array([[0, 0], [0.5, 0], [1, 0], [0, 1], [0.4, 1], [1, 1], [0.6, 0.5]])
CELLS = [[0, 1, 6, 4, 3], [1, 2, 6], [2, 6, 4, 5]]
CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


@pytest.mark.mpi(ranks=[1, 3])
def test_polygons_from_arrays(comm):
    mesh = Mesh(POINTS, CELLS, regions={"left": [0]}, boundaries={"base": POINTS[:, 1] == 0})
    summary = mesh.summary(comm)
    assert (summary["cells"], summary["measure"], summary["regions"]) == (3, pytest.approx(1), ["left"])
    assert "base: 2 faces, measure 1" in mesh.check(comm)
    np.testing.assert_allclose(mesh.cell_centres(comm)[1], POINTS[CELLS[1]].mean(axis=0))
    np.testing.assert_allclose(mesh.cell_centres(), mesh.cell_centres(comm))
    assert_is_patch(Simulation(patch(mesh), comm).run(), 1)


def test_solids_from_arrays():
    points = np.vstack([CUBE, [[0.5, 0.5, 2], [0.5, 0.5, -3]]])
    below = [[0, 1, 2, 3], [0, 1, 9], [1, 2, 9], [2, 3, 9], [3, 0, 9]]
    mesh = Mesh(points, [below, range(8), [4, 5, 6, 7, 8]])
    assert mesh.summary()["measure"] == pytest.approx(1 + 1 + 1 / 3)
    np.testing.assert_allclose(mesh.cell_centres()[:, 2], [-0.75, 0.5, 1.25])
    assert Mesh(CUBE, np.array([[0, 1, 3, 4]])).summary()["measure"] == pytest.approx(1 / 6)
    assert Mesh(CUBE[:4], np.array([[0, 1, 2, 3]])).summary()["dimension"] == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mesh(POINTS.T, CELLS), "points: expected shape"),
        (lambda: Mesh(POINTS, [0, 1, 6]), "cells: expected a row"),
        (lambda: Mesh(POINTS, [[0.0, 1.5, 6.0]]), "cells: expected a row"),
        (lambda: Mesh(POINTS, []), "no 2D or 3D cells"),
        (lambda: Mesh(POINTS, [[0, 1, 7]]), "cells: expected point numbers from 0 to 6"),
        (lambda: Mesh(CUBE, [[0, 1, 4]]), "cells.0: has 3 corners"),
        (lambda: Mesh(POINTS, CELLS, regions={"a": [3]}), "regions.a: expected cell numbers from 0 to 2"),
        (lambda: Mesh(POINTS, CELLS, cell_data={"k": [1, 2]}), "cell_data.k"),
        (lambda: Mesh.box([2, 0]), "mesh.cells.1"),
        (lambda: Mesh.read("absent.msh").summary(), "absent.msh"),
        (lambda: Case(material={"young_modulos": 1}), "did you mean 'young_modulus'"),
        (lambda: Case(mesh="box.msh"), "mesh: expected a table"),
        (lambda: Case.read("absent.toml"), "absent.toml"),
        (lambda: patch().replace("time.steps=3"), "changes: expected"),
        (lambda: patch().replace({"time.stpes": 3}), "time.stpes"),
        (lambda: Simulation("case.toml"), "Case.read"),
        (lambda: Simulation(patch(), 2), "comm: expected"),
        (lambda: Simulation(Case()), "mesh: needs"),
        (lambda: parporo.check_law({"stiffness": {"cell_values": [1, 2]}}), "Simulation.check"),
        (lambda: parporo.check_law(lambda strain: strain if strain[0, 0] > 0 else -strain), "np.where"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_case_never_changes(tmp_path, monkeypatch):
    values = np.ones(4)
    case = column(young_modulus={"cell_values": values}, poisson_ratio=0)
    values[:] = 5
    case.tables["material"]["young_modulus"]["cell_values"][:] = 6
    other = case.replace({"time.step": 0.5, "material.0.storage": None})
    assert other.tables["time"] == {"end": 1, "step": 0.5} and "storage" not in other.tables["material"][0]
    assert other.mesh is case.mesh and case.tables["time"]["steps"] == 1
    assert case.replace(["mesh.cells=[2, 2]"]).mesh.summary()["faces"] == 12
    for same in (case, Case(**case.tables), pickle.loads(pickle.dumps(case))):
        assert Simulation(same).run().evaluate("displacement", [0.5, 1])[1] == pytest.approx(-1)
    monkeypatch.chdir(tmp_path)
    assert Case(mesh={"file": "a.msh"}).tables["mesh"]["file"] == str(tmp_path / "a.msh")


@pytest.mark.mpi(ranks=[1, 3])
def test_cases_on_one_mesh_keep_their_own_cell_values(comm):
    moduli = np.array([[1.0, 2, 4, 8], [3, 3, 1, 1]])
    first = column(young_modulus={"cell_values": moduli[0]}, poisson_ratio=0)
    second = first.replace({"material.0.young_modulus": {"cell_values": moduli[1]}})
    for simulation, row in zip([Simulation(first, comm), Simulation(second, comm)], moduli, strict=True):
        np.testing.assert_allclose(simulation.run().cell_means("strain")[:, 1, 1], -1 / row)


def test_quantities_of_pint_and_functions():
    import pint

    units = pint.UnitRegistry(None)
    for line in ("kg = [mass]", "m = [length]", "s = [time]"):
        units.define(line)
    case = column(young_modulus=units.Quantity(2, "kg/m/s**2"), poisson_ratio=0)
    case = case.replace({"boundary.1.normal_stress": lambda t: -3 * t})
    assert Simulation(case).run().evaluate("displacement", [0.5, 1])[1] == pytest.approx(-1.5 / 2)
    with pytest.raises(InputError, match="array's unit"):
        column(young_modulus={"cell_values": units.Quantity(np.ones(4), "m")})


def test_a_law_of_ones_own_has_its_exact_tangent():
    def stiffening(strain):
        return strain * (1 + np.trace(strain @ strain))

    simulation = Simulation(column(law=stiffening).replace({"solver.reuse_jacobian": False}))
    norms = []
    simulation.snes.setMonitor(lambda snes, iteration, norm: norms.append(norm))
    strain = simulation.run().evaluate("strain", [0.5, 0.5])[1, 1]
    assert strain + strain**3 == pytest.approx(-1)
    assert norms[-2] < 10 * norms[-3] ** 2 < 0.1


def test_the_checker_finds_where_a_law_fails():
    report = parporo.check_law(
        lambda strain: strain * np.exp(-np.trace(strain @ strain)), 2, largest_strain=1
    )
    [violation] = report.violations
    assert violation.assumption == "monotonicity"
    assert np.linalg.norm(violation.strain) == pytest.approx(0.5**0.5, rel=0.2)
    report = parporo.check_law(parporo.Material(lame_lambda=1, shear_modulus=2))
    assert (report.growth, report.monotonicity, report.violations) == (pytest.approx(7), pytest.approx(4), ())


def test_a_case_prints_a_line_for_each_table():
    sides = [{"on": "ymin", "displacement": [0, 0]}, {"on": "ymax", "pressure": 0}]
    assert repr(Case(mesh=Mesh.box([1, 4], [1, 10]), time={"end": "1 day"}, boundary=sides)).splitlines() == [
        "<Case on a cartesian box of 1 by 4 cells, size=[1, 10]",
        "  time: end='1 day'",
        "  boundary.0: on='ymin', displacement=[0, 0]",
        "  boundary.1: on='ymax', pressure=0>",
    ]
