"""Names of units that the field uses, and those with several meanings."""

import numpy as np
import pytest

from parporo.api.values import taken
from parporo.case.notes import gathered_notes
from parporo.case.units import to_si
from parporo.errors import InputError
from parporo.mesh.load import load_mesh

BARREL, DARCY = 42 * 231 * 0.0254**3, 9.869232667160130e-13
RATES = {
    BARREL: "bbl/d bbls/day barrels/day Barrels/Day BBL/D stb/d STB/D rb/day RB/D B/D b/d bpd BOPD bwpd",
    1e2 * BARREL: "hectobarrels/d",
    1e3 * BARREL: "kbbl/d kbbls/d kilobarrels/d kSTB/d kb/d kbpd",
    1e6 * BARREL: "MMbbl/d mmbbl/d MMSTB/d megabarrel/d",
    1e9 * BARREL: "Gbbl/d",
    1.0: "m3/D sm3/d Sm³/d rm3/day rm^3/d",
}


def test_every_barrel_is_the_oil_barrel():
    with gathered_notes() as notes:
        for volume, names in RATES.items():
            for name in names.split():
                assert to_si("rate", name, "m^3/s") * 86400 == pytest.approx(volume, rel=1e-12), name
    assert not notes


@pytest.mark.parametrize(
    ("name", "darcies"), [("md", 1e-3), ("millidarcies", 1e-3), ("mDarcy", 1e-3), ("nd", 1e-9), ("µD", 1e-6)]
)
def test_darcies(name, darcies):
    assert to_si("k", name, "m^2") / DARCY == pytest.approx(darcies)


AMBIGUOUS = "Mbbl/d mbbl/d MSTB/d Mbarrels/d Mbpd Mcf/d MMscf/d Mm3/d Mm³/d Mft**3/d kft3/d mt/m3 gr/cm3 myr"


@pytest.mark.parametrize("unit", AMBIGUOUS.split())
def test_a_name_that_could_mean_anything_is_refused(unit):
    with pytest.raises(InputError, match=f"^key: '{unit[:2]}.*' is ambiguous"):
        to_si("key", unit, "m^3/s")


@pytest.mark.parametrize(
    ("unit", "wanted", "factor", "name"),
    [
        ("ton/m^3", "kg/m^3", 907.18474, "ton"),
        ("tons/m3", "kg/m^3", 907.18474, "tons"),
        ("gallons/s", "m^3/s", 3.785411784e-3, "gallons"),
        ("gpm", "m^3/s", 3.785411784e-3 / 60, "gpm"),
        ("mPa", "Pa", 1e-3, "mPa"),
        ("MPa*s", "Pa*s", 1e6, "MPa"),
        ("short_ton/m^3", "kg/m^3", 907.18474, None),
        ("tonne/m^3", "kg/m^3", 1e3, None),
        ("US_liquid_gallon/s", "m^3/s", 3.785411784e-3, None),
        ("mPa*s", "Pa*s", 1e-3, None),
        ("mD/(mPa*s)", "m^2/(Pa*s)", DARCY, None),
        ("MPa", "Pa", 1e6, None),
        ("mm3/s", "m^3/s", 1e-9, None),
    ],
)
def test_a_name_with_a_likely_meaning_is_noted(unit, wanted, factor, name):
    with gathered_notes() as notes:
        assert to_si("key", unit, wanted) / factor == pytest.approx(1)
        to_si("other", unit, wanted)
    assert [note.partition(" is read as")[0] for note in notes] == ([f"key: {name!r}"] if name else [])


def test_a_deck_in_feet_is_not_scaled_twice(tmp_path):
    path = tmp_path / "a.DATA"
    path.write_text("RUNSPEC\nFIELD\nDIMENS\n1 1 1 /\nGRID\nDX\n10 /\nDY\n10 /\nDZ\n10 /\nTOPS\n0 /\n")
    with pytest.raises(InputError, match="already converted to metres"):
        load_mesh(path, scale=0.3048)
    mesh = load_mesh(path, scale=2)
    assert mesh.points.max() == pytest.approx(6.096)
    assert any("scale 2 as well" in note for note in mesh.notes)


def test_an_array_that_carries_a_unit_says_that_it_is_lost():
    class Lengths(np.ndarray):
        unit = "ft"

    with pytest.warns(UserWarning, match="size: .* without its unit ft"):
        taken({"size": np.ones(2).view(Lengths)})
