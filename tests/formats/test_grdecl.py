import numpy as np
import pytest

from parporo.errors import InputError
from parporo.mesh.formats import read_raw
from parporo.mesh.load import values_by_cell
from tests.formats.views import SAMPLES, Loaded, edited, save

FOOT, MILLIDARCY = 0.3048, 9.869233e-16


def column(depths, lean=0):
    """A deck of one column of unit section, with the given depths of its corners."""
    pillars = " ".join(f"{x} {y} 0 {x + 10 * lean} {y} 10" for y in (0, 1) for x in (0, 1))
    return f"SPECGRID\n1 1 {len(depths) // 8} /\nCOORD\n{pillars} /\nZCORN\n{' '.join(map(str, depths))} /\n"


def test_a_faulted_grid_in_feet_with_an_inactive_cell():
    loaded = Loaded(SAMPLES / "fault.grdecl")
    assert loaded.cells == pytest.approx(np.array([1000, 2000, 4000]) * FOOT**3)
    assert loaded.geometry.cell_centres[:, 2] == pytest.approx(np.array([-55, -60, -75]) * FOOT)
    assert loaded.centre("Main") == pytest.approx(np.array([10, 5, -55]) * FOOT)
    assert loaded.centre("top")[2] == pytest.approx(-(50 + 2 * 55) / 3 * FOOT)
    assert loaded.centre("bottom")[2] == pytest.approx(-(60 + 2 * 85) / 3 * FOOT)
    assert [loaded.centre(name)[0] for name in ("imin", "imax")] == pytest.approx([0, 30 * FOOT])
    assert [loaded.centre(name)[1] for name in ("jmin", "jmax")] == pytest.approx([0, 10 * FOOT])
    assert loaded.mesh.regions["FIPNUM_2"].tolist() == [1, 2]
    assert loaded.mesh.regions["layer_2"].tolist() == [2]
    assert values_by_cell(loaded.mesh, np.arange(4), "values").tolist() == [0, 1, 3]


def test_arrays_are_edited_in_order_and_permeability_is_in_square_metres():
    data = read_raw(SAMPLES / "fault.grdecl").cell_data
    expected = np.array([[100, 100, 100], [200, 200, 200], [400, 400, 40]])
    np.testing.assert_allclose(data["PERM"], expected * MILLIDARCY, rtol=1e-7)
    assert data["PORO"].tolist() == [0.25, 0.25, 0.1]


def test_corners_follow_leaning_pillars(tmp_path):
    loaded = Loaded(save(tmp_path, "grid.grdecl", column([2] * 4 + [4] * 4, lean=0.5)))
    assert loaded.geometry.cell_centres[0] == pytest.approx([2, 0.5, -3])


def test_pinched_cells(tmp_path):
    depths = [0] * 8 + [0] * 4 + [0, 1, 0, 1] * 2 + [2] * 4
    loaded = Loaded(save(tmp_path, "grid.grdecl", column(depths) + "PORO\n0.1 0.2 0.3 /"))
    assert (loaded.cells, loaded.data["PORO"]) == ([0.5, 1.5], [0.2, 0.3])
    assert loaded.boundaries["top"] == 1


def test_a_whole_deck_with_includes_and_unknown_keywords(tmp_path):
    save(tmp_path, "in/grid.inc", column([0] * 4 + [1] * 4) + "INCLUDE\n 'in/rock--2.inc' /\n")
    save(tmp_path, "in/rock--2.inc", "PERMX\n 1 /\n/\nMULTZ\n 0 /\nYoung.Mod -- it's free\n 5 /\n")
    text = "RUNSPEC\nTITLE\nA / B's case\nFIELD\nOIL\nSTART\n 1 JAN 2000 /\nGRID\nINCLUDE\n in/GRID.INC /\n"
    text += "RPTGRID\n PORO ALLNNC /\nPROPS\nPVTW\n 1 2 /\n 3 4 /\nSCHEDULE\n anything at all"
    raw = read_raw(save(tmp_path, "CASE.DATA", text))
    assert np.ptp(raw.points, axis=0) == pytest.approx([FOOT] * 3)
    assert list(raw.cell_data) == ["PERMX", "MULTZ", "YOUNG.MOD", "IJK_MULTIPLIERS"]
    assert "Took MULTZ as barriers to flow between cells." in raw.notes


def test_a_block_centred_grid(tmp_path):
    text = "DIMENS\n2 1 2 /\nDXV\n1 2 /\nDY\n4*3 /\nDZ\n2*1 2*4 /\nTOPS\n2*100 /\n"
    loaded = Loaded(save(tmp_path, "grid.data", text))
    assert loaded.cells == [3, 6, 12, 24]
    assert loaded.geometry.cell_centres[3] == pytest.approx([2, 1.5, -103])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2*200", "3*200", "PERMX: values: expected 4 but found 5"),
        ("2*200", "9000000000000*200", "PERMX: values: expected 4"),
        ("2*200", "2*2*200", "PERMX: a repeat count is malformed"),
        ("2 1 2 1 F", "99999 99999 99999 1 F", "more than this machine's memory"),
        ("2 1 2 1 F", "2 1 2 1 T", "radial"),
        ("2*85 /", "2*85", "ZCORN: expected a number but found 'ACTNUM'"),
        ("1 1 0 1 /", "4*0 /", "no active cell"),
        ("2 2 1 1 1 2", "2 3 1 1 1 2", "BOX: the range 2 to 3"),
        ("FEET", "YARD", "GRIDUNIT"),
        ("NOECHO", "INCLUDE\n 'fault.grdecl' /", "includes itself"),
        ("NOECHO", "INCLUDE\n 'lost.inc' /", "INCLUDE lost.inc: no such file"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"fault.grdecl: .*{message}"):
        read_raw(edited(tmp_path, "fault.grdecl", old, new))
