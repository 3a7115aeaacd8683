"""What holds for every reader: spelling changes nothing, and damage is refused cleanly."""

import codecs
import re
import tracemalloc

import numpy as np
import pytest

from parporo.errors import InputError
from parporo.mesh.formats import read_raw
from parporo.mesh.formats.parsing import integers, reals
from parporo.mesh.formats.source import FormatError
from tests.formats.views import NAMES, SAMPLES, contents, save

TEXT = [name for name in NAMES if b"\0" not in (SAMPLES / name).read_bytes() and "faces" not in name]
COMMENTS = {
    ".msh": "$Comments\nFrançois\n$EndComments\n",
    ".inp": "** François\n",
    ".grdecl": "-- François's grid / 2\n",
    ".vtu": "<!-- François -->",
    ".xdmf": "<!-- François -->",
}


def commented(name, text):
    if name.endswith(".vtk"):
        return text.replace("A polyhedron", "François")
    comment = COMMENTS.get(name[name.index(".") :], "# François\n")
    return text + comment if name != "fvca6.msh" else "François\n" + text


def recased(name, text, change):
    """XML keeps its declarations, paths and prefixes."""
    return re.sub(
        r"<[?!].*|xmlns:xi=\"[^\"]*|xi:|xpointer=\S*|(.)", lambda m: change(m[0]) if m[1] else m[0], text
    )


SPELLINGS = {
    "crlf": lambda name, text: text.replace("\n", "\r\n").encode(),
    "cr": lambda name, text: text.replace("\n", "\r").encode(),
    "bom": lambda name, text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda name, text: text.replace("\n", "\r\n").encode("utf-16"),
    "latin-1": lambda name, text: commented(name, text).encode("latin-1"),
    "fortran": lambda name, text: re.sub(r"(?<=\d)[eE](?=[+-]\d)", "D", text).encode(),
    "upper": lambda name, text: recased(name, text, str.upper).replace('"MESH"', '"mesh"').encode(),
    "lower": lambda name, text: recased(name, text, str.lower).encode(),
    "blanks": lambda name, text: text.replace("\n", " \t\n").encode(),
    "no last line end": lambda name, text: text.rstrip().encode(),
}


@pytest.mark.parametrize("name", TEXT)
def test_spelling_changes_nothing(tmp_path, name):
    text, expected = (SAMPLES / name).read_text(), contents(read_raw(SAMPLES / name))
    for spelling, respell in SPELLINGS.items():
        assert contents(read_raw(save(tmp_path, name, respell(name, text)))) == expected, spelling


def test_numbers():
    assert reals(b"1.5D+02 -.5d-1 7.8E-002 1.0-100 3. +4").tolist() == [150, -0.05, 0.078, 1e-100, 3, 4]
    assert reals(b"1.25D0 " * 50000).tolist() == [1.25] * 50000
    assert integers(b" 1 -2\n+3 4.0").tolist() == [1, -2, 3, 4]
    assert len(reals(b" \n")) == len(integers(b" \n")) == 0
    for text in (b"1 2x", b"1,5", b"1-2", b"1 - 2", b"1 -", b"1\x002", b"1..2", b"1e", b"1 ."):
        for parse in (reals, integers):
            with pytest.raises(FormatError):
                parse(text)
    for text in (b"1.5", b"nan", b"9" * 30):
        with pytest.raises(FormatError):
            integers(text)


WORDS = [b"-1", b"0", b"3", b"42", b"4000000", b"2147483647", b"999999999999", b"1e400", b"nan", b"x", b""]


def damaged(content, random):
    at = random.integers(len(content))
    words = [match.span() for match in re.finditer(rb"[\w.+-]+", content)]
    start, end = words[random.integers(len(words))]
    yield content[:at]
    yield content[:at] + random.bytes(1) + content[at + 1 :]
    yield content[:at] + content[at + random.integers(1, 60) :]
    yield content[:at] + b"\x7f\xff\xff\x7f" + content[at + 4 :]
    yield content[:start] + WORDS[random.integers(len(WORDS))] + content[end:]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", NAMES)
def test_damage_is_refused_cleanly(tmp_path, capfd, name):
    content, random, refused = (SAMPLES / name).read_bytes(), np.random.default_rng(3), 0
    tracemalloc.start()
    try:
        for _ in range(6):
            for version in damaged(content, random):
                try:
                    read_raw(save(tmp_path, name, version))
                except InputError as error:
                    assert name in str(error) and isinstance(error.__cause__, FormatError)
                    refused += 1
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert refused >= 6
    assert peak < 50e6
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", [name for name in NAMES if not name.endswith((".inp", ".grdecl"))])
def test_a_truncated_file_never_gives_other_cells(tmp_path, name):
    """An Abaqus or Eclipse file cut between two keywords is another valid file."""
    if "lz4" in name:
        pytest.importorskip("lz4")
    content, expected = (SAMPLES / name).read_bytes(), contents(read_raw(SAMPLES / name))[:2]
    for end in np.random.default_rng(5).integers(len(content), size=25):
        if content[end : end + 1].isdigit():  # half a number is still a number
            continue
        try:
            found = contents(read_raw(save(tmp_path, name, content[:end])))[:2]
        except InputError:
            continue
        assert found == expected, end
