"""The points that hold a history: inside, positive, exact, and a function of the cell alone."""

from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from parporo.arrays import Ragged
from parporo.case import build_case
from parporo.errors import InputError
from parporo.geometry.basis import mode_count
from parporo.geometry.weight import Weight
from parporo.mesh.active import active_part
from parporo.mesh.distribute import distribute
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.spaces.law_points import law_points
from parporo.spaces.space import Space
from tests.hho.specimens import NAMES, single_cell
from tests.physics.helpers import ROCK

GRID = Path(__file__).parents[1] / "output" / "warped" / "converted.h5"
WHOLE_FACES = ([], np.zeros(0, dtype=int))
MESHES = {
    "polygons": {"shape": "voronoi", "cells": [4, 4], "perturbation": 0.4},
    "polyhedra": {"shape": "voronoi", "cells": [2, 2, 2], "perturbation": 0.4},
    "warped": {"cells": [2, 2, 2], "perturbation": 0.45, "size": [100, 50, 1]},
    "corner-point": {"file": str(GRID)},
}


def mesh_of(comm, table):
    return build_case(comm, {"mesh": table, "time": {"end": 1, "steps": 1}, "material": [ROCK]}).mesh


def polygon(corners, height=None):
    """One cell: a polygon, or the prism over it."""
    points, count = np.array(corners, dtype=float), len(corners)
    faces = [[corner, (corner + 1) % count] for corner in range(count)]
    if height:
        points = np.block([[points, np.zeros((count, 1))], [points, np.full((count, 1), height)]])
        faces = [[a, b, count + b, count + a] for a, b in faces]
        faces += [list(range(count, 2 * count)), list(range(count))[::-1]]
    loops = Ragged.from_counts(np.array([len(face) for face in faces]), np.concatenate(faces))
    return distribute(MPI.COMM_SELF, FaceMesh(points, loops, np.tile([0, OUTSIDE], (len(faces), 1)), 1))


def space_on(mesh, degree, **options):
    return Space(mesh, degree, np.zeros(mesh.cells.owned, dtype=int), **options)


def rules_of(space):
    """For each cell, its points (points, dimension) and weights, without the padding."""
    rules = {}
    for points in map(law_points, space.batches):
        places = points.site.locate().transpose(1, 2, 0)
        for cell, own, weights in zip(
            points.cells, places, np.broadcast_to(points.weights, places.shape[:2])
        ):
            assert (weights >= 0).all() and (own[weights == 0] == own[0]).all()
            assert weights[: np.count_nonzero(weights)].all()
            rules[cell] = own[weights > 0], weights[weights > 0]
    return rules


def winding(mesh, cell, points):
    """The share of all directions in which each point sees the cell's surface from within."""
    total = np.zeros(len(points))
    for side in mesh.cell_sides.take(np.array([cell])).values:
        arms = mesh.points[mesh.faces.take(np.array([side // 2])).values, None] - points
        arms /= np.linalg.norm(arms, axis=2, keepdims=True)
        if mesh.dimension == 2:
            turns = [np.arctan2(np.linalg.det(arms.swapaxes(0, 1)), (arms[0] * arms[1]).sum(axis=1))]
        else:
            fans = [(arms[0], b, c) for b, c in pairwise(arms[1:])]
            turns = [
                np.arctan2((np.cross(a, b) * c).sum(axis=1), 1 + (a * b + b * c + c * a).sum(axis=1))
                for a, b, c in fans
            ]
        total += (1 - 2 * (side % 2)) * sum(turns) / (2 * np.pi)
    return total


def check(space):
    """Products of two modes span the polynomials of degree 2k, and the modes are orthonormal."""
    for points in map(law_points, space.batches):
        gram = (points.values * points.weights[:, None]) @ points.values.swapaxes(1, 2)
        assert abs(gram - np.eye(space.modes)).max() < 1e-10
    for cell, (points, _) in rules_of(space).items():
        assert len(points) <= mode_count(space.dimension, 2 * space.degree)
        np.testing.assert_allclose(winding(space.mesh.local, cell, points), 1, atol=1e-6)


@pytest.mark.parametrize(("name", "degree"), list(product(NAMES, (1, 2, 3))))
def test_awkward_cells_have_a_rule(name, degree):
    check(space_on(distribute(MPI.COMM_SELF, single_cell(name)), degree))


@pytest.mark.parametrize("seed", range(6))
def test_jagged_stars_have_a_rule(seed):
    random = np.random.default_rng(seed)
    angles = (np.arange(9) + random.uniform(0, 0.9, 9)) * 2 * np.pi / 9
    corners = np.column_stack([np.cos(angles), np.sin(angles)]) * random.uniform(0.1, 1, (9, 1))
    check(space_on(polygon(corners + [4e5, 6e6], height=seed % 2 * 0.01), 1 + seed % 3))


@pytest.mark.parametrize(("name", "degree"), [*product(MESHES, (1, 2)), ("polygons", 3), ("warped", 3)])
def test_rough_meshes_have_a_rule(name, degree):
    check(space_on(mesh_of(MPI.COMM_SELF, MESHES[name]), degree, joining=WHOLE_FACES))


@pytest.mark.parametrize(("shape", "degree"), list(product(["cartesian", "simplex", "voronoi"], (1, 2, 3))))
def test_rings_have_a_rule(shape, degree):
    mesh = mesh_of(MPI.COMM_SELF, {"shape": shape, "cells": [2, 2], "perturbation": 0.3})
    check(space_on(mesh, degree, weight=Weight(1e-3, 2 * np.pi)))


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("triangle", (3, 6, 12)),
        ("trapezium", (4, 9, 16)),
        ("hanging", (4, 9, 16)),
        ("triangle cone", (4, 14, 24)),
        ("triangle frustum", (6, 18, 48)),
        ("square prism", (8, 27, 64)),
    ],
)
def test_common_cells_have_few_points(name, counts):
    mesh = distribute(MPI.COMM_SELF, single_cell(name))
    assert tuple(len(rules_of(space_on(mesh, degree))[0][1]) for degree in (1, 2, 3)) == counts


@pytest.mark.parametrize("degree", [1, 2])
def test_a_symmetric_cell_has_symmetric_points(degree):
    house = polygon([(-1, 0), (1, 0), (1.2, 1), (0, 1.7), (-1.2, 1)])
    ((points, weights),) = rules_of(space_on(house, degree)).values()
    assert_same_rule((points * [-1, 1], weights), (points, weights))


def test_a_thin_bracket_has_a_rule_or_is_named(monkeypatch):
    wall = 1e-4
    bracket = [(0, 0), (1, 0), (1, 1), (1 - wall, 1), (1 - wall, wall), (wall, wall), (wall, 1), (0, 1)]
    check(space := space_on(polygon(bracket), 1))
    monkeypatch.setattr("parporo.geometry.inner_rules.DENSITIES", (1,))
    with pytest.raises(InputError, match=r"^mesh: the cell at \(0.5, 0.33"):
        rules_of(space)


def assert_same_rule(ours, theirs):
    gaps = abs(ours[0][:, None] - theirs[0]).max(axis=2)
    assert gaps.shape[0] == gaps.shape[1] and gaps.min(axis=1).max() < 1e-8 * np.ptp(theirs[0], axis=0).max()
    np.testing.assert_allclose(ours[1], theirs[1][gaps.argmin(axis=1)], atol=1e-8 * theirs[1].sum())


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("name", ["polygons", "warped", "corner-point"])
def test_points_depend_on_the_cell_alone(comm, name):
    """Not on the partition, on how faces are joined, or on which other cells are there."""
    whole, mesh = mesh_of(MPI.COMM_SELF, MESHES[name]), mesh_of(comm, MESHES[name])
    alone = {whole.cells.ids[cell]: rule for cell, rule in rules_of(space_on(whole, 2)).items()}
    ids = mesh.cells.ids[: mesh.cells.owned]
    for active in (ids >= 0, ids % 3 > 0):
        space = space_on(active_part(mesh, active), 2, joining=WHOLE_FACES)
        for cell, rule in rules_of(space).items():
            assert_same_rule(rule, alone[ids[active][cell]])


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("height", [None, 1])
def test_round_off_breaks_no_ties(degree, height):
    """Translated copies may share the rule of any one of them, and symmetric cells are full of ties."""
    angles = np.arange(6) * np.pi / 3
    hexagon = np.column_stack([np.cos(angles), np.sin(angles)])
    diamond = [(1, 0), (0.5, 0.5), (0, 1), (-1, 0), (0, -1)]
    cross = [(1, 0), (2, 0), (2, 1), (3, 1), (3, 2), (2, 2), (2, 3), (1, 3), (1, 2), (0, 2), (0, 1), (1, 1)]
    random = np.random.default_rng(degree)
    for corners in map(np.array, (hexagon, diamond, cross)):
        shaken = np.roll(corners, 2, axis=0) + 1e-12 * random.normal(size=corners.shape)
        assert_same_rule(
            *(rules_of(space_on(polygon(each, height), degree))[0] for each in (corners, shaken))
        )
