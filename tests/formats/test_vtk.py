import sys

import numpy as np
import pytest

from parporo.errors import InputError
from parporo.mesh.formats import read_raw
from tests.formats.views import BOXES, NAMES, POINTS, SAMPLES, Loaded, edited, save


def array(name, values, kind="Int64"):
    return f'<DataArray type="{kind}" Name="{name}">{" ".join(map(str, np.ravel(values)))}</DataArray>'


def piece(points, cells, types, cell_data="", point_data="", more=""):
    lists = array("connectivity", np.concatenate(cells)) + array("types", types)
    lists += array("offsets", np.cumsum([len(cell) for cell in cells])) + more
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}"><CellData>{cell_data}</CellData>'
        f"<PointData>{point_data}</PointData><Points>{array('x', points, 'Float64')}</Points>"
        f"<Cells>{lists}</Cells></Piece>"
    )


def document(body, kind="UnstructuredGrid", attributes=""):
    return f'<VTKFile type="{kind}"><{kind} {attributes}>{body}</{kind}></VTKFile>'


def legacy(folder, body):
    return save(folder, "mesh.vtk", f"# vtk DataFile Version 3.0\n\nASCII\nDATASET {body}\n")


def prism(sides, shift):
    angles = 2 * np.pi * np.arange(sides) / sides
    return [[shift + np.cos(angle), np.sin(angle), z] for z in (0, 1) for angle in angles]


def prism_volume(sides):
    return sides / 2 * np.sin(2 * np.pi / sides)


@pytest.mark.parametrize("name", [name for name in NAMES if name.endswith((".vtu", ".vtk"))])
def test_every_layout_keeps_polyhedra_faces_and_data_in_order(name):
    if "lz4" in name:
        pytest.importorskip("lz4")
    loaded = Loaded(SAMPLES / name)
    assert loaded.cells == loaded.data["size"] == [1, 2]
    assert (loaded.regions, loaded.boundaries) == ({"1": 1, "2": 2}, {"5": 2})


def test_a_missing_library_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "lz4.block", None)
    with pytest.raises(InputError, match=r'pip install "parporo\[formats\]"'):
        read_raw(SAMPLES / "faces_inline_lz4.vtu")


def test_data_stay_on_polyhedra_whose_vertex_counts_fall(tmp_path):
    points, cells, stream, ends = [], [], [], []
    for n in (5, 4, 3):
        low, high = np.arange(2 * n).reshape(2, n) + len(points)
        faces = [low, high] + [[low[i - 1], low[i], high[i], high[i - 1]] for i in range(n)]
        stream += [len(faces)] + [value for face in faces for value in (len(face), *face)]
        points += prism(n, 3 * n)
        cells.append([*low, *high])
        ends.append(len(stream))
    more = array("faces", stream) + array("faceoffsets", ends)
    body = piece(points, cells, [42] * 3, array("sides", [5, 4, 3]), more=more)
    loaded = Loaded(save(tmp_path, "mesh.vtu", document(body)))
    assert loaded.data["sides"] == [5, 4, 3]
    assert loaded.cells == pytest.approx([prism_volume(n) for n in (5, 4, 3)])


def test_five_and_six_sided_prisms(tmp_path):
    body = piece(prism(6, 0) + prism(5, 3), [range(12), range(12, 22)], [16, 15])
    cells = Loaded(save(tmp_path, "mesh.vtu", document(body))).cells
    assert cells == pytest.approx([prism_volume(6), prism_volume(5)])


@pytest.mark.parametrize(
    ("kind", "corners", "extra", "size"),
    [
        (22, [0, 2, 3], 3, 1.5),
        (28, [0, 2, 5, 3], 5, 3),
        (36, [0, 2, 5, 3], 4, 3),
        (69, [0, 2, 3], 7, 1.5),
        (24, [0, 2, 3, 6], 6, 0.5),
        (26, [0, 3, 2, 6, 9, 8], 9, 1.5),
        (27, [0, 2, 5, 3, 6], 8, 1),
        (72, BOXES[1], 56, 2),
    ],
)
def test_higher_order_cells_keep_their_corners(tmp_path, kind, corners, extra, size):
    loaded = Loaded(save(tmp_path, "mesh.vtu", document(piece(POINTS, [[*corners, *[4] * extra]], [kind]))))
    assert loaded.cells == [size]
    assert any("Straightened" in note for note in loaded.mesh.notes)


def test_parallel_pieces_lose_their_ghost_cells(tmp_path):
    for rank in (0, 1):
        data = array("vtkGhostType", [rank, 1 - rank], "UInt8") + array("attribute", [7, 8])
        save(tmp_path, f"parts/{rank}.vtu", document(piece(POINTS, BOXES, [12, 12], data)))
    sources = '<Piece Source="parts/0.vtu"/><Piece Source="parts/1.vtu"/>'
    loaded = Loaded(save(tmp_path, "mesh.pvtu", document(sources, "PUnstructuredGrid")))
    assert loaded.regions == {"7": 1, "8": 2}
    assert len(loaded.mesh.boundary_faces) == 10


def test_only_the_main_integer_array_gives_bare_numbers(tmp_path):
    data = array("layer", [4, 4]) + array("MaterialIDs", [0, 1], "Float64") + array("GlobalIds", [0, 1])
    loaded = Loaded(save(tmp_path, "mesh.vtu", document(piece(POINTS, BOXES, [12, 12], data))))
    assert loaded.regions == {"layer_4": 3, "0": 1, "1": 2}


FLAT = " ".join(map(str, POINTS.ravel()))
AXES = "X_COORDINATES 3 float 0 1 3 Y_COORDINATES 2 float 0 1 Z_COORDINATES 2 float 0 1"


@pytest.mark.parametrize(
    ("body", "cells"),
    [
        (f"STRUCTURED_GRID DIMENSIONS 3 2 2 POINTS 12 float {FLAT}", [1, 2]),
        (f"RECTILINEAR_GRID DIMENSIONS 3 2 2 {AXES}", [1, 2]),
        ("STRUCTURED_POINTS DIMENSIONS 3 1 2 ORIGIN 1 1 1 SPACING 2 1 3", [6, 6]),
        (f"POLYDATA POINTS 12 float {FLAT} POLYGONS 2 9 4 0 1 4 3 3 1 2 4 LINES 1 3 2 0 1", [1, 1]),
        (f"UNSTRUCTURED_GRID POINTS 12 float {FLAT} CELLS 1 5 4 1 2 4 5 CELL_TYPES 1 8", [2]),
    ],
)
def test_legacy_datasets(tmp_path, body, cells):
    assert Loaded(legacy(tmp_path, body)).cells == cells


def test_xml_datasets(tmp_path):
    points, extent = f"<Points>{array('x', POINTS, 'Float32')}</Points>", '<Piece Extent="1 3 0 1 0 1">'
    axes = "".join(array("x", values, "Float64") for values in ([0, 1, 3], [0, 1], [0, 1]))
    polygons = f"<Polys>{array('connectivity', [0, 1, 4, 3, 1, 2, 5, 4])}{array('offsets', [4, 8])}</Polys>"
    for kind, body in {
        "StructuredGrid": f"{extent}{points}</Piece>",
        "RectilinearGrid": f"{extent}<Coordinates>{axes}</Coordinates></Piece>",
        "PolyData": f'<Piece NumberOfPoints="12" NumberOfPolys="2">{points}{polygons}</Piece>',
    }.items():
        assert Loaded(save(tmp_path, "mesh.xml", document(body, kind))).cells == [1, 2]
    image = document(f"{extent}</Piece>", "ImageData", 'Origin="5 0 0" Spacing="2 1 3"')
    assert Loaded(save(tmp_path, "mesh.vti", image)).geometry.cell_centres[:, 0].tolist() == [8, 10]


def test_single_precision_is_kept_for_the_tolerances(tmp_path):
    assert read_raw(edited(tmp_path, "legacy.vtk", "12 double", "12 float")).points.dtype == np.float32


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("legacy.vtk", "42 8 11", "42 8 41", "cell 2 has VTK type 41"),
        ("legacy.vtk", "42 8 11", "42 8 13", "cell 2 is a wedge with 8 points"),
        ("legacy.vtk", "31 6 4", "31 5 4", "faces do not fill"),
        ("stream.vtu", "1 5 2<", "1 5<", "'MaterialIDs': expected 3 but found 2"),
        ("stream.vtu", "8 12 20", "8 12 2000000000000", "offsets"),
        ("stream.vtu", "</VTKFile>", "", "cut short"),
    ],
)
def test_faults_are_named(tmp_path, name, old, new, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_raw(edited(tmp_path, name, old, new))


def submesh(folder, name, nodes, cells, kind=9, shift=0.0, ids=True):
    data = array("bulk_node_ids", nodes, "UInt64") if ids else ""
    return save(folder, name, document(piece(POINTS[nodes] + shift, cells, [kind] * len(cells), "", data)))


@pytest.fixture
def bulk(tmp_path):
    return save(tmp_path, "bulk.vtu", document(piece(POINTS, BOXES, [12, 12])))


def test_sub_meshes_beside_the_mesh_are_taken_only_if_they_match(tmp_path, bulk):
    submesh(tmp_path, "east.vtu", [2, 5, 11, 8], [range(4)])
    submesh(tmp_path, "reservoir.vtu", BOXES[1], [range(8)], 12)
    submesh(tmp_path, "other_points.vtu", [2, 5, 11, 8], [range(4)], shift=0.01)
    submesh(tmp_path, "other_faces.vtu", [0, 2, 5, 3], [range(4)])
    submesh(tmp_path, "no_ids.vtu", [0, 1, 4, 3], [range(4)], ids=False)
    save(tmp_path, "broken.vtu", (tmp_path / "east.vtu").read_text()[:-30])
    loaded = Loaded(bulk)
    assert (loaded.boundaries, loaded.regions) == ({"east": 1}, {"reservoir": 2})
    assert loaded.centre("east") == [3, 0.5, 0.5]
    assert any("broken.vtu" in note for note in loaded.mesh.notes)


def test_listed_sub_meshes_are_matched_by_number_or_position(tmp_path, bulk):
    files = [
        submesh(tmp_path, "parts/east.vtu", [2, 5, 11, 8], [range(4)]),
        submesh(tmp_path, "parts/base.vtu", [0, 1, 4, 3, 1, 2, 5, 4], [range(4), range(4, 8)], ids=False),
    ]
    for main in (bulk, SAMPLES / "rf.ele"):
        loaded = Loaded(main, boundary_files=files)
        assert loaded.boundaries == {"east": 1, "base": 3}
        assert loaded.centre("base") == [1.5, 0.5, 0]


def test_a_listed_sub_mesh_must_match(tmp_path, bulk):
    wrong = submesh(tmp_path, "east.vtu", [2, 5, 11, 8], [range(4)], shift=0.01)
    with pytest.raises(InputError, match="east.vtu: 1 of its cells are not faces of .*bulk.vtu"):
        read_raw(bulk, [wrong])


GRID = f"RECTILINEAR_GRID DIMENSIONS 3 2 2 {AXES}"


@pytest.mark.parametrize(
    "flags",
    [
        "CELL_DATA 2 FIELD data 1 vtkGhostType 1 2 unsigned_char 1 16",
        "CELL_DATA 2 SCALARS vtkGhostType unsigned_char\nLOOKUP_TABLE default 32 0",
        "CELL_DATA 2 COLOR_SCALARS vtkGhostType 1 0.12549 0",
        "CELL_DATA 2 FIELD data 1 vtkGhostLevels 1 2 unsigned_char 2 0",
        "CELL_DATA 2 COLOR_SCALARS vtkGhostLevels 1 0.00392157 0",
        f"POINT_DATA 12 FIELD data 1 vtkGhostType 1 12 unsigned_char 2 {'1 ' * 11}",
    ],
)
def test_legacy_files_lose_ghost_and_blanked_cells(tmp_path, flags):
    loaded = Loaded(legacy(tmp_path, f"{GRID} {flags} CELL_DATA 2 FIELD data 1 region 1 2 int 7 8"))
    assert (loaded.cells, loaded.regions) == ([2], {"8": 2})
    assert loaded.data == {"region": [8], "file_cell": [1]}
    assert read_raw(tmp_path / "mesh.vtk").notes == ["Left out 1 ghost or blanked cells."]


def test_ghost_flags_as_binary_colours(tmp_path):
    text = "# vtk DataFile Version 5.1\n\nBINARY\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 2\n"
    loaded = Loaded(save(tmp_path, "mesh.vtk", f"{text}CELL_DATA 2\nCOLOR_SCALARS vtkGhostType 1\n\1\0\n"))
    assert loaded.geometry.cell_centres.tolist() == [pytest.approx([1.5, 0.5, 0.5])]


def test_ghost_levels_of_older_xml_files(tmp_path):
    data = array("vtkGhostLevels", [2, 0], "UInt8")
    assert Loaded(save(tmp_path, "mesh.vtu", document(piece(POINTS, BOXES, [12, 12], data)))).cells == [2]


def test_a_blanked_point_hides_its_cells_in_an_xml_grid(tmp_path):
    flags = array("vtkGhostType", [2] + [1] * 11, "UInt8")
    body = f'<Piece Extent="0 2 0 1 0 1"><PointData>{flags}</PointData></Piece>'
    loaded = Loaded(save(tmp_path, "mesh.vti", document(body, "ImageData")))
    assert loaded.geometry.cell_centres.tolist() == [pytest.approx([1.5, 0.5, 0.5])]


def test_a_file_of_ghost_cells_alone_says_so(tmp_path):
    with pytest.raises(InputError, match="mesh.vtk: all its cells are ghost or blanked"):
        read_raw(legacy(tmp_path, f"{GRID} CELL_DATA 2 FIELD data 1 vtkGhostType 1 2 unsigned_char 1 1"))
