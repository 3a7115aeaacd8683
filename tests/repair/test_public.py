"""The public meshes. scripts/studies/verify_meshes.py also solves the large ones, at higher degrees too."""

import pytest

from parporo.mesh.load import load_mesh
from tests.repair.builders import measures, noted
from tests.repair.public import FAMILIES, FOLDER, discrepancies, hidden_faces, manifest
from tests.repair.solving import convergence, patch_error

pytestmark = pytest.mark.skipif(not manifest(), reason="PARPORO_MESHES does not name the public meshes")

SMALL = [
    "fvca6/RandMesh4.msh",
    "geos/supportedElementsAsVTKPolyhedra.vtk",
    "gmsh/nektar_CubeAllElements.msh",
    "rf/Voro-small-0/voro-2.ele",
    "typ2/Lshape_hexa1.typ2",
    "typ2/mesh8.typ2",
]


@pytest.mark.parametrize("row", manifest(), ids=lambda row: row["file"])
def test_each_has_its_measure_and_its_outer_boundary(row):
    mesh = load_mesh(FOLDER / row["file"])
    measures(mesh)
    assert discrepancies(row, mesh) == [] and not noted(mesh, "Could not")


@pytest.mark.parametrize("file", ["exodus/field.e", "grdecl/Simple10x10x3_Fault.grdecl"])
def test_an_unglued_fault_would_be_seen(file):
    assert hidden_faces(FOLDER / file, load_mesh(FOLDER / file, glue=False)) > 20


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("file", SMALL)
@pytest.mark.parametrize("warped_faces", ["split", "whole"])
def test_the_patch_test(comm, file, warped_faces):
    mesh = load_mesh(FOLDER / file)
    assert patch_error(comm, mesh, warped_faces) < 1e-8


@pytest.mark.parametrize("family", [name for name in FAMILIES if name.startswith("FVCA5")])
def test_second_order_at_degree_one(comm, family):
    meshes = [load_mesh(FOLDER / file) for file in FAMILIES[family][:2]]
    assert convergence(comm, meshes, 1)[1].min() > 1.75
