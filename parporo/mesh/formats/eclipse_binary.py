"""Eclipse's binary files, EGRID and INIT, and their formatted twins, as the keywords of a deck."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.formats.eclipse_records import Keyword
from parporo.mesh.formats.source import FormatError, expect_count

_TABLES = ("INTEHEAD", "LOGIHEAD", "DOUBHEAD", "TABDIMS", "TAB", "CON")


def grid_keywords(path: Path, place: str = "") -> Iterator[Keyword]:
    """The main grid of an EGRID file. `place` ends the keywords' places."""
    arrays, refined = _arrays(path)
    if "GRIDHEAD" not in arrays or len(arrays["GRIDHEAD"]) < 4:
        raise FormatError("GRIDHEAD is missing, so this is no EGRID file; an INIT is read beside its EGRID")
    if "ENDGRID" not in arrays:
        raise FormatError("ENDGRID is missing; is the file cut short?")
    header, kinds = (np.pad(arrays.get(name, [0]), (0, 100)) for name in ("GRIDHEAD", "FILEHEAD"))
    if header[0] > 1 or kinds[5] > 0:
        raise FormatError("unstructured and dual-porosity grids are not supported")
    sizes = f"{header[1]} {header[2]} {header[3]} {max(header[24], 1)} {'T' if header[26] > 0 else 'F'}"
    yield Keyword("SPECGRID", [sizes.encode()], f"GRIDHEAD{place}")
    if len(units := arrays.get("GRIDUNIT", [])):
        unit = units[0] if isinstance(units[0], bytes) else str(units[0]).encode()
        yield Keyword("GRIDUNIT", [unit], f"GRIDUNIT{place}")
    for name in ("MAPAXES", "COORD", "ZCORN", "ACTNUM"):
        if name in arrays:
            yield Keyword(name, [], name + place, _numbers(name, arrays[name]))
    if refined:
        yield Keyword("CARFIN", [], f"LGR{place}")


def imported_keywords(path: Path, place: str) -> Iterator[Keyword]:
    """The arrays of numbers in a file that IMPORT names."""
    for name, values in _arrays(path)[0].items():
        yield Keyword(name, [], name + place, _numbers(name, values))


def initial_keywords(path: Path, shape: tuple[int, ...], active: Floats) -> Iterator[Keyword]:
    """The cell arrays of an INIT file, filled out to the whole grid. `active` is the EGRID's flat ACTNUM."""
    arrays, place = _arrays(path)[0], f" in {path.name}"
    if len(header := arrays.get("INTEHEAD", [])) < 12:
        raise FormatError("INTEHEAD is missing, so this is no INIT file")
    if tuple(header[8:11]) != shape[::-1]:
        raise FormatError("belongs to another grid, of {} by {} by {} cells".format(*header[8:11]))
    rows = np.flatnonzero(active > 0)
    # A simulator drops cells of too little pore volume, and may not say so in ACTNUM.
    if len(volumes := arrays.get("PORV", [])) == len(active) and len(rows) != header[11]:
        rows = np.flatnonzero((active > 0) & (_numbers("PORV", volumes) > 0))
    if len(rows) != header[11]:
        raise FormatError(f"belongs to another grid: it has {header[11]} active cells, not {len(rows)}")
    yield Keyword("ACTNUM", [], "PORV" + place, np.bincount(rows, minlength=len(active)).astype(float))
    for name, values in arrays.items():
        if name in _TABLES or "NNC" in name or values.dtype.kind not in "if":
            continue
        if name.startswith(("PERM", "PORO", "NTG")) and len(values) != len(active):
            expect_count(len(values), len(rows), name)
        if len(values) == len(rows):
            values, own = np.full(len(active), np.nan), values
            values[rows] = own
        idle = name.startswith("MULT") and not name.endswith("NUM") and np.isin(values[rows], 1).all()
        if len(values) == len(active) and not idle:
            yield Keyword(name, [], name + place, values.astype(float))


def _arrays(path: Path) -> tuple[dict[str, Any], bool]:
    """The arrays that come before any local refinement, and whether there is one."""
    import resfo

    if not path.is_file():
        raise FormatError("no such file")
    arrays: dict[str, Any] = {}
    try:
        for entry in resfo.lazy_read(path):
            if (name := entry.read_keyword().strip()) == "LGR":
                return arrays, True
            if entry.read_length() > path.stat().st_size:
                raise FormatError(f"{name} is longer than the file; is the file cut short?")
            values = entry.read_array()
            arrays.setdefault(name, values if isinstance(values, np.ndarray) else np.empty(0))
    except ValueError as error:
        raise FormatError(f"is damaged or cut short ({error})") from error
    return arrays, False


def _numbers(name: str, values: Any) -> Floats:
    if values.dtype.kind not in "if":
        raise FormatError(f"{name} does not hold numbers")
    return values.astype(float)
