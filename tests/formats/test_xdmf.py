import h5py
import meshio
import numpy as np
import pytest

from parporo.errors import InputError
from parporo.mesh.formats import read_raw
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
