"""Splitting cells, by what must hold whichever are marked."""

from contextlib import closing
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI

from parporo.arrays import lowest_connected
from parporo.case import build_case
from parporo.geometry.faces import canonical_faces
from parporo.geometry.grouping import group_cells
from parporo.geometry.weight import UNIT
from parporo.mesh.distribute import distribute, in_order_of_ids, without_loose_points
from parporo.mesh.geometry import measure
from parporo.mesh.load import load_mesh, repair_mesh
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.partition import cell_work
from parporo.mesh.refine import Refiner
from parporo.mesh.refine.shells import following
from parporo.mesh.stored import read_stored, write_mesh
from parporo.parallel.hashing import uniform
from parporo.simulation import Analysis
from tests.parallel.meshes import content, decorated, fused, serial
from tests.repair.builders import corner_point, polyhedra, prisms
from tests.repair.solving import MATERIAL, patch_error

ALONE = MPI.COMM_SELF


def clumps(mesh, share):
    """Cells fused across a random share of the faces: not convex, and with many coplanar faces."""
    pairs = mesh.face_cells[mesh.face_cells[:, 1] != OUTSIDE]
    pairs = pairs[np.random.default_rng(0).random(len(pairs)) < share]
    labels = np.unique(lowest_connected(mesh.cell_count, *pairs.T), return_inverse=True)[1]
    return without_loose_points(fused(mesh, labels))


def wedges():
    corners = np.array([[0, 0], [1, 0], [1.2, 0.9], [0, 1]])
    return repair_mesh(polyhedra(*prisms(corners, [[0, 1, 2], [0, 2, 3]], [0, 0.6, 1])))


MESHES = {
    "quadrilaterals": lambda: serial("cartesian", [4, 3], perturbation=0.2),
    "triangles": lambda: serial("simplex", [3, 3], perturbation=0.15),
    "polygons": lambda: clumps(serial("voronoi", [5, 5], perturbation=0.3), 0.15),
    "boxes": lambda: serial("cartesian", [3, 2, 2]),
    "tetrahedra": lambda: serial("simplex", [2, 2, 1], perturbation=0.15),
    "wedges": wedges,
    "warped": lambda: serial("cartesian", [2, 2, 2], [1.0, 1.0, 1.0], perturbation=0.2),
    "polyhedra": lambda: serial("voronoi", [2, 2, 2], perturbation=0.3),
    "notched": lambda: clumps(serial("cartesian", [3, 2, 2], [1.0, 1.0, 1.0]), 0.3),
    "faulted": lambda: repair_mesh(corner_point(np.random.default_rng(0), 0.1, 30.0, 2, 2)),
}


@cache
def given(name):
    return decorated(MESHES[name]())


def refined(comm, whole, shares):
    refiner = Refiner(distribute(comm, whole))
    for seed, share in enumerate(shares):
        cells = refiner.mesh.cells
        refiner = refiner.split(uniform(cells.ids[: cells.owned], seed) < share)
    return refiner


def assert_closed(mesh):
    """Each cell's faces run along each of its edges once each way; in 2D, to and from each corner."""
    sides = mesh.cell_sides
    loops = mesh.faces.take(sides.values // 2)
    ends, cells = np.stack([loops.values, loops.values[following(loops)]]), sides.rows[loops.rows]
    ends = np.where(sides.values[loops.rows] % 2, ends[::-1], ends)
    if mesh.dimension == 2:
        there, back = (set(zip(cells[::2], end[::2])) for end in ends)
    else:
        there, back = set(zip(cells, *ends)), set(zip(cells, *ends[::-1]))
    assert there == back
    assert len(there) == len(cells) // (2 if mesh.dimension == 2 else 1)


def roundness(mesh):
    """Each cell's measure over that of the square or cube with its surface."""
    sides, dimension = mesh.local.cell_sides, mesh.dimension
    surfaces = np.bincount(sides.rows, mesh.geometry.face_measures[sides.values // 2])
    return mesh.geometry.cell_measures / (surfaces / (2 * dimension)) ** (dimension / (dimension - 1))


@pytest.mark.parametrize("name", MESHES)
def test_children_fill_their_parents_and_keep_what_they_had(name):
    whole, refiner = given(name), refined(ALONE, given(name), [0.5, 0.2, 0.05])
    mesh, roots, before, after = refiner.mesh.local, refiner.roots, measure(whole), refiner.mesh.geometry
    assert refiner.depths.max() >= 2
    assert refiner.refused == 0
    assert_closed(mesh)
    assert after.cell_measures.min() > 0
    assert np.bincount(roots, after.cell_measures) == pytest.approx(before.cell_measures, rel=1e-11)
    arms = mesh.points[mesh.faces.values] - after.face_centres[mesh.faces.rows]
    assert abs((arms * after.face_normals[mesh.faces.rows]).sum(axis=1)).max() < 1e-9 * np.ptp(mesh.points)
    for group, faces in whole.boundaries.items():
        area = after.face_measures[mesh.boundaries[group]].sum()
        assert area == pytest.approx(before.face_measures[faces].sum(), rel=1e-11)
    for group, cells in whole.regions.items():
        assert np.array_equal(mesh.regions[group], np.flatnonzero(np.isin(roots, cells)))
    assert list(mesh.cell_data) == list(whole.cell_data)
    for array, values in whole.cell_data.items():
        assert np.array_equal(mesh.cell_data[array], values[roots])
    assert mesh.notes == whole.notes
    assert abs(np.diff(refiner.depths[mesh.face_cells[mesh.face_cells[:, 1] != OUTSIDE]])).max() == 1


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize("name", ["polygons", "tetrahedra", "wedges", "warped", "polyhedra", "faulted"])
def test_the_mesh_is_the_same_on_any_number_of_ranks(comm, name):
    spread, alone = (refined(each, given(name), [0.3, 0.1]).mesh for each in (comm, ALONE))
    assert content(spread) == content(alone)


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize("cells", [[1, 1], [1, 1, 1]])
def test_ranks_that_start_with_no_cells_get_their_share(comm, cells):
    refiner = Refiner(distribute(comm, serial("cartesian", cells)))
    refiner = refiner.split(np.full(refiner.mesh.cells.owned, 6 - len(cells)))
    assert refiner.mesh.cells.total == 2 ** (len(cells) * (6 - len(cells)))
    refiner = refiner.split(refiner.mesh.geometry.cell_centres[:, 0] < 0.5)
    work = comm.allgather(cell_work(refiner.mesh.local).sum())
    assert max(work) < 1.05 * np.mean(work)


@pytest.mark.parametrize(
    ("shape", "cells"), [("cartesian", [3, 2]), ("cartesian", [2, 2, 1]), ("simplex", [1, 1, 1])]
)
def test_the_order_of_splitting_leaves_no_trace(shape, cells):
    """Once all cells are two levels deep, they are those of a finer grid, and share their operators."""
    refiner = refined(ALONE, serial(shape, cells, [1.0] * len(cells)), [0.4, 0.2])
    mesh, fine = refiner.split(2 - refiner.depths).mesh, serial(shape, [4 * count for count in cells])
    local, materials = mesh.local, np.zeros(fine.cell_count, dtype=int)
    assert (local.cell_count, len(local.faces.values)) == (fine.cell_count, len(fine.faces.values))
    groups = list(group_cells(local, mesh.geometry, canonical_faces(local)[0], materials, 1, UNIT))
    assert [group.congruent for group in groups] == [True] * (6 if shape == "simplex" else 1)


def test_warped_neighbours_that_are_split_in_turn_match():
    refiner = refined(ALONE, given("warped"), [0.4, 0.2])
    mesh = refiner.split(2 - refiner.depths).mesh.local
    pairs = np.unique(np.sort(mesh.face_cells[mesh.face_cells[:, 1] != OUTSIDE]), axis=0)
    assert (mesh.cell_count, len(pairs)) == (8**3, 3 * 7 * 8**2)
    assert mesh.cell_sides.counts.max() <= 12


@pytest.mark.parametrize("name", ["polygons", "tetrahedra", "warped", "polyhedra"])
def test_shapes_do_not_decay_towards_a_point(name):
    refiner = Refiner(distribute(ALONE, given(name)))
    least, faces = roundness(refiner.mesh).min(), refiner.mesh.local.cell_sides.counts.mean()
    for _ in range(8):
        distances = np.linalg.norm(refiner.mesh.geometry.cell_centres - 0.37, axis=1)
        refiner = refiner.split(distances == distances.min())
    assert refiner.depths.max() >= 7
    assert roundness(refiner.mesh).min() > 0.5 * least
    assert refiner.mesh.local.cell_sides.counts.mean() < 1.4 * faces


@pytest.mark.parametrize(("height", "split"), [(1.0, 1), (0.02, 4)])
def test_a_stack_of_very_flat_cells_is_split_from_end_to_end(height, split):
    mesh = distribute(ALONE, serial("cartesian", [3, 3, 4], [1.0, 1.0, height]))
    assert Refiner(mesh).split(mesh.cells.ids == 0).mesh.cells.total == 36 + 7 * split


def test_a_cell_that_no_cut_parts_in_two_stays_whole():
    """A frame round a square: any line through it meets its rim four times."""
    inside = (
        abs(measure(grid := serial("cartesian", [10, 10], [1.0, 1.0])).cell_centres - 0.5).max(axis=1) < 0.4
    )
    mesh = distribute(ALONE, without_loose_points(fused(grid, inside.astype(int))))
    refiner = Refiner(mesh).split(np.array([2, 2]))
    assert (refiner.refused, refiner.mesh.cells.total) == (1, 17)
    assert_closed(refiner.mesh.local)


def test_levels_must_fit_the_cells():
    refiner = Refiner(distribute(ALONE, given("wedges")))
    for levels in ([1, 1], [1, 0, 0, -1], [0.5, 0, 0, 0]):
        with pytest.raises(ValueError, match="a whole number"):
            refiner.split(levels)
    assert refiner.split(np.zeros(4, dtype=int)).mesh is refiner.mesh


def test_a_refined_mesh_is_stored_and_read_back(tmp_path):
    mesh = refined(ALONE, given("wedges"), [0.5, 0.1]).mesh
    write_mesh(tmp_path / "mesh.h5", in_order_of_ids(mesh))
    assert content(read_stored(ALONE, tmp_path / "mesh.h5")) == content(mesh)


@pytest.mark.parametrize(
    ("name", "faces"),
    [("polygons", "split"), ("polyhedra", "split"), ("notched", "split"), ("warped", "whole")],
)
def test_the_patch_test_holds(name, faces):
    mesh = in_order_of_ids(refined(ALONE, given(name), [0.3, 0.1]).mesh)
    mesh = replace(mesh, boundaries={})
    assert patch_error(ALONE, mesh, faces, solver={"linear": "direct"}) < 1e-9


def test_a_multiplier_holds_back_the_same_flow_after_splitting(tmp_path):
    deck = "DIMENS\n 4 1 1 /\nDX\n 4*10 /\nDY\n 4*10 /\nDZ\n 4*10 /\nTOPS\n 4*0 /\nMULTX\n 1 0.1 1 1 /\n"
    (tmp_path / "A.DATA").write_text(deck)
    mesh = distribute(ALONE, load_mesh(tmp_path / "A.DATA"))
    mesh = in_order_of_ids(Refiner(mesh).split(mesh.cells.ids == 1).mesh)
    ends = [{"on": "imin", "pressure": 1}, {"on": "imax", "pressure": 0}]
    tables = {
        "time": {"steady": True},
        "material": [MATERIAL],
        "boundary": [{"on": "all", "displacement": 0}, *ends],
    }
    case = build_case(ALONE, tables, mesh)
    with closing(Analysis(case.problem, case.mesh)) as analysis:
        analysis.run()
        # The 10 m between two centres resist as 100 m do.
        assert analysis.summary()["boundaries"]["imax"]["outflow"] == pytest.approx(100 / 130, rel=1e-6)
