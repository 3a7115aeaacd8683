"""The keywords of an Eclipse deck, such as a GRDECL file, with the files that it names in their place."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from parporo.mesh.formats.eclipse_binary import grid_keywords, imported_keywords
from parporo.mesh.formats.eclipse_records import Keyword, items
from parporo.mesh.formats.source import FormatError, companion, inside, load_text, quote
from parporo.text import decode_narrow

MOST_INCLUSIONS = 1000  # of one file; a few short files that include one another can ask for billions
SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")
# Keywords with no data, with one record, and with records up to an empty one.
_FLAGS = re.compile("|".join(SECTIONS) + r"|(NO)?ECHO|END(BOX|INC)?|INIT|NONNC|FIELD|METRIC|LAB")
_SINGLE = re.compile(
    r"SPECGRID|DIMENS|COORD|ZCORN|ACTNUM|GRIDUNIT|MAPUNITS|MAPAXES|BOX|INCLUDE|GDFILE|IMPORT|PINCH|GDORIENT|"
    r"(SAT|PVT|EQL|FIP|IMB|END|MULT|FLUX|OPER|ROCK|MISC)NUM|MULTPV|"
    r"GRIDOPTS|PERM[XYZ]|PORO|NTG|D[XYZ]V?|TOPS|RPT(GRIDL?|INIT|PROPS|REGS|SOL|RST)"
)
_LISTS = re.compile(
    r"EQUALS|COPY|MULTIPLY|ADD|M(IN|AX)VALUE|FAULTS|MULTFLT|OPERATER?|COPYBOX|(EQUAL|MULTI|ADD|COPY)REG|PATHS"
)
_STOPS = ("END", "SUMMARY", "SCHEDULE")
_FILES = ("INCLUDE", "GDFILE", "IMPORT")
_SKIPPED = {"CARFIN": "ENDFIN", "RADFIN": "ENDFIN", "RADFIN4": "ENDFIN", "REFINE": "ENDFIN"}
# SKIP300 hides its lines from Eclipse 300 alone, and so not from OPM.
_SKIP = re.compile(
    rb"(?ims)^[ \t]*(?:SKIP(?:100)?[ \t]*$.*?(?:^[ \t]*ENDSKIP\b[^\n]*|\Z)|(?:SKIP300|ENDSKIP)[ \t]*$)"
)
_COMMENT = re.compile(rb"--[^\n]*")
_QUOTED_OR_COMMENT = re.compile(rb"('[^'\n]*')|--[^\n]*")
_NAME = re.compile(rb"\s*+([A-Za-z][^\s/]*)")
_LONE_NAME = re.compile(rb"\s*+[A-Za-z][^\s/]*[ \t]*\n")
# What follows a record's slash on its line is a comment.
_RECORD = re.compile(rb"""((?:[^/'"]++|'[^'\n]*'|"[^"\n]*")*+)/[^\n]*""")
_BARE_PATH = re.compile(rb"""\s*+([^\s'"]+?)\s*/(?!\S)[^\n]*""")
_END = re.compile(rb"\s*+\Z")


def keywords(path: Path) -> Iterator[Keyword]:
    """In order, up to and with the first END, SUMMARY or SCHEDULE, in whichever file."""
    for keyword in _Deck(path).expanded(path, ()):
        yield keyword
        if keyword.name in _STOPS:
            return


class _Deck:
    def __init__(self, main: Path) -> None:
        self._main = main
        self._aliases: dict[str, str] = {}
        self._inclusions: Counter[Path] = Counter()

    def expanded(self, path: Path, parents: tuple[Path, ...]) -> Iterator[Keyword]:
        own = path.resolve()
        if own in parents:
            raise FormatError("the file includes itself")
        self._inclusions[own] += 1
        if self._inclusions[own] > MOST_INCLUSIONS:
            raise FormatError(f"the file is included more than {MOST_INCLUSIONS} times")
        for name, records in _parsed(path):
            if name == "PATHS":
                pairs = (items(record, 2) for record in records)
                self._aliases |= {
                    alias.strip(): folder.strip() for alias, folder in pairs if alias and folder
                }
            elif name in _FILES:
                target = (items(records[0], 1)[0] or "").strip()
                with inside(f"{name} {target}"):
                    yield from self._from_file(name, target, path, (*parents, own))
            else:
                yield Keyword(name, records, f"{name} in {path.name}" if parents else name)

    def _from_file(self, name: str, target: str, path: Path, parents: tuple[Path, ...]) -> Iterator[Keyword]:
        target = re.sub(r"\$([\w-]+)", lambda match: self._aliases.get(match[1], match[0]), target)
        endings = ("", ".EGRID", ".FEGRID") if name == "GDFILE" else ("",)
        files = [companion(beside, target + ending) for beside in (self._main, path) for ending in endings]
        file = next((file for file in files if file.is_file()), files[0])
        if "$" in target and not file.is_file():
            raise FormatError("no such file, and no PATHS before it gives the name after $")
        if name == "INCLUDE":
            return self.expanded(file, parents)
        return (grid_keywords if name == "GDFILE" else imported_keywords)(file, f" in {file.name}")


def _parsed(path: Path) -> Iterator[tuple[str, list[bytes]]]:
    """The names and records in one file, up to any ENDINC."""
    text, position = load_text(path), 0
    # Two dashes within quotes are rare, and minding them is slow.
    quoted = re.search(rb"'[^'\s]*--[^'\s]*'", text)
    text = _QUOTED_OR_COMMENT.sub(rb"\1", text) if quoted else _COMMENT.sub(b"", text)
    if b"skip" in text.lower():
        text = _SKIP.sub(b"", text) + b"\n"
    while not _END.match(text, position):
        match = _NAME.match(text, position)
        if match is None:
            raise FormatError(f"expected a keyword but found {quote(text[position:].lstrip())}")
        name, position = decode_narrow(match[1]).upper(), match.end()
        if name == "ENDINC":
            return
        with inside(name):
            records, position = ([], position) if name in _STOPS else _records(name, text, position)
        yield name, records


def _records(name: str, text: bytes, position: int) -> tuple[list[bytes], int]:
    if name == "TITLE" or name in _SKIPPED:
        end = rb"\n[^\n]*" if name == "TITLE" else rb"(?i)\n[ \t]*" + _SKIPPED[name].encode() + rb"\b|\Z"
        match = re.compile(end).search(text, position)
        return [], match.end() if match else len(text)
    if name in _FILES and (match := _BARE_PATH.match(text, position)):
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
