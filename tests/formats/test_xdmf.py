import h5py
import meshio
import numpy as np
import pytest

from parporo.errors import InputError
from parporo.mesh.formats import read_raw
from parporo.mesh.raw import SIDES
from tests.formats.views import BOXES, POINTS, SAMPLES, Loaded, edited, save


def test_polyhedra_and_the_tags_of_a_second_grid():
    loaded = Loaded(SAMPLES / "tags.xdmf")
    assert loaded.cells == loaded.data["size"] == [1, 2]
    assert (loaded.regions, loaded.boundaries) == ({"1": 1, "2": 2, "mesh": 3}, {"5": 2, "faces": 2})


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_mixed_cells_in_each_storage(tmp_path, storage):
    cells = [("wedge", [[1, 2, 4, 7, 8, 10]]), ("quad", [[6, 7, 10, 9]]), ("hexahedron", BOXES[:1])]
    mesh = meshio.Mesh(POINTS, cells, cell_data={"region": [[3], [4], [5]]})
    mesh.write(tmp_path / "mesh.xdmf", data_format=storage)
    loaded = Loaded(tmp_path / "mesh.xdmf")
    assert loaded.data == {"region": [3, 5]}
    assert (loaded.regions, loaded.boundaries) == ({"3": 1, "5": 1}, {"4": 1})


def test_a_time_series_gives_its_last_step(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("series.xdmf") as writer:
        writer.write_points_cells(POINTS, [("hexahedron", BOXES)])
        for time in (1.0, 2.0):
            writer.write_data(time, cell_data={"p": [time * np.array([1, 2])]})
    assert Loaded(tmp_path / "series.xdmf").data == {"p": [2, 4]}


def test_facets_in_a_file_of_their_own(tmp_path):
    meshio.Mesh(POINTS, [("hexahedron", BOXES)]).write(tmp_path / "mesh.xdmf")
    facets = meshio.Mesh(POINTS, [("quad", BOXES[:, 4:])], cell_data={"name_to_read": [[7, 8]]})
    facets.write(tmp_path / "facets.xdmf")
    loaded = Loaded(tmp_path / "mesh.xdmf", boundary_files=[tmp_path / "facets.xdmf"])
    assert loaded.boundaries == {"facets": 3, "7": 1, "8": 2}


def test_references_slabs_sets_and_an_offset(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["x"], file["cells"], file["k"] = [0 * POINTS, POINTS], BOXES + 1, [[0, 0], [5, 6]]
    text = """<Xdmf><Domain><DataItem Name="c" Format="HDF">data.h5:/cells</DataItem><Grid>
    <Topology Type="Hexahedron" BaseOffset="1">
      <DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="c"]</DataItem></Topology>
    <Geometry><DataItem Format="HDF">data.h5:/x|1 0 0:1 1 1:1 12 3:2 12 3</DataItem></Geometry>
    <Attribute Name="k" Center="Cell"><DataItem ItemType="HyperSlab">
      <DataItem Dimensions="3 2">1 0 1 1 1 2</DataItem><DataItem Format="HDF">data.h5:/k</DataItem>
    </DataItem></Attribute>
    <Set Name="east" SetType="Node"><DataItem NumberType="Int">2 5 8 11</DataItem></Set>
    </Grid></Domain></Xdmf>"""
    loaded = Loaded(save(tmp_path, "mesh.xmf", text))
    assert (loaded.cells, loaded.data, loaded.centre("east")) == ([1, 2], {"k": [5, 6]}, [3, 0.5, 0.5])
    assert loaded.regions == {"5": 1, "6": 2}


def test_faults_of_the_heavy_data_name_both_files(tmp_path):
    meshio.Mesh(POINTS, [("hexahedron", BOXES)]).write(tmp_path / "mesh.xdmf")
    with h5py.File(tmp_path / "mesh.h5", "a") as file:
        del file["data0"]
        file.create_dataset("data0", (10**11, 3), float, chunks=(8, 3))
    with pytest.raises(InputError, match="mesh.xdmf: .*mesh.h5: .*more data than the file holds"):
        read_raw(tmp_path / "mesh.xdmf")
    (tmp_path / "mesh.h5").unlink()
    with pytest.raises(InputError, match="mesh.xdmf: .*mesh.h5: no such file"):
        read_raw(tmp_path / "mesh.xdmf")


def test_a_structured_topology_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="'3dsmesh' is not supported"):
        read_raw(edited(tmp_path, "tags.xdmf", "Mixed", "3DSMesh"))


def item(values):
    return f'<DataItem NumberType="Int">{" ".join(map(str, np.ravel(values)))}</DataItem>'


def subset(name, kind, *lists, more=""):
    return f'<Set Name="{name}" SetType="{kind}" {more}>{"".join(map(item, lists))}</Set>'


def grid(body, kind="Hexahedron", cells=BOXES, points=POINTS):
    topology = f'<Topology TopologyType="{kind}">{item(cells)}</Topology>'
    return f"<Grid>{topology}<Geometry>{item(points)}</Geometry>{body}</Grid>"


def xdmf(folder, body):
    return save(folder, "mesh.xmf", f"<Xdmf><Domain>{body}</Domain></Xdmf>")


# The corners of each face, from 0, in VTK's order.
@pytest.mark.parametrize(
    ("kind", "nodes", "faces"),
    [
        ("Tetrahedron", [0, 1, 3, 6], "013 123 203 021"),
        ("Pyramid", [0, 1, 4, 3, 6], "0321 014 124 234 304"),
        ("Wedge", [0, 1, 3, 6, 7, 9], "021 345 0143 1254 2035"),
        ("Hexahedron", BOXES[0], "0473 1265 0154 3762 0321 4567"),
    ],
)
def test_face_sets(tmp_path, kind, nodes, faces):
    sets = "".join(subset(face, "Face", [0], [number]) for number, face in enumerate(faces.split()))
    loaded = Loaded(xdmf(tmp_path, grid(sets, kind, nodes)))
    for face in faces.split():
        assert loaded.centre(face) == pytest.approx(POINTS[[nodes[int(i)] for i in face]].mean(axis=0))


def test_a_face_set_over_a_polyhedron_and_a_hexahedron(tmp_path):
    faces = np.column_stack([np.full(6, 4), BOXES[0][list(SIDES["hexahedron"][::-1]), ...]])
    cells = [16, 6, *faces.ravel(), 9, *BOXES[1]]
    loaded = Loaded(xdmf(tmp_path, grid(subset("top", "Face", [0, 1], [0, 5]), "Mixed", cells)))
    assert (loaded.boundaries, loaded.centre("top")) == ({"top": 3}, [1.5, 0.5, 1])


def test_sets_of_a_second_grid_that_numbers_its_corners_otherwise(tmp_path):
    first = grid(subset("ends", "Node", [0, 3, 6, 9]))
    sets = subset("ends", "Node", [2, 5, 8, 11]) + subset("lid", "Face", [0], [4])
    loaded = Loaded(xdmf(tmp_path, first + grid(sets, cells=np.roll(BOXES[1], 4))))
    assert (loaded.boundaries, loaded.centre("lid")) == ({"ends": 2, "lid": 2}, [2, 0.5, 1])


@pytest.mark.parametrize(
    "body",
    [
        grid(subset("rim", "Edge", [0], [0], [1])),
        grid(subset("rim", "Face", [0, 1])),
        grid(subset("rim", "Face", [0], [1]), "Quadrilateral", BOXES[:, :4]),
        grid("") + grid(subset("rim", "Face", [0, 1])),
        f'<Grid GridType="Collection">{grid("")}{subset("rim", "Cell", [0])}</Grid>',
    ],
    ids=["edges", "one list", "plane", "second grid", "collection"],
)
def test_sets_that_are_not_read_are_noted(tmp_path, body):
    loaded = Loaded(xdmf(tmp_path, body))
    assert (loaded.cells, loaded.boundaries) == ([1, 2], {})
    assert any(note.startswith("Left out the set 'rim'") for note in loaded.mesh.notes)


@pytest.mark.parametrize(
    ("cells", "faces", "message"),
    [
        ([0], [6], "cell 0 has no face 6"),
        ([1], [-1], "cell 1 has no face -1"),
        ([2], [0], "cell 2 does not exist"),
        ([0, 1], [0], "faces: expected 2 but found 1"),
    ],
)
def test_faults_of_a_face_set_are_named(tmp_path, cells, faces, message):
    with pytest.raises(InputError, match=f"set top: {message}"):
        read_raw(xdmf(tmp_path, grid(subset("top", "Face", cells, faces))))


def ghosts(flags):
    return f'<Attribute Name="vtkGhostType" Center="Cell">{item(flags)}</Attribute>'


@pytest.mark.parametrize("marks", [ghosts([1, 0]), subset("halo", "Cell", [0], more='Ghost="1"')])
def test_ghost_cells_leave_the_mesh_and_its_sets(tmp_path, marks):
    sets = subset("clay", "Cell", [0, 1]) + subset("top", "Face", [0, 1], [5, 5])
    loaded = Loaded(xdmf(tmp_path, grid(marks + sets)))
    assert (loaded.cells, loaded.regions, loaded.boundaries) == ([2], {"clay": 2}, {"top": 2})


@pytest.mark.parametrize("points", [POINTS, np.vstack([POINTS, [9, 9, 9]])], ids=["shared", "own"])
def test_partitions_keep_the_cells_that_they_own(tmp_path, points):
    first = grid(ghosts([0, 1]) + subset("left", "Cell", [0, 1]))
    loaded = Loaded(xdmf(tmp_path, first + grid(ghosts([1, 0]), points=points)))
    assert (loaded.cells, loaded.regions) == ([1, 2], {"left": 1})
    assert "Left out 2 ghost or blanked cells." in loaded.mesh.notes
