"""The benchmark formats, and the choice of a reader."""

import shutil

import meshio
import pytest

from parporo.errors import InputError
from parporo.mesh.formats import read_raw, through_meshio
from tests.formats.views import BOXES, NAMES, POINTS, SAMPLES, Loaded, contents, edited, save


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("hanging.typ2", [1, 1, 1]),
        ("square.typ1", [0.5, 1]),
        ("fvca6.msh", [1, 2]),
        ("rf.ele", [1, 2]),
        ("rf.node", [1, 2]),
    ],
)
def test_benchmark_formats(name, cells):
    assert Loaded(SAMPLES / name, glue=False).cells == cells


def test_fvca6_materials_french_headings_and_a_misplaced_count(tmp_path):
    text = (SAMPLES / "fvca6.msh").read_text()
    french = text.replace("Number of", "Nombre de").replace("control ", "").replace("ertices", "ommets")
    french = french.replace("Vommets", "Sommets").replace("vommets", "sommets")
    for version in (text, french, text.replace("->faces 2", "->faces 12")):
        assert Loaded(save(tmp_path, "mesh.msh", version)).regions == {"1": 1, "2": 2}


def test_tetgen_and_triangle_share_the_extensions_of_rf(tmp_path):
    save(tmp_path, "a.1.node", "4 3 0 1\n1 0 0 0 1\n2 2 0 0 1\n3 0 3 0 1\n4 0 0 1 1\n")
    save(tmp_path, "a.1.face", "2 1\n1 1 2 3 -4\n2 1 2 4 0\n")
    loaded = Loaded(save(tmp_path, "a.1.ele", "1 4 1\n1 1 2 3 4 7\n# made by hand"))
    assert (loaded.regions, loaded.boundaries) == ({"7": 1}, {"-4": 3})
    save(tmp_path, "b.node", "3 2 0 0\n0 0 0\n1 2 0\n2 0 3\n")
    assert Loaded(save(tmp_path, "b.ele", "1 3 0\n0 0 1 2\n")).cells == [3]


@pytest.mark.parametrize("name", [name for name in NAMES if "lz4" not in name and "rf." not in name])
def test_content_decides_over_the_extension(tmp_path, name):
    shutil.copy(SAMPLES / name, tmp_path / "mesh.txt")
    assert contents(read_raw(tmp_path / "mesh.txt")) == contents(read_raw(SAMPLES / name))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.msh", "", "empty"),
        ("a.msh", '(0 "grid")\n(2 3)', "Fluent"),
        ("a.vtu", "version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a.msh", b"\x1f\x8b\x08", "unpack"),
        ("a.step", "ISO-10303-21;", "not a mesh format"),
        ("a.ele", "1 0\n", "a.node: no such file"),
        ("a.e", "text", "not a netCDF file"),
    ],
)
def test_files_that_are_not_meshes(tmp_path, name, content, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_raw(save(tmp_path, name, content))


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="lost.msh: no such file"):
        read_raw(tmp_path / "lost.msh")
    with pytest.raises(InputError, match="not a file"):
        read_raw(tmp_path)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("hanging.typ2", "4 4 5 8 7", "4 4 5 8 0", "vertex 0 is used, but they are numbered from 1 to 8"),
        ("hanging.typ2", " 8\n", " 9\n", "coordinates: expected 18 but found 16"),
        ("fvca6.msh", "6 2 7 8", "6 2 2 8", "face 2 belongs to more than two cells"),
        ("rf.ele", "2 0\n", "2 1\n", "neither RF's"),
    ],
)
def test_faults_are_named(tmp_path, name, old, new, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_raw(edited(tmp_path, name, old, new))


def test_a_rare_format_goes_through_meshio_silently(tmp_path, capfd):
    cells = [("hexahedron", BOXES), ("quad", BOXES[:1, 4:])]
    meshio.Mesh(POINTS, cells, cell_data={"medit:ref": [[1, 2], [5]]}).write(tmp_path / "a.mesh")
    loaded = Loaded(tmp_path / "a.mesh")
    assert (loaded.regions, loaded.boundaries) == ({"1": 1, "2": 2}, {"5": 1})
    with pytest.raises(InputError, match="b.mesh: meshio cannot read it"):
        read_raw(save(tmp_path, "b.mesh", "MeshVersionFormatted 2\nNonsense\n"))
    assert capfd.readouterr() == ("", "")


def test_meshio_is_not_waited_for_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr(through_meshio, "_SECONDS", 0.1)
    monkeypatch.setattr(through_meshio, "_PROGRAM", save(tmp_path, "sleep.py", "import time; time.sleep(60)"))
    with pytest.raises(InputError, match="does not finish"):
        read_raw(save(tmp_path, "a.mesh", "MeshVersionFormatted 2\n"))
