from dataclasses import replace

import numpy as np
import pytest

from parporo.arrays import Ragged
from parporo.mesh.distribute import distribute
from parporo.mesh.generate import generate
from parporo.mesh.stored import read_stored, write_mesh
from parporo.parallel.collective import on_root
from scripts.studies.common.partitions import partition_statistics
from tests.parallel.meshes import content, decorated, fused, serial, whole_content

pytestmark = pytest.mark.mpi(ranks=[1, 2, 3, 8])


def test_a_mesh_arrives_whole(comm):
    apart = fused(serial("cartesian", (9, 1)), [0, -1, 1, -1, 2, -1, 3, -1, 4])
    for mesh in [serial("cartesian", (1, 1)), serial("simplex", (5, 4)), serial("simplex", (2, 1, 1)), apart]:
        mesh = decorated(mesh)
        assert content(distribute(comm, mesh if comm.rank == 0 else None)) == whole_content(mesh)


def test_points_of_no_face_are_left_out(comm):
    mesh = serial("cartesian", (3, 2))
    faces = Ragged(mesh.faces.offsets, mesh.faces.values + 1)
    loose = replace(mesh, points=np.concatenate([[[9.0, 9.0]], mesh.points]), faces=faces)
    assert content(distribute(comm, loose)) == whole_content(mesh)


def test_a_shuffled_mesh_gets_even_compact_parts_in_a_local_order(comm):
    mesh = distribute(
        comm, fused(serial("cartesian", (48, 48), (48, 48)), np.random.default_rng(0).permutation(48**2))
    )
    figures = partition_statistics(mesh)
    assert figures["imbalance"] < 1.03
    assert figures["cut_faces"] <= 1.4 * 48 * {1: 0, 2: 1, 3: 5 / 3, 8: 4}[comm.size]
    assert max(figures["faces"]) < 1.07 * np.mean(figures["faces"])
    assert np.linalg.norm(np.diff(mesh.geometry.cell_centres, axis=0), axis=1).mean() < 2.5


@pytest.mark.mpi(ranks=[2])
def test_work_is_balanced_rather_than_cells(comm):
    rows, columns = np.divmod(np.arange(24 * 24), 24)
    labels = np.where(rows < 12, rows * 24 + columns, (rows // 2 * 2) * 24 + columns // 2 * 2)
    figures = partition_statistics(
        distribute(comm, fused(serial("cartesian", (24, 24)), np.unique(labels, return_inverse=True)[1]))
    )
    assert figures["imbalance"] < 1.03


@pytest.mark.mpi(ranks=[8])
def test_statistics_of_a_cube_in_octants(comm):
    figures = partition_statistics(generate(comm, "cartesian", (4, 4, 4), (1, 1, 1)))
    assert (figures["cells"], figures["ghost_cells"], figures["neighbours"]) == ([8] * 8, [12] * 8, [3] * 8)
    assert (figures["cut_faces"], figures["imbalance"], sum(figures["faces"])) == (48, 1, 240)


@pytest.mark.mpi(ranks=[2, 3])
@pytest.mark.parametrize("cells", [(12, 40), (6, 6, 8), (12, 12, 64)])
def test_columns_of_flat_cells_are_not_cut(comm, shared_path, cells):
    size = [*cells[:-1], cells[-1] / 32]
    whole, path = serial("cartesian", cells, size), shared_path / "mesh.h5"
    on_root(comm, lambda: write_mesh(path, whole))
    for mesh in (generate(comm, "cartesian", cells, size), distribute(comm, whole), read_stored(comm, path)):
        cut = (mesh.local.face_cells >= mesh.cells.owned).any(axis=1)
        assert cut.any() and not mesh.geometry.face_normals[cut, -1].any()
