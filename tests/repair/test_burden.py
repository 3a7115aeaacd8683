"""`[mesh.burden]`: the box is filled, the reservoir is kept, and the rock carries loads rightly."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI

from parporo.case import build_case
from parporo.cli.arguments import EXAMPLES
from parporo.cli.main import main
from parporo.errors import InputError
from parporo.linalg import face_matrices
from parporo.linalg.cycles import STRONG_CUT, pressure_cycle
from parporo.mesh.burden.extent import Burden
from parporo.mesh.burden.names import REGIONS
from parporo.mesh.burden.surround import SMALL_BUDGET, surround
from parporo.mesh.distribute import distribute, in_order_of_ids
from parporo.mesh.generate import generate
from parporo.mesh.geometry import measure
from parporo.mesh.load import load_mesh, repair_mesh
from parporo.mesh.raw import CellBlock, RawMesh
from parporo.mesh.repair.loops import signatures
from parporo.simulation import Analysis
from parporo.spaces.faces import join_faces
from scripts.studies.common.field_grids import FLAWED, SMOOTH, FieldGrid
from tests.repair.builders import grid, measures, moved, together
from tests.repair.solving import MATERIAL, patch_error
from tests.repair.test_corner_point import ROUGH

DECK = EXAMPLES / "reservoir.grdecl"
AROUND_DECK = {"surface": 0, "below": "1 km", "sides": "2 km"}
ONE_STEP = {"time": {"end": 1.0, "steps": 1}, "material": [MATERIAL]}


def box(shape, *cells):
    return in_order_of_ids(generate(MPI.COMM_SELF, shape, cells, [10.0] * (len(cells) - 1) + [2.0], 0, 0.1))


def without(raw, *cells):
    block = raw.blocks[0]
    return RawMesh(raw.points, [CellBlock(block.shape, np.delete(block.nodes, cells, axis=0))])


def filled(reservoir, above, below, sides):
    """The mesh with its burden, once that is seen to fill the box and leave the reservoir as it was."""
    low, high, count = reservoir.points.min(axis=0), reservoir.points.max(axis=0), reservoir.cell_count
    mesh = surround(reservoir, Burden(high[-1] + above, below, sides))
    extent = high - low + [*[2 * sides] * (mesh.dimension - 1), above + below]
    assert measures(mesh) == pytest.approx((extent.prod(), 2 * (extent.prod() / extent).sum()), rel=1e-11)
    outer = [mesh.boundaries[axis + end] for axis in "xyz"[: mesh.dimension] for end in ("min", "max")]
    assert np.array_equal(np.sort(np.concatenate(outer)), mesh.boundary_faces)
    turning = signatures(mesh.faces, mesh.dimension)[mesh.cell_sides.values // 2]
    assert not np.add.reduceat(
        turning * (1 - 2 * (mesh.cell_sides.values % 2)), mesh.cell_sides.offsets[:-1]
    ).any()

    old, new = measure(reservoir), measure(mesh)
    assert new.cell_measures[:count] == pytest.approx(old.cell_measures, rel=1e-8)
    for name, faces in reservoir.boundaries.items():
        kept = mesh.boundaries.get(f"reservoir_{name}", mesh.boundaries.get(name))
        assert new.face_measures[kept].sum() == pytest.approx(old.face_measures[faces].sum())
    for name, values in reservoir.cell_data.items():
        assert np.array_equal(mesh.cell_data[name][:count], values)
    assert all(np.array_equal(mesh.regions[name], cells) for name, cells in reservoir.regions.items())
    regions = np.concatenate([mesh.regions[name] for name in ("reservoir", *REGIONS)])
    assert np.array_equal(np.sort(regions), np.arange(mesh.cell_count))
    assert mesh.cell_count - count <= SMALL_BUDGET
    return mesh


@pytest.mark.parametrize(("seed", "flaws"), [(0, {}), (1, FLAWED | {"left_handed": True, "turn": 25})])
def test_a_rough_grid_is_filled_out(tmp_path, seed, flaws):
    filled(load_mesh(FieldGrid(seed=seed, **ROUGH, **flaws).write(tmp_path / "grid.grdecl")), 300, 200, 100)


@pytest.mark.parametrize("lengths", [(1000, 3000, 5000), (1000, 0, 0), (0, 0, 0)])
def test_the_shipped_deck_is_filled_out(lengths):
    filled(load_mesh(DECK), *lengths)


@pytest.mark.parametrize("shape", ["cartesian", "simplex", "voronoi"])
@pytest.mark.parametrize("cells", [(5, 3), (3, 2, 2)])
def test_the_regions_round_a_box_are_layers(shape, cells):
    mesh = filled(box(shape, *cells), 4, 3, 5)
    volumes, plan, own = measure(mesh).cell_measures, 20 ** (len(cells) - 1), 10 ** (len(cells) - 1)
    found = [volumes[mesh.regions[name]].sum() for name in REGIONS]
    assert found == pytest.approx([4 * plan, 3 * plan, 2 * (plan - own)])


def test_a_ring_has_no_burden_beyond_its_axis():
    assert Burden(3, 1, 5, ring=True).box(np.array([[0.0, 0], [2, 1]])).tolist() == [[0, -1], [7, 3]]


def test_a_burden_of_no_size_adds_nothing_to_a_box():
    assert filled(box("cartesian", 2, 2, 1), 0, 0, 0).cell_count == 4


@pytest.mark.parametrize("dimension", [2, 3])
def test_holes_and_the_space_round_an_island_become_rock(dimension):
    hollow = without(grid((3,) * dimension), 3**dimension // 2, 0)
    island = grid((1,) * dimension, 1.4, 1.41)
    mesh = filled(repair_mesh(together(hollow, island, grid((1,) * dimension, 2, 3))), 1, 1, 1)
    geometry, beside = measure(mesh), mesh.regions["sideburden"]
    inside = beside[(abs(geometry.cell_centres[beside] - 0.5) < 1 / 6).all(axis=1)]
    assert geometry.cell_measures[inside].sum() == pytest.approx(3.0**-dimension)


def test_rock_over_a_dipping_reservoir_is_overburden():
    mesh = filled(repair_mesh(moved(grid((12, 1), 0, [12, 1]), lambda x: x @ [[1, 0.5], [0, 1]])), 2, 2, 2)
    x, y = measure(mesh).cell_centres.T
    over = np.isin(np.arange(mesh.cell_count), mesh.regions["overburden"])
    assert np.array_equal(over[(x > 0) & (x < 12)], (y > x / 2 + 0.6)[(x > 0) & (x < 12)])


def test_a_large_generated_box_gains_few_cells():
    table = {"cells": [30, 30, 4], "size": [30, 30, 1], "burden": {"surface": 30, "below": 60, "sides": 90}}
    assert build_case(MPI.COMM_SELF, ONE_STEP | {"mesh": table}).mesh.cells.total <= 3600 + SMALL_BUDGET


def test_no_cell_lies_on_a_crowd_of_small_ones():
    fine, coarse = grid((300, 1), 0, [1, 1]), grid((400, 1), [1, 0], [401, 1])
    mesh = filled(repair_mesh(together(fine, coarse)), 50, 50, 50)
    assert mesh.cell_sides.counts.max() < 60


def test_the_coarse_vertices_of_cut_faces_still_hold_affine_functions():
    mesh = distribute(MPI.COMM_SELF, surround(load_mesh(DECK), Burden(-900, 0, 0)))
    faces = join_faces(mesh, 1, mesh.local.faces, [], np.arange(0))
    vertices, fits = faces.joined.vertices, faces.joined.fits
    means = np.add.reduceat(fits[:, :1] * mesh.local.points[vertices.values], vertices.offsets[:-1])
    assert means / np.add.reduceat(fits[:, :1], vertices.offsets[:-1]) == pytest.approx(
        faces.centres, abs=1e-5
    )
    del mesh.local.cell_data["IN_BURDEN"]
    assert faces.vertices.total < join_faces(mesh, 1, mesh.local.faces, [], np.arange(0)).vertices.total


@pytest.mark.mpi(ranks=[1, 3])
def test_the_patch_test_holds_across_the_burden(comm, tmp_path):
    deck = FieldGrid(cells=(2, 2, 2), seed=2, slant=1.5, pinched=0.4, throw=4, scattered=0.2, turn=25)
    reservoir = load_mesh(deck.write(tmp_path / "grid.grdecl"))
    mesh = surround(reservoir, Burden(reservoir.points[:, 2].max() + 20, 0, 0))
    assert patch_error(comm, mesh, "whole", solver={"linear": "fieldsplit", "tolerance": 1e-11}) < 1e-6
    assert patch_error(comm, surround(box("voronoi", 4, 2), Burden(5, 3, 4)), "split") < 1e-8


@pytest.mark.mpi(ranks=[1, 3])
def test_geertsmas_square_subsides_as_it_should(comm):
    rock = {"young_modulus": 1e10, "poisson_ratio": 0.25, "mobility": 1e-20}
    settings = {
        "mesh": {
            "cells": [3, 3, 1],
            "size": ["2 km", "2 km", "100 m"],
            "burden": {"surface": "1100 m", "below": "10 km", "sides": "10 km"},
        },
        "discretization": {"degree": 2},
        "time": {"end": 1.0, "steps": 1},
        # So much storage that the source sets the pressure: -10 MPa in the reservoir, and 0 round it.
        "material": [
            rock | {"biot_coefficient": 0, "storage": 1e9},
            rock | {"biot_coefficient": 1, "storage": 1, "region": "reservoir"},
        ],
        "load": {"source": -1e7},
        "boundary": [{"on": ["xmin", "xmax", "ymin", "ymax", "zmin"], "normal_displacement": 0}],
        "probe": [{"name": "above", "at": [1000, 1000, 1100]}],
    }
    case = build_case(comm, settings)
    with closing(Analysis(case.problem, case.mesh)) as analysis:
        analysis.run()
        assert analysis.summary()["probes"]["above"]["displacement"][2] == pytest.approx(-39.468e-3, rel=0.03)


@pytest.mark.mpi(ranks=[1, 3])
def test_the_mesh_is_the_same_on_any_ranks_and_after_converting(comm, shared_path):
    def centres(comm, **table):
        mesh = build_case(comm, ONE_STEP | {"mesh": table}).mesh
        ids, rows = mesh.cells.ids[: mesh.cells.owned], mesh.geometry.cell_centres
        return np.concatenate(comm.allgather(rows))[np.argsort(np.concatenate(comm.allgather(ids)))]

    plain, whole = str(shared_path / "plain.h5"), str(shared_path / "whole.h5")
    assert main(["convert", str(DECK), plain]) == 0
    assert main(["convert", str(DECK), whole, "--burden", "0", "1 km", "2 km"]) == 0
    expected = centres(MPI.COMM_SELF, file=str(DECK), burden=AROUND_DECK)
    assert centres(comm, file=plain, burden=AROUND_DECK) == pytest.approx(expected)
    assert centres(comm, file=whole) == pytest.approx(expected)
    with pytest.raises(InputError, match=r"^mesh.burden: .* cannot take another"):
        centres(comm, file=whole, burden=AROUND_DECK)


@pytest.mark.mpi(ranks=[1, 3])
def test_cell_values_are_for_the_reservoir_alone(comm):
    def analyse(*materials):
        mesh = {"cells": [2, 1], "burden": {"surface": 2, "below": 0, "sides": 0}}
        held = [{"on": "ymin", "displacement": [0, 0]}]
        case = build_case(comm, ONE_STEP | {"mesh": mesh, "material": list(materials), "boundary": held})
        Analysis(case.problem, case.mesh).close()

    varying = MATERIAL | {"mobility": {"cell_values": [1.0, 2.0]}}
    analyse(MATERIAL, varying | {"region": "reservoir"})
    with pytest.raises(InputError, match=r"material.0.mobility: .* the burden has no cell arrays"):
        analyse(varying)


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"surface": 0.9}, "surface"),
        ({"below": -1}, "below"),
        ({"sides": -1}, "sides"),
        ({"sides": 1e9}, "sides"),
    ],
)
def test_bad_lengths_are_refused(change, key):
    mesh = {"cells": [2, 2], "burden": {"surface": 2, "below": 1, "sides": 1} | change}
    with pytest.raises(InputError, match=f"^mesh.burden.{key}: "):
        build_case(MPI.COMM_SELF, ONE_STEP | {"mesh": mesh})


def test_the_solver_allows_for_a_burdens_cells_of_many_faces(tmp_path, monkeypatch):
    factored, make = [], face_matrices.FactoredFaceMatrix
    monkeypatch.setattr(
        face_matrices, "FactoredFaceMatrix", lambda *given: factored.append(given[0]) or make(*given)
    )
    deck = FieldGrid(**SMOOTH, cells=(3, 2, 6), turn=25).write(tmp_path / "grid.grdecl")
    top = load_mesh(deck).points[:, 2].max()
    settings = ONE_STEP | {
        "mesh": {"file": str(deck), "burden": {"surface": top + 50, "below": 50, "sides": 50}},
        "boundary": [{"on": "zmin", "displacement": 0}],
        "load": {"source": 1},
        "solver": {"linear": "fieldsplit"},
    }
    case = build_case(MPI.COMM_SELF, settings)
    with closing(Analysis(case.problem, case.mesh)) as analysis:
        analysis.run()
        assert analysis.summary()["linear_iterations"] < 40
        condensed, system = analysis.solver.jacobian.linear.condensed, analysis.system
        coarse = condensed.vertex_displacements
        # The vertices' matrix is kept once, and has pillars below it though they do not halve it.
        vertices, nodes = coarse.pillars.prolongation.getSize()
        assert coarse.operator is coarse.mat and 2 * nodes > vertices
        assert pressure_cycle(system, condensed.couplings).factorized == STRONG_CUT
        # A cell that is alone in its batch keeps no dense matrix.
        alone = max(
            (batch for batch in system.space.batches if len(batch) == 1), key=lambda batch: batch.faces.size
        )
        assert any(elastic is alone.elastic for elastic in factored)
