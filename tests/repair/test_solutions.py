"""What the solver makes of awkward and repaired meshes, with its default weights."""

import re

import numpy as np
import pytest

from parporo.arrays import Ragged
from parporo.mesh.geometry import measure
from parporo.mesh.load import repair_mesh
from parporo.mesh.raw import CellBlock, RawMesh
from tests.repair.builders import (
    UTM,
    corner_point,
    delaunay,
    grid,
    moved,
    polyhedra,
    prisms,
    renumbered,
    rotation,
    shaken,
    simplices,
    together,
    two_blocks,
)
from tests.repair.solving import SMOOTH, convergence, patch_error, relative_errors, solve


def chevrons(count):
    """The unit square in cells whose upright sides are bent so far that no cell holds its own centroid."""
    raw = grid((count, 2 * count))
    columns = np.arange(len(raw.points)).reshape(count + 1, 2 * count + 1)
    raw.points[columns[1:, 1::2], 0] += 2 / count
    left, right = ([part[:, step::2][:, :count] for step in range(3)] for part in (columns[:-1], columns[1:]))
    return raw.points, np.stack([*right, *left[::-1]], axis=-1).reshape(-1, 6)


def non_convex(dimension, count=3):
    points, polygons = chevrons(count)
    if dimension == 2:
        return RawMesh(points, [CellBlock("polygon", Ragged.from_table(polygons))])
    return polyhedra(*prisms(points, polygons, [0, 0.5, 1]))


def tiny_faces(dimension, count=2):
    """Two blocks whose inner grid lines miss each other by a ten-millionth, as polytopes sharing nodes."""
    raw = grid((2 * count, 2 * count))
    numbers = np.arange(len(raw.points)).reshape(2 * count + 1, -1)
    extra = len(raw.points) + np.arange(2 * count)
    points = np.vstack([raw.points, raw.points[numbers[count, :-1]] + [0, 1e-7]])
    polygons = [list(cell) for cell in raw.blocks[0].nodes]
    for row, node in enumerate(extra):
        polygons[(count - 1) * 2 * count + row].insert(2, node)
        polygons[count * 2 * count + row].append(node)
    if dimension == 3:
        return polyhedra(*prisms(points, polygons, [0, 0.5, 1]))
    return RawMesh(
        points, [CellBlock("polygon", Ragged.from_counts(list(map(len, polygons)), np.hstack(polygons)))]
    )


def flattened(raw):
    return moved(raw, lambda x: x * np.append(np.ones(x.shape[1] - 1), 1e-3))


def unstructured(dimension):
    random = np.random.default_rng(1)
    return together(
        delaunay(dimension, random), moved(delaunay(dimension, random), lambda x: x + np.eye(dimension)[0])
    )


AWKWARD = {
    "non-convex 2D": lambda: non_convex(2),
    "non-convex 3D": lambda: non_convex(3, 2),
    "tiny faces 2D": lambda: tiny_faces(2),
    "tiny faces 3D": lambda: tiny_faces(3, 1),
    "flat triangles": lambda: flattened(shaken(simplices(grid((4, 4))), 0.04, 0)),
    "flat warped hexahedra": lambda: flattened(shaken(grid((2, 2, 2)), 0.05, 0)),
    "flat glued blocks": lambda: flattened(two_blocks(3, 2, 3)),
    "glued triangles": lambda: unstructured(2),
    "face with a hole": lambda: together(grid((1, 1, 1)), grid((1, 1, 1), (0.3, 0.4, 1), (0.6, 0.7, 2))),
    "faults": lambda: moved(
        corner_point(np.random.default_rng(0), 0.2, columns=2, layers=3), lambda x: x / 200
    ),
    "single precision": lambda: moved(
        two_blocks(3, 1, 2), lambda x: (x @ rotation(3, np.random.default_rng(0))).astype(np.float32)
    ),
}


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("warped_faces", ["split", "whole"])
def test_the_patch_test(comm, name, warped_faces):
    mesh = repair_mesh(AWKWARD[name]())
    assert patch_error(comm, mesh, warped_faces) < 1e-6


@pytest.mark.parametrize(
    ("make", "sizes", "degree"),
    [
        (lambda n: two_blocks(2, 2 * n, 3 * n, simplices), (2, 4), 1),
        (lambda n: two_blocks(2, 2 * n, 3 * n), (2, 4), 2),
        (lambda n: two_blocks(3, 2 * n, 3 * n), (1, 2), 1),
        (lambda n: non_convex(2, n), (16, 32), 1),
        (lambda n: tiny_faces(2, n), (4, 8), 1),
        (lambda n: moved(grid((n, n)), lambda x: x * [1, 0.1]), (32, 64), 1),
    ],
    ids=["glued 2D", "glued 2D, degree 2", "glued 3D", "non-convex", "tiny faces", "stretched"],
)
def test_the_order(comm, make, sizes, degree):
    assert convergence(comm, [repair_mesh(make(n)) for n in sizes], degree)[1].min() > degree + 0.75


def test_tiny_faces_cost_no_accuracy(comm):
    tiny, plain = (
        relative_errors(solve(comm, repair_mesh(raw), SMOOTH[2])) for raw in (tiny_faces(2), grid((4, 4)))
    )
    assert tiny == pytest.approx(plain, rel=0.05)


def test_flat_cells_cost_no_accuracy(comm):
    """On a strip this thin the errors start below those on squares, so their slope is no measure of order."""
    for raw in (grid((8, 8)), grid((16, 16))):
        flat, plain = (
            relative_errors(solve(comm, repair_mesh(one), SMOOTH[2])) for one in (flattened(raw), raw)
        )
        assert np.all(flat < 1.1 * plain)


# Beyond degree 1, yet integrated exactly: a quadrature error would depend on the numbering.
CUBIC = {
    2: {"displacement": ["(x*x*y + y*y*y)", "(x*x*x - x*y*y)"], "pressure": "x*x - x*y"},
    3: {"displacement": ["(x*x*y + z*z*z)", "(x*y*z - y*y*y)", "(x*z*z + y*x*x)"], "pressure": "x*x - y*z"},
}
MOVABLE = {
    "glued triangles": AWKWARD["glued triangles"],
    "faults": AWKWARD["faults"],
    "warped": lambda: shaken(grid((2, 2, 2)), 0.02, 0),
    "glued to tetrahedra": lambda: two_blocks(3, 3, 2, simplices),
}


def motion(raw, seed):
    """The mesh, 100 times as large, renumbered, turned and at UTM offsets, and the same mesh unmoved."""
    random, raw = np.random.default_rng(seed), moved(raw, lambda x: 100 * x)
    turn, shift = rotation(raw.dimension, random), UTM[: raw.dimension]
    other, places = renumbered(moved(raw, lambda x: x @ turn.T + shift), random)
    return repair_mesh(raw), repair_mesh(other), turn, shift, places


@pytest.mark.parametrize("name", MOVABLE)
@pytest.mark.parametrize("seed", range(5))
def test_no_renumbering_or_rigid_motion_changes_the_repairs(name, seed):
    still, other, _, _, places = motion(MOVABLE[name](), seed)
    order = np.searchsorted(other.labels, places[still.labels])
    assert np.array_equal(other.cell_sides.counts[order], still.cell_sides.counts)
    before, after = measure(still), measure(other)
    assert after.cell_measures[order] == pytest.approx(before.cell_measures, rel=1e-8)
    assert np.sort(after.face_measures) == pytest.approx(np.sort(before.face_measures), abs=1e-6)


@pytest.mark.parametrize("name", MOVABLE)
def test_no_renumbering_or_rigid_motion_changes_the_errors(comm, name):
    still, other, turn, shift, _ = motion(MOVABLE[name](), 0)
    letters = "xyz"[: still.dimension]

    def exact(turn, shift):
        back = {
            letter: "("
            + " + ".join(
                f"({w / 100:.17g})*({x} - ({s:.17g}))" for w, x, s in zip(axis, letters, shift, strict=True)
            )
            + ")"
            for letter, axis in zip(letters, turn.T, strict=True)
        }
        smooth = CUBIC[still.dimension]
        pressure, *parts = (
            re.sub("[xyz]", lambda found: back[found[0]], text)
            for text in (smooth["pressure"], *smooth["displacement"])
        )
        turned = [
            " + ".join(f"({100 * w:.17g})*{part}" for w, part in zip(row, parts, strict=True)) for row in turn
        ]
        return {"displacement": turned, "pressure": pressure}

    expected = relative_errors(solve(comm, still, exact(np.eye(len(turn)), 0 * shift)))
    assert relative_errors(solve(comm, other, exact(turn, shift))) == pytest.approx(expected, rel=1e-6)
