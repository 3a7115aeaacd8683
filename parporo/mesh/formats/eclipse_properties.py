"""The cell arrays of an Eclipse deck, and the keywords that edit them."""

from __future__ import annotations

import re

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.formats.eclipse_deck import Keyword, array, items, runs
from parporo.mesh.formats.source import FormatError, integer, reals

Box = tuple[slice, ...]

_EDITS: dict[str, np.ufunc] = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
_ARRAYS = re.compile(r"ACTNUM|PERM[XYZ]|PORO|NTG|D[XYZ]|TOPS")
_NOT_ARRAYS = re.compile(r"SPECGRID|DIMENS|COORD|ZCORN|MAPAXES|PINCH|MINPV|MINPORV|D[XYZ]V|.*DIMS|GRIDFILE")
_NOT_APPLIED = re.compile(
    r"OPERATER?|(EQUAL|MULTI|ADD|COPY)REG|COPYBOX|MULT(FLT|PV|REGT|[XYZ]-?)|NNC|MINPV|MINPORV|MAPAXES|"
    r"CARFIN|RADFIN|IMPORT|(ADD|EQL)ZCORN"
)


def index_box(words: list[str | None], default: Box, shape: tuple[int, ...]) -> Box:
    """From `i1 i2 j1 j2 k1 k2`, counted from 1, to slices of a (k, j, i) array."""
    box = []
    for axis, (size, usual) in enumerate(zip(shape[::-1], default[::-1], strict=True)):
        first, last = words[2 * axis : 2 * axis + 2]
        start, stop = integer(first) - 1 if first else usual.start, integer(last) if last else usual.stop
        if not 0 <= start < stop <= size:
            raise FormatError(f"the range {start + 1} to {stop} does not lie within 1 to {size}")
        box.append(slice(start, stop))
    return tuple(box[::-1])


class Properties:
    """Arrays of shape (k, j, i) in the deck's units; NaN where no value is given."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.arrays: dict[str, Floats] = {}
        self.not_applied: dict[str, None] = {}
        self.box = self.whole = tuple(slice(0, size) for size in shape)

    def apply(self, keyword: Keyword) -> None:
        name, records = keyword.name, keyword.records
        if _NOT_APPLIED.fullmatch(name):
            self.not_applied[name] = None
        elif name == "BOX":
            self.box = index_box(items(records[0], 6), self.whole, self.shape)
        elif name == "ENDBOX":
            self.box = self.whole
        elif name in ("EQUALS", "COPY") or name in _EDITS:
            box = self.box
            for record in records:
                first, second, *limits = items(record, 8)
                if first is None or second is None:
                    raise FormatError("a record must start with an array and a value")
                box = index_box(limits, box, self.shape)  # a default repeats the record before
                self._edit(name, first.strip().upper(), second.strip(), box)
        elif _ARRAYS.fullmatch(name) or self._fills_box(keyword):
            self._assign(name, records[0])

    def _target(self, name: str) -> Floats:
        if name not in self.arrays:
            self.arrays[name] = np.full(self.shape, 1.0 if name in ("ACTNUM", "NTG") else np.nan)
        return self.arrays[name]

    def _fills_box(self, keyword: Keyword) -> bool:
        """Any other keyword is a cell array if it holds a number for each cell."""
        if len(keyword.records) != 1 or _NOT_ARRAYS.fullmatch(keyword.name):
            return False
        try:
            values, counts = runs(keyword.records[0])
        except FormatError:
            return False
        size = np.prod([part.stop - part.start for part in self.box])
        return bool((len(values) if counts is None else counts.sum()) == size)

    def _assign(self, name: str, record: bytes) -> None:
        target = self._target(name)[self.box]
        # These may be given for the top layer alone.
        values = array(record, target.size, *([target[0].size] if name in ("TOPS", "DX", "DY", "DZ") else []))
        values = values.reshape(-1, *target.shape[1:])
        np.copyto(target[: len(values)] if name == "TOPS" else target, values, where=~np.isnan(values))

    def _edit(self, action: str, name: str, operand: str, box: Box) -> None:
        if _NOT_APPLIED.fullmatch(name) or (action != "EQUALS" and name not in self.arrays):
            if _ARRAYS.fullmatch(name) and name not in ("ACTNUM", "NTG"):
                raise FormatError(f"{name} is used before it is given")
            if not _ARRAYS.fullmatch(name):
                self.not_applied[f"{action} {name}"] = None
                return
        target = self._target(name)[box]
        if action == "COPY":
            self._target(operand.upper())[box] = target
        elif len(value := reals(operand.encode())) != 1:
            raise FormatError(f"the value for {name} is missing")
        else:
            target[...] = value if action == "EQUALS" else _EDITS[action](target, value)
