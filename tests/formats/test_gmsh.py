import struct

import numpy as np
import pytest

from parporo.errors import InputError
from parporo.mesh.formats import read_raw
from tests.formats.views import BOXES, NAMES, POINTS, SAMPLES, Loaded, edited, save


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("gmsh")])
def test_every_version_gives_the_same_overlapping_and_unnamed_groups(name):
    loaded = Loaded(SAMPLES / name)
    assert sorted(loaded.cells) == [1, 2]
    assert loaded.regions == {"soft clay": 1, "1": 1, "2": 2, "wide": 2, "9": 2}
    assert loaded.boundaries == {"top": 3, "5": 3}
    assert loaded.centre("top") == [1.5, 0.5, 1]


def test_element_data_goes_by_label_even_to_a_repeated_element():
    assert Loaded(SAMPLES / "gmsh_2.msh").data == {"size": [1, 2]}


def test_a_name_that_is_a_number_wins_over_that_tag(tmp_path):
    regions = Loaded(edited(tmp_path, "gmsh_2.msh", '"soft clay"', '"2"')).regions
    assert regions["2"] == 1


def test_a_cell_repeated_within_one_group_is_not_hidden(tmp_path):
    with pytest.raises(InputError, match="cell"):
        Loaded(edited(tmp_path, "gmsh_2.msh", "5 5 2 9 2", "5 5 2 2 2"))


def test_lost_physical_groups_are_noted_and_entities_stand_in(tmp_path):
    text = (SAMPLES / "gmsh_2.msh").read_text().split("$Elements")[0]
    rows = [f"{i + 1} 5 2 0 {i + 1} " + " ".join(map(str, 10 * (box + 1))) for i, box in enumerate(BOXES)]
    loaded = Loaded(save(tmp_path, "all.msh", text + "$Elements\n2\n" + "\n".join(rows) + "\n$EndElements\n"))
    assert loaded.regions == {"volume_1": 1, "volume_2": 2}
    assert "SaveAll" in loaded.mesh.notes[0]


@pytest.mark.parametrize("order", "<>")
def test_binary_runs_of_elements_and_data_in_either_byte_order(tmp_path, order):
    def pack(layout, *values):
        return struct.pack(order + layout, *values)

    content = b"$MeshFormat\n2.2 1 8\n" + pack("i", 1) + b"\n$EndMeshFormat\n$Nodes\n12\n"
    content += b"".join(pack("i3d", i + 1, *point) for i, point in enumerate(POINTS))
    content += b"\n$EndNodes\n$Elements\n2\n" + pack("3i", 5, 2, 1)
    content += b"".join(pack("10i", i + 1, 7 + i, *(box + 1)) for i, box in enumerate(BOXES))
    content += b'\n$EndElements\n$ElementData\n1\n"k"\n0\n3\n0\n3\n1\n' + pack("i3d", 2, 4, 5, 6)
    loaded = Loaded(save(tmp_path, "runs.msh", content + b"\n$EndElementData\n"))
    assert loaded.regions == {"7": 1, "8": 2}
    np.testing.assert_array_equal(loaded.data["k"], [[np.nan] * 3, [4, 5, 6]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.2 0 8", "3.0 0 8", "MSH 4.1 or 2.2"),
        ("10 20 50 40", "10 20 55 40", "node 55 is used but never defined"),
        ("20 1 0 0", "10 1 0 0", "node 10 is defined twice"),
        ("20 1 0 0", "20 1,5 0 0", "Nodes: expected a number but found '1,5'"),
        ("3 5 2 1", "3 140 2 1", "element type 140"),
        ("$Elements\n5", "$Elements\n6", "expected 6 but found 5"),
        ("$EndElements", "", "no .EndElements"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"gmsh_2.msh: .*{message}"):
        read_raw(edited(tmp_path, "gmsh_2.msh", old, new))
