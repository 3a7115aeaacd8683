"""Small files that ask for much are refused before the memory or the time is spent."""

import base64
import lzma
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest

from parporo.errors import InputError
from parporo.mesh.formats import read_raw, source
from parporo.mesh.load import load_mesh
from parporo.mesh.stored import read_stored, write_mesh
from tests.formats.views import SAMPLES, save

BLOCK = 2**22
LIMIT = f"more than {source.MOST_EXPANSION} times"


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    """With less to spare, the limit is met sooner."""
    monkeypatch.setattr(source, "SPARE_BYTES", 2**20)
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25


def zeros_for_points(count, compressor, pack):
    block = pack(bytes(BLOCK))
    header = np.array([96, BLOCK, 0] + [len(block)] * 96, "<u4").tobytes()
    return (
        f'<VTKFile type="UnstructuredGrid" compressor="vtk{compressor}DataCompressor"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="{count}" NumberOfCells="1"><Points>'
        '<DataArray type="Float64" format="binary">'
        f"{base64.b64encode(header + block * 96).decode()}</DataArray>"
        "</Points></Piece></UnstructuredGrid></VTKFile>"
    )


@pytest.mark.parametrize(("count", "message"), [(3, "counts allow 72"), (4 * BLOCK, LIMIT)])
@pytest.mark.parametrize(
    ("name", "pack"), [("ZLib", zlib.compress), ("LZMA", lambda data: lzma.compress(data, preset=0))]
)
def test_an_array_that_inflates(tmp_path, count, message, name, pack):
    with pytest.raises(InputError, match=message):
        read_raw(save(tmp_path, "a.vtu", zeros_for_points(count, name, pack)))


def test_a_piece_that_is_listed_again(tmp_path):
    piece = f'<Piece Source="{SAMPLES / "stream.vtu"}"/>'
    text = f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{piece * 2}</PUnstructuredGrid></VTKFile>'
    with pytest.raises(InputError, match="listed twice"):
        read_raw(save(tmp_path, "a.pvtu", text))


@pytest.mark.parametrize("kind", ["unwritten", "virtual"])
def test_a_dataset_that_is_only_declared(tmp_path, kind):
    with h5py.File(tmp_path / "a.exo", "w") as file:
        if kind == "virtual":
            file.create_virtual_dataset("coord", h5py.VirtualLayout((3, 10**8), "f8"))
        else:
            file.create_dataset("coord", (3, 10**8), "f8", chunks=(3, 100))
    with pytest.raises(InputError, match=LIMIT):
        read_raw(tmp_path / "a.exo")


def test_a_converted_mesh_that_is_only_declared(comm, tmp_path):
    write_mesh(tmp_path / "a.h5", load_mesh(SAMPLES / "square.typ1"))
    with h5py.File(tmp_path / "a.h5", "a") as file:
        del file["header"]
        file.create_dataset("header", (10**9,), "u1", chunks=(100,))
    with pytest.raises(InputError, match="damaged .*size"):
        read_stored(comm, tmp_path / "a.h5")


def test_abaqus_includes_and_sets_that_fan_out(tmp_path):
    for level in range(9):
        save(tmp_path, f"{level}.inp", f"*Include, input={level + 1}.inp\n" * 10)
    save(tmp_path, "9.inp", "** nothing\n")
    sets = "*Heading\n*Elset, elset=A\n1\n" + "*Elset, elset=A\nA, A\n" * 40
    for path in (tmp_path / "0.inp", save(tmp_path, "sets.inp", sets)):
        with pytest.raises(InputError, match=LIMIT):
            read_raw(path)


def test_xdmf_references_and_entities_that_fan_out(tmp_path):
    levels = "".join(
        f'<Grid Name="{level}" GridType="Collection">'
        + f"""<Grid Reference="/Xdmf/Domain/Grid[@Name='{level + 1}']"/>""" * 20 * (level < 7)
        + "</Grid>"
        for level in range(8)
    )
    with pytest.raises(InputError, match=LIMIT):
        read_raw(save(tmp_path, "a.xdmf", f"<Xdmf><Domain>{levels}</Domain></Xdmf>"))
    entities = "".join(f'<!ENTITY e{level} "{f"&e{level + 1};" * 10}">' for level in range(10))
    text = f'<!DOCTYPE Xdmf [{entities}<!ENTITY e10 "{"1 " * 99}">]><Xdmf><Domain>&e0;</Domain></Xdmf>'
    with pytest.raises(InputError, match="amplification"):
        read_raw(save(tmp_path, "b.xdmf", text))


def test_a_count_that_meshio_would_trust(tmp_path):
    text = '<dolfin><mesh celltype="triangle" dim="2"><vertices size="100000000"/></mesh></dolfin>'
    with pytest.raises(InputError, match=LIMIT):
        read_raw(save(tmp_path, "a.xml", text))
