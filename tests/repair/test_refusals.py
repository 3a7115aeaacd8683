"""Faults that cannot be put right. Each message names the file, the cell and where it is."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest

from parporo.errors import InputError
from parporo.mesh.load import repair_mesh
from parporo.mesh.raw import CellBlock, RawMesh
from tests.repair.builders import (
    face_lists,
    grid,
    measures,
    moved,
    polyhedra,
    rotation,
    shaken,
    simplices,
    together,
)


def refusal(raw, **options):
    with pytest.raises(InputError) as caught:
        repair_mesh(raw, **options)
    assert str(caught.value).startswith(raw.source)
    return str(caught.value)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_unusable_coordinates(dimension, value):
    raw = replace(grid((2,) * dimension), labels=101 + np.arange(2**dimension))
    raw.points[-1, 0] = value
    place = {2: "104 at (0.666666667, 0.666666667)", 3: "108 at (0.714285714, 0.714285714, 0.714285714)"}
    assert f"cell {place[dimension]} has a corner with unusable coordinates ({value:g}, 1" in refusal(raw)


@pytest.mark.parametrize("node", [-1, 9, 2**40])
def test_a_missing_point(node):
    raw = grid((2, 2))
    raw.blocks[0].nodes[2, 0] = node
    assert "cell 2 at" in (message := refusal(raw)) and "point that the file lacks" in message


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("cut", [lambda raw: raw, simplices])
def test_a_node_pushed_through_its_neighbours(dimension, cut):
    raw = cut(grid((4,) * dimension))
    raw.points[len(raw.points) // 2] += [0.35, 0.3, 0.33][:dimension]
    assert "inverted" in refusal(raw)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("shake", [0.0, 0.03])
def test_two_nodes_swapped(dimension, shake):
    raw = shaken(grid((3,) * dimension), shake, 0)
    nodes = raw.blocks[0].nodes
    nodes[4, :2] = nodes[4, 1::-1]
    assert "cell 4 at" in (message := refusal(raw)) and "twisted" in message


def test_a_layer_turned_inside_out():
    raw = grid((1, 1, 3))
    raw.points[:, 2] = np.tile([0, 0.6, 0.4, 1], 4)
    assert "cell 1 at (0.5, 0.5, 0.5) is inverted or overlaps cell" in refusal(raw)


@pytest.mark.parametrize("kept", [5, 1])
def test_an_open_polyhedron(kept):
    raw = grid((2, 1, 1))
    cells = face_lists(raw)
    message = refusal(polyhedra(raw.points, [cells[0], cells[1][:kept]]))
    assert "cell 1 at (0.75," in message and "is open" in message


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_cell_listed_twice(dimension):
    raw = grid((3,) * dimension)
    block = raw.blocks[0]
    message = refusal(replace(raw, blocks=[block, replace(block, nodes=block.nodes[4:5])]))
    assert "overlaps" in message and "cell 4 at" in message


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("glue", [True, False])
@pytest.mark.parametrize(
    ("low", "high"),
    [
        ((0.97, 0, 0), (2, 1, 1)),
        ((0.9, 0.9, 0.9), (2, 2, 2)),
        ((0.4, 0.4, 0.4), (0.45, 0.45, 0.45)),
        ((0, 0, 0), (1, 1, 1)),
        ((0.52, -5, 0.52), (0.53, 20, 0.53)),
    ],
    ids=["in line", "corner", "inside", "same place", "skewer"],
)
def test_overlapping_blocks(dimension, glue, low, high):
    raw = together(grid((3,) * dimension), grid((2,) * dimension, low[:dimension], high[:dimension]))
    for turn in (np.eye(dimension), rotation(dimension, np.random.default_rng(0))):
        assert "overlaps cell" in refusal(moved(raw, lambda x, turn=turn: x @ turn), glue=glue)


def test_meshes_with_no_bulk():
    assert "no 2D or 3D cells" in refusal(RawMesh(np.eye(3), [CellBlock("line", np.array([[0, 1]]))]))
    assert "no 2D or 3D cells" in refusal(RawMesh(np.eye(3), []))
    assert "has no volume" in refusal(moved(grid((2, 2, 2)), lambda x: x * [1, 1, 0]))
    assert "a surface" in refusal(moved(grid((2, 2)), lambda x: np.column_stack([x, x[:, 0] * x[:, 1]])))


@pytest.mark.parametrize("scale", [0.0, -1.0, np.nan, np.inf])
def test_a_scale_must_be_positive(scale):
    with pytest.raises(InputError, match=r"mesh\.scale"):
        repair_mesh(grid((1, 1)), scale=scale)


@pytest.mark.parametrize("cells", [(3, 3), (2, 2, 2)])
@pytest.mark.parametrize("kind", ["boxes", "simplices", "faces"])
def test_random_damage_gives_a_refusal_or_a_sound_mesh(cells, kind):
    for seed in range(40):
        random = np.random.default_rng(seed)
        raw = simplices(grid(cells)) if kind == "simplices" else grid(cells)
        if kind == "faces" and len(cells) == 3:
            raw = polyhedra(raw.points, face_lists(raw))
        nodes = getattr(raw.blocks[0].nodes, "values", raw.blocks[0].nodes)
        for _ in range(random.integers(1, 4)):
            if random.random() < 0.5:
                nodes.flat[random.integers(nodes.size)] = random.integers(len(raw.points))
            else:
                raw.points.flat[random.integers(raw.points.size)] = random.choice([0, 0.5, 1, -3, 1e9, 0.6])
        with contextlib.suppress(InputError):
            measures(repair_mesh(raw, glue=seed % 4 > 0))
