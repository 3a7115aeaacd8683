"""Values that vary, in each form a case may give them, as expressions in SI units."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parporo.arrays import Floats
from parporo.case.columns import cell_columns, column_scale, time_columns
from parporo.case.meshing import MeshSource, blamed_on
from parporo.case.notes import gathered_notes, note
from parporo.case.sections import Section
from parporo.case.tables import NumberTable, read_table
from parporo.case.units import split_quantity, to_si
from parporo.case.value_types import Datum, FilePath, expression, is_list
from parporo.errors import InputError
from parporo.expressions.external import cell_array, python_function, time_table
from parporo.expressions.formula import Formula
from parporo.expressions.functions import COORDINATES, TIME
from parporo.expressions.graph import ZERO, Node
from parporo.mesh.repair.axes import is_corner_point
from parporo.parallel.collective import on_root
from parporo.spelling import nearest, shortened

# Each form of inline table, by the key that marks it, with the other keys it may have.
FORMS = {
    "value": ("unit",),
    "table": ("unit", "time_unit", "column"),
    "cell_data": ("unit", "column"),
    "file": ("unit", "column"),
    "cell_values": ("unit", "column"),
}

# Starts the name of each array that the case adds to the mesh's own; the key follows.
ADDED_ARRAY = "case:"

GRID_PERMEABILITY = re.compile(r"PERM([XYZ]|XY|YZ|ZX)?")

_RANKS = {"scalar": 0, "vector": 1, "tensor": 2, "whole tensor": 2, "stiffness": 2}

Nested = Node | list[Any]


@dataclass(frozen=True)
class _Context:
    """What holds for every entry of one datum. `unit` is its SI unit, and `names` its variables."""

    unit: str
    names: Mapping[str, Node]
    symbolic: bool
    count: int | None = None
    has_unit: bool = False
    scale: float = 1.0


class DataReader:
    """Collective where a value comes from a file or a cell array.

    With `symbolic`, Python functions that the derived loads depend on are traced, not called.
    """

    def __init__(self, source: MeshSource, symbolic: bool) -> None:
        self.source, self._symbolic = source, symbolic
        self.dimension, self.axisymmetric = source.dimension, source.axisymmetric
        self._from_the_grid: set[str] = set()

    def took_grid_permeability(self, key: str) -> bool:
        """Whether the value that was read for this key holds a corner-point grid's PERMX or the like."""
        return any(f"{part}.".startswith(f"{key}.") for part in self._from_the_grid)

    def field(self, section: Section, name: str) -> Formula:
        kind = section.table.keys[name].kind
        assert isinstance(kind, Datum)
        return Formula(
            f"{section.key}.{name}", self.nodes(section, name), (self.dimension,) * _RANKS[kind.shape]
        )

    def optional(self, section: Section, name: str) -> Formula | None:
        return self.field(section, name) if name in section else None

    def nodes(self, section: Section, name: str, more_names: Mapping[str, Node] | None = None) -> list[Node]:
        """The components, row after row."""
        key, kind, size = f"{section.key}.{name}", section.table.keys[name].kind, self.dimension
        assert isinstance(kind, Datum)
        names = dict(zip("xyz", COORDINATES[:size], strict=False)) if "x" in kind.varies else {}
        names |= {"t": TIME} if "t" in kind.varies else {}
        differentiated = section.key.startswith(("exact", "material")) and name not in ("where", "density")
        context = _Context(
            (size == 2 and not self.axisymmetric and kind.plane_unit) or kind.unit,
            {**names, **(more_names or {})},
            self._symbolic and differentiated,
            size if kind.shape == "vector" else None,
        )
        return _shaped(key, self._read(key, section[name], context), kind.shape, size)

    def point(self, section: Section, name: str) -> tuple[float, ...]:
        return self.checked_point(f"{section.key}.{name}", section[name])

    def checked_point(self, key: str, point: tuple[float, ...]) -> tuple[float, ...]:
        if len(point) != self.dimension:
            raise InputError(f"{key}: has {len(point)} components, but the mesh is {self.dimension}D")
        return point

    def _read(self, key: str, value: Any, context: _Context) -> Nested:
        if isinstance(value, Mapping):
            return self._form(key, value, context)
        if callable(value):
            nodes = python_function(key, value, context.names, context.count, context.symbolic)
            return nodes if context.count else nodes[0]
        if is_list(value):
            if len(value) > 6:
                raise InputError(
                    f"{key}: a list of {len(value)} is no vector or tensor; "
                    "write {cell_values = ...} for one value a cell, or {table = ...} for values in time"
                )
            return [
                self._read(f"{key}.{i}", item, replace(context, count=None)) for i, item in enumerate(value)
            ]
        return _entry(key, value, context)

    def _form(self, key: str, given: Mapping[str, Any], context: _Context) -> Nested:
        forms = [form for form in FORMS if form in given]
        allowed = [*forms, *FORMS[forms[0]]] if len(forms) == 1 else [*FORMS, *FORMS["table"]]
        for name in given:
            if name not in allowed:
                hint = nearest(str(name), allowed)
                if name in ("time", "times", "t"):
                    hint = "; values in time are {table = [[time, value], ...]}"
                raise InputError(f"{key}.{name}: unknown key{hint}")
        if len(forms) != 1:
            raise InputError(f"{key}: needs exactly one of {', '.join(FORMS)}")
        if "unit" in given and context.has_unit:
            raise InputError(f"{key}: its unit is given twice")
        [form] = forms
        scale = to_si(f"{key}.unit", given["unit"], context.unit) if "unit" in given else 1.0
        context = replace(context, has_unit=context.has_unit or "unit" in given, scale=context.scale * scale)
        if form == "value":
            return _scaled(self._read(f"{key}.value", given[form], context), scale)
        if ("t" if form == "table" else "x") not in context.names:
            raise InputError(f"{key}: cannot vary {'in time' if form == 'table' else 'from cell to cell'}")
        return _scaled((self._table if form == "table" else self._cells)(key, form, given, context), scale)

    def _table(self, key: str, form: str, given: Mapping[str, Any], context: _Context) -> Nested:
        rows = given[form]
        if isinstance(rows, str | os.PathLike):
            path = FilePath().read(f"{key}.table", rows)
            with blamed_on(key):
                table = on_root(self.source.comm, lambda: read_table(path, 2))
        else:
            table = _inline_table(key, rows, "time_unit" in given, context)
        for sentence in table.notes:
            note(key, sentence)
        if not np.isfinite(table.values).all():
            raise InputError(f"{key}: the table holds a number that is not finite")
        clock, columns = time_columns(key, table, given, context.count or 1)
        stated = to_si(f"{key}.time_unit", given["time_unit"], "s") if "time_unit" in given else None
        times = table.values[:, clock] * column_scale(key, table, clock, "s", stated, "time_unit")
        nodes = [
            time_table(key, times, table.values[:, column]) * _heading_scale(key, table, column, context)
            for column in columns
        ]
        return nodes if context.count else nodes[0]

    def _cells(self, key: str, form: str, given: Mapping[str, Any], context: _Context) -> Nested:
        arrays = self.source.mesh.local.cell_data
        name = ADDED_ARRAY + key
        if form == "cell_data":
            name = str(given[form])
            if name not in arrays:
                raise InputError(f"{key}: the mesh has no cell array {name!r}{nearest(name, arrays)}")
            if GRID_PERMEABILITY.fullmatch(name) and is_corner_point(self.source.mesh.local):
                if context.scale != 1:
                    raise InputError(f"{key}: {name} is already converted to m², so give it no `unit`")
                self._from_the_grid.add(key)
            columns = _columns(
                key, NumberTable.unheaded(np.empty((0, int(np.prod(arrays[name].shape[1:]))))), given, context
            )
        else:
            path = FilePath().read(f"{key}.file", given[form]) if form == "file" else None
            found = None

            def read() -> Floats:
                nonlocal found
                table = _cell_file(path) if path else _cell_table(given[form], "cell_values")
                with gathered_notes() as notes:
                    found = _columns(key, table, given, context), notes
                return table.values

            with blamed_on(key):
                self.source.add_cell_array(name, read, str(path or "cell_values"))
            columns, notes = self.source.comm.bcast(found)
            for sentence in notes:
                note(*sentence.split(": ", 1))
        nodes = [cell_array(name, column, key) * scale for column, scale in columns]
        return nodes[0] if len(nodes) == 1 else rows_of(nodes) if (len(nodes) ** 0.5).is_integer() else nodes


def rows_of(nodes: Sequence[Node]) -> list[list[Node]]:
    """A square matrix from its entries."""
    size = round(len(nodes) ** 0.5)
    return [list(nodes[start : start + size]) for start in range(0, len(nodes), size)]


def _entry(key: str, value: Any, context: _Context) -> Node:
    if context.has_unit and isinstance(value, str) and split_quantity(value, {*context.names, "pi", "e"})[1]:
        raise InputError(f"{key}: its unit is given twice")
    return expression(key, value, context.unit, context.names)


def _heading_scale(key: str, table: NumberTable, column: int, context: _Context) -> float:
    """What the heading's unit adds to the case's, which is applied to the whole value."""
    scale = column_scale(
        key, table, column, context.unit, context.scale if context.has_unit else None, "unit"
    )
    return 1.0 if context.has_unit else scale


def _columns(
    key: str, table: NumberTable, given: Mapping[str, Any], context: _Context
) -> list[tuple[int, float]]:
    """The columns of values by cell, each with its heading's scale."""
    for sentence in table.notes:
        note(key, sentence)
    return [
        (column, _heading_scale(key, table, column, context)) for column in cell_columns(key, table, given)
    ]


def _inline_table(key: str, rows: Any, has_time_unit: bool, context: _Context) -> NumberTable:
    if not is_list(rows) or not len(rows) or not all(is_list(row) and len(row) > 1 for row in rows):
        raise InputError(f"{key}.table: expected a path or rows of [time, value], not {shortened(rows)}")
    clock, datum = _Context("s", {}, False, has_unit=has_time_unit), replace(context, names={})
    values = []
    for index, (time, *rest) in enumerate(rows):
        at = f"{key}.table.{index}"
        entries = rest[0] if len(rest) == 1 and is_list(rest[0]) else rest
        values.append(
            [_entry(at, time, clock).detail, *(_entry(at, entry, datum).detail for entry in entries)]
        )
        if len(values[-1]) != len(values[0]):
            raise InputError(f"{at}: has {len(values[-1])} numbers, but the first row has {len(values[0])}")
    return NumberTable.unheaded(np.array(values))


def _cell_file(path: Path) -> NumberTable:
    if path.suffix.lower() != ".npy":
        return read_table(path, 1)
    try:
        # Mapped, so that a damaged header cannot ask for a huge allocation.
        array = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except Exception as error:  # NumPy's header parser raises several unrelated types.
        raise InputError(f"{path}: not a whole .npy file of numbers: {error}") from None
    return _cell_table(array, str(path))


def _cell_table(given: Any, source: str) -> NumberTable:
    try:
        array = np.asarray(given).astype(float, casting="same_kind")
        values = array.reshape(len(array), -1)
    except (TypeError, ValueError):
        raise InputError(f"{source}: expected an array of real numbers, with a row for each cell") from None
    return NumberTable.unheaded(values)


def _scaled(nested: Nested, scale: float) -> Nested:
    return nested * scale if isinstance(nested, Node) else [_scaled(item, scale) for item in nested]


def _shaped(key: str, nested: Nested, shape: str, size: int) -> list[Node]:
    try:
        array = np.array(nested, dtype=object)
    except ValueError:
        array = np.array([None])
    nodes, also = list(array.ravel()), ""
    if shape == "whole tensor":  # In 2D it may have zz too.
        also = ", or the 3 of 3D" if size == 2 else ""
        shape, size = "tensor", 3 if array.shape in ((3,), (3, 3)) else size
    if all(isinstance(node, Node) for node in nodes):
        if shape == "tensor" and array.shape in ((), (size,)):
            diagonal = nodes * size if array.shape == () else nodes
            return [diagonal[row] if row == column else ZERO for row in range(size) for column in range(size)]
        if shape == "vector" and nested is ZERO:
            return nodes * size
        sides = {"scalar": [0], "vector": [size], "tensor": [size], "stiffness": [6, 3 * size - 3]}[shape]
        if array.shape in [(side,) * _RANKS[shape] for side in sides]:
            return nodes
    wanted = {
        "scalar": "one value (`column` picks one from an array; values in time are {table = [...]})",
        "vector": f"{size} components, as the mesh is {size}D",
        "tensor": f"one value, a diagonal of {size} or {size} rows of {size}, as the mesh is {size}D{also}",
        "stiffness": "6 rows of 6" + (", or 3 rows of 3" if size == 2 else ""),
    }[shape]
    raise InputError(f"{key}: expected {wanted}; it has {' by '.join(map(str, array.shape)) or 'one value'}")
