"""Corner-point grids with the traits and flaws of real ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from parporo.errors import InputError
from parporo.mesh.geometry import measure
from parporo.mesh.load import load_mesh
from parporo.mesh.stored import read_stored
from scripts.studies.common.field_grids import FLAWED, SMOOTH, FieldGrid
from tests.repair.solving import patch_error

RELEASED = Path(__file__).parent / "released"
ROUGH = {"cells": (8, 7, 6), "faults": 6, "slant": 1.5, "pinched": 0.5, "scattered": 0.15, "clustered": 0.2}


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "grid.grdecl").write_text(text if isinstance(text, str) else text.deck())
        return load_mesh(tmp_path / "grid.grdecl", **options)

    return load


def deck(depths, xs=(0, 1), lean=0.0, more=""):
    """One row of cells, 1 wide, between pillars at `xs`. `depths` are ZCORN."""
    pillars = " ".join(f"{x} {y} 0 {x + lean} {y + lean} 1" for y in (0, 1) for x in xs)
    sizes = f"{len(xs) - 1} 1 {np.size(depths) // (8 * len(xs) - 8)}"
    return f"SPECGRID\n{sizes} /\nCOORD\n{pillars} /\nZCORN\n{' '.join(map(str, np.ravel(depths)))} /\n{more}"


def level(*depths, columns=1):
    return np.repeat(depths, 4 * columns).reshape(len(depths), -1).astype(float)


def contacts(mesh):
    """The area that each pair of cells shares, by their numbers in the file."""
    inner, areas = mesh.face_cells[:, 1] >= 0, {}
    for cells, area in zip(mesh.face_cells[inner], measure(mesh).face_measures[inner], strict=True):
        pair = tuple(sorted(mesh.labels[cells].tolist()))
        areas[pair] = areas.get(pair, 0) + area
    return areas


def noted(mesh, words):
    return any(words in note for note in mesh.notes)


@pytest.mark.parametrize(("warp", "thickness"), [(0.1, 0.05), (0.1, 0.02), (0.2, 0.02)])
def test_the_void_of_an_inactive_cell_stays_open_between_slanted_pillars(load, warp, thickness):
    depths = thickness * level(0, 1, 1, 2, 2, 3) + [0, 0, 0, warp]
    mesh = load(deck(depths, lean=2, more="ACTNUM\n1 0 1 /"))
    assert contacts(mesh) == {}
    assert measure(mesh).cell_measures == pytest.approx([thickness] * 2)
    assert [mesh.cell_data[name].tolist() for name in "IJK"] == [[1, 1], [1, 1], [1, 3]]


def test_layers_that_cross_on_a_fault_share_exactly_their_overlaps(load):
    # The right column is 1 lower at y = 0 and 1 higher at y = 1. The gap makes the pillars do the gluing.
    depths = level(0, 1, 1.01, 2, columns=2) + [0, 0, 1, 1, 0, 0, -1, -1]
    expected = {(1, 2): 0.5, (3, 4): 0.5, (1, 4): 0.25, (2, 3): 0.25, (1, 3): 1, (2, 4): 5**0.5}
    assert contacts(load(deck(depths, xs=(0, 1, 2)))) == pytest.approx(expected)


@pytest.mark.parametrize("mismatch", [-0.03, 0.03])
def test_slight_gaps_and_overlaps_between_layers_are_closed(load, mismatch):
    mesh = load(deck(level(0, 1, 1 + mismatch, 2)))
    assert contacts(mesh) == pytest.approx({(1, 2): 1})
    assert measure(mesh).cell_measures == pytest.approx([1, 1])
    assert noted(mesh, "Closed gaps and overlaps of up to 0.03 above 1 cell")


def test_a_wide_gap_stays_and_is_noted(load):
    mesh = load(deck(level(0, 1, 1.5, 2)))
    assert contacts(mesh) == {}
    assert noted(mesh, "Left 1 gap between successive layers open")


@pytest.mark.parametrize(
    ("pinch", "joined"), [("", {}), ("PINCH\n0.01 /", {}), ("PINCH\n0.1 /", {(1, 3): 1})]
)
def test_a_thin_inactive_layer_seals_unless_pinch_bridges_it(load, pinch, joined):
    mesh = load(deck(level(0, 1, 1, 1.02, 1.02, 2), more=f"ACTNUM\n1 0 1 /\n{pinch}"))
    assert contacts(mesh) == pytest.approx(joined)


def test_an_inverted_corner_is_pinched_out(load):
    depths = level(0, 1, 1, 2, 2, 3)
    depths[3:5, 0] = 0.9
    mesh = load(deck(depths))
    assert set(contacts(mesh)) == {(1, 2), (2, 3)}
    assert measure(mesh).cell_measures == pytest.approx([1, 0.75, 1.25])
    assert noted(mesh, "Pinched out 1 corner")


def test_a_column_whose_top_cell_is_inside_out_keeps_its_top(load):
    mesh = load(deck(level(0, -0.01, -0.01, 1)))
    assert mesh.labels.tolist() == [2]
    assert measure(mesh).face_centres[mesh.boundaries["top"]].tolist() == [[0.5, 0.5, 0]]


def test_cells_meet_across_a_column_of_no_width(load):
    depths = level(0, 1, columns=3) + np.tile([0, 0, 0, 0.5, 0.5, 0.5], 2)
    assert contacts(load(deck(depths, xs=(0, 1, 1, 2), lean=0.5)))[1, 3] == pytest.approx(0.5 * 1.25**0.5)


def test_layers_out_of_order_are_read_as_they_stand(load):
    assert contacts(load(deck(level(1, 2, 0, 1)))) == pytest.approx({(1, 2): 1})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (deck(level(0, 1, 0.8, 2)), r"cell 2 \(I 1, J 1, K 2\) .* overlaps cell 1 .* by up to 0.2"),
        (deck(level(0, 1, 1, 1, 0.5, 2), more="ACTNUM\n1 0 1 /"), "cell 3 .* overlaps cell 1"),
        (deck(level(0, 1, columns=3), xs=(0, 2, 1, 3)), "cell 2 .* its pillars cross"),
        (deck(level(0, 1, columns=3), xs=(0, 2, 1, 3), more="ACTNUM\n1 0 1 /"), "overlaps cell"),
        (deck(level(0, 1) + [[0] * 4, [0, 0, -2, -2]]), "its bottom lies above its top"),
    ],
)
def test_real_overlaps_are_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_slight_overlap_across_an_inactive_column_is_let_pass(load):
    mesh = load(deck(level(0, 1, 1.01, 2, columns=3), xs=(0, 1.02, 1, 2), more="ACTNUM\n1 0 1 1 0 1 /"))
    assert set(contacts(mesh)) == {(1, 4), (3, 6)}


def trilinear_volumes(grid):
    ni, nj, nk = grid.cells
    corners, volumes = grid.corners.reshape(nk, 2, nj, 2, ni, 2, 3), 0
    weights = 0.5 + np.array([[1, -1], [-1, 1]]) / 12**0.5
    for point in np.ndindex(2, 2, 2):
        tangents = [
            np.einsum(
                "kajbicx,a,b,c", corners, *([-1, 1] if a == axis else weights[point[a]] for a in range(3))
            )
            for axis in range(3)
        ]
        volumes = volumes + np.linalg.det(np.stack(tangents, axis=-1)) / 8
    return np.abs(volumes).transpose(2, 1, 0).ravel()


@pytest.mark.parametrize("flaws", [{}, FLAWED | {"left_handed": True, "turn": 25}], ids=["sound", "flawed"])
@pytest.mark.parametrize("seed", range(4))
def test_rough_grids_keep_their_volumes_and_their_neighbours(load, seed, flaws):
    grid = FieldGrid(seed=seed, **ROUGH, **flaws)
    mesh, volumes = load(grid), trilinear_volumes(grid) * grid.arrays["ACTNUM"].ravel()
    geometry, sides = measure(mesh), mesh.cell_sides
    assert geometry.cell_measures.sum() == pytest.approx(volumes.sum(), rel=3e-3)
    # Edges that cross between skew pillars bend to meet, which moves some volume across the fault.
    assert geometry.cell_measures == pytest.approx(
        volumes[mesh.labels - 1], abs=0.02 * volumes.mean(), rel=0.1
    )
    vectors = (geometry.face_normals * geometry.face_measures[:, None])[sides.values // 2]
    closures = np.add.reduceat(vectors * (1 - 2 * (sides.values % 2))[:, None], sides.offsets[:-1])
    assert np.abs(closures).max() < 1e-5

    # Cells touch only in the same or the next column, and never across an inactive cell of any thickness.
    inner = mesh.face_cells[mesh.face_cells[:, 1] >= 0]
    steps = np.abs(np.diff([mesh.cell_data[name][inner] for name in "IJ"], axis=2)[..., 0]).sum(axis=0)
    assert steps.max() == 1
    kept, layer, pairs = set(mesh.labels.tolist()), grid.cells[0] * grid.cells[1], contacts(mesh)
    assert all((cell, cell + layer) in pairs for cell in kept if cell + layer in kept)
    voids = np.flatnonzero((grid.arrays["ACTNUM"].ravel() == 0) & (trilinear_volumes(grid) > 1e3)) + 1
    assert not any((cell - layer, cell + layer) in pairs for cell in voids)


def test_a_faulted_box_has_no_crack_inside(load):
    """Every cell's side on a fault is glued, but for what the throw lays bare."""
    grid = FieldGrid(**SMOOTH | {"cells": (6, 6, 5), "faults": 4, "throw": 4, "mismatch": 0.01, "taper": 0.5})
    mesh = load(grid)
    geometry, named = measure(mesh), np.concatenate([mesh.boundaries[f"F{n}"] for n in (1, 2, 3, 4)])
    bare = np.intersect1d(named, mesh.boundary_faces)
    assert 0 < len(bare) < len(named)
    beyond = geometry.face_centres[bare] + 1e-3 * geometry.face_normals[bare]
    i, j = (beyond[:, :2] // 100).astype(int).T
    (left, right), (front, back) = ([1 - share, share] for share in (beyond[:, :2] % 100 / 100).T)
    top, bottom = (
        front * (left * depths[2 * j, 2 * i] + right * depths[2 * j, 2 * i + 1])
        + back * (left * depths[2 * j + 1, 2 * i] + right * depths[2 * j + 1, 2 * i + 1])
        for depths in grid.depths[[0, -1]]
    )
    assert ((-beyond[:, 2] < top + 0.05) | (-beyond[:, 2] > bottom - 0.05)).all()


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("warped_faces", ["split", "whole"])
def test_a_mended_grid_passes_the_patch_test(comm, tmp_path, warped_faces):
    grid = FieldGrid(cells=(3, 3, 3), seed=2, slant=1.5, pinched=0.4, throw=4, mismatch=0.01, collapsed=0.2)
    mesh = load_mesh(grid.write(tmp_path / "grid.grdecl"))
    assert all(noted(mesh, words) for words in ("Closed gaps", "pillars that coincide", "Glued"))
    assert patch_error(comm, mesh, warped_faces, solver={"linear": "direct"}) < 1e-7


def test_junk_in_inactive_cells_changes_nothing(load):
    grid = FieldGrid(**ROUGH)
    clean, junk = load(grid), load(replace(grid, junk=True))
    assert np.array_equal(clean.points, junk.points) and np.array_equal(clean.faces.values, junk.faces.values)


def test_a_grid_that_version_1_read_rightly_keeps_its_points_and_faces():
    """Checkpoints know their mesh by these. Version 1 converted the one file from the other."""
    mesh, stored = load_mesh(RELEASED / "faulted.grdecl"), read_stored(MPI.COMM_SELF, RELEASED / "faulted.h5")
    assert noted(mesh, "Glued")
    np.testing.assert_allclose(stored.local.points, mesh.points[stored.points.ids], rtol=1e-13)
    assert np.array_equal(
        stored.points.ids[stored.local.faces.values], mesh.faces.take(stored.faces.ids).values
    )
    assert np.array_equal(
        stored.cells.ids[stored.local.face_cells[:, 0]], mesh.face_cells[stored.faces.ids, 0]
    )
