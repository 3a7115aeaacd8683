"""From the files that users save to the answer."""

import pytest

from parporo.case import read_settings
from parporo.errors import InputError
from tests.physics.helpers import at

CASE = """# Débit d'un puits
[mesh]
cells = [2, 2]
size = ["0.1 km", "50 m"]

[time]
end = "3 day"
steps = 4

[[material]]
young_modulus = "2 GPa"
poisson_ratio = 0.25
storage = "1e-4 1/MPa"
permeability = "10 D"

[fluid]
viscosity = "1 cP"

[[well]]
at = ["50 m", "25 m"]
rate = {table = "rates.csv", unit = "m^2/day", time_unit = "day"}

[[boundary]]
on = "all"
normal_displacement = 0
"""
PLAIN = "time,rate\n0,0\n0.5,0.25\n1.5,0.25\n1.5,0\n"
GERMAN = "Förderung 2024;\n\nZeit;Rate\n0;0\n0,5;0,25\n;\n1,5;0,25\n1,5;0\n;\n"


def save(folder, table, encoding="utf-8", newline="\n", case=CASE):
    (folder / "case.toml").write_text(case, encoding, newline=newline)
    (folder / "rates.csv").write_text(table, encoding, newline=newline)
    return folder / "case.toml"


@pytest.mark.parametrize(
    "table", [PLAIN, GERMAN, PLAIN.replace(",", "\t")], ids=["commas", "semicolons", "tabs"]
)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r\n")]
)
def test_every_way_of_saving_gives_the_same_pressure(comm, solve, tmp_path, table, encoding, newline):
    run = solve(**read_settings(comm, save(tmp_path, table, encoding, newline)))
    assert at(run, "pressure", [10, 10]) == pytest.approx(0.3125 / 5000 / 1e-10, rel=1e-5)


def test_a_wrong_dimension_is_named(comm, build, tmp_path):
    with pytest.raises(InputError, match="material.0.permeability"):
        build(**read_settings(comm, save(tmp_path, PLAIN, case=CASE.replace("10 D", "10 m/s"))))


def test_a_doubtful_unit_reaches_the_notes(comm, solve, tmp_path):
    case = CASE.replace("m^2/day", "gallon/m/day")
    run = solve(**read_settings(comm, save(tmp_path, PLAIN, case=case)))
    assert any(note.startswith("well.0.rate.unit: 'gallon' is read as the US") for note in run.notes)
