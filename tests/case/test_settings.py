"""Case files, `--set`, and refusals by key."""

import copy
import tomllib
from pathlib import Path

import numpy as np
import pytest

from parporo.case import build_case, read_settings, reference, to_toml
from parporo.case.schema import SCHEMA
from parporo.cli.arguments import EXAMPLES
from parporo.errors import InputError
from parporo.problem import problem
from tests.problem.helpers import random_site, settings

FULL = """
# Température et pression
[mesh]
shape = "simplex"
cells = [3, 2]
size = ["3 km", 20]
[discretization]
degree = 2
penalty = 8
[time]
end = "2 h"
times = [0, 10, "1 min", "3 h"]
scheme = "bdf2"
[[material]]
region = "all"
young_modulus = "3 GPa"
poisson_ratio = 0.25
permeability = [[2e-15, 1e-15], [1e-15, 3e-15]]
density = 2000
[fluid]
viscosity = "1 cP"
density = 1000
[load]
gravity = [0, -9.81]
[[well]]
path = [[0, 1], ["1 km", 1]]
rate = {table = [[0, 0], [5, "2 m^2/min"]]}
[[boundary]]
on = ["xmin", 7]
where = "y < 10"
normal_displacement = 0
leakage = {conductance = 1e-9, pressure = "1 bar"}
[initial]
state = "equilibrium"
stress = [-1, "-2*y"]
[[probe]]
name = "a"
at = [1, 2]
[[line]]
name = "a"
start = [0, 0]
end = [1, 1]
[solver]
options = "-ksp_view"
reuse_jacobian = false
[output]
directory = "out"
times = ["1 h"]
"""


@pytest.fixture
def case_file(tmp_path):
    path = tmp_path / "cases" / "full.toml"
    path.parent.mkdir()
    path.write_text(FULL, encoding="utf-8")
    return path


def test_every_table_reaches_the_problem(comm, case_file):
    case = build_case(comm, read_settings(comm, case_file))
    found, site = case.problem, random_site(2)
    assert case.mesh.cells.total == 12
    assert case.mesh.geometry.cell_measures.sum() == pytest.approx(6e4)
    assert found.time == problem.Time(7200, "bdf2", times=(10, 60, 7200))
    assert found.discretization == problem.Discretization(2, None, 8)
    assert found.solver == problem.Solver(options="-ksp_view", reuse_jacobian=False)
    assert found.output == problem.Output(case_file.parent / "out", times=(3600,))
    assert (found.gravity, found.fluid_density) == ((0, -9.81), 1000)
    assert found.probes == (problem.Probe("probe.0", "a", (1, 2)),)
    assert found.lines == (problem.Line("line.0", "a", (0, 0), (1, 1), 101),)
    assert found.wells[0].path == ((0, 1), (1000, 1))
    assert found.wells[0].rate.sample(site)(9.0) == pytest.approx(1 / 30)
    roller, leak = found.conditions
    assert (roller.kind, leak.kind, leak.faces.names) == ("normal_displacement", "leakage", ("xmin", "7"))
    assert (leak.value.sample(site)(0.0), leak.conductance.sample(site)(0.0)) == (1e5, 1e-9)
    np.testing.assert_allclose(
        found.materials[0].mobility.sample(site)(0.0)[..., 0, 0] * 1e12, [[2, 1], [1, 3]]
    )
    assert found.initial.equilibrium
    np.testing.assert_allclose(
        found.initial.stress.sample(site)(0.0)[1], np.multiply.outer([0, -2], site.locate()[1])
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_case_files_as_windows_saves_them(comm, case_file, encoding):
    expected = read_settings(comm, case_file)
    case_file.write_bytes(FULL.replace("\n", "\r\n").encode(encoding))
    assert read_settings(comm, case_file) == expected


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("end = 1,5", "decimal mark"),
        ("end = .5", "both sides"),
        ("end = 2 day", "in quotes"),
        ("scheme = “euler”", "straight quotes"),
        (r'file = "C:\meshes\a.msh"', "single quotes"),
    ],
)
def test_slips_in_toml_are_explained(comm, case_file, line, hint):
    case_file.write_text(f"[time]\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"full.toml: .*line 2.*{hint}"):
        read_settings(comm, case_file)


def test_another_code_page_is_refused_where_it_matters(comm, case_file):
    case_file.write_bytes("# Скважина\n[[probe]]\nname = 'a'".encode("cp1251"))
    assert read_settings(comm, case_file) == {"probe": [{"name": "a"}]}
    case_file.write_bytes("[[probe]]\nname = 'Скважина'".encode("cp1251"))
    with pytest.raises(InputError, match="save the file as UTF-8"):
        read_settings(comm, case_file)
    case_file.write_bytes(b"# \xb0C\n" + "[[probe]]\nname = 'Скважина'".encode())
    assert read_settings(comm, case_file) == {"probe": [{"name": "Скважина"}]}


def test_set(comm, case_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes = [
        "time.steps=80",
        "mesh.file=a b.msh",
        "material.0.mobility=1e-9",
        "material.young_modulus=2 GPa",
    ]
    changes += ["probe.0.at.1=5", "probe.1={name='b', at=[0, 0]}", "boundary.0.leakage.pressure=x == 1"]
    changes += ["output.directory=2024", "solver.options=-snes_monitor", "well.0.rate.table=q.csv"]
    found = read_settings(comm, case_file, changes)
    assert found["time"] == {"end": "2 h", "steps": 80, "scheme": "bdf2"}
    assert found["mesh"] == {"file": str(tmp_path / "a b.msh")}
    assert found["material"] == [
        {"region": "all", "young_modulus": "2 GPa", "poisson_ratio": 0.25, "mobility": 1e-9, "density": 2000}
    ]
    assert found["probe"] == [{"name": "a", "at": [1, 5]}, {"name": "b", "at": [0, 0]}]
    assert found["boundary"][0]["leakage"] == {"conductance": 1e-9, "pressure": "x == 1"}
    assert found["output"]["directory"] == str(tmp_path / "2024")
    assert found["well"][0]["rate"] == {"table": str(tmp_path / "q.csv")}
    assert read_settings(comm, case_file, ["time.step=1", "time.tolerance=1e-3"])["time"]["step"] == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("time.stepz=3", "time.stepz: unknown key; did you mean 'steps?'"),
        ("tim.steps=3", "tim: unknown table; did you mean 'time'"),
        ("material.0.viscosity=1", r"material.0.viscosity: .*belongs in \[fluid\]"),
        ("material.4.storage=1", "material.4.storage: the case has 1"),
        ("time.steps", "KEY=VALUE"),
        ("mesh.cells=[2,2", "--set mesh.cells: .*not a TOML value"),
        ("mesh.cells=[100000,100000,100000] mesh.size=[1,1,1]", "mesh.cells: 6e.15 cells are too many"),
        ("mesh.cells=[2,0]", "mesh.cells.1: expected a whole number from 1"),
        ("mesh.size=[1,1,1]", "mesh.size: has 3"),
        ("mesh.file=absent.msh", "mesh.file: .*absent.msh"),
        ("discretization.degree=50", "discretization.degree: may be 8 at most"),
        ("discretization.degree=true", "discretization.degree: expected"),
        ("time.end=-1", "time.end: expected a positive number"),
        ("time.end=nan", "time.end: must be finite"),
        ("time.end=3m", "time.end: needs a unit that converts to s"),
        ("time.step=1e-30", "time.step: gives"),
        ("time.times=[2,1]", "time.times: must rise"),
        ("time.scheme=BDF2", "time.scheme: .*did you mean 'bdf2'"),
        ("time={end=1,steps=2,step=1}", "time.steps: cannot be given beside time.step"),
        ("material.0.storage=-1", "material.0.storage: must not be negative"),
        ("material.0.storage=t", "material.0.storage: 't' cannot be used here"),
        ("material.0.storage=z", "material.0.storage: 'z' cannot be used here"),
        ("material.0.storage={cell_data='phi'}", "material.0.storage: the mesh has no cell array"),
        ("material.0.storage={table=[[0,1]]}", "material.0.storage: cannot vary in time"),
        ("material.0.storage={value='1/Pa',units='1/Pa'}", "storage.units: .*did you mean 'unit'"),
        ("material.0.storage={value='1/kPa',unit='1/Pa'}", "storage.value: its unit is given twice"),
        ("material.0.mobility=[[1,2],[2,1]]", "material.0.mobility: must be symmetric and positive definite"),
        ("material.0.mobility=[[2e-20,1e-20],[0,2e-20]]", "material.0.mobility: must be symmetric"),
        ("material.0.mobility=[1,-1]", "material.0.mobility: must be positive or zero"),
        ("material.0.mobility=[1,1,1]", "material.0.mobility: expected .* 2D"),
        ("material.0.poisson_ratio=0.5", "material.0.poisson_ratio: must lie strictly between"),
        ("material.0.shear_modulus=1", "material.0: needs stiffness or exactly two"),
        ("material.0={lame_lambda=-1,shear_modulus=1}", "material.0: .*positive, finite bulk modulus"),
        ("material.0.young_modulus=1+dev", "young_modulus: .*hencky-mises"),
        ("material.0.stiffness=[[1,2,0],[2,1,0],[0,0,1]]", "material.0.stiffness: must be symmetric and pos"),
        ("material.0.damage=0.1", 'material.0.damage: needs law = "damage"'),
        ("material.0.law=damage material.0.damage=1", "material.0.damage: must be at least 0 and below 1"),
        ("fluid={density=1}", "fluid.viscosity: is missing"),
        ("fluid={viscosity=1}", "fluid.density: is missing"),
        ("load.force=[1,2,3]", "load.force: expected 2 components"),
        ("well.0.rate=x", "well.0.rate: 'x' cannot be used here"),
        ("well.0.rate=1L/s", r"well.0.rate: needs a unit that converts to m\^2/s"),
        ("well.0.path=[[1,1],[1,1]]", "well.0.path: needs two different points"),
        ("boundary.0.traction=exact", r"boundary.0.traction: .*no \[exact\]"),
        ("boundary.0.displacement_z=0", "boundary.0.displacement_z: the mesh is 2D"),
        ("boundary.1={on=1,pressure=0,leakage=1}", "leakage: expected a table, {conductance = ..., pres"),
        ("boundary.1={on=1,pressure='p.csv'}", "boundary.1.pressure: 'p.csv' is a file; write {table ="),
        ("boundary.1={on=1,pressure={times=[0],values=[1]}}", "pressure.times: .*values in time are"),
        ("boundary.1={on=1,pressure='1MPa*t'}", "boundary.1.pressure: .*t is the tonne"),
        ("solver.options={ksp_type=[1]}", "solver.options.ksp_type: must be text"),
        ("boundary.1.on=xmax", "boundary.1: sets no condition"),
        ("boundary.1.pressure=0", "boundary.1: needs `on` or `where`"),
        ("initial={pressure=1}", "initial.pressure: needs initial.state"),
        ("initial.stress=[[1,2],[3,4]]", "initial.stress: must be finite and symmetric"),
        ("exact.pressure=0", "exact.displacement: is missing"),
        ("probe.0.at=[1,2,3]", "probe.0.at: has 3 components"),
        ("probe.1={name='a',at=[0,0]}", "probe.1.name: 'a' is already"),
    ],
)
def test_refusals_name_the_key(comm, case_file, changes, message):
    with pytest.raises(InputError, match=message):
        build_case(comm, read_settings(comm, case_file, changes.split()))


@pytest.mark.parametrize(
    "given",
    [
        "-ksp_type gmres -ksp_max_it 5 -ksp_view -ksp_monitor false",
        "['-ksp_type gmres', '-ksp_max_it', 5, '-ksp_view', '-ksp_monitor false']",
        "{ksp_type='gmres', -ksp_max_it=5, ksp_view=true, ksp_monitor=false}",
    ],
)
def test_petsc_options_as_text_list_or_table(comm, case_file, given):
    case = build_case(comm, read_settings(comm, case_file, [f"solver.options={given}"]))
    assert case.problem.solver.options == "-ksp_type gmres -ksp_max_it 5 -ksp_view -ksp_monitor false"


def test_no_value_of_the_wrong_type_escapes_as_another_exception(comm):
    base = tomllib.loads(FULL)
    base["mesh"]["cells"] = [1, 1]
    base["fault"] = [{"name": "f", "where": "x > 0", "friction_coefficient": 0.6}]
    mesh = build_case(comm, base).mesh
    values = [True, -1, 1e400, 10**400, "", "?", [], [[]], [1, [2]], ["a"], {}, {"value": {}}, {"table": 1}]
    values += [{"table": [[0, [1]], [0]]}, {"file": 1}, {"cell_values": "a"}, {"value": 1, "unit": 1}]
    for name, table in SCHEMA.items():
        for key in (None, *table.keys):
            for value in values:
                changed = base | {name: copy.deepcopy(base.get(name, {}))}
                if key:
                    row = changed[name][0] if table.repeats else changed.setdefault(name, {})
                    for rival in table.rivals(key):
                        row.pop(rival, None)
                    row[key] = value
                else:
                    changed[name] = value
                try:
                    build_case(comm, changed, mesh)
                except InputError as error:
                    assert str(error).startswith(tuple(SCHEMA)), error


def test_the_resolved_case_reads_back_from_anywhere(comm, case_file, tmp_path):
    resolved = read_settings(comm, case_file, ["time.steps=3"])
    (tmp_path / "saved.toml").write_text(to_toml(resolved), encoding="utf-8")
    assert read_settings(comm, tmp_path / "saved.toml") == resolved
    written = tomllib.loads(
        to_toml(settings(2, {"mobility": np.eye(2), "storage": np.hypot, "density": None}))
    )
    assert written["material"][0]["mobility"] == [[1, 0], [0, 1]]
    assert "hypot" in written["material"][0]["storage"]


def test_a_case_without_units_loads_no_heavy_library(run_python):
    script = f"""
import sys
from mpi4py import MPI
from parporo.case import build_case, read_settings
build_case(MPI.COMM_WORLD, read_settings(MPI.COMM_WORLD, {str(EXAMPLES / "hencky.toml")!r}))
print(sorted({{"pint", "sympy", "scipy", "h5py", "meshio"}} & set(sys.modules)))
"""
    assert run_python("-c", script).stdout.strip() == "[]"


def test_the_reference_is_current():
    page = (Path(__file__).parents[2] / "docs" / "case-reference.md").read_text(encoding="utf-8")
    assert page == reference.updated(page), reference.MARKER
