"""The cell arrays of an Eclipse deck, and the keywords that edit them, with the meaning that OPM gives."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.mesh.formats.eclipse_deck import SECTIONS
from parporo.mesh.formats.eclipse_records import Keyword, items, number
from parporo.mesh.formats.parsing import integer
from parporo.mesh.formats.source import FormatError

Box = tuple[slice, ...]

_EDITS: dict[str, Callable[[Floats, float], Floats]] = {
    "EQUALS": lambda values, value: np.full_like(values, value),
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
_BY_REGION = {"EQUALREG": "EQUALS", "ADDREG": "ADD", "MULTIREG": "MULTIPLY", "COPYREG": "COPY"}
_REGION_ARRAYS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}
# Of OPERATE: the new values from the old, another array, and two numbers.
_OPERATIONS: dict[str, Callable[[Floats, Floats, float, float], Floats]] = {
    "MULTA": lambda old, other, a, b: a * other + b,
    "POLY": lambda old, other, a, b: old + a * other**b,
    "SLOG": lambda old, other, a, b: 10 ** (a + b * other),
    "LOG10": lambda old, other, a, b: np.log10(other),
    "LOGE": lambda old, other, a, b: np.log(other),
    "INV": lambda old, other, a, b: 1 / other,
    "MULTX": lambda old, other, a, b: a * other,
    "ADDX": lambda old, other, a, b: a + other,
    "COPY": lambda old, other, a, b: other,
    "MAXLIM": lambda old, other, a, b: np.minimum(a, other),
    "MINLIM": lambda old, other, a, b: np.maximum(a, other),
    "MULTP": lambda old, other, a, b: a * other**b,
    "ABS": lambda old, other, a, b: np.abs(other),
    "MULTIPLY": lambda old, other, a, b: old * other,
}
_ONE_BY_DEFAULT = re.compile(r"ACTNUM|NTG|MULTPV|MULT[XYZ]-?|(SAT|PVT|EQL|FIP|IMB|END|MULT)NUM")
_ARRAYS = re.compile(_ONE_BY_DEFAULT.pattern + r"|PERM[XYZ]|PORO|D[XYZ]|TOPS|(FLUX|OPER|ROCK|MISC)NUM")
_MULTIPLIERS = "MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-"
_FROM_THE_TOP = re.compile(r"PERM[XYZ]|PORO")
# These give the grid, or have no bearing on any answer.
_KNOWN = re.compile(
    r"SPECGRID|DIMENS|COORD(SYS)?|ZCORN|D[XYZ]V|GRIDUNIT|MAPUNITS|GDORIENT|FAULTS|PINCH|FIELD|METRIC|LAB|END|"
    r"MULTFLT|.*DIMS?|GRIDFILE|NOGGF|INIT|(NO)?ECHO|(NO)?WARN|RPT.*|MESSAGES?|TITLE|NEWTRAN|FILEUNIT|COLUMNS"
)
# These change a simulator's answer, in whichever section.
_NOT_APPLIED = re.compile(
    r"MULT(REG[TPDH]|(R|THT)-?)|(EDIT|NO)?NNCR?|MINPV|MINPORV|MAPAXES|CARFIN|RADFIN4?|COPYBOX|"
    r"(ADD|EQL)ZCORN|DUALP(ORO|ERM)|THPRES"
)
# So do these, which a case may still use as cell arrays.
_ARRAYS_NOT_APPLIED = re.compile(r"TRAN([XYZR]|THT)|MINPVV|MULTPV|PORV|DZNET|PERM([XYZ]{2}|R|THT)")


def index_box(words: list[str | None], shape: tuple[int, ...]) -> Box:
    """From `i1 i2 j1 j2 k1 k2`, counted from 1, to slices of a (k, j, i) array. Defaults are the grid's."""
    box = []
    for axis, size in enumerate(shape[::-1]):
        first, last = words[2 * axis : 2 * axis + 2]
        start, stop = integer(first) - 1 if first else 0, integer(last) if last else size
        if not 0 <= start < stop <= size:
            raise FormatError(f"the range {start + 1} to {stop} does not lie within 1 to {size}")
        box.append(slice(start, stop))
    return tuple(box[::-1])


class Properties:
    """Arrays of shape (k, j, i) in the deck's units; NaN where no value is given.

    not_applied: the keywords that bear on the grid or its flow, and were not acted on.
    passed_over: the sections that hold something other than cell arrays, and no part of the grid.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.arrays: dict[str, Floats] = {}
        self.not_applied: dict[str, None] = {}
        self.passed_over: dict[str, None] = {}
        self._before_edit: dict[str, Floats] = {}
        self._box = self._whole = index_box([None] * 6, shape)
        self._section, self._regions = "GRID", "FLUXNUM"

    def apply(self, keyword: Keyword) -> None:
        name, records = keyword.name, keyword.records
        if name in SECTIONS or name == "ENDBOX":
            self._box, self._section = self._whole, name if name in SECTIONS else self._section
            if name == "EDIT":
                self._before_edit = {key: self.arrays.pop(key) for key in _MULTIPLIERS if key in self.arrays}
            if name == "SCHEDULE" or name == "SUMMARY":
                self.passed_over["SCHEDULE"] = None
        elif name == "BOX":
            self._box = self._next_box(items(records[0], 6), self._box)
        elif name == "GRIDOPTS":
            self._regions = "MULTNUM" if integer(items(records[0], 2)[1] or "0") > 0 else "FLUXNUM"
        elif name in (*_EDITS, *_BY_REGION, "COPY", "OPERATE", "OPERATER"):
            box = self._box
            for record in records:
                box = self._apply_record(name, items(record, 11), box)
        elif _NOT_APPLIED.fullmatch(name):
            self.not_applied[name] = None
        elif _KNOWN.fullmatch(name):
            return
        elif _ARRAYS.fullmatch(name) or self._fills_box(keyword):
            self._assign(keyword)
        elif self._section in ("GRID", "EDIT", "REGIONS"):
            self.not_applied[name] = None
        elif self._section != "RUNSPEC":
            self.passed_over[self._section] = None

    def finish(self) -> None:
        """The multipliers of the EDIT section multiply those of GRID."""
        for name, values in self._before_edit.items():
            self.arrays[name] = values * self.arrays.get(name, 1.0)

    def _next_box(self, limits: list[str | None], before: Box) -> Box:
        return index_box(limits, self.shape) if any(limits) else before

    def _target(self, name: str) -> Floats:
        if name not in self.arrays:
            self.arrays[name] = np.full(self.shape, 1.0 if _ONE_BY_DEFAULT.fullmatch(name) else np.nan)
        if _ARRAYS_NOT_APPLIED.fullmatch(name) or (name, self._section) == ("DEPTH", "EDIT"):
            self.not_applied[name] = None
        return self.arrays[name]

    def _given(self, name: str) -> bool:
        """Whether an edit can read the array. Some that a simulator works out for itself are unknown."""
        if name in self.arrays or _ONE_BY_DEFAULT.fullmatch(name):
            return True
        if _ARRAYS.fullmatch(name):
            raise FormatError(f"{name} is used before it is given")
        return False

    def _fills_box(self, keyword: Keyword) -> bool:
        """Any other keyword is a cell array if it holds a number for each cell."""
        try:
            values, counts = keyword.runs()
        except FormatError:
            return False
        size = np.prod([part.stop - part.start for part in self._box])
        return bool((len(values) if counts is None else counts.sum()) == size)

    def _assign(self, keyword: Keyword) -> None:
        name = keyword.name
        whole = self._target(name)
        target = whole[self._box]
        # These may be given for the top layer alone.
        values = keyword.array(target.size, *([target[0].size] if name in ("TOPS", "DX", "DY", "DZ") else []))
        values = values.reshape(-1, *target.shape[1:])
        np.copyto(target[: len(values)] if name == "TOPS" else target, values, where=~np.isnan(values))
        if _FROM_THE_TOP.fullmatch(name) and self._box[0].start == 0 and keyword.values is None:
            below = whole[(slice(None), *self._box[1:])]
            np.copyto(below, values[0], where=np.isnan(below))

    def _apply_record(self, action: str, words: list[str | None], box: Box) -> Box:
        """Gives the box that the next record takes if it has no limits."""
        name = _name(words[0])
        if action == "OPERATE":
            box = self._next_box(words[1:7], box)
            self._operate(name, words[7:11], box)
        elif action == "OPERATER":
            self._operate(name, words[2:6], self._region(words[1], _name(words[6] or "OPERNUM")))
        elif action in _BY_REGION:
            regions = _REGION_ARRAYS.get(_name(words[3]), _name(words[3])) if words[3] else self._regions
            self._edit(_BY_REGION[action], name, words[1], self._region(words[2], regions))
        else:
            box = self._next_box(words[2:8], box)
            self._edit(action, name, words[1], box)
        return box

    def _region(self, region: str | None, name: str) -> Booleans | None:
        """None if the deck lacks the array of regions."""
        if name not in self.arrays and not _ONE_BY_DEFAULT.fullmatch(name):
            return None
        return self.arrays.get(name, np.ones(self.shape)) == integer(region or "")

    def _edit(self, action: str, name: str, operand: str | None, cells: Box | Booleans | None) -> None:
        if operand is None:
            raise FormatError("a record must start with an array and a value")
        if cells is None:
            self.not_applied[f"{action} {name} by regions that the deck lacks"] = None
        elif action == "COPY" and not _NOT_APPLIED.fullmatch(_name(operand)) and self._given(name):
            self._target(_name(operand))[cells] = self._target(name)[cells]
        elif action == "MULTIPLY" and name == "PORV" and not self._given(name):
            self._edit(action, "MULTPV", operand, cells)
        elif (
            action == "COPY" or _NOT_APPLIED.fullmatch(name) or not (action == "EQUALS" or self._given(name))
        ):
            self.not_applied[f"{action} {name}"] = None
        else:
            target = self._target(name)
            target[cells] = _EDITS[action](target[cells], number(operand))

    def _operate(self, name: str, words: list[str | None], cells: Box | Booleans | None) -> None:
        operation, other, first, second = _name(words[0]), _name(words[1]), *words[2:]
        if operation not in _OPERATIONS:
            raise FormatError(f"{operation} is none of {', '.join(_OPERATIONS)}")
        if cells is None or _NOT_APPLIED.fullmatch(name) or not self._given(other):
            self.not_applied[f"OPERATE {name}"] = None
            return
        source, target = self._target(other)[cells], self._target(name)
        target[cells] = _OPERATIONS[operation](target[cells], source, number(first), number(second))


def _name(word: str | None) -> str:
    if not word or not word.strip():
        raise FormatError("a record lacks a name that it needs")
    return word.strip().strip("'").upper()
