"""Bodies of revolution, against closed forms and exact solutions."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

import parporo
from parporo.errors import InputError
from parporo.mesh.load import repair_mesh
from parporo.mesh.raw import CellBlock, RawMesh
from scripts.studies.verify_orders import SHORTFALL
from tests.parallel.meshes import serial
from tests.physics.helpers import POLYGONS, ROCK, TWO_CELLS, at, close, ranks, totals
from tests.scheme.runs import built

RING = {"axisymmetric": True}
BASE = {"on": "ymin", "normal_displacement": 0}
DRAINED = ROCK | {"biot_coefficient": 0.0}
DIRECT = {"linear": "direct", "tolerance": 1e-11}
CLAY = {"young_modulus": "10 MPa", "poisson_ratio": 0.2, "mobility": 1e-9}
SQUEEZED = {"normal_stress": "-100 kPa", "pressure": 0}
FIVE_SECONDS = {"end": 5, "steps": 8, "scheme": "sdirk3"}
# Orthotropic, on (xx, yy, zz, yz, xz, xy).
STIFFNESS = np.diag([3.0, 2, 4, 1, 1, 1.5]) + np.pad(np.ones((3, 3)), (0, 3))


@pytest.fixture
def build(comm):
    """As the usual one, but a mesh that is ready made is a ring."""
    with ExitStack() as stack:

        def build(mesh, **tables):
            table, mesh = (mesh, None) if isinstance(mesh, dict) else (RING, mesh)
            settings = {"mesh": table, "time": {"end": 1.0, "steps": 1}, **tables}
            return stack.enter_context(built(comm, settings, mesh=mesh))

        yield build


def box(cells, size, radius, shape="cartesian"):
    mesh = serial(shape, cells, size)
    return replace(mesh, points=mesh.points + np.array([radius, 0.0]))


def sphere(radii, sectors):
    """The upper half, as quadrilaterals round a fan of triangles if it is solid."""
    angles = np.linspace(0, np.pi / 2, sectors + 1)  # The last cosine is round-off, and not 0.
    points = np.concatenate([radius * np.column_stack([np.cos(angles), np.sin(angles)]) for radius in radii])
    first = np.arange(len(points) - sectors - 1).reshape(-1, sectors + 1)[:, :-1].ravel()
    cells = np.column_stack([first, first + sectors + 1, first + sectors + 2, first + 1])
    if radii[0]:
        return repair_mesh(RawMesh(points, [CellBlock("quadrilateral", cells)]))
    fan = cells[:sectors, :3] * [0, 1, 1]
    return repair_mesh(
        RawMesh(points, [CellBlock("triangle", fan), CellBlock("quadrilateral", cells[sectors:])])
    )


def test_de_leeuws_cylinder(solve):
    run = solve(
        RING | {"cells": [12, 1], "size": [1, 0.1]},
        discretization={"degree": 2},
        material=[CLAY],
        boundary=[BASE | {"on": ["ymin", "ymax"]}, {"on": "xmax", **SQUEEZED}],
        time=FIVE_SECONDS,
    )
    assert at(run, "pressure", (0, 0.05)) == pytest.approx(118.41e3, rel=0.005)
    assert at(run, "displacement", (1, 0.05))[0, 0] == pytest.approx(-2.482e-3, rel=0.005)
    assert not run.notes


def test_cryers_sphere(solve):
    run = solve(
        sphere(np.linspace(0, 1, 11), 40),
        discretization={"degree": 2},
        material=[CLAY],
        boundary=[BASE, {"where": "x > 1e-6 and y > 1e-6", **SQUEEZED}],
        time=FIVE_SECONDS,
    )
    assert at(run, "pressure", (0, 0)) == pytest.approx(136.31e3, rel=0.005)
    assert np.diag(at(run, "displacement", (1, 0), (0, 1))) == pytest.approx(-2.548e-3, rel=0.005)
    assert not run.notes


@pytest.mark.parametrize("ratio", [0.3, 0.499999])
def test_lames_cylinder_does_not_lock(solve, ratio):
    run = solve(
        box([8, 2], [1, 0.25], 1.0, "voronoi"),
        discretization={"degree": 2},
        material=[
            {"shear_modulus": 1, "poisson_ratio": ratio, "biot_coefficient": 0, "storage": 1, "mobility": 1}
        ],
        boundary=[BASE | {"on": ["ymin", "ymax"]}, {"on": "xmin", "normal_stress": -3}],
    )
    radii = np.array([1.0, 1.45, 2.0])
    points = np.column_stack([radii, [0.1] * 3])
    assert at(run, "displacement", *points)[:, 0] == pytest.approx(
        ((1 - 2 * ratio) * radii + 4 / radii) / 2, rel=2e-4
    )
    assert at(run, "total_stress", *points)[:, 2, 2] == pytest.approx(1 + 4 / radii**2, rel=3e-3)
    assert totals(run)["xmin"].force[0] == pytest.approx(3 * 2 * np.pi * 0.25)


@pytest.mark.parametrize(
    ("shape", "degree", "lame"),
    [("cartesian", 1, 1), ("voronoi", 1, 1e6), ("voronoi", 2, 1), ("simplex", 2, 1e6), ("voronoi", 3, 1)],
)
def test_orders_of_convergence_with_the_axis_in_the_mesh(solve, shape, degree, lame):
    # All but the last term of the first component keeps the volume.
    radial = f"t * (-2 * x * cos(x) * cos(2*y) + x * exp(y) / {lame})"
    coarse, fine = (
        solve(
            RING | {"shape": shape, "cells": [cells, cells]},
            discretization={"degree": degree},
            time={"end": 1, "steps": 1, "scheme": "bdf2"},
            material=[ROCK | {"lame_lambda": lame}],
            exact={
                "displacement": [radial, "t * (2 * cos(x) - x * sin(x)) * sin(2*y)"],
                "pressure": "t * sin(2*x + 1) * sin(y + 1)",
            },
            boundary=[
                {"on": "ymin", "displacement": "exact", "outflow": "exact"},
                {"on": "xmax", "traction": "exact", "pressure": "exact"},
                {"on": "ymax", "traction": "exact", "leakage": {"conductance": 1, "pressure": "exact"}},
            ],
            solver=DIRECT,
        ).summary()["errors"]
        for cells in (5, 10)
    )
    for name in ("displacement", "pressure"):
        assert np.log2(coarse[name] / fine[name]) > degree + 1 - SHORTFALL


@ranks
def test_polynomials_of_the_degree_are_exact(solve, solver):
    law = {"stiffness": STIFFNESS, "axes": {"dip": 0.3}, "biot_coefficient": [0.6, 0.7, 0.9]}
    run = solve(
        RING | POLYGONS,
        discretization={"degree": 2},
        time={"end": 1, "steps": 1, "scheme": "bdf2"},
        material=[law | {"storage": 0.1, "mobility": [1, 2]}],
        exact={"displacement": ["t*x*(1 + x - 2*y)", "t*(y*y + x*y + x)"], "pressure": "t*(x*x + x - y)"},
        solver=solver,
    )
    errors = run.summary()["errors"]
    assert max(errors["displacement_relative"], errors["pressure_relative"]) < 1e-8
    assert not run.notes


@pytest.mark.parametrize(
    "law",
    [
        {"stiffness": STIFFNESS},
        {"law": "hencky-mises", "lame_lambda": "1 + trace**2", "shear_modulus": "2 - exp(-dev)"},
        {"law": "damage", "lame_lambda": 1, "shear_modulus": 1, "damage": "stress_norm / 10"},
        {"law": lambda strain: (2 + np.sum(strain * strain)) * strain + np.trace(strain) * np.eye(3)},
    ],
)
def test_a_triaxial_sample_strains_as_a_cube_does(solve, law):
    """With the same strain along x and z, which a cube's supports impose."""
    material = [law | {"biot_coefficient": 0, "storage": 1, "mobility": 1}]
    ring = solve(
        RING | POLYGONS,
        material=material,
        boundary=[{"on": ["xmax", "ymin", "ymax"], "displacement": ["0.1*x", "-0.3*y"]}],
        load={"force": ["-(0.1 * (3 - 4)) / x" if "stiffness" in law else 0, 0]},
        solver=DIRECT,
    )
    cube = solve(
        {"cells": [1, 1, 1]},
        material=material,
        boundary=[{"on": "all", "displacement": ["0.1*x", "-0.3*y", "0.1*z"]}],
        solver=DIRECT,
    )
    for name in {"strain", "effective_stress", "damage"} & {*cube.fields().names}:
        close(at(ring, name, (0, 0.5), (0.6, 0.2)), at(cube, name, (0.5, 0.5, 0.5)))


@ranks
def test_a_plate_and_the_totals_are_those_of_the_whole_ring(solve):
    run = solve(
        RING | TWO_CELLS | {"size": [2, 1]},
        material=[
            {"young_modulus": 5, "poisson_ratio": 0.25, "biot_coefficient": 0, "storage": 1, "mobility": 1}
        ],
        boundary=[BASE, {"on": "ymax", "plate_force": "-2 N"}, {"on": "xmax", "outflow": 0.5}],
        well=[{"at": [1, 0.3], "rate": "3 m^3/s"}],
        solver=DIRECT,
    )
    strain = -2 / (4 * np.pi) / 5
    close(at(run, "displacement", (2, 1)), [-0.5 * strain, strain])
    sides, summary = totals(run), run.summary()
    close([sides["ymin"].reaction[1], sides["xmax"].outflow], [2, 2 * np.pi])
    assert (sides["xmin"].force, sides["xmin"].outflow) == ([0, 0], 0)
    close([summary["mesh"]["measure"], summary["mesh"]["boundary_measure"]], [4 * np.pi, 12 * np.pi])
    assert [str(total).split(" ", 1)[1] for total in run.totals] == [
        "6.28319 m^3/s on 12.5664 m^2",
        "-2 N on 12.5664 m^2",
        "3 m^3/s",
    ]
    close(run.balances.mass(run.state).stored, 3 - 2 * np.pi)


def test_ground_under_its_weight_stays_at_rest(solve):
    ground = {
        "material": [ROCK | {"density": 2}],
        "fluid": {"density": 1},
        "load": {"gravity": [0, -1]},
        "boundary": [BASE | {"on": ["xmin", "xmax", "ymin"]}, {"on": "ymax", "pressure": 0}],
    }
    for stress in (None, ["1.5*(y - 1)", "2*(y - 1)"]):
        run = solve(RING | {"cells": [2, 2]}, **ground, initial={"state": "equilibrium", "stress": stress})
        close(at(run, "displacement", (0, 1), (0.7, 0.4)), 0)
        lateral = -0.75 if stress else -0.7
        close(at(run, "total_stress", (0, 0.5)), np.diag([lateral, -1, lateral]))
        close(totals(run)["ymin"].force[1], 2 * np.pi)
        assert not run.notes


@ranks
def test_a_well_on_the_axis_has_thiems_pressure(solve):
    run = solve(
        RING | {"cells": [10, 2], "size": [10, 2]},
        discretization={"degree": 2},
        material=[DRAINED | {"storage": 0}],
        boundary=[BASE, {"on": "xmax", "pressure": 0}],
        well=[{"path": [[0, 2], [0, 0]], "rate": -3}],
    )
    radii = np.array([2.5, 4.5, 8.5])
    thiem = 3 / (2 * np.pi * 0.5 * 2) * np.log(radii / 10)
    assert at(run, "pressure", *np.column_stack([radii, [0.7] * 3])) == pytest.approx(thiem, rel=1e-3)
    assert totals(run)["xmax"].outflow == pytest.approx(-3)


def test_a_point_on_the_axis_is_a_point_source(solve):
    distance = "sqrt(x*x + (y - 0.5)**2)"
    run = solve(
        RING | {"cells": [9, 9], "shape": "voronoi"},
        discretization={"degree": 2},
        material=[DRAINED | {"storage": 0}],
        boundary=[BASE, {"on": ["xmax", "ymin", "ymax"], "pressure": f"1 / {distance}"}],
        well=[{"at": [0, 0.5], "rate": "2 * pi"}],
    )
    assert at(run, "pressure", (0.5, 0.5), (0.3, 0.9)) == pytest.approx(2, rel=0.005)


def test_rollers_let_a_sphere_slip(solve):
    """Hill's vortex slides along the wall, where rollers on the facets would stop it."""
    errors = []
    for count in (4, 8):
        run = solve(
            sphere(np.linspace(0, 1, count + 1), 2 * count),
            material=[DRAINED],
            exact={"displacement": ["x*y", "1 - 2*x*x - y*y"], "pressure": 0},
            boundary=[
                {"on": "ymin", "displacement": "exact"},
                {"where": "x > 1e-6 and y > 1e-6", "normal_displacement": 0, "traction": "exact"},
            ],
            solver=DIRECT,
        )
        slope = 0.5**0.5
        errors.append(np.linalg.norm(at(run, "displacement", (slope, slope)) - [0.5, -0.5]))
        assert not run.notes
    assert errors[1] < min(0.01, errors[0] / 3)


def test_a_sealed_cylinder_keeps_its_mean_pressure(solve, solver):
    run = solve(
        RING | POLYGONS,
        material=[ROCK | {"storage": 0}],
        boundary=[{"on": "all", "normal_displacement": 0}],
        load={"source": "x - 2/3"},
        solver=solver,
    )
    assert run.solver.jacobian.sealed(True).floating.all() and not run.notes
    close(run.fields().means("pressure") @ run.system.space.cell_measures, 0)


@pytest.mark.parametrize("shape", ["cartesian", "voronoi"])
def test_fieldsplit_iterates_as_in_the_plane(solve, shape):
    plane, ring = (
        solve(
            {"shape": shape, "cells": [16, 16], "axisymmetric": revolved},
            material=[ROCK | {"lame_lambda": 1e4, "storage": 0}],
            boundary=[
                BASE | {"on": ["xmin", "ymin"]},
                {"on": "ymax", "normal_stress": "where(x < 0.25, -1, 0)", "pressure": 0},
            ],
            solver={"linear": "fieldsplit"},
        ).statistics.linear_iterations
        for revolved in (False, True)
    )
    assert ring <= 1.25 * plane


@ranks
def test_conditions_on_the_axis_are_never_dropped_in_silence(build):
    def notes(**condition):
        return build(RING | TWO_CELLS, material=[ROCK], boundary=[BASE, condition]).notes

    assert not notes(on="xmin", normal_displacement=0, outflow=0)
    [note] = notes(on="all", pressure=0)
    assert note.startswith("boundary.1.pressure: ignored on 2 faces on the axis")
    for kind, value in {"pressure": 0, "displacement_y": 0, "displacement_x": "t", "plate_force": 1}.items():
        with pytest.raises(InputError, match=f"boundary.1.{kind}: its faces are all on the axis"):
            notes(on="xmin", **{kind: value})


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"mesh": RING | {"cells": [1, 1, 1]}}, "mesh.axisymmetric: needs a 2D mesh"),
        ({"material": [{"stiffness": np.eye(3), "mobility": 1}]}, "material.0.stiffness: must be 6 by 6"),
        ({"load": {"gravity": [1, -9]}}, "load.gravity: must be along the axis"),
        ({"boundary": [{"on": "xmax", "displacement_x": 0}]}, "the solid can translate along y"),
        ({"well": [{"at": [0, 0], "rate": "1 m^2/s"}]}, "well.0.rate"),
        ({"exact": {"displacement": ["1 + x", 0], "pressure": 0}}, "exact.displacement: its radial"),
    ],
)
def test_refusals(solve, tables, message):
    with pytest.raises(InputError, match=message):
        solve(**{"mesh": RING | TWO_CELLS, "material": [ROCK], "boundary": [BASE]} | tables)


@ranks
def test_only_round_off_may_cross_the_axis(build):
    tables = {"material": [ROCK], "boundary": [BASE]}
    for radius, faces in ((-1e-9, 2), (1e-9, 2), (1e-5, 0)):
        space = build(box([1, 2], [1, 1], radius), **tables).system.space
        assert space.sum([len(space.axis)]) == faces
    with pytest.raises(InputError, match="mesh.axisymmetric: the mesh crosses the axis"):
        build(box([1, 2], [1, 1], -1e-3), **tables)


def test_a_mesh_from_arrays_resumes_as_a_ring_alone(tmp_path):
    case = parporo.Case(
        mesh=parporo.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2, 3]], axisymmetric=True),
        time={"end": 1, "step": 0.5},
        material=ROCK,
        boundary=[BASE, {"on": "xmax", "normal_stress": -1, "pressure": 0}],
    )

    def corner(case, folder, resume=False):
        with parporo.Simulation(case) as simulation:
            simulation.record(tmp_path / folder, resume=resume)
            return simulation.run().evaluate("displacement", [1, 1])

    whole, plane = corner(case, "whole"), {"mesh.axisymmetric": False, "boundary.0.on": ["xmin", "ymin"]}
    corner(case.replace({"time.end": 0.5}), "half")
    with pytest.raises(InputError, match="mesh.axisymmetric: the checkpoint has true"):
        corner(case.replace(plane), "half", resume=True)
    close(corner(case, "half", resume=True), whole)
    close(parporo.Solution.read(tmp_path / "half").evaluate("displacement", [1, 1]), whole)
