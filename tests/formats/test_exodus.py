import h5py
import numpy as np
import pytest

from parporo.errors import InputError
from parporo.mesh.formats import read_raw
from parporo.mesh.raw import SIDES
from tests.formats.views import BOXES, POINTS, SAMPLES, Loaded


def exodus(folder, kind, nodes, sides=(), points=POINTS, **more):
    """One block, with each listed side of its first element as a side set of that number."""
    variables = {"coord": points.T, "eb_prop1": [1], "ss_prop1": np.array(sides, dtype=int)} | more
    for index, side in enumerate(sides, start=1):
        variables |= {f"elem_ss{index}": [1], f"side_ss{index}": [side]}
    with h5py.File(folder / "mesh.exo", "w") as file:
        file.update(variables)
        if nodes is not None:
            file["connect1"] = np.array(nodes) + 1
            file["connect1"].attrs["elem_type"] = np.bytes_(kind)
    return folder / "mesh.exo"


@pytest.mark.parametrize("kind", ["classic", "cdf5", "hdf5"])
def test_blocks_sets_and_the_last_step_in_each_container(kind):
    loaded = Loaded(SAMPLES / f"exodus_{kind}.e")
    assert loaded.cells == loaded.data["size"] == [1, 2]
    assert loaded.mesh.labels.tolist() == [40, 30]
    assert loaded.regions == {"soft clay": 1, "1": 1, "2": 2}
    assert loaded.boundaries == {"top": 3, "5": 3, "nodeset_5": 1}
    assert (loaded.centre("top"), loaded.centre("nodeset_5")) == ([1.5, 0.5, 1], [3, 0.5, 0.5])


# The corners of each side, from 1.
@pytest.mark.parametrize(
    ("kind", "nodes", "sides"),
    [
        ("TETRA4", [0, 1, 3, 6], "124 234 143 132"),
        ("WEDGE6", [0, 1, 3, 6, 7, 9], "1254 2365 1463 132 456"),
        ("PYRAMID5", [0, 1, 4, 3, 6], "125 235 345 415 1432"),
        ("HEX8", BOXES[0], "1265 2376 3487 1584 1432 5678"),
        ("QUAD4", [0, 1, 4, 3], "12 23 34 41"),
        ("TRI3", [0, 1, 3], "12 23 31"),
        ("TRI3", [0, 1, 3], "- - 12 23 31"),
        ("SHELL4", [0, 1, 4, 3], "- - 12 23 34 41"),
    ],
)
def test_side_numbers(tmp_path, kind, nodes, sides):
    wanted = {number: side for number, side in enumerate(sides.split(), start=1) if side != "-"}
    loaded = Loaded(exodus(tmp_path, kind, [nodes], list(wanted)))
    for number, side in wanted.items():
        centre = POINTS[[nodes[int(corner) - 1] for corner in side]].mean(axis=0)
        assert loaded.centre(str(number)) == pytest.approx(centre[: loaded.mesh.dimension])


@pytest.mark.parametrize(
    ("kind", "nodes"),
    [
        (kind, [0, 1, 4, 3, 2, 5, 2, 5, 2][: int(kind[5:] or 4)])
        for kind in ("SHELL", "SHELL4", "SHELL8", "SHELL9")
    ]
    + [("TRISHELL", [0, 1, 3]), ("TRISHELL3", [0, 1, 3]), ("TRISHELL6", [0, 1, 3, 2, 4, 5])],
)
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_shell_numbers_its_edges_from_three(tmp_path, kind, nodes, dimension):
    for side, centre in ((3, [0.5, 0]), (4, [0.5, 0.5] if "TRI" in kind else [1, 0.5])):
        assert (
            Loaded(exodus(tmp_path, kind, [nodes], [side], POINTS[:6, :dimension])).centre(str(side))
            == centre
        )


def test_side_three_of_a_triangle_in_space_is_the_one_outside(tmp_path):
    for first, centre in (([1, 3, 0], [0.5, 0]), ([3, 0, 1], [0, 0.5])):
        assert Loaded(exodus(tmp_path, "TRI3", [first, [1, 4, 3]], [3])).centre("3") == centre
    loaded = Loaded(exodus(tmp_path, "TRI3", [[0, 1, 3]], [3]))
    assert any("side 3 of a TRI" in note for note in loaded.mesh.notes)


def test_blocks_of_a_kind_are_numbered_alike(tmp_path):
    more = {"eb_prop1": [1, 2], "connect2": [[2, 5, 4]], "ss_prop1": [3, 4], "elem_ss2": [2], "side_ss2": [4]}
    path = exodus(tmp_path, "TRI3", [[0, 1, 3]], [3], **more)
    with h5py.File(path, "a") as file:
        file["connect2"].attrs["elem_type"] = np.bytes_("TRI3")
    assert (Loaded(path).centre("3"), Loaded(path).centre("4")) == ([0.5, 0], [0.5, 1])


def test_a_side_set_of_shell_faces_is_a_region(tmp_path):
    assert Loaded(exodus(tmp_path, "SHELL4", [[0, 1, 4, 3], [1, 2, 5, 4]], [2])).regions == {"1": 3, "2": 1}


def test_polygons_and_polyhedra(tmp_path):
    polygons = exodus(tmp_path, "nsided", [0, 1, 4, 3, 1, 2, 4], [4], POINTS[:6, :2], ebepecnt1=[4, 3])
    assert (Loaded(polygons).cells, Loaded(polygons).centre("4")) == ([1, 1], [0, 0.5])
    faces = {"fa_prop1": [1], "fbconn1": BOXES[1][list(SIDES["hexahedron"]), ...].ravel() + 1}
    faces |= {"fbepecnt1": [4] * 6, "facconn1": [6, 5, 4, 3, 2, 1], "ebepecnt1": [6]}
    loaded = Loaded(exodus(tmp_path, "", None, [1], **faces))
    assert (loaded.cells, loaded.centre("1")) == ([2], [2, 0.5, 1])


def test_attributes_and_element_sets(tmp_path):
    more = {"attrib1": [[0.1], [0.2]], "attrib_name1": np.array([[b"n"]]), "els_prop1": [1], "elem_els1": [2]}
    loaded = Loaded(exodus(tmp_path, "HEX8", BOXES, **more))
    assert (loaded.data, loaded.regions) == ({"n": [0.1, 0.2]}, {"1": 3, "elementset_1": 2})


def test_faults_are_named(tmp_path):
    with pytest.raises(InputError, match="mesh.exo: side set 7: an element has no side"):
        read_raw(exodus(tmp_path, "HEX8", BOXES, [7]))
    with pytest.raises(InputError, match="block 1: node 13 is used"):
        read_raw(exodus(tmp_path, "HEX8", BOXES + 1))


def test_an_element_set_named_like_a_block(tmp_path):
    names = np.array([[b"clay"]])
    more = {"eb_names": names, "els_names": names, "els_prop1": [7], "elem_els1": [2]}
    loaded = Loaded(exodus(tmp_path, "HEX8", BOXES, **more))
    assert loaded.regions == {"clay": 3, "1": 3, "elementset_clay": 2, "7": 2}
    assert loaded.mesh.notes == ["Renamed the element set 'clay' to 'elementset_clay': a block has its name."]


def test_face_and_edge_sets_are_noted(tmp_path):
    more = {"fs_prop1": [3], "fs_names": np.array([[b"lid"]]), "es_prop1": [4]}
    notes = read_raw(exodus(tmp_path, "HEX8", BOXES, **more)).notes
    assert notes == ["Left out what is not supported: face set lid, edge set 4."]


@pytest.mark.parametrize(
    ("first", "dimension", "shape"),
    [("QUAD4", 2, "line"), ("QUAD4", 3, "triangle"), ("SHELL4", 2, "triangle")],
)
def test_a_shell_of_three_nodes_is_a_line_beside_plane_cells(tmp_path, first, dimension, shape):
    more = {"eb_prop1": [1, 2], "connect2": [[2, 5, 3]]}
    path = exodus(tmp_path, first, [[0, 1, 4, 3]], points=POINTS[:6, :dimension], **more)
    with h5py.File(path, "a") as file:
        file["connect2"].attrs["elem_type"] = np.bytes_("SHELL3")
    assert [block.shape for block in read_raw(path).blocks] == ["quadrilateral", shape]
