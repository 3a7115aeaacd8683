"""What a deck means, which is what it means to OPM's parser, and Eclipse's binary files."""

import numpy as np
import pytest
import resfo

from parporo.errors import InputError
from parporo.mesh.formats import read_raw
from tests.formats.views import save

MILLIDARCY = 1e-10 / 101325
START = "RUNSPEC\nDIMENS\n 2 1 2 /\nMETRIC\nWATER\nPATHS\n 'INC' 'in' /\n/\nGRID\n"
SIZES = "DX\n 4*10 /\nDY\n 4*10 /\nDZ\n 4*10 /\nTOPS\n 2*1000 /\n"
ROCK = "PORO\n 4*0.2 /\nPERMX\n 1 2 3 4 /\n"
DOUBLE, REGIONS = "MULTIPLY\n PERMX 2 /\n/\n", "FLUXNUM\n 1 2 1 2 /\nMULTNUM\n 1 1 2 2 /\nOPERNUM\n 2 3*1 /\n"


@pytest.fixture
def read(tmp_path):
    for name, text in {
        "double": DOUBLE,
        "endinc": f"{DOUBLE}ENDINC\n{DOUBLE}",
        "end": f"{DOUBLE}END\n",
    }.items():
        save(tmp_path, f"in/{name}.inc", text)
    return lambda more, start=START + SIZES + ROCK: read_raw(save(tmp_path, "CASE.DATA", start + more))


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        (f"SKIP100\n{DOUBLE}ENDSKIP\n", [1, 2, 3, 4]),
        (f"SKIP300\n{DOUBLE}ENDSKIP\n", [2, 4, 6, 8]),
        ("MULTIPLY\nSKIP\n PERMX 3 /\nENDSKIP\n PERMX 2 /\n/\n", [2, 4, 6, 8]),
        (f"INCLUDE\n 'in/endinc.inc' /\n{DOUBLE}", [4, 8, 12, 16]),
        (f"INCLUDE\n 'in/end.inc' /\n{DOUBLE}", [2, 4, 6, 8]),
        ("INCLUDE\n '$INC/double.inc' /\n", [2, 4, 6, 8]),
        ("EQUALS\n PERMX 50 1 1 1 1 1 1 /\n PERMX 25 2 1* 1 1 /\n/\n", [50, 25, 3, 25]),
        ("MULTIPLY\n PERMX 2 1 1 1 1 1 1 /\n PERMX 5 /\n/\n", [10, 2, 3, 4]),
        (f"BOX\n 1 1 1 1 1 1 /\n{DOUBLE}EDIT\n{DOUBLE}", [4, 4, 6, 8]),
        (f"{REGIONS}MULTIREG\n PERMX 10 2 /\n/\nADDREG\n PERMX 100 2 M /\n/\n", [1, 20, 103, 140]),
        (f"GRIDOPTS\n YES 2 /\n{REGIONS}EQUALREG\n PERMX 9 2 /\n/\n", [1, 2, 9, 9]),
        (f"{REGIONS}PERMY\n 4*7 /\nCOPYREG\n PERMY PERMX 2 O /\n/\n", [7, 2, 3, 4]),
        ("OPERATE\n PERMX 2 2 4* MULTA PERMX 10 1 /\n/\n", [1, 21, 3, 41]),
        (f"{REGIONS}OPERATER\n PERMX 1 MULTP PERMX 2 2 /\n/\n", [1, 8, 18, 32]),
    ],
)
def test_edits(read, more, expected):
    raw = read(more)
    assert raw.cell_data["PERMX"] / MILLIDARCY == pytest.approx(expected)
    assert not any("not apply" in note for note in raw.notes)


def test_the_top_layer_fills_those_below(read):
    raw = read("BOX\n 1 2 1 1 1 1 /\nPERMZ\n 5 6 /\nENDBOX\n")
    assert raw.cell_data["PERMZ"] / MILLIDARCY == pytest.approx([5, 6, 5, 6])


def test_regions_default_to_one_and_a_box_ends_with_its_section(read):
    raw = read("BOX\n 1 1 1 1 1 1 /\nPROPS\nREGIONS\nEQUALS\n FIPNUM 2 /\n SATNUM 2 2 2 1 1 2 2 /\n/\n")
    assert raw.groups["FIPNUM_2"].tolist() == [0, 1, 2, 3]
    assert (raw.groups["SATNUM_1"].tolist(), raw.groups["SATNUM_2"].tolist()) == ([0, 1, 2], [3])


@pytest.mark.parametrize(
    "more",
    ["PORO\n 3*0.2 0 /", "NTG\n 3*1 0 /", "MULTPV\n 3*1 0 /", "EDIT\nMULTIPLY\n PORV 0 2 2 1 1 2 2 /\n/"],
)
def test_a_cell_with_no_pore_volume_is_inactive(read, more):
    raw = read(more)
    assert raw.labels.tolist() == [1, 2, 3]
    assert any("gives no pore volume" in note for note in raw.notes)


@pytest.mark.parametrize(
    "more",
    [
        "TRANX\n 4*0 /",
        "MINPVV\n 4*1 /",
        "MINPV\n 1 /",
        "MULTZ\n 4*0.5 /",
        "PERMXY\n 4*1 /",
        "NNC\n 1 1 1 2 1 2 5 /\n/",
        "MULTFLT\n 'F' 0 /\n/",
        "PINCH\n 0.1 GAP /",
        "AQUNUM\n 1 1 1 1 1e4 10 0.2 100 /\n/",
        "CARFIN\n 'L' 1 1 1 1 1 1 2 2 2 /\nPORO\n 8*0 /\nENDFIN",
        "UNHEARD\n 1 2 3 /",
        "SOLUTION\nEQUIL\n 1000 100 /",
        "SCHEDULE\nMULTZ\n 4*0 /",
    ],
)
def test_no_keyword_is_passed_over_in_silence(read, more):
    assert any(more.split()[0] in note for note in read(more).notes)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("REGIONS\nSATNUM\n 1 1 2 /", "SATNUM: values: expected 4 but found 3"),
        ("INCLUDE\n '$LOST/double.inc' /", "no PATHS"),
        ("OPERATE\n PERMX 6* SQUARE PERMX /\n/", "OPERATE: SQUARE is none of"),
        ("GDFILE\n 'in/double.inc' /", "GDFILE in/double.inc: is damaged"),
        ("PORO\n 4*0 /", "no cell is active, since PORO"),
    ],
)
def test_refusals(read, more, message):
    with pytest.raises(InputError, match=message):
        read(more)


def test_includes_that_fan_out_are_refused(read, tmp_path):
    for level in range(6):
        save(
            tmp_path,
            f"in/{level}.inc",
            f"INCLUDE\n 'in/{level + 1}.inc' /\n" * 40 if level < 5 else "NOECHO\n",
        )
    with pytest.raises(InputError, match="5.inc: the file is included more than 1000 times"):
        read("INCLUDE\n 'in/0.inc' /")


def write(path, **arrays):
    kinds = {"i": np.int32, "f": np.float32, "U": "S8"}
    entries = [
        (f"{name:8}", np.array(values, kinds[np.array(values).dtype.kind])) for name, values in arrays.items()
    ]
    resfo.write(path, entries, resfo.Format.FORMATTED if ".F" in path.name else resfo.Format.UNFORMATTED)
    return path


def write_grid(path, **more):
    """2 by 1 by 2 cubes of 10 feet, the second inactive."""
    pillars = [[x, y, 0.0, x, y, 20] for y in (0, 10) for x in (0, 10, 20)]
    head = {
        "FILEHEAD": [3] + [0] * 99,
        "GRIDUNIT": ["FEET    ", " " * 8],
        "GRIDHEAD": [1, 2, 1, 2] + [0] * 96,
    }
    cells = {"COORD": np.ravel(pillars), "ZCORN": np.repeat([0.0, 10, 10, 20], 8), "ACTNUM": [1, 0, 1, 1]}
    return write(path, **head, **cells, ENDGRID=np.empty(0, int), **more)


def header(*sizes):
    return [0] * 8 + list(sizes) + [0] * 83


@pytest.mark.parametrize(
    ("grid", "initial"), [("A.EGRID", "A.INIT"), ("A.FEGRID", "A.FINIT"), ("a.egrid", "a.init")]
)
def test_an_egrid_takes_the_arrays_of_its_init(tmp_path, grid, initial):
    # The simulator has dropped the third cell too, and only PORV shows it.
    arrays = {
        "PORV": [5.0, 0, 0, 5],
        "PERMX": [1.0, 4],
        "SATNUM": [1, 2],
        "MULTX": [1.0, 1],
        "MULTZ": [0.5, 1],
    }
    write(tmp_path / initial, INTEHEAD=header(2, 1, 2, 2), **arrays)
    raw = read_raw(write_grid(tmp_path / grid))
    assert raw.labels.tolist() == [1, 4]
    assert np.ptp(raw.points, axis=0) == pytest.approx(np.array([20, 10, 20]) * 0.3048)
    assert raw.cell_data["PERMX"] / MILLIDARCY == pytest.approx([1, 4])
    assert raw.groups["SATNUM_2"].tolist() == [1]
    assert raw.notes[-2:] == ["Took MULTZ as barriers to flow between cells.", "Did not apply PORV."]


def test_an_egrid_alone_and_its_refinements_are_noted(tmp_path):
    raw = read_raw(write_grid(tmp_path / "A.EGRID", LGR=["FINE    "]))
    assert raw.labels.tolist() == [1, 3, 4]
    assert "Found no A.INIT" in raw.notes[0] and "CARFIN" in raw.notes[-1]


@pytest.mark.parametrize("sizes", [(1, 2, 2, 3), (2, 1, 2, 4)])
def test_the_init_of_another_grid_is_refused(tmp_path, sizes):
    write(tmp_path / "A.INIT", INTEHEAD=header(*sizes), PERMX=[1.0] * sizes[-1])
    with pytest.raises(InputError, match="A.INIT: belongs to another grid"):
        read_raw(write_grid(tmp_path / "A.EGRID"))


def test_an_egrid_that_is_cut_short_is_refused(tmp_path):
    content = write_grid(tmp_path / "A.EGRID").read_bytes()
    for end in range(20, len(content), 37):
        with pytest.raises(InputError, match="cut short|GRIDHEAD is missing"):
            read_raw(save(tmp_path, "A.EGRID", content[:end]))


@pytest.mark.parametrize("name", ["'in/A.EGRID'", "in/A"])
def test_a_deck_takes_its_grid_and_arrays_from_binary_files(read, tmp_path, name):
    write_grid(tmp_path / "in" / "A.EGRID")
    write(tmp_path / "in" / "rock.bin", PERMY=[5.0, 6, 7, 8])
    raw = read(f"GDFILE\n {name} /\n{ROCK}IMPORT\n 'in/rock.bin' /\n", START)
    assert np.ptp(raw.points, axis=0) == pytest.approx(np.array([20, 10, 20]) * 0.3048)
    assert raw.cell_data["PERMX"] / MILLIDARCY == pytest.approx([1, 3, 4])
    assert raw.cell_data["PERMY"] / MILLIDARCY == pytest.approx([5, 7, 8])
