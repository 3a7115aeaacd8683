import numpy as np
import pytest

from parporo.errors import InputError
from parporo.mesh.formats import read_raw
from parporo.mesh.formats.abaqus_deck import element_shape
from tests.formats.views import BOXES, POINTS, SAMPLES, Loaded, edited, save

NODES = "".join(f"{i + 1}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(POINTS))


def element(kind, nodes, label=1):
    return f"*Element, type={kind}, elset=E{label}\n{label}, {', '.join(str(n + 1) for n in nodes)}\n"


def test_instances_are_moved_then_turned_and_keep_their_sets():
    loaded = Loaded(SAMPLES / "blocks.inp")
    assert loaded.geometry.cell_centres == pytest.approx(np.array([[0.5, 0.5, 0.5], [1.5, 0.5, 0.5]]))
    assert loaded.regions == dict.fromkeys(["A", "B", "A.Body", "B.Body", "Second"], 1) | dict.fromkeys(
        ["Body", "Both", "Clay"], 2
    )
    assert loaded.boundaries == {"End": 1, "Skin": 6, "Start": 1, "A.Lid": 1, "B.Lid": 1, "Lid": 2}
    assert (loaded.centre("End"), loaded.centre("Start")) == ([2, 0.5, 0.5], [0, 0.5, 0.5])
    assert "MASS" in loaded.mesh.notes[0]


# The corners of S1, S2, ..., from 1.
@pytest.mark.parametrize(
    ("kind", "nodes", "faces"),
    [
        ("C3D4P", [0, 1, 3, 6], "123 142 243 341"),
        ("C3D5", [0, 1, 4, 3, 6], "1234 152 253 354 451"),
        ("C3D6P", [0, 1, 3, 6, 7, 9], "123 465 1452 2563 3641"),
        ("C3D8P", BOXES[0], "1234 5876 1562 2673 3784 4851"),
        ("CPE3", [0, 1, 3], "12 23 31"),
        ("CPE8RP", [0, 1, 4, 3, 2, 5, 6, 7], "12 23 34 41"),
    ],
)
def test_face_numbers(tmp_path, kind, nodes, faces):
    surfaces = "".join(f"*Surface, name={face}\nE1, S{i + 1}\n" for i, face in enumerate(faces.split()))
    loaded = Loaded(save(tmp_path, "job.inp", f"*Node\n{NODES}{surfaces}{element(kind, nodes)}"))
    for face in faces.split():
        centre = POINTS[[nodes[int(corner) - 1] for corner in face]].mean(axis=0)
        assert loaded.centre(face) == pytest.approx(centre[: loaded.mesh.dimension])


def test_element_types():
    for kinds, expected in {
        "C3D20RP C3D20PH DC3D20": ("hexahedron", 20),
        "C3D8PT C3D8I COH3D8P SC8R DCC3D8": ("hexahedron", 8),
        "C3D10MP C3D10HS": ("tetrahedron", 10),
        "CPE6MP CPS6 CAX6MP STRI65": ("triangle", 6),
        "CPE4P CAX4RP CPEG4 S4R M3D4 DC2D4 R3D4": ("quadrilateral", 4),
        "T2D2 B31 R2D2": ("line", 2),
        "T3D3 B22": ("line", 3),
        "MASS SPRINGA CINPE4 CONN3D2 U1": None,
    }.items():
        assert {element_shape(kind) for kind in kinds.split()} == {expected}


def test_includes_data_files_and_boundary_elements(tmp_path):
    save(tmp_path, "Mesh Files/nodes.txt", NODES)
    save(tmp_path, "Mesh Files/cells.inp", element("CPE4P", [0, 1, 4, 3]) + element("T2D3", [0, 8, 1], 2))
    text = '*NODE, INPUT=mesh files\\nodes.txt\n*INCLUDE, INPUT="Mesh Files/cells.inp"\n'
    text += "*ELSET, ELSET=Many, GENERATE\n1, 999999999999, 2\n*NSET, NSET=Rim, ELSET=E1\n"
    loaded = Loaded(save(tmp_path, "job.inp", text))
    assert (loaded.regions, loaded.boundaries) == ({"E1": 1, "Many": 1}, {"E2": 1, "Rim": 4})
    assert loaded.centre("E2") == [0.5, 0]


def test_local_and_cylindrical_coordinates(tmp_path):
    text = "*System\n5, 0, 0, 5, 1, 0\n*Node\n1, 0, 0\n2, 1, 0\n*System\n*Node, system=C\n3, 2, 90, 0\n"
    points = read_raw(save(tmp_path, "job.inp", text + element("CPE3", [0, 1, 2]))).points
    assert points == pytest.approx(np.array([[5, 0, 0], [5, 1, 0], [0, 2, 0]]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("part=cube", "part=ball", "name=B.*the part is not defined"),
        ("Second, S3", "Third, S3", "the set 'third' is not defined"),
        ("Second, S3", "Second, S7", "surface End: a hexahedron has no face 'S7'"),
        ("16, 17, 18", "16, 17, 19", "instance A: node 19 is used but never defined"),
        ("*End Assembly", "", "End Assembly is missing"),
        ("*Step", "*Ngen", "generated nodes"),
        ("*Step", "*Include, input=blocks.inp", "includes itself"),
        ("*Step", "*Include, input=lost.inp", "lost.inp: no such file"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"blocks.inp: .*{message}"):
        read_raw(edited(tmp_path, "blocks.inp", old, new))


@pytest.mark.parametrize(
    ("kinds", "expected"),
    [
        ("F3D4 SFM3D4R M3D4R R3D4 S4R5 DS4", ("quadrilateral", 4)),
        ("SFM3D8 M3D8R S8R DS8", ("quadrilateral", 8)),
        ("F3D3", ("triangle", 3)),
        ("F2D2 FAX2", ("line", 2)),
        ("FC3D4 Q3D4 AC3D4 DC3D4E EMC3D4", ("tetrahedron", 4)),
        ("FC3D8 Q3D8R EC3D8R GK3D8N CSS8", ("hexahedron", 8)),
        ("GK3D6 GK3D6N", ("wedge", 6)),
        ("GK3D4L GK3D4LN GK3D6L GK3D6LN ACIN3D4 ACIN3D8 ASI3D4 ASI3D8 CIN3D8 PSI34 IRS4", None),
    ],
)
def test_only_solid_families_give_solids(kinds, expected):
    assert {element_shape(kind) for kind in kinds.split()} == {expected}


def test_fluid_surfaces_are_boundaries_and_line_gaskets_are_noted(tmp_path):
    elements = element("C3D8", BOXES[0]) + element("F3D4", BOXES[0, 4:], 2)
    elements += element("GK3D4L", [1, 4, 2, 11], 3)
    loaded = Loaded(save(tmp_path, "job.inp", f"*Node\n{NODES}{elements}"))
    assert (loaded.cells, loaded.boundaries, loaded.centre("E2")) == ([1], {"E2": 1}, [0.5, 0.5, 1])
    assert read_raw(tmp_path / "job.inp").notes == ["Left out what is not supported: GK3D4L."]


@pytest.mark.parametrize(("section", "more"), [("E1", {}), ("E2", {"material_E1": 2})])
def test_a_material_named_like_a_set_of_other_elements(tmp_path, section, more):
    text = f"*Node\n{NODES}{element('C3D8', BOXES[0])}{element('C3D8', BOXES[1], 2)}"
    loaded = Loaded(save(tmp_path, "job.inp", f"{text}*Solid Section, elset={section}, material=E1\n"))
    assert loaded.regions == {"E1": 1, "E2": 2} | more
    assert len(loaded.mesh.notes) == len(more)
