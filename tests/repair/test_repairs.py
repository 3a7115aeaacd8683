"""Faults that are put right, and said to be."""

from dataclasses import replace

import numpy as np
import pytest

from parporo.arrays import Ragged
from parporo.errors import InputError
from parporo.mesh.geometry import measure
from parporo.mesh.load import repair_mesh, values_by_cell
from parporo.mesh.quality import worst_cells
from parporo.mesh.raw import CellBlock, RawMesh
from tests.repair.builders import (
    connect,
    face_lists,
    grid,
    measures,
    moved,
    noted,
    polyhedra,
    prisms,
    shaken,
    simplices,
    together,
)


@pytest.mark.parametrize("cells", [(3, 2), (3, 2, 2)])
def test_a_tidy_mesh_is_left_as_it_is(cells):
    mesh, plain = repair_mesh(grid(cells)), connect(grid(cells))
    assert mesh.notes == []
    assert np.array_equal(mesh.points, plain.points) and np.array_equal(mesh.face_cells, plain.face_cells)
    assert np.array_equal(mesh.faces.values, plain.faces.values)
    assert measures(plain) == pytest.approx((1, 2 * len(cells)))


@pytest.mark.parametrize(
    ("cells", "note"), [((2, 2), "Reversed 4 clockwise"), ((2, 1, 1), "nodes of 6 cells")]
)
def test_cells_numbered_either_way(cells, note):
    mesh = repair_mesh(simplices(grid(cells)))
    assert measures(mesh) == pytest.approx((1, 2 * len(cells)))
    assert noted(mesh, note)


@pytest.mark.parametrize("seed", range(5))
def test_inward_faces_of_a_cell_that_is_not_star_shaped(seed):
    random = np.random.default_rng(seed)
    outline = np.array([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)], dtype=float)
    points, cells = prisms(outline, [range(8), [5, 4, 3, 6]], [0, 1])
    ways = [random.choice([1, -1], len(cell)) for cell in cells]
    turned = [
        [face[::way] for face, way in zip(*pair, strict=True)] for pair in zip(cells, ways, strict=True)
    ]
    mesh = repair_mesh(polyhedra(points, turned))
    assert measures(mesh) == pytest.approx((9, 30))
    assert measure(mesh).cell_measures == pytest.approx([7, 2])
    assert noted(mesh, f"Turned {sum((part < 0).sum() for part in ways)} inward")


def test_a_polyhedron_whose_faces_omit_a_hanging_node():
    raw = grid((1, 1, 1))
    points = np.vstack([raw.points, [[0.5, 0, 1], [0.5, 1, 1]]])
    faces = [*face_lists(raw)[0][:5], [1, 8, 9, 3], [7, 5, 8, 9]]
    assert measures(repair_mesh(polyhedra(points, [faces]))) == pytest.approx((1, 6))


@pytest.mark.parametrize(("axis", "note"), [(0, "yz plane"), (1, "xz plane"), (2, None)])
def test_a_flat_mesh_in_any_coordinate_plane(axis, note):
    raw = grid((2, 3), 0, (4, 5))
    mesh = repair_mesh(moved(raw, lambda x: np.insert(x, axis, 7.0, axis=1)))
    assert np.array_equal(mesh.points, raw.points)
    assert noted(mesh, note) if note else mesh.notes == []


def test_a_vertical_section_at_any_bearing_keeps_its_heights():
    raw = grid((2, 3), 0, (4, 5))
    mesh = repair_mesh(moved(raw, lambda x: x @ [[0.8, -0.6, 0], [0, 0, 1]]))
    assert mesh.points == pytest.approx(raw.points, abs=1e-14)
    assert noted(mesh, "oblique")


@pytest.mark.parametrize("cells", [(3, 2), (3, 2, 2)])
def test_unused_and_duplicate_points(cells):
    raw = grid(cells)
    nodes = raw.blocks[0].nodes
    copies = raw.points[nodes.ravel()] * np.random.default_rng(0).choice([1, 1 + 2e-16], (nodes.size, 1))
    points = np.vstack([copies, np.full((2, len(cells)), np.nan), np.full((1, len(cells)), 99.0)])
    mesh = repair_mesh(
        RawMesh(points, [replace(raw.blocks[0], nodes=np.arange(nodes.size).reshape(nodes.shape))])
    )
    assert (len(mesh.points), mesh.face_count) == (len(raw.points), connect(raw).face_count)
    assert noted(mesh, "Left out 3 points") and noted(
        mesh, f"Merged {nodes.size - len(raw.points)} duplicate"
    )


@pytest.mark.parametrize("glue", [True, False])
def test_hexahedra_collapsed_into_other_shapes(glue):
    cube = grid((1, 1, 1))
    corners = cube.blocks[0].nodes[0]
    shapes = {
        (0, 1, 2, 2, 4, 5, 6, 6): 1 / 2,
        (0, 1, 2, 3, 4, 4, 4, 4): 1 / 3,
        (0, 1, 3, 3, 4, 4, 4, 4): 1 / 6,
    }
    for nodes, volume in shapes.items():
        raw = RawMesh(cube.points[corners[list(nodes)]], [CellBlock("hexahedron", np.arange(8)[None])])
        mesh = repair_mesh(raw, glue=glue)
        assert measures(mesh)[0] == pytest.approx(volume)
        assert len(mesh.points) == len(set(nodes)) and noted(mesh, "1 pinched cell")


@pytest.mark.parametrize("dimension", [2, 3])
def test_flat_cells_are_dropped_and_values_still_line_up(dimension):
    raw = grid((1,) * (dimension - 1) + (3,), 0, 3)
    raw.points[raw.points[:, -1] == 2, -1] = 1
    raw = replace(raw, groups={"top": [2], "gone": [1]}, cell_data={"poro": np.array([0.1, 0.2, 0.3])})
    mesh = repair_mesh(replace(raw, file_cells=np.array([0, 2, 4]), file_cell_count=5))
    assert measures(mesh) == pytest.approx((3**dimension, 2 * dimension * 3 ** (dimension - 1)))
    assert noted(mesh, "Dropped 1 flat cell, the first being cell 1 at") and noted(
        mesh, "no cell or face: gone"
    )
    assert mesh.regions["top"].tolist() == [1] and mesh.cell_data["poro"].tolist() == [0.1, 0.3]
    assert mesh.cell_data["file_cell"].tolist() == [0, 4]
    for count, rows in {2: [0, 1], 3: [0, 2], 5: [0, 4]}.items():
        assert values_by_cell(mesh, np.arange(count), "k.txt").tolist() == rows
    with pytest.raises(InputError, match=r"k\.txt has 4 values, but the mesh has 2 cells, or 3 .* or 5"):
        values_by_cell(mesh, np.arange(4), "k.txt")


def test_the_gap_left_by_a_sliver_is_glued():
    points = np.array([(0, 0), (1, 0), (2, 0), (1, 1), (1, -1)], dtype=float)
    mesh = repair_mesh(
        RawMesh(points, [CellBlock("triangle", np.array([(0, 1, 3), (1, 2, 3), (0, 2, 1), (0, 4, 2)]))])
    )
    assert measures(mesh) == pytest.approx((2, 4 * np.sqrt(2)))


@pytest.mark.parametrize("flattening", [1, 1e-3])
@pytest.mark.parametrize("cut", [lambda raw: raw, simplices])
@pytest.mark.parametrize("seed", range(4))
def test_warped_faces_keep_the_measure_of_their_fans(seed, cut, flattening):
    raw = cut(shaken(grid((4, 4, 4)), 0.05, seed))
    cones = 0.0
    for face in (
        (raw.points[face] for cell in face_lists(raw) for face in cell) if cut is not simplices else ()
    ):
        cones += np.cross(face, np.roll(face, -1, axis=0)).sum(axis=0) @ face.mean(axis=0) / 6
    if cut is simplices:
        corners = raw.points[raw.blocks[0].nodes]
        cones = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6
    mesh = repair_mesh(moved(raw, lambda x: x * [1, 1, flattening]))
    assert measures(mesh)[0] == pytest.approx(cones * flattening, rel=1e-12)
    assert not noted(mesh, "lue")


def test_slightly_warped_interior_faces_are_only_halved():
    mesh = repair_mesh(shaken(grid((2, 1, 1)), 0.01, 0))
    assert (mesh.face_count, len(mesh.boundary_faces)) == (42, 40)
    assert noted(mesh, "Traced the surface of 11 warped faces with 42 triangles")


def test_a_warped_face_that_no_fan_covers():
    outline = np.array([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)], dtype=float)
    points, cells = prisms(outline, [range(8)], [0, 1, 2])
    points[:, 2] += 1e-4 * points[:, 0] * points[:, 1]
    volume, surface = measures(repair_mesh(polyhedra(points, cells)))
    # How the base and the top are cut changes the volume by the warp, but the area only by its square.
    assert volume == pytest.approx(14, rel=1e-4) and surface == pytest.approx(46, rel=1e-6)


def test_mixed_blocks_keep_the_order_of_the_file():
    points = np.array([(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1), (1, 3)], dtype=float)
    blocks = [
        CellBlock("triangle", np.array([(1, 2, 5), (1, 5, 4)]), places=np.array([4, 0]), curved=True),
        CellBlock("line", np.array([(1, 0), (4, 1)]), places=np.array([1, 6])),
        CellBlock("polygon", Ragged.from_counts([4, 4], [0, 1, 4, 3, 3, 4, 5, 6]), places=np.array([2, 3])),
        CellBlock("vertex", np.array([[6]]), places=np.array([5])),
    ]
    groups = {"both": [1, 3], "inner": [6], "all": [0, 2], "xmin": [1]}
    raw = RawMesh(points, blocks, labels=10 * np.arange(7), groups=groups, cell_data={"k": np.arange(7.0)})
    mesh = repair_mesh(raw, scale=2.0)
    geometry = measure(mesh)
    assert geometry.cell_measures == pytest.approx([2, 4, 8, 2])
    assert mesh.labels.tolist() == [0, 20, 30, 40] and mesh.cell_data["k"].tolist() == [0, 2, 3, 4]
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {
        "both": [2],
        "all_in_file": [0, 1],
    }
    assert {name: geometry.face_centres[faces].tolist() for name, faces in mesh.boundaries.items()} == {
        "both": [[1, 0]],
        "inner": [[2, 1]],
        "xmin": [[1, 0]],
        "xmax": [[4, 1]],
        "ymin": [[1, 0], [3, 0]],
    }
    assert noted(mesh, "Straightened 2") and noted(mesh, "3 lower-dimensional")


def test_facets_need_not_be_cut_as_the_faces_are():
    raw = shaken(grid((1, 1, 1)), 0.05, 0)
    blocks = [*raw.blocks, CellBlock("triangle", np.array([(1, 5, 7), (1, 7, 3), (0, 3, 5)]))]
    mesh = repair_mesh(replace(raw, blocks=blocks, groups={"top": [1, 2], "stray": [3]}))
    assert (
        len(mesh.boundaries["top"]) == 4 and measure(mesh).face_normals[mesh.boundaries["top"], 2].min() > 0.9
    )
    assert noted(mesh, "no face under 1") and "stray" not in mesh.boundaries


def test_a_node_set_inside_names_interior_faces():
    raw = grid((2, 2, 2))
    mesh = repair_mesh(replace(raw, node_groups={"fault": np.flatnonzero(raw.points[:, 0] == 0.5)}))
    assert measure(mesh).face_centres[mesh.boundaries["fault"], 0].tolist() == [0.5] * 4


def test_box_sides_hold_only_the_faces_on_the_box():
    mesh = repair_mesh(together(grid((2, 2, 1), 0, (2, 1, 1e-7)), grid((1, 1, 1), (0, 1, 0), (1, 2, 1e-7))))
    areas = {name: measure(mesh).face_measures[faces].sum() for name, faces in mesh.boundaries.items()}
    assert areas == pytest.approx(
        {"xmin": 2e-7, "xmax": 1e-7, "ymin": 2e-7, "ymax": 1e-7, "zmin": 3, "zmax": 3}
    )


@pytest.mark.parametrize(("dimension", "quality"), [(2, 16 * 0.01 / 2.02**2), (3, 0.01 * (6 / 2.04) ** 1.5)])
def test_the_worst_cells_come_first(dimension, quality):
    raw = grid((2,) + (1,) * (dimension - 1), 0, (2,) + (1,) * (dimension - 1))
    raw.points[raw.points[:, 0] == 2, 0] = 1.01
    flat, cube = worst_cells(repair_mesh(replace(raw, labels=np.array([7, 8]))))
    assert (flat.quality, flat.aspect, cube.quality, cube.aspect) == pytest.approx((quality, 100, 1, 1))
    assert str(flat).startswith("cell 8 at (1.005, 0.5")
