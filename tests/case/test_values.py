"""Quantities, tables, cell arrays and Python functions."""

import numpy as np
import pytest

from parporo.case import build_case
from parporo.case.tables import read_table
from parporo.case.value_types import expression
from parporo.errors import InputError
from parporo.expressions.field import Site
from parporo.mesh.raw import CellBlock, RawMesh
from tests.problem.helpers import random_site, settings
from tests.repair.builders import connect

DARCY = 9.869232667160130e-13


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("30 MPa", "Pa", 3e7),
        ("-1.5e-3GPa", "Pa", -1.5e6),
        ("100 mD", "m^2", DARCY / 10),
        ("100 md", "m^2", DARCY / 10),
        ("2 D", "m^2", 2 * DARCY),
        ("2 day", "s", 172800),
        ("2*day", "s", 172800),
        ("3 min", "s", 180),
        ("1 cP", "Pa*s", 1e-3),
        ("1 mPa.s", "Pa*s", 1e-3),
        ("1e-3 Pa s", "Pa*s", 1e-3),
        ("2 1/GPa", "1/Pa", 2e-9),
        ("2 /GPa", "1/Pa", 2e-9),
        ("2 GPa^-1", "1/Pa", 2e-9),
        ("86.4 m3/d", "m^3/s", 1e-3),
        ("2.5 g/cm³", "kg/m^3", 2500),
        ("2.5 t/m**3", "kg/m^3", 2500),
        ("1 bbl/s", "m^3/s", 0.158987294928),
        ("25 %", "", 0.25),
        ("(1 + 2*(3 - 1)) kPa", "Pa", 5e3),
        ("1/3", "Pa", 1 / 3),
        ("2*pi", "s", 2 * np.pi),
        ("2*1e3", "s", 2e3),
        ("2*sqrt(4)", "s", 4),
        ("1 if 2 > 1 else 0", "", 1),
    ],
)
def test_quantities(text, unit, expected):
    assert expression("key", text, unit, {}).detail == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "text",
    ["3 m", "3 Mpa", "3 MPa * (1 + x)", "3 Pa**9**9**9", "3 Pa*9**9", "3 Pa)", "3 Pa/", "3 degC", "1,5 MPa"],
)
def test_bad_quantities(text):
    with pytest.raises(InputError, match="^key: "):
        expression("key", text, "Pa", {})


def source_of(comm, value):
    return build_case(comm, settings(load={"source": value})).problem.source


def test_an_expression_takes_a_unit(comm):
    site = random_site(2)
    for value in (
        "(x + t) 1/ms",
        {"value": "x + t", "unit": "1/ms"},
        {"value": lambda x, t: x + t, "unit": "kHz"},
    ):
        np.testing.assert_allclose(source_of(comm, value).sample(site)(2.0), 1e3 * (site.locate()[0] + 2))


TABLE = "time,rate\n0,0.5\n1.5,2\n1.5,-1e-1\n"
SAVED = {
    "plain": TABLE.encode(),
    "bom-crlf": TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
    "old-mac": TABLE.replace("\n", "\r").encode(),
    "utf-16-tabs": TABLE.replace(",", "\t").encode("utf-16"),
    "utf-16-unmarked": TABLE.encode("utf-16-be"),
    "german": "sep=;\nFörderung, 2024;\n;\nZeit;Rate\n0;0,5\n\n1,5;2\n1,5;-1,00E-01\n;\n".encode("cp1252"),
    "quoted": b'"time","rate"\n"0","0,5"\n"1,5","2"\n"1,5","-0,1"',
    "margin": b",Title,,\n,,,\n,t,q,\n,0,.5,\n,1.5,2.,\n,1.5,-0.1,\n",
    "fortran": b"# t q\n  0.0D0  5.0D-1\n  1.5  2 # opened\n 1.5 -0.1\n",
    "remarks": b"t,q,note\n0,0.5\n1.5,2,valves 1 2 open\n1.5,-0.1,shut\n",
    "spaced": b"0, 0.5\n1.5 , 2\n1.5, -0.1\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_tables_as_spreadsheets_save_them(tmp_path, form):
    (tmp_path / "table.csv").write_bytes(SAVED[form])
    assert read_table(tmp_path / "table.csv", 2).values.tolist() == [[0, 0.5], [1.5, 2], [1.5, -0.1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"t,q\n0,1\n1,n/a\n", "line 3: 'n/a' is not a number"),
        (b"t,q\nO,1\n1,2\n", "line 2: 'O' is not a number"),
        (b"0,1\n1,2,5\n", "line 1: .*semicolons"),
        (b"t,q\n#DIV/0!,1\n1,2\n", "line 2: '#DIV/0!' is not a number"),
        (b"0,1\n#N/A,1\n1,2\n", "line 2: '#N/A' is not a number"),
        (b"t,q,r\n,1,2\n1,2,3\n", "line 2: a value is missing"),
        (b"t,q\n0,\n1,2\n", "line 2: .*no value"),
        (b"0,5,1,5\n1,5,2,5\n", "semicolons"),
        (b"0;1.000,5\n1;2\n", "thousands"),
        (b"0;1.000\n1;2,5\n", "thousands"),
        (b'0,"1,500"\n1,2\n', "thousands"),
        (b"t,q\n2024-01-01,1\n2024-02-01,2\n", "dates"),
        (b"0,1\n2,1\n1,1\n", "must not decrease"),
        (b"0,1\n1,1e999\n", "not finite"),
        (b"t [m],q\n0,1\n", "heading.*converts to s"),
        (b"", "no row"),
        (b"PK\x03\x04...", "spreadsheet workbook"),
    ],
)
def test_bad_tables(comm, tmp_path, content, message):
    (tmp_path / "table.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"^load.source.*{message}"):
        source_of(comm, {"table": tmp_path / "table.csv"})


@pytest.mark.mpi
def test_every_form_of_a_table_agrees(comm, shared_path):
    files = {"a": "p,t [min],q (1/ms)\n7,0,0\n7,2,4\n", "b": "t;q\nmin;1/ms\n0;0\n2;4\n", "c": "0 0\n2 4\n"}
    if comm.rank == 0:
        for name, text in files.items():
            (shared_path / name).write_text(text)
    for value in (
        {"table": [[0, 0], ["2 min", "4 1/ms"]]},
        {"table": np.array([[0, 0], [120, 4000]])},
        {"table": shared_path / "a", "column": "q"},
        {"table": shared_path / "b"},
        {"table": shared_path / "c", "unit": "1/ms", "time_unit": "min"},
    ):
        field = source_of(comm, value)
        assert field.breakpoints == (0, 120)
        assert field.sample(random_site(2))(30.0) == pytest.approx(1000)


def strip(count):
    points = np.array([[x, y] for x in range(count + 1) for y in (0, 1)], dtype=float)
    corners = 2 * np.arange(count)[:, None] + [0, 2, 3, 1]

    return connect(RawMesh(points, [CellBlock("quadrilateral", corners)]))


@pytest.mark.mpi
@pytest.mark.parametrize("count", [2, 7])
def test_values_by_cell_follow_their_cells(comm, shared_path, count):
    values = np.arange(count) + 0.5
    whole = strip(count) if comm.rank == 0 else None
    if comm.rank == 0:
        whole.cell_data["k"] = np.stack([values, 2 * values], axis=1)
        np.save(shared_path / "k.npy", whole.cell_data["k"])
        (shared_path / "k.txt").write_text(
            "kx\n" + "\n".join(f"{value}".replace(".", ",") for value in values)
        )
    for value in (
        {"cell_data": "k", "unit": "mD"},
        {"file": shared_path / "k.npy", "unit": "mD"},
        [{"file": shared_path / "k.txt", "unit": "mD"}, {"cell_data": "k", "column": 1, "unit": "mD"}],
        {"value": [{"cell_values": values}, {"cell_values": list(2 * values)}], "unit": "mD"},
    ):
        case = build_case(
            comm, settings(2, {"mobility": None, "permeability": value}, fluid={"viscosity": 2}), whole
        )
        centres = case.mesh.geometry.cell_centres
        site = Site(pytest.fail, np.arange(len(centres)), case.mesh.local.cell_data)
        expected = np.diag([1, 2])[..., None, None] * centres[:, :1] * DARCY / 2000
        np.testing.assert_allclose(case.problem.materials[0].mobility.sample(site)(0.0), expected)


@pytest.mark.mpi
def test_bad_cell_files(comm, shared_path):
    if comm.rank == 0:
        np.save(shared_path / "short.npy", np.ones(3))
        np.save(shared_path / "objects.npy", np.array([None] * 4))
        (shared_path / "cut.npy").write_bytes((shared_path / "short.npy").read_bytes()[:-5])
        (shared_path / "commas.txt").write_text("1,5\n" * 4)
    for name, message in {
        "short.npy": "3 rows, but the mesh has 4",
        "objects.npy": "not a whole .npy",
        "cut.npy": "not a whole .npy",
        "commas.txt": "decimal commas",
        "absent.npy": "cannot be read",
    }.items():
        with pytest.raises(InputError, match=f"^material.0.mobility: .*{name}.*{message}"):
            build_case(comm, settings(2, {"mobility": {"file": shared_path / name}}))


def test_python_functions(comm):
    def in_place(x, y, z, t):
        x *= t
        return x + z, 3.0

    site = random_site(2)
    x, y = site.locate().copy()
    load = {"force": in_place, "source": lambda y, slope=2: np.interp(y, [0, 1], [0, slope])}
    well = {"at": [0.5, 0.5], "rate": lambda t: 1.0 if t < 1 else 0.0}
    problem = build_case(comm, settings(load=load, well=[well])).problem
    np.testing.assert_allclose(problem.force.sample(site)(2.0), [2 * x, 3 + 0 * x])
    np.testing.assert_allclose(problem.source.sample(site)(2.0), 2 * y)
    assert np.array_equal(site.locate()[0], x)
    assert (problem.force.varies_in_time, problem.source.varies_in_time) == (True, False)
    assert [problem.wells[0].rate.sample(site)(time).item() for time in (0.5, 2)] == [1, 0]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x[:2], "one real value a point"),
        (lambda x: None, "one real value a point"),
        (lambda x: 1j * x, "one real value a point"),
        (lambda x: x.nothing, "raised AttributeError"),
        (lambda x: np.log(-x), "not finite at"),
        (lambda point: 1, r"takes \(x, y, z, t\)"),
    ],
)
def test_bad_python_functions(comm, function, message):
    with pytest.raises(InputError, match=f"^load.source: .*{message}"):
        source_of(comm, function).sample(random_site(2))(0.0)
