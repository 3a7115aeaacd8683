"""Rollers let the solid slip along a curved wall, and go on holding it at corners."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from parporo.mesh.load import repair_mesh
from parporo.mesh.raw import CellBlock, RawMesh
from tests.physics.helpers import INCOMPRESSIBLE, ROCK, at, close, ranks

DRY = ROCK | {"biot_coefficient": 0.0}
DIRECT = {"linear": "direct", "tolerance": 1e-11}


def shell(surface, facets, element, scales):
    """Layers of cells between scaled copies of a surface."""
    points = np.concatenate([surface * scale for scale in scales])
    order = -1 if element == "quadrilateral" else 1
    layer = np.column_stack([facets, facets[:, ::order] + len(surface)])
    cells = np.concatenate([layer + index * len(surface) for index in range(len(scales) - 1)])
    return repair_mesh(RawMesh(points, [CellBlock(element, cells)]))


def circle(count, jitter):
    angles = (np.arange(count) + np.random.default_rng(0).uniform(-jitter, jitter, count)) * 2 * np.pi / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


def ring(outline, layers=1):
    edges = np.column_stack([np.arange(len(outline)), np.roll(np.arange(len(outline)), -1)])
    return shell(outline, edges, "quadrilateral", np.linspace(0.5, 1, layers + 1))


def ball(count, layers=1):
    heights, angles = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * np.pi * (3 - 5**0.5)
    radii = np.sqrt(1 - heights**2)
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    return shell(points, ConvexHull(points).simplices, "wedge", np.linspace(0.5, 1, layers + 1))


def tube(count, rows, layers=1, staggered=False):
    """Of height 0.5. Staggered rows make triangles that lean away from the wall's normal."""
    row, place = np.divmod(np.arange((rows + 1) * count), count)
    angles = (place + 0.3 * staggered * (row % 2)) * 2 * np.pi / count
    points = np.column_stack([np.cos(angles), np.sin(angles), 0.5 * row / rows])
    here, beside = np.arange(rows * count), (row * count + (place + 1) % count)[: rows * count]
    quads = np.column_stack([here, beside, beside + count, here + count])
    scales = [[radius, radius, 1] for radius in np.linspace(0.5, 1, layers + 1)]
    if staggered:
        return shell(points, np.concatenate([quads[:, :3], quads[:, [0, 2, 3]]]), "wedge", scales)
    return shell(points, quads, "hexahedron", scales)


def walls(dimension, inner, ends=False):
    radius = "sqrt(x*x + y*y + z*z)" if dimension == 3 and not ends else "hypot(x, y)"
    side = " and abs(z - 0.25) < 0.2499" if ends else ""
    return [
        {"where": f"{radius} < 0.6{side}", **inner},
        {"where": f"not ({radius} < 0.6{side})", "normal_displacement": 0},
    ]


def slip_error(solve, mesh, ends=False, **tables):
    """Of a body that is turned at its bore, at a point near the wall."""
    dimension = mesh.dimension
    turn = {"displacement": ["-y", "x", 0][:dimension]}
    tables = {"solver": DIRECT} | tables
    run = solve(mesh, material=[DRY], boundary=walls(dimension, turn, ends), **tables)
    assert not run.notes
    return np.linalg.norm(at(run, "displacement", [0.8, 0, 0.2][:dimension]) - [0, 0.8, 0][:dimension])


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_ring_turns_freely_in_a_round_wall(solve, degree):
    # Facets that held their own normals would leave an error of 0.1.
    assert slip_error(solve, ring(circle(24, 0.2)), discretization={"degree": degree}) < 1e-4


@pytest.mark.parametrize("degree", [1, 2])
def test_slip_with_shear_converges_at_order_two(solve, degree):
    # The shear stress vanishes on the unit circle.
    rate = "(1 + (1 - x*x - y*y)^2)"
    errors = [
        solve(
            ring(circle(count, 0.2), count // 8),
            material=[DRY],
            boundary=walls(2, {"displacement": "exact"}),
            exact={"displacement": [f"-y * {rate}", f"x * {rate}"], "pressure": 0},
            discretization={"degree": degree},
        ).summary()["errors"]["displacement"]
        for count in (24, 48)
    ]
    assert np.log2(errors[0] / errors[1]) > 1.8


def test_a_shell_in_a_sphere_converges_at_order_two(solve):
    coarse, fine = (slip_error(solve, ball(count), solver={"linear": "fieldsplit"}) for count in (80, 320))
    assert fine < coarse / 4


@ranks
def test_a_ring_turns_freely_on_several_ranks(solve):
    assert slip_error(solve, ring(circle(24, 0.2)), solver={"linear": "fieldsplit"}) < 1e-4


@pytest.mark.parametrize("staggered", [False, True])
def test_a_tube_in_a_cylinder_converges_at_order_two(solve, staggered):
    meshes = (tube(count, count // 16, staggered=staggered) for count in (16, 32))
    coarse, fine = (slip_error(solve, mesh, ends=True) for mesh in meshes)
    assert fine < coarse / 4


@pytest.mark.parametrize("mesh", [ring(circle(20, 0.2)), ball(120)], ids=["ring", "ball"])
def test_a_hydrostatic_pressure_stays_in_equilibrium_against_a_curved_wall(solve, mesh):
    origin = [0] * mesh.dimension
    run = solve(
        mesh,
        material=[ROCK | {"density": ROCK["biot_coefficient"]}],
        boundary=[*walls(mesh.dimension, {"displacement": origin}), {"on": "all", "pressure": "1 + y"}],
        load={"gravity": [0, 1, 0][: mesh.dimension]},
        fluid={"density": 1},
        initial={"fluid_content": "0.1 * (1 + y)"},
        solver=DIRECT,
    )
    close(at(run, "displacement", [0.9, 0.1, 0.1][: mesh.dimension]), 0, 1e-10)


def test_a_column_settles_exactly_in_a_round_cell(solve):
    boundary = [
        {"where": "z < 1e-9", "displacement": [0, 0, 0]},
        {"where": "0.01 < z < 0.49", "normal_displacement": 0},
    ]
    mesh = tube(16, 2)
    run = solve(
        mesh,
        material=[DRY],
        boundary=boundary,
        load={"force": [0, 0, -1]},
        solver=DIRECT,
    )
    close(at(run, "displacement", [0.8, 0, 0.5]), [0, 0, -0.125 / 4])


def test_a_sealed_ball_without_storage_keeps_its_volume(solve):
    turn = {"displacement": ["-y", "x", 0]}
    run = solve(ball(120), material=[INCOMPRESSIBLE], boundary=walls(3, turn), solver=DIRECT)
    close(run.balances.mass(run.state).stored, 0)
    assert run.solver.jacobian.sealed(True).floating.all()
    [note] = run.notes
    assert "no storage" in note


@ranks
@pytest.mark.parametrize("storage", [1e-8, 0.02])
def test_a_sealed_ball_with_little_storage_takes_in_its_source(solve, solver, storage):
    boundary = walls(3, {"displacement": [0, 0, 0]})
    rock = ROCK | {"storage": storage}
    run = solve(ball(120), material=[rock], boundary=boundary, load={"source": storage}, solver=solver)
    close(at(run, "pressure", [0, 0, 0.7]), 1, 1e-4)
    assert not run.statistics.rejected_steps and run.statistics.newton_iterations <= 4


def subdivided(outline, parts):
    steps = np.roll(outline, -1, axis=0) - outline
    return (outline[:, None] + steps[:, None] * np.arange(parts)[:, None] / parts).reshape(-1, 2)


CORNERED = {
    "hexagon": (subdivided(circle(6, 0), 3), False),
    "kinked box": (subdivided(np.array([[1, -1], [1.1, 0], [1, 1], [-1, 1], [-1, -1]]), 3), False),
    "rough": (subdivided(circle(4, 0), 30) + np.random.default_rng(1).normal(0, 0.004, (120, 2)), False),
    "octagon": (circle(8, 0), True),
    "polygon with divided sides": (subdivided(circle(16, 0), 3), True),
}


@pytest.mark.parametrize("name", CORNERED)
def test_corners_go_on_holding(build, name):
    outline, doubtful = CORNERED[name]
    run = build(ring(outline), material=[DRY], boundary=walls(2, {"displacement": [0, 0]}))
    supports = run.system.supports
    close(supports.free_blocks(np.arange(len(supports.faces))), np.kron(supports.free, np.eye(2)), 0)
    assert ["may be meant as curved" in note for note in run.notes] == [True] * doubtful


@ranks
def test_a_ring_that_only_its_facets_hold_still_runs(solve):
    run = solve(ring(circle(24, 0)), material=[DRY], boundary=walls(2, {"normal_stress": -1}))
    [note] = run.notes
    assert note.startswith("boundary.1.normal_displacement") and "free to rotate" in note
    close(at(run, "displacement", [0.7, 0])[..., 1], 0)
