"""A material's axes and net-to-gross, and what a corner-point grid brings to a case."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from mpi4py import MPI

import parporo
from parporo.case import assign, build_case
from parporo.errors import InputError
from parporo.expressions.field import Site
from parporo.mesh.generate import generate
from parporo.mesh.load import load_mesh
from parporo.mesh.repair.axes import AXES
from parporo.mesh.stored import write_mesh
from parporo.parallel.collective import on_root
from tests.launch import ROOT
from tests.physics.helpers import at, close, ranks, totals

MILLIDARCY = 1e-10 / 101325
RELEASED = ROOT / "tests" / "repair" / "released"
SOLID = {"young_modulus": 1e10, "poisson_ratio": 0.25, "biot_coefficient": 0}
FROM_THE_GRID = SOLID | {"permeability": [{"cell_data": f"PERM{axis}"} for axis in "XYZ"]}
TABLES = {"time": {"end": 1, "steps": 1}, "fluid": {"viscosity": 1e-3}, "solver": {"linear": "direct"}}
# Down a dip of 30 degrees towards an azimuth of 60, along the strike, and across the beds.
BEDDING = {"dip": "30 deg", "azimuth": "60 deg"}
TURN = np.array([[0.75, 3**0.5 / 4, -0.5], [-0.5, 3**0.5 / 2, 0], [3**0.5 / 4, 0.25, 3**0.5 / 2]])


def write_grid(comm, path, more="", sizes=(2, 1, 1), turn=TURN):
    """Cubes of 10 m, with I, J and -K along the rows of `turn`."""
    k, j, i = np.mgrid[: sizes[2] + 1, : sizes[1] + 1, : sizes[0] + 1]
    points = 10 * np.stack([i, j, -k], axis=-1) @ turn * [1, 1, -1]
    depths = points[..., 2].repeat(2, 0).repeat(2, 1).repeat(2, 2)[1:-1, 1:-1, 1:-1]
    coord, zcorn = (
        " ".join(map(str, part.ravel())) for part in (np.stack([points[0], points[-1]], 2), depths)
    )
    text = "SPECGRID\n{} {} {} /\n".format(*sizes) + f"COORD\n{coord} /\nZCORN\n{zcorn} /\n"
    text += f"EQUALS\n PERMX 200 /\n PERMY 20 /\n PERMZ 2 /\n/\n{more}"
    on_root(comm, lambda: path.write_text(text))
    return path


def apparent_permeability(solve, path, material, ends=("imin", "imax")):
    """In mD, of the two cells along I between two of their sides."""
    boundary = [
        {"on": "all", "displacement": 0},
        {"on": ends[0], "pressure": 1e5},
        {"on": ends[1], "pressure": 0},
    ]
    outflow = totals(solve({"file": path}, material=material, boundary=boundary, **TABLES))[ends[1]].outflow
    return outflow * 1e-3 / 1e5 / MILLIDARCY * (20 / 100 if ends[0] == "imin" else 10 / 200)


def sampled(material, mesh, comm=MPI.COMM_SELF):
    """The case, and each owned cell's permeability in mD, (cells, dimension, dimension)."""
    ready = None if isinstance(mesh, dict) else mesh
    case = build_case(comm, TABLES | {"material": material, "mesh": None if ready else mesh}, ready)
    centres = case.mesh.geometry.cell_centres
    site = Site(lambda: centres.T[..., None], np.arange(len(centres)), case.mesh.local.cell_data)
    return case, np.moveaxis(
        case.problem.materials[0].mobility.sample(site)(0)[..., 0], -1, 0
    ) * 1e-3 / MILLIDARCY


@ranks
@pytest.mark.parametrize("converted", [False, True])
def test_permeability_acts_along_i_j_and_k_with_ntg(solve, comm, shared_path, converted):
    """Of three ranks, one has no cell."""
    path = write_grid(comm, shared_path / "grid.grdecl", "NTG\n 2*0.4 /")
    if converted:
        on_root(comm, partial(write_mesh, shared_path / "grid.h5", load_mesh(path)))
        path = shared_path / "grid.h5"
    sides = [("imin", "imax"), ("jmin", "jmax"), ("top", "bottom")]
    assert [apparent_permeability(solve, path, FROM_THE_GRID, ends) for ends in sides] == pytest.approx(
        [80, 8, 2]
    )


@pytest.mark.parametrize(
    ("changes", "principal", "turn"),
    [
        ({"permeability": {"cell_data": "PERM"}}, [100, 10, 2], TURN),
        ({"permeability": {"cell_data": "PERMX"}}, [100, 100, 200], TURN),
        ({"axes": "xyz"}, [100, 10, 2], np.eye(3)),
        ({"net_to_gross": 1}, [200, 20, 2], TURN),
        ({"permeability": ["3 mD", "2 mD", "1 mD"]}, [3, 2, 1], np.eye(3)),
        ({"permeability": ["3 mD", "2 mD", "1 mD"], "axes": "grid"}, [3, 2, 1], TURN),
        ({"permeability": "4 mD", "axes": BEDDING, "net_to_gross": 0.25}, [1, 1, 4], TURN),
        ({"permeability": ["3 mD", "2 mD", "1 mD"], "axes": BEDDING}, [3, 2, 1], TURN),
    ],
)
def test_defaults_and_what_overrides_them(comm, tmp_path, changes, principal, turn):
    path = write_grid(comm, tmp_path / "grid.grdecl", "NTG\n 2*0.5 /")
    close(sampled(FROM_THE_GRID | changes, {"file": path})[1], turn.T @ np.diag(principal) @ turn, 1e-9)


def test_leaning_pillars_do_not_turn_the_layers(comm, tmp_path):
    path = write_grid(comm, tmp_path / "grid.grdecl", turn=np.array([[1, 0, 0], [0, 1, 0], [2, 1, 1]]))
    close(sampled(FROM_THE_GRID, {"file": path})[1], np.diag([200, 20, 2]), 1e-9)


def test_beds_dip_towards_x_in_two_dimensions():
    material = SOLID | {"permeability": ["3 mD", "1 mD"], "axes": {"dip": "45 deg"}}
    close(sampled(material, {"cells": [1, 1]})[1], [[2, -1], [-1, 2]], 1e-12)


def orthotropic(strain):
    return 2 * strain + np.diag([6, 2, 0]) * strain


@ranks
@pytest.mark.parametrize("law", [{"stiffness": np.diag([8, 4, 2, 1, 1, 1.0])}, {"law": orthotropic}])
def test_stiffness_follows_the_beds(solve, law):
    box = generate(MPI.COMM_SELF, "cartesian", [2, 1, 1], [1.0] * 3).local
    boundary = [
        {"on": ["xmin", "ymin", "zmin"], "normal_displacement": 0},
        {"on": ["xmax", "ymax", "zmax"], "normal_stress": 1},
        {"on": "all", "pressure": 0},
    ]
    material = law | {"axes": BEDDING, "mobility": 1, "biot_coefficient": 0}
    simulation = solve(replace(box, points=box.points @ TURN), material=material, boundary=boundary, **TABLES)
    close(at(simulation, "displacement", np.full(3, 0.8) @ TURN), 0.8 / np.array([8, 4, 2]) @ TURN)


@ranks
def test_a_grid_converted_by_version_1_has_its_axes_worked_out(comm):
    case, found = sampled(FROM_THE_GRID, {"file": RELEASED / "faulted.h5"}, comm)
    original = load_mesh(RELEASED / "faulted.grdecl")
    cells = case.mesh.cells.ids[: case.mesh.cells.owned]
    close(case.mesh.local.cell_data[AXES], original.cell_data[AXES][cells], 1e-9)
    whole, expected = sampled(FROM_THE_GRID, original)
    close(found, expected[np.argsort(whole.mesh.cells.ids)][cells], 1e-6)
    assert "converted without the directions of I, J and K" in case.mesh.local.notes[-1]


@ranks
@pytest.mark.parametrize(("held", "fixed"), [("imin", True), ("bottom", False)])
def test_an_isolated_cell_is_held_unless_the_case_holds_it(solve, comm, shared_path, held, fixed):
    path = write_grid(comm, shared_path / "grid.grdecl", "ACTNUM\n 1 1 0 1 /", (4, 1, 1), np.eye(3))
    boundary = [{"on": held, "displacement": 0}, {"on": "top", "normal_stress": -1e6, "pressure": 0}]
    simulation = solve({"file": path}, material=FROM_THE_GRID, boundary=boundary, **TABLES)
    assert any("Held 1 isolated cell" in note for note in simulation.mesh.local.notes) == fixed
    side = "held_islands" if fixed else "bottom"
    assert totals(simulation)[side].reaction[2] == pytest.approx(1e8 if fixed else 3e8)


def test_the_python_api_and_set_take_the_keys(comm, tmp_path):
    path = write_grid(comm, tmp_path / "grid.grdecl")
    material = parporo.Material(**FROM_THE_GRID, axes="grid", net_to_gross=0.5)
    boundary = [
        {"on": "all", "displacement": 0},
        {"on": "imin", "pressure": 1e5},
        {"on": "imax", "pressure": 0},
    ]
    with parporo.Simulation(
        parporo.Case(mesh={"file": path}, material=material, boundary=boundary, **TABLES)
    ) as run:
        run.run()
        assert run.summary()["boundaries"]["imax"]["outflow"] == pytest.approx(100 * MILLIDARCY * 5e8)
    assert assign({"material": material}, "material.axes.dip", 0.1)["material"][0]["axes"] == {"dip": 0.1}


@pytest.mark.parametrize(
    ("changes", "mesh", "message"),
    [
        (
            {"permeability": {"cell_data": "PERMX", "unit": "mD"}},
            None,
            "permeability: PERMX is already converted",
        ),
        ({"permeability": {"value": [{"cell_data": "PERMX"}] * 3, "unit": "mD"}}, None, "already converted"),
        ({"net_to_gross": -1}, None, "net_to_gross: must not be negative"),
        ({"axes": "ijk"}, None, "axes: 'ijk' is unknown"),
        ({"axes": {"dip": 0.1}}, None, "axes.azimuth: is missing"),
        ({"axes": {"dip": "1 m", "azimuth": 0}}, None, "axes.dip: needs a unit that converts to rad"),
        ({"axes": {"dip": 0, "strike": 0}}, None, "axes.strike: unknown key"),
        ({"permeability": 1, "axes": "grid"}, {"cells": [1, 1, 1]}, "axes: `grid` needs a corner-point grid"),
        ({"permeability": 1, "axes": BEDDING}, {"cells": [1, 1]}, "axes.azimuth: has no meaning in 2D"),
    ],
)
def test_refusals(comm, tmp_path, changes, mesh, message):
    with pytest.raises(InputError, match=f"material.0.*{message}"):
        sampled(FROM_THE_GRID | changes, mesh or {"file": write_grid(comm, tmp_path / "grid.grdecl")})


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(("name", "ends"), [("PERMX", ("imin", "imax")), ("PERMZ", ("top", "bottom"))])
def test_a_permeability_of_zero_seals(solve, comm, shared_path, name, ends):
    path = write_grid(comm, shared_path / "grid.grdecl", f"EQUALS\n {name} 0 /\n/\n")
    assert apparent_permeability(solve, path, FROM_THE_GRID, ends) == 0
    assert apparent_permeability(solve, path, FROM_THE_GRID, ("jmin", "jmax")) == pytest.approx(20)
