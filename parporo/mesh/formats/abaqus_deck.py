"""The keyword lines and data lines of an Abaqus input file, and its element types."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.formats.parsing import integers, reals, table
from parporo.mesh.formats.source import FormatError, companion, inside, load_text
from parporo.text import decode_narrow

_COMMENT = re.compile(rb"\n[ \t]*\*\*[^\n]*")
# A keyword line that ends in a comma goes on in the next, if that holds parameters.
_KEYWORD = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*)")
_INCLUDE = re.compile(rb"\n[ \t]*\*(?i:include)\b((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*)")
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
# F3D4 lines a fluid cavity and GK3D4L is a gasket along a line: neither is a solid, as FC3D4 and GK3D8 are.
_SOLID = re.compile(r"(?:(?!F3D)[ADEFQ]?C?C?3D|EMC3D|COH3D|GK3D(?!\d+L)|SC|CSS)(\d+)")
_PLANE = re.compile(
    r"(?:CPEG?|CPS|CG?AX|[AD]C?C(?:2D|AX)|EMC2D|COH(?:2D|AX)|WARP2D|D?S|STRI|(?:F|M|R|SFM)3D)(\d)"
)
_LINE = re.compile(r"T[23]D([23])|(?:B|PIPE)[23]([123])|[FR](?:2D|AX)2|SAX([12])|DC1D([23])")
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
_PLANES = {3: "triangle", 6: "triangle"} | dict.fromkeys((4, 8, 9), "quadrilateral")

# For each shape, the row of `SIDES` that is the face S1, S2, ...
FACES = {
    "triangle": (0, 1, 2),
    "quadrilateral": (0, 1, 2, 3),
    "tetrahedron": (3, 0, 1, 2),
    "pyramid": (4, 0, 1, 2, 3),
    "wedge": (3, 4, 0, 1, 2),
    "hexahedron": (4, 5, 0, 1, 2, 3),
}


@dataclass(frozen=True)
class Card:
    """A keyword and its parameters' names, in lower case and without blanks, and its data lines."""

    keyword: str
    parameters: dict[str, str]
    data: bytes
    line: str

    def parameter(self, name: str) -> str:
        if not self.parameters.get(name):
            raise FormatError(f"{name.upper()}= is missing")
        return self.parameters[name]

    def lines(self) -> list[list[str]]:
        return [fields for line in decode_narrow(self.data).splitlines() if (fields := split_fields(line))]

    def labelled_rows(self, width: int) -> Floats:
        """One row a line, cut or filled with zeros to `width`; an empty field is zero."""
        text = self.data.strip()
        if not text:
            return np.empty((0, width))
        values, first = reals(text.replace(b",", b" ")), text.partition(b"\n")[0]
        count, columns = text.count(b"\n") + 1, len(first.replace(b",", b" ").split())
        if len(values) == count * columns and text.count(b",") == count * (columns - 1):
            return np.pad(values.reshape(count, columns)[:, :width], ((0, 0), (0, max(width - columns, 0))))
        lines = (line.split(b",") if b"," in line else line.split() for line in text.splitlines())
        rows = ([field.strip() or b"0" for field in line] + [b"0"] * width for line in lines if line)
        return table(reals(b" ".join(b" ".join(row[:width]) for row in rows)), width, "the data lines")

    def element_rows(self, nodes: int) -> Integers:
        """(elements, 1 + nodes or more), whose rows may run over several lines."""
        width = 0
        for line in re.finditer(rb"[^\n]+", self.data):
            width += len(line[0].replace(b",", b" ").split())
            if width > nodes:
                break
        return table(integers(self.data.replace(b",", b" ")), max(width, nodes + 1), "the elements")


def split_fields(line: str) -> list[str]:
    return [field for match in _FIELD.findall(line) if (field := match.strip().replace('"', ""))]


def cards(path: Path) -> Iterator[Card]:
    text = _expanded(path, path, ())
    matches = list(_KEYWORD.finditer(text))
    for match, end in zip(matches, [match.start() for match in matches[1:]] + [len(text)], strict=False):
        line = " ".join(decode_narrow(match[1]).split())
        keyword, parameters = _parse(line)
        data = text[match.end() : end]
        if "input" in parameters and keyword in ("node", "element"):
            with inside(parameters["input"]):
                data = _expanded(companion(path, parameters["input"]), path, ())
        yield Card(keyword, parameters, data, f"*{line[:60]}")


def _parse(line: str) -> tuple[str, dict[str, str]]:
    keyword, _, rest = line.partition(",")
    pairs = (field.partition("=") for field in split_fields(rest))
    return _plain(keyword), {_plain(key): value.strip() for key, _, value in pairs}


def _plain(text: str) -> str:
    return "".join(text.lower().split())


def _expanded(path: Path, main: Path, parents: tuple[Path, ...]) -> bytes:
    """The text without comments and with its includes."""
    if path.resolve() in parents:
        raise FormatError("the file includes itself")

    def include(match: re.Match[bytes]) -> bytes:
        name = _parse(decode_narrow(match[1]))[1].get("input", "")
        file = companion(main, name) if companion(main, name).is_file() else companion(path, name)
        with inside(f"*Include {name}"):
            return _expanded(file, main, (*parents, path.resolve()))

    return _INCLUDE.sub(include, _COMMENT.sub(b"", b"\n" + load_text(path)))


def element_shape(kind: str) -> tuple[str, int] | None:
    """The shape and node count of a continuum, shell or line element; suffixes such as P or RT are free."""
    kind = kind.upper()
    for pattern, shapes in ((_SOLID, _SOLIDS), (_PLANE, _PLANES)):
        if (match := pattern.match(kind)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    if match := _LINE.match(kind):
        return "line", 3 if "3" in (match[1], match[4]) or "2" in (match[2], match[3]) else 2
    return None
