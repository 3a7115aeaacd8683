"""The keywords and records of an Eclipse deck, such as a GRDECL file."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.formats.source import (
    FormatError,
    companion,
    expect_count,
    inside,
    load_text,
    quote,
    reals,
    whole,
)
from parporo.text import decode_narrow

# Keywords with no data, with one record, and with records up to an empty one.
_FLAGS = re.compile(r"RUNSPEC|GRID|EDIT|PROPS|REGIONS|SOLUTION|(NO)?ECHO|ENDBOX|INIT|NONNC|FIELD|METRIC|LAB")
_SINGLE = re.compile(
    r"SPECGRID|DIMENS|COORD|ZCORN|ACTNUM|GRIDUNIT|MAPUNITS|MAPAXES|BOX|INCLUDE|PINCH|GDORIENT|"
    r"PERM[XYZ]|PORO|NTG|D[XYZ]V?|TOPS|RPT(GRIDL?|INIT|PROPS|REGS|SOL|RST)"
)
_LISTS = re.compile(
    r"EQUALS|COPY|MULTIPLY|ADD|M(IN|AX)VALUE|FAULTS|MULTFLT|OPERATER?|COPYBOX|(EQUAL|MULTI|ADD|COPY)REG|PATHS"
)
_STOPS = ("END", "SUMMARY", "SCHEDULE")
_SKIPPED = {"SKIP": "ENDSKIP", "CARFIN": "ENDFIN", "RADFIN": "ENDFIN", "REFINE": "ENDFIN"}
_COMMENT = re.compile(rb"--[^\n]*")
_QUOTED_OR_COMMENT = re.compile(rb"('[^'\n]*')|--[^\n]*")
_NAME = re.compile(rb"\s*+([A-Za-z][^\s/]*)")
_LONE_NAME = re.compile(rb"\s*+[A-Za-z][^\s/]*[ \t]*\n")
# What follows a record's slash on its line is a comment.
_RECORD = re.compile(rb"""((?:[^/'"]++|'[^'\n]*'|"[^"\n]*")*+)/[^\n]*""")
_BARE_PATH = re.compile(rb"""\s*+([^\s'"]+?)\s*/(?!\S)[^\n]*""")
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|(\S+)""")
_END = re.compile(rb"\s*+\Z")


@dataclass(frozen=True)
class Keyword:
    """`place` names it, and the included file that holds it, for messages."""

    name: str
    records: list[bytes]
    place: str


def keywords(path: Path, main: Path | None = None, parents: tuple[Path, ...] = ()) -> Iterator[Keyword]:
    """In order, with included files in their place."""
    if path.resolve() in parents:
        raise FormatError("the file includes itself")
    text, position = load_text(path), 0
    # Two dashes within quotes are rare, and minding them is slow.
    text = (
        _QUOTED_OR_COMMENT.sub(rb"\1", text)
        if re.search(rb"'[^'\s]*--[^'\s]*'", text)
        else _COMMENT.sub(b"", text)
    )
    while not _END.match(text, position):
        match = _NAME.match(text, position)
        if match is None:
            raise FormatError(f"expected a keyword but found {quote(text[position:].lstrip())}")
        name, position = decode_narrow(match[1]).upper(), match.end()
        if name in _STOPS:
            return
        with inside(name):
            records, position = _records(name, text, position)
        if name == "INCLUDE":
            target = (items(records[0], 1)[0] or "").strip()
            file = companion(main or path, target)
            with inside(f"INCLUDE {target}"):
                yield from keywords(
                    file if file.is_file() else companion(path, target),
                    main or path,
                    (*parents, path.resolve()),
                )
        else:
            yield Keyword(name, records, f"{name} in {path.name}" if parents else name)


def _records(name: str, text: bytes, position: int) -> tuple[list[bytes], int]:
    if name == "TITLE" or name in _SKIPPED:
        end = rb"\n[^\n]*" if name == "TITLE" else rb"(?i)\n[ \t]*" + _SKIPPED[name].encode() + rb"\b|\Z"
        match = re.compile(end).search(text, position)
        return [], match.end() if match else len(text)
    if name == "INCLUDE" and (match := _BARE_PATH.match(text, position)):
        return [match[1]], match.end()
    records: list[bytes] = []
    single, listed = _SINGLE.fullmatch(name), _LISTS.fullmatch(name)
    while single or listed or not _at_keyword(text, position):
        if _FLAGS.fullmatch(name):
            return [], text.index(b"\n", position)
        match = _RECORD.match(text, position)
        if match is None:
            raise FormatError("the closing / is missing; is the file cut short?")
        position = match.end()
        if listed and not match[1].strip():
            break
        records.append(match[1])
        if single:
            break
    # Some writers close a single record twice.
    while match := re.compile(rb"\s*+/[^\n]*").match(text, position):
        position = match.end()
    return records, position


def _at_keyword(text: bytes, position: int) -> bool:
    """An unknown keyword may have any number of records, and they may start with a word."""
    if _END.match(text, position) or _LONE_NAME.match(text, position):
        return True
    match = _NAME.match(text, position)
    name = decode_narrow(match[1]).upper() if match else ""
    return any(kind.fullmatch(name) for kind in (_SINGLE, _LISTS, _FLAGS))


def items(record: bytes, count: int) -> list[str | None]:
    """The first `count` items of a short record; `None` is a default."""
    found: list[str | None] = []
    for match in _ITEM.finditer(decode_narrow(record)):
        if repeat := re.fullmatch(r"([0-9]{0,9})\*(.*)", match[3] or ""):
            found += [repeat[2] or None] * min(int(repeat[1] or 1), count)
        else:
            found.append(match[match.lastindex or 0])
        if len(found) >= count:
            break
    return (found + [None] * count)[:count]


def runs(record: bytes) -> tuple[Floats, Floats | None]:
    """The values, and the count of each if any is written as `count*value`. A default, `count*`, is NaN."""
    record = record.replace(b",", b" ") if re.search(rb",\s", record) else record
    if b"*" not in record:
        return reals(record), None
    # Infinity stands in for each star, so that all is parsed at once.
    values = reals(re.sub(rb"\*(?!\S)", b"*nan", record).replace(b"*", b" inf "))
    stars = np.flatnonzero(np.isinf(values))
    if (
        len(stars) != record.count(b"*")
        or stars[0] == 0
        or (np.diff(stars) < 3).any()
        or re.search(rb"\*(?<=\s\*)", record)
    ):
        raise FormatError("a repeat count is malformed")
    counts = np.ones(len(values))
    counts[stars + 1] = whole(values[stars - 1])
    if (counts < 1).any():
        raise FormatError("a repeat count is not positive")
    counts[stars] = counts[stars - 1] = 0
    return values[counts > 0], counts[counts > 0]


def array(record: bytes, *sizes: int) -> Floats:
    """The values written out, after checking that their number is one of `sizes`."""
    values, counts = runs(record)
    total = len(values) if counts is None else int(counts.sum())
    if total not in sizes:
        expect_count(total, sizes[0], "values")
    return values if counts is None else np.repeat(values, counts.astype(np.int64))
