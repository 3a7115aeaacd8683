import errno
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from parporo.errors import InputError
from parporo.mesh.stored import is_stored, read_stored, write_mesh
from parporo.parallel.collective import on_root
from scripts.studies.common.partitions import partition_statistics
from tests.parallel.meshes import content, decorated, serial, whole_content

VERSION_1 = Path(__file__).with_name("version_1.h5")


@pytest.mark.mpi(ranks=[1, 2, 3, 8])
def test_a_mesh_comes_back_as_it_was(comm, shared_path):
    for mesh in [serial("cartesian", (1, 1)), decorated(serial("simplex", (2, 2, 1)))]:
        on_root(comm, lambda mesh=mesh: write_mesh(shared_path / "mesh.h5", mesh))
        assert content(read_stored(comm, shared_path / "mesh.h5")) == whole_content(mesh)


@pytest.mark.mpi(ranks=[2, 3])
def test_clusters_make_even_parts_with_short_cuts(comm, shared_path):
    on_root(comm, lambda: write_mesh(shared_path / "mesh.h5", serial("cartesian", (96, 96))))
    mesh = read_stored(comm, shared_path / "mesh.h5")
    figures = partition_statistics(mesh)
    assert figures["imbalance"] < 1.03 and figures["cut_faces"] < 1.4 * 96 * {2: 1, 3: 5 / 3}[comm.size]
    places = mesh.geometry.cell_centres / [2, 3] * 96 - 0.5
    assert np.allclose(places @ [1, 96], mesh.cells.ids[: mesh.cells.owned])


@pytest.mark.mpi
def test_version_1_still_opens(comm):
    """A 2 x 1 rectangle of two squares. Never write this file again."""
    mesh = read_stored(comm, VERSION_1)
    stored = content(mesh)
    assert (mesh.cells.total, mesh.faces.total, mesh.points.total) == (2, 7, 6)
    assert np.all(mesh.geometry.cell_measures == 1)
    assert np.array_equal(mesh.geometry.cell_centres[:, 0], mesh.cells.ids[: mesh.cells.owned] + 0.5)
    assert [stored["cell", cell] for cell in (0, 1)] == [(["sand"], [0.25]), ([], [0.5])]
    assert np.all(mesh.geometry.face_centres[mesh.local.boundaries["ymax"], 1] == 1)
    assert comm.allreduce(len(mesh.local.boundaries["ymax"])) == 2
    assert mesh.local.notes == ["A note."]


@pytest.mark.mpi(ranks=[1, 3])
def test_other_newer_and_inconsistent_files_are_refused_by_name(comm, shared_path):
    path = shared_path / "mesh.h5"

    def refused(prepare, message):
        on_root(comm, prepare)
        with pytest.raises(InputError, match=message) as caught:
            read_stored(comm, path)
        assert str(path) in str(caught.value)

    def edit(change):
        shutil.copy(VERSION_1, path)
        with h5py.File(path, "r+") as file:
            change(file)

    refused(lambda: None, "No such file")
    refused(lambda: h5py.File(path, "w").close(), "not a mesh written by")
    refused(lambda: edit(lambda file: file.attrs.modify("version", 2)), "version 2")
    refused(lambda: edit(lambda file: file.pop("cells/data/0")), "damaged")
    refused(lambda: edit(lambda file: file["faces/points/values"].__setitem__(-1, 6)), "faces/points")
    refused(lambda: edit(lambda file: file["cells/ids"].__setitem__(slice(None), 0)), "cells/ids")
    refused(lambda: path.write_bytes(VERSION_1.read_bytes()[:3000]), "damaged")
    assert is_stored(path) and not is_stored(shared_path) and not is_stored(__file__)


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    good, path, refusals = content(read_stored(MPI.COMM_SELF, VERSION_1)), tmp_path / "mesh.h5", 0
    for place in np.random.default_rng(0).integers(512, VERSION_1.stat().st_size, 40):
        image = bytearray(VERSION_1.read_bytes())
        image[place] ^= 1
        path.write_bytes(image)
        try:
            assert content(read_stored(MPI.COMM_SELF, path)) == good
        except InputError:
            refusals += 1
    assert refusals > 10


def test_a_failed_write_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = Path(shutil.copy(VERSION_1, tmp_path))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="version_1.h5: No space"):
        write_mesh(path, serial("cartesian", (3, 3)))
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == VERSION_1.read_bytes()
