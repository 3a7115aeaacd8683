import numpy as np
import pytest
from mpi4py import MPI

from parporo.errors import InputError
from parporo.mesh.generate import generate
from parporo.mesh.generate.bisection import BoxRange, block_of, owners_of
from parporo.mesh.geometry import measure, sum_by
from tests.parallel.meshes import SHAPES, SIZE, content, serial


@pytest.mark.parametrize("perturbation", [0, 0.16])
@pytest.mark.parametrize("cells", [(1, 1), (7, 5), (1, 1, 1), (1, 6, 1), (4, 3, 5)])
@pytest.mark.parametrize("shape", SHAPES)
def test_closed_cells_with_planar_faces_fill_the_box(shape, cells, perturbation):
    mesh, size = serial(shape, cells, perturbation=perturbation), np.array(SIZE[: len(cells)])
    geometry, sides = measure(mesh), mesh.cell_sides
    assert mesh.cell_count == np.prod(cells) * ({2: 2, 3: 6}[len(cells)] if shape == "simplex" else 1)
    assert geometry.cell_measures.min() > 0 and geometry.face_measures.min() > 0
    assert geometry.cell_measures.sum() == pytest.approx(size.prod(), rel=1e-13)

    vectors = geometry.face_normals * geometry.face_measures[:, None]
    outward = vectors[sides.values // 2] * (1 - 2 * (sides.values % 2))[:, None]
    assert np.abs(sum_by(sides.rows, outward, mesh.cell_count)).max() < 1e-13
    arms = mesh.points[mesh.faces.values] - geometry.face_centres[mesh.faces.rows]
    assert np.abs((arms * geometry.face_normals[mesh.faces.rows]).sum(axis=1)).max() < 1e-13

    assert sorted(np.concatenate(list(mesh.boundaries.values()))) == mesh.boundary_faces.tolist()
    for name, faces in mesh.boundaries.items():
        axis, upper = "xyz".index(name[0]), name.endswith("max")
        assert np.all(mesh.points[mesh.faces.take(faces).values, axis] == size[axis] * upper)
        assert vectors[faces, axis].sum() == pytest.approx((2 * upper - 1) * size.prod() / size[axis])


@pytest.mark.mpi(ranks=[2, 3, 8])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_mesh_is_the_same_on_any_ranks(comm, shape):
    for cells, perturbation in [((1, 1), 0), ((7, 5), 0.1), ((2, 1, 1), 0), ((3, 3, 2), 0.1)]:
        arguments = shape, cells, SIZE[: len(cells)], 5, perturbation
        spread = content(generate(comm, *arguments))
        assert comm.rank > 0 or spread == content(generate(MPI.COMM_SELF, *arguments))


@pytest.mark.parametrize("cells", [(6, 5), (4, 5, 6)])
@pytest.mark.parametrize("shape", ["cartesian", "simplex"])
def test_translated_cells_list_their_faces_and_corners_alike(shape, cells):
    mesh = serial(shape, cells, cells)
    sides, centres = mesh.cell_sides, measure(mesh).cell_centres
    corners = mesh.faces.take(sides.values // 2)
    arms = mesh.points[corners.values] - centres[sides.rows[corners.rows]]
    kinds = np.unique(arms.reshape(mesh.cell_count, -1)[np.all(centres > 1, axis=1)].round(9), axis=0)
    assert len(kinds) == mesh.cell_count / np.prod(cells)


def test_cartesian_cells_are_numbered_with_x_fastest():
    centres = measure(serial("cartesian", (4, 3, 2), (4, 3, 2))).cell_centres
    assert (centres - 0.5) @ [1, 4, 12] == pytest.approx(np.arange(24))


def test_perturbation_moves_interior_vertices_by_the_seed():
    plain = serial("simplex", (20, 20), (20, 20)).points
    first, second = (
        serial("simplex", (20, 20), (20, 20), seed=s, perturbation=0.1).points - plain for s in (0, 1)
    )
    interior = np.all((plain > 0) & (plain < 20), axis=1)
    assert not first[~interior].any() and np.abs(first).max() <= 0.1
    assert first[interior].std() == pytest.approx(0.1 / 3**0.5, rel=0.1)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.15


@pytest.mark.parametrize("cells", [(4, 4), (32, 32), (3, 3, 3), (7, 7, 7)])
def test_voronoi_cells_stay_round_and_even_under_refinement(cells):
    mesh = serial("voronoi", cells, cells)
    geometry, sides = measure(mesh), mesh.cell_sides
    faces = sides.values // 2
    heights = (
        (geometry.face_centres[faces] - geometry.cell_centres[sides.rows]) * geometry.face_normals[faces]
    ).sum(1)
    assert (heights * (1 - 2 * (sides.values % 2))).min() > 0.3
    corners = mesh.faces.take(faces)
    assert (
        np.linalg.norm(
            mesh.points[corners.values] - geometry.cell_centres[sides.rows[corners.rows]], axis=1
        ).max()
        < 1.1
    )
    assert geometry.cell_measures.max() < 3 * geometry.cell_measures.min()
    assert len(set(sides.counts)) >= 3
    assert len(cells) == 3 or geometry.face_measures.min() > 0.1


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 64, 1000])
def test_blocks_share_a_grid_out_evenly(ranks):
    grid = BoxRange.of(np.array([240, 200, 160]))
    blocks = [block_of(grid, np.ones(3), ranks, rank) for rank in range(ranks)]
    assert sum(block.count for block in blocks) == grid.count
    assert max(block.count for block in blocks) < 1.1 * grid.count / ranks
    for corners in ([block.lower for block in blocks], [block.upper - 1 for block in blocks]):
        assert owners_of(grid, np.ones(3), ranks, np.array(corners)).tolist() == list(range(ranks))


@pytest.mark.mpi(ranks=[1, 3])
def test_bad_arguments_are_refused_by_key(comm):
    good = {"shape": "simplex", "cells": (9, 9), "size": (1, 1)}
    faults = {
        "shape": ["round"],
        "cells": [(4,), (4, 0), (4, 2.5), (10**7, 10**7)],
        "size": [(1, 1, 1), (1, -1), (1, np.nan)],
        "perturbation": [-0.1, 0.5, 0.499],
    }
    for key, values in faults.items():
        for value in values:
            with pytest.raises(InputError, match=f"mesh.{key}"):
                generate(comm, **{**good, key: value})
