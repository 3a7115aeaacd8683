from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from parporo.arrays import lowest_connected
from parporo.mesh.components import connected_components
from parporo.mesh.distribute import distribute
from parporo.mesh.generate import generate
from parporo.mesh.locate import locate_points
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.trace import trace_path
from tests.parallel.meshes import SHAPES, SIZE, fused, serial

pytestmark = pytest.mark.mpi
UTM = np.array([512345.678, 6712345.678, -2345.6])


def found(mesh, points):
    indices, cells = locate_points(mesh, points)
    pairs = list(zip(indices.tolist(), mesh.cells.ids[cells].tolist()))
    return sorted(mesh.comm.allreduce(pairs))


def lengths_by_cell(mesh, path):
    cells, starts, ends, shares = trace_path(mesh, path)
    weights = np.linalg.norm(ends - starts, axis=1) * shares
    return mesh.comm.allreduce(np.bincount(mesh.cells.ids[cells], weights, mesh.cells.total))


def jigsaw(comm, dimension, placed):
    """Unit boxes fused at random into cells that are not convex; `place` takes points along with the mesh."""
    rng = np.random.default_rng(dimension)
    grid = serial("cartesian", [4] * dimension, [4.0] * dimension)
    labels = rng.permutation(np.arange(grid.cell_count) % 6 - 1)
    turn = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    turn[0] *= np.linalg.det(turn)

    def place(points):
        return points @ turn + UTM[:dimension] if placed else points

    mesh = distribute(comm, replace(fused(grid, labels), points=place(grid.points)))
    lower = np.indices([4] * dimension).reshape(dimension, -1)[::-1].T

    def holders(point):
        return set(labels[np.all((lower <= point) & (point <= lower + 1), axis=1)].tolist()) - {OUTSIDE}

    return mesh, place, holders


@pytest.mark.parametrize("placed", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_points_in_and_on_cells_that_are_not_convex(comm, dimension, placed):
    mesh, place, holders = jigsaw(comm, dimension, placed)
    rng = np.random.default_rng(0)
    points = np.concatenate(
        [rng.integers(-1, 10, (300, dimension)) / 2, rng.uniform(-1, 5, (100, dimension))]
    )
    expected = sorted((index, cell) for index, point in enumerate(points) for cell in holders(point))
    assert found(mesh, place(points)) == expected


@pytest.mark.parametrize("placed", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_paths_along_faces_and_edges_are_shared_equally(comm, dimension, placed):
    mesh, place, holders = jigsaw(comm, dimension, placed)
    path = np.random.default_rng(1).integers(0, 5, (25, dimension)).astype(float)
    expected = np.zeros(mesh.cells.total)
    for start, end in pairwise(path):
        for middle in start + (np.arange(12)[:, None] + 0.5) / 12 * (end - start):
            cells = list(holders(middle))
            expected[cells] += np.linalg.norm(end - start) / 12 / max(len(cells), 1)
    assert lengths_by_cell(mesh, place(path)) == pytest.approx(expected, rel=1e-8 if placed else 1e-13)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("cells", [(5, 4), (3, 3, 2)])
def test_generated_meshes_hold_their_centres_vertices_and_paths(comm, shape, cells):
    size = np.array(SIZE[: len(cells)])
    mesh = generate(comm, shape, cells, size, perturbation=0.15)
    own = np.arange(mesh.cells.owned)
    assert np.array_equal(locate_points(mesh, mesh.geometry.cell_centres), [own, own])
    sides = mesh.local.cell_sides
    corners = mesh.local.faces.take(sides.values // 2)
    assert set(zip(*locate_points(mesh, mesh.local.points))) == set(
        zip(corners.values, sides.rows[corners.rows])
    )

    vertices = np.unique(np.concatenate(comm.allgather(mesh.local.points)), axis=0)
    path = np.array([0 * size, size, *np.random.default_rng(2).permutation(vertices)[:12]])
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    assert lengths_by_cell(mesh, path).sum() == pytest.approx(length, rel=1e-13)


def test_a_well_on_an_edge_gives_one_piece_to_each_cell_round_it(comm):
    mesh = generate(comm, "cartesian", (2, 2, 3), (2.0, 2.0, 3.0))
    pieces = trace_path(mesh, [[1, 1, 7], [1, 1, 3], [1, 1, 3], [1, 1, 0.5]])
    assert sorted(pieces.cells) == list(range(mesh.cells.owned))
    assert np.all(pieces.shares == 0.25) and np.all(np.diff(pieces.starts[:, 2]) <= 0)
    assert lengths_by_cell(mesh, [[1, 1, 3], [1, 1, 0.5]]) == pytest.approx([0.125] * 4 + [0.25] * 8)


def test_nothing_to_find_and_ranks_without_cells(comm):
    mesh = generate(comm, "cartesian", (1, 1), (1.0, 1.0))
    assert found(mesh, [[1 + 1e-12, 0.5], [1 + 1e-6, 0.5], [np.nan, 0.5], [np.inf, 0.5]]) == [(0, 0)]
    assert found(mesh, []) == []
    for path in ([], [[0.5, 0.5]], [[0.5, 0.5], [0.5, 0.5]], [[2, 0], [2, 1]], [[0, 2], [2, 0]]):
        assert lengths_by_cell(mesh, path) == [0]
    assert lengths_by_cell(mesh, [[0, 0.5], [1e-12, 0.5]]) == pytest.approx([1e-12], rel=1e-12, abs=0)
    labels, count = connected_components(mesh)
    assert (labels.tolist(), count) == ([0] * mesh.cells.owned, 1)


@pytest.mark.parametrize("cells", [(14, 13), (6, 5, 4)])
def test_components_are_those_of_the_kept_boxes(comm, cells):
    from scipy.ndimage import label

    kept = np.random.default_rng(3).random(cells[::-1]) < 1.1 / len(cells)
    expected, bodies = label(kept)
    numbers = np.where(kept.ravel(), np.cumsum(kept) - 1, OUTSIDE)
    mesh = distribute(comm, fused(serial("cartesian", cells), numbers))
    labels, count = connected_components(mesh)
    assert count == bodies > 3
    assert np.array_equal(labels, expected[kept][mesh.cells.ids[: mesh.cells.owned]] - 1)


@pytest.mark.mpi(ranks=[1])
def test_a_shuffled_chain_is_one_body():
    chain = np.random.default_rng(4).permutation(5000)
    assert not lowest_connected(5000, chain[1:], chain[:-1]).any()
