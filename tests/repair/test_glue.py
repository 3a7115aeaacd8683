"""Interfaces whose two sides were meshed apart. An unglued one would add to the boundary's measure."""

from dataclasses import replace

import numpy as np
import pytest

from parporo.mesh.geometry import measure
from parporo.mesh.load import repair_mesh
from parporo.mesh.raw import CellBlock, RawMesh
from tests.repair.builders import (
    UTM,
    corner_point,
    delaunay,
    grid,
    measures,
    moved,
    noted,
    rotation,
    simplices,
    together,
    two_blocks,
)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("left", "right"), [(1, 2), (2, 3), (3, 7), (1, 9), (4, 4)])
@pytest.mark.parametrize("cut", [lambda raw: raw, simplices])
def test_blocks_meshed_apart(dimension, left, right, cut):
    mesh = repair_mesh(two_blocks(dimension, left, right, cut))
    assert measures(mesh) == pytest.approx((1, 2 * dimension), rel=1e-13)
    assert not noted(mesh, "Could not") and not noted(mesh, "warped")


def test_a_refined_neighbour_adds_no_needless_faces():
    mesh = repair_mesh(together(grid((1, 1, 1)), grid((1, 2, 2), (1, 0, 0), (2, 1, 1))))
    assert mesh.cell_sides.counts.tolist() == [9, 6, 6, 6, 6]
    assert noted(mesh, "Glued 5 non-matching faces into 4 interior faces")


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("seed", range(6))
def test_unstructured_blocks_all_round_a_point(dimension, seed):
    random = np.random.default_rng(seed)
    raw = together(
        *(moved(delaunay(dimension, random), lambda x, at=at: x + at) for at in np.ndindex((2,) * dimension))
    )
    turn = rotation(dimension, random)
    mesh = repair_mesh(moved(raw, lambda x: 100 * x @ turn + seed % 2 * UTM[:dimension]), scale=0.005)
    assert measures(mesh) == pytest.approx((1, 2 * dimension), rel=1e-6)
    assert not noted(mesh, "Could not")


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_adaptive_refinement_by_several_levels(dimension, seed):
    random, boxes = np.random.default_rng(seed), [(np.zeros(dimension), 1.0)]
    for _ in range(12):
        low, size = boxes.pop(random.integers(len(boxes)))
        boxes += [(low + np.multiply(at, size / 2), size / 2) for at in np.ndindex((2,) * dimension)]
    mesh = repair_mesh(together(*(grid((1,) * dimension, low, low + size) for low, size in boxes)))
    assert measures(mesh) == pytest.approx((1, 2 * dimension), rel=1e-13)


@pytest.mark.parametrize(
    ("low", "high"),
    [((0.3, 0.4), (0.6, 0.7)), ((0.5, 0.25), (1.5, 1.5)), ((0.4, -1), (0.6, 2)), ((0, 0), (0.5, 0.5))],
    ids=["within", "overhanging", "across", "in the corner"],
)
def test_a_block_on_part_of_a_face(low, high):
    mesh = repair_mesh(together(grid((1, 1, 1)), grid((2, 3, 1), (*low, 1), (*high, 2))))
    sides, contact = np.subtract(high, low), np.prod(np.minimum(high, 1) - np.maximum(low, 0))
    surface = 6 + 2 * sides.prod() + 2 * sides.sum() - 2 * contact
    assert measures(mesh) == pytest.approx((1 + sides.prod(), surface), rel=1e-13)


def test_footprints_that_touch_at_a_corner_on_a_warped_face():
    blocks = [grid((1, 1, 1), (at, at, 1), (at + 0.2, at + 0.2, 2)) for at in (0.2, 0.4)]
    raw = together(grid((1, 1, 1)), *blocks)
    assert measures(repair_mesh(raw)) == pytest.approx((1.08, 7.6), rel=1e-13)
    raw.points[:, 2] += 1e-3 * raw.points[:, 0] * raw.points[:, 1]
    assert measures(repair_mesh(raw)) == pytest.approx((1.08, 7.6), rel=1e-4)


@pytest.mark.parametrize("warp", [0.0, 0.4])
def test_a_quadrilateral_against_two_triangles(warp):
    points = grid((1, 1, 2), 0, (1, 1, 2)).points
    points[1, 2] += warp
    wedges = np.array([[1, 7, 10, 2, 8, 11], [1, 10, 4, 2, 11, 5]])
    mesh = repair_mesh(
        RawMesh(
            points,
            [CellBlock("hexahedron", np.array([[0, 6, 9, 3, 1, 7, 10, 4]])), CellBlock("wedge", wedges)],
        )
    )
    assert measures(mesh) == pytest.approx((2, 10), rel=1e-13)
    assert noted(mesh, "1 quadrilateral to two triangles")


def test_triangles_whose_diagonals_cross():
    mirrored = moved(simplices(grid((2, 2, 2))), lambda x: x * [1, -1, 1] + [1, 1, 0])
    assert measures(repair_mesh(together(simplices(grid((2, 2, 2))), mirrored))) == pytest.approx((2, 10))


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("rounding", [lambda x: x.astype(np.float32), lambda x: x.round(5)])
@pytest.mark.parametrize("seed", range(4))
def test_rounded_coordinates_on_an_oblique_interface(dimension, rounding, seed):
    turn = rotation(dimension, np.random.default_rng(seed))
    raw = two_blocks(dimension, 4, 6, simplices if seed % 2 else lambda raw: raw)
    mesh = repair_mesh(moved(raw, lambda x: rounding(x @ turn + 30)))
    assert measures(mesh) == pytest.approx((1, 2 * dimension), rel=1e-4)
    assert not noted(mesh, "Could not")


@pytest.mark.parametrize("dimension", [2, 3])
def test_nearly_duplicate_points_are_merged(dimension):
    raw, random = two_blocks(dimension, 3, 3), np.random.default_rng(0)
    mesh = repair_mesh(moved(raw, lambda x: x + 1e-6 * random.uniform(-1, 1, x.shape)))
    assert measures(mesh) == pytest.approx((1, 2 * dimension), rel=1e-5)
    assert noted(mesh, f"Merged {4 ** (dimension - 1)} nearly duplicate points") and not noted(mesh, "Glued")


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("left", "right"), [(4, 8), (5, 7), (4, 13), (9, 10)])
@pytest.mark.parametrize("cut", [lambda raw: raw, simplices])
def test_a_curved_interface(dimension, left, right, cut):
    def bend(x):
        x[:, 0] += 0.1 * np.sin(np.pi * x).prod(axis=1)
        return x

    mesh = repair_mesh(moved(two_blocks(dimension, left, right, cut), bend))
    assert measures(mesh) == pytest.approx((1, 2 * dimension), rel=1e-12)
    assert noted(mesh, "across gaps") and not noted(mesh, "Could not")


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("lean", [0.0, 0.3])
def test_corner_point_faults_between_skew_pillars(seed, lean):
    """Every column has a throw of its own, and some layers pinch out."""
    mesh = repair_mesh(corner_point(np.random.default_rng(seed), lean))
    measures(mesh)
    assert not noted(mesh, "Could not")
    # The throws stay clear of the top and the base, so any other boundary face inside is a crack.
    centres = measure(mesh).face_centres[mesh.boundary_faces]
    inside = (np.abs(centres[:, :2] - 150) < 135).all(axis=1) & (np.abs(centres[:, 2]) < 29)
    assert not inside.any()


def test_a_thin_void_between_warped_layers_stays_open():
    def fold(x):
        x[:, 2] += 0.2 * np.sin(3 * x[:, 0]) * np.cos(2 * x[:, 1])
        return x

    layers = [moved(grid((3, 3, 1), (0, 0, z), (1, 1, z + 0.5)), fold) for z in (0, 0.502)]
    mesh = repair_mesh(together(*layers))
    assert measures(mesh) == pytest.approx(2 * np.array(measures(repair_mesh(layers[0]))), rel=1e-13)
    assert noted(mesh, "Could not glue 18 boundary faces")


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_sharp_notch_stays_open(dimension):
    raw = two_blocks(dimension, 3, 4)
    right = slice(len(grid((2,) + (3,) * (dimension - 1)).points), None)
    raw.points[right, 0] += 0.01 * raw.points[right, 1]
    assert measures(repair_mesh(raw))[1] == pytest.approx(2 * dimension + 2, rel=1e-4)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("right", [2, 3])
def test_without_glue_a_slit_stays(dimension, right):
    mesh = repair_mesh(two_blocks(dimension, 2, right), glue=False)
    assert measures(mesh) == pytest.approx((1, 2 * dimension + 2), rel=1e-13)
    assert noted(mesh, "left a slit") and not noted(mesh, "Merged")


@pytest.mark.parametrize("dimension", [2, 3])
def test_groups_follow_their_faces_through_gluing(dimension):
    shift = np.eye(dimension)[0] + np.eye(dimension)[1] / 4
    raw = together(grid((1,) * dimension), grid((3,) * dimension, shift, 1 + shift))
    on_interface = np.flatnonzero(raw.points[: 2**dimension, 0] == 1)
    mesh = repair_mesh(replace(raw, side_groups={"side": [[0, 1]]}, node_groups={"nodes": on_interface}))
    areas, inner = measure(mesh).face_measures, mesh.face_cells[:, 1] >= 0
    side = mesh.boundaries["side"]
    assert (areas[side].sum(), areas[side[inner[side]]].sum()) == pytest.approx((1, 0.75))
    assert areas[mesh.boundaries["nodes"]].sum() == pytest.approx(0.25)
