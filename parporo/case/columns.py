"""Which columns of a table hold the time and the values, and in what unit. All ranks come to the same."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from parporo.case.notes import note
from parporo.case.tables import COMMON_UNIT, TIME_HEADING, NumberTable
from parporo.case.units import to_si
from parporo.case.value_types import is_list
from parporo.errors import InputError

_INDEX_HEADING = re.compile(
    r"(?:(?:cell|elem|element|zone|row|block|record|global)[ _.-]?)?"
    r"(?:id|idx|index|no\.?|nr\.?|num|number|#)?|unnamed: \d+|level_0|\.\.\.1|rowname|eid|step|sample",
    re.IGNORECASE,
)
_PLACE_HEADINGS = ({"x", "y"}, {"i", "j"})
_NAMED_WITH_UNIT = re.compile(rf"(?:.*?(?:[_ /]| in ))??({COMMON_UNIT})")
_CHOOSE = "Choose the values with `column`, by heading or by number from 0"


def time_columns(key: str, table: NumberTable, given: Mapping[str, Any], count: int) -> tuple[int, list[int]]:
    """The column of times, and the `count` columns of values."""
    width, indices = table.values.shape[1], _indices(table)
    headed = [index for index, name in enumerate(table.names) if TIME_HEADING.fullmatch(name)]
    if headed:
        clock = headed[0]
    elif 0 in indices and "column" not in given and width > count + 1:
        clock = 1
    else:
        clock, spare = 0, width > count + 1 and (np.diff(table.values[:, 1]) >= 0).all()
        if table.path and table.counts(0) and (0 in indices or (spare and not table.names[0])):
            note(
                key,
                f"The first column of {table.path} is taken for the time, but looks like row numbers. "
                "Head the column of times `time`.",
            )
    columns = [index for index in range(width) if index != clock]
    if "column" in given:
        columns = _chosen(key, table, given["column"], {clock, *indices})
    elif set(columns) - set(indices):
        columns = [index for index in columns if index not in indices]
    if len(columns) != count:
        raise InputError(
            f"{key}: needs {count} column(s) beside the time, not {len(columns)}. "
            "Choose with `column`; a file with decimal commas needs semicolons between columns"
        )
    if table.path and clock and "column" not in given and 0 in columns and table.counts(0):
        raise InputError(f"{key}: the first column of {table.path} looks like row numbers. {_CHOOSE}")
    return clock, columns


def cell_columns(key: str, table: NumberTable, given: Mapping[str, Any]) -> list[int]:
    """The columns of values, of a table with a row for each cell."""
    width = table.values.shape[1]
    indices = _indices(table) if width > 1 else []
    if any((np.diff(table.values[:, index]) < 0).any() for index in indices[:1]):
        note(
            key,
            f"The rows of {table.path} go to the cells in the order that they stand in, though its "
            "index does not rise. Sort them if the index numbers the cells.",
        )
    if "column" in given:
        return _chosen(key, table, given["column"], set(indices))
    columns = [index for index in range(width) if index not in indices]
    if not columns:
        raise InputError(f"{key}: {table.path} seems to hold only row numbers. {_CHOOSE}")
    names = {table.names[index].lower() for index in columns}
    if any(place <= names for place in _PLACE_HEADINGS) and names - set("xyz"):
        raise InputError(f"{key}: {table.path} has columns that give each cell's place. {_CHOOSE}")
    counters = [index for index in columns if table.counts(index)]
    if counters and len(columns) > 1 and not _are_components(*(table.names[i] for i in columns[:2])):
        doubt = f"column {counters[0]} of {table.path or 'the array'} looks like row numbers"
        if table.path:
            raise InputError(f"{key}: {doubt}. {_CHOOSE}")
        note(key, f"All columns are taken for components, though {doubt}. {_CHOOSE}.")
    return columns


def column_scale(
    key: str, table: NumberTable, column: int, wanted: str, stated: float | None, by: str
) -> float:
    """What turns a column into the SI unit `wanted`. `stated` is the factor that the key `by` gives."""
    unit, name = table.units[column], table.names[column]
    if stated is None and unit is not None:
        return to_si(f"{key} (a unit in the heading; `{by}` overrides it)", unit, wanted)
    scale = 1.0 if stated is None else stated
    hinted = _NAMED_WITH_UNIT.fullmatch(name)
    if shown := unit or (hinted[1] if hinted else None):
        try:
            differs = not np.isclose(to_si(key, shown, wanted, noting=False), scale, rtol=1e-9, atol=0)
        except InputError:
            differs = False
        if differs and stated is None:
            note(
                key,
                f"The column {name!r} of {table.path} is taken as it is. "
                f'If it is in {shown}, give {by} = "{shown}".',
            )
        elif differs:
            note(key, f"`{by}` overrides the {shown} in the heading of {table.path}.")
    return scale


def _are_components(first: str, second: str) -> bool:
    """As kx and ky, k11 and k22, or kh and kv are."""
    return len(first) == len(second) and first.lower().endswith(("x", "1", "h"))


def _indices(table: NumberTable) -> list[int]:
    """The columns of whole numbers that are headed as an index, or come first and lack a heading."""
    return [
        index
        for index, name in enumerate(table.names)
        if (_INDEX_HEADING.fullmatch(name) if name else not index and any(table.names))
        and not (table.values[:, index] % 1).any()
    ]


def _chosen(key: str, table: NumberTable, wanted: Any, others: set[int]) -> list[int]:
    """`others` are the columns that are known to hold no values."""
    listed = wanted if is_list(wanted) else [wanted]
    columns = [table.column(f"{key}.column", column) for column in listed]
    for column, place in zip(listed, columns, strict=True):
        if place in others and table.path and not isinstance(column, str):
            note(
                key,
                f"Column {place} of {table.path} holds times or row numbers. `column` counts all "
                "columns of numbers from 0; a heading is safer.",
            )
    return columns
