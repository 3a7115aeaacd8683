"""The formats that meshio reads, in the forms that their own tools write."""

import h5py
import meshio
import numpy as np
import pytest

from parporo.errors import InputError
from parporo.mesh.formats import read_raw
from tests.formats.views import BOXES, POINTS, Loaded, save


def lines(form, rows, first=1, step=1):
    return "".join(
        form.format(first + step * i, " ".join(map(str, row))) + "\n" for i, row in enumerate(rows)
    )


PLANE = POINTS[:6]
FILES = {
    "a.f3grid": "* GRIDPOINTS\n"
    + lines("G {} {}", POINTS)
    + lines("Z B8 {} {}", BOXES[:, [0, 1, 3, 4, 2, 7, 5, 6]] + 1)
    + '*GROUPS\nZGROUP "clay" SLOT "Default"\n 1\nZGROUP empty\nZGROUP sand\n\n 2\n'
    + 'F Q4 1 1 4 10 7\nFGROUP "left" SLOT 1\n 1\n',
    "a.mdpa": "Begin Nodes // with gaps\n"
    + lines("\t{}\t{}", PLANE, 10, 2)
    + "End Nodes\nBegin Elements\tUPwSmallStrainElement2D4N// clay\n7 1 10 12 18 16\nEnd Elements\n"
    + "Begin Geometries Quadrilateral2D4\n7 12 14 20 18\nEnd Geometries\n"
    + "Begin Conditions LineLoadCondition2D2N\n7 1 16 10\nEnd Conditions\n"
    + "".join(
        f"Begin SubModelPart {name}\n Begin SubModelPart{kind}\n 7\n End SubModelPart{kind}\n"
        "End SubModelPart\n"
        for name, kind in (("clay", "Elements"), ("sand", "Geometries"), ("left", "Conditions"))
    ),
    "a.vol": "# Netgen\nmesh3d\ndimension\n2\nfacedescriptors\n1\n1 0 0 1 1\n"
    + "surfaceelements\n2\n 2 1 0 0 4 1 2 5 4\n 3 2 0 0 4 2 3 6 5\nvolumeelements\n0\n"
    + "edgesegmentsgi3\n1\n 4 1 -1 -1 0 1 1\npoints\n6\n"
    + lines("{1}", PLANE)
    + "materials\n2\n1 clay\n2 sand\nbcnames\n2\n1\tfar end\n2\tleft\nface_transparencies\n0\nendmesh\nOCC\n",
}


@pytest.mark.parametrize("name", FILES)
def test_groups_keep_their_names(tmp_path, name):
    loaded = Loaded(save(tmp_path, name, FILES[name].replace("\n", "\r\n")))
    assert loaded.cells == [loaded.regions["clay"], loaded.regions["sand"]] == [1, 2]
    assert loaded.centre("left")[:2] == [0, 0.5]


def test_su2_markers(tmp_path):
    text = "NDIME=2\nNELEM= 2 % cells\n9 0 1 4 3 0\n9 1 2 5 4 1\nNPOIN= 6\n" + lines(
        "{1} {0}", PLANE[:, :2], 0
    )
    text += "NMARK= 1\nMARKER_TAG= left\nMARKER_ELEMS= 1\n3 0 3\n"
    assert Loaded(save(tmp_path, "a.su2", text)).centre("left") == [0, 0.5]
    with pytest.raises(InputError, match="several zones"):
        read_raw(save(tmp_path, "a.su2", text * 2))


def test_medit_with_counts_beside_keywords_and_sections_of_mmg(tmp_path):
    text = "MeshVersionFormatted 2\nDimension 3\nVertices 6\n" + lines("{1}E+00 0", PLANE)
    text += "RequiredEdges\n1\n1\nQuadrilaterals 2\n1 2 5 4 7\n2 3 6 5 8\nEnd\n"
    assert Loaded(save(tmp_path, "a.mesh", text)).regions == {"7": 1, "8": 2}


def test_nastran_bulk_data_alone_and_a_local_system(tmp_path):
    text = "".join(f"GRID,{i + 1},{'5' * (i == 2)},{x},{y},0.\n" for i, (x, y, _) in enumerate(PLANE))
    loaded = Loaded(save(tmp_path, "a.bdf", text + "CQUAD4,1,7,1,2,5,4\nCQUAD4,2,8,2,3,6,5\nENDDATA\n"))
    assert loaded.regions == {"7": 1, "8": 2}
    assert "local system" in loaded.mesh.notes[0]


def test_med_fields_that_cover_some_cells_or_their_nodes(tmp_path):
    cells = [("quad", [[0, 1, 4, 3]]), ("triangle", [[1, 2, 5], [1, 5, 4]]), ("line", [[0, 3]])]
    data = {"k": [[1.0], [2.0, 3.0], [0.0]], "cell_tags": [[-1], [-2, -2], [0]]}
    data["stress"] = [np.ones((count, nodes, 2)) for count, nodes in ((1, 4), (2, 3), (1, 2))]
    mesh = meshio.Mesh(PLANE, cells, cell_data=data)
    mesh.cell_tags = {-1: ["clay"], -2: ["sand"], -3: ["bare"]}
    mesh.write(tmp_path / "a.med")
    with h5py.File(tmp_path / "a.med", "a") as file:
        items = []
        file.visit(items.append)
        for item in items:
            if item.endswith(("SE2/FAM", "bare/GRO")) or (item.startswith("CHA/k/") and item.endswith("SE2")):
                del file[item]
    loaded = Loaded(tmp_path / "a.med")
    assert (loaded.regions, loaded.data["k"]) == ({"clay": 1, "sand": 2}, [1, 2, 3])
    assert "one value a cell: stress" in loaded.mesh.notes[0]


@pytest.mark.parametrize("name", ["a.mdpa", "a.bdf", "a.off"])
def test_a_cut_file_is_refused_without_waiting_for_meshio(tmp_path, name):
    with pytest.raises(InputError, match="cut short"):
        read_raw(save(tmp_path, name, "OFF\n" if name == "a.off" else "Begin Nodes\n1 0 0 0\n"))
