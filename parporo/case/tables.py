"""Tables of numbers in text, as scripts and spreadsheets of any locale save them."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.problem.spelling import nearest, shortened
from parporo.text import read_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")
_NUMERIC = re.compile(r"[-+]?[.,]?\d")
# Spreadsheets' errors, such as #DIV/0! and #N/A, are no comments.
_COMMENT = re.compile(r"(?:^| )#(?!N/?[AV]\b|[A-Z/0]+[!?])")
TIME_HEADING = re.compile(r"t|time|zeit|temps|tempo|tiempo", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_BRACKETED = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))")
_TIME_UNITS = re.compile(r"[\[(]?(s|sec|seconds?|min|minutes?|h|hr|hours?|d|days?|a|yr|years?)[\])]?")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class NumberTable:
    """`values` is (rows, columns). Columns without a heading have an empty name, and a unit of None."""

    values: Floats
    names: list[str]
    units: list[str | None]

    def column(self, key: str, wanted: object) -> int:
        """The place of a column given by its heading, or by its number from 0."""
        count = self.values.shape[1]
        if isinstance(wanted, str):
            name = _heading(wanted)[0]
            if name not in self.names:
                raise InputError(
                    f"{key}: no column is headed {wanted!r}{nearest(name, filter(None, self.names))}"
                )
            return self.names.index(name)
        if isinstance(wanted, bool) or not isinstance(wanted, int) or not 0 <= wanted < count:
            raise InputError(f"{key}: must be a heading or a number from 0 to {count - 1}, not {wanted!r}")
        return wanted


def read_table(path: Path, least_columns: int) -> NumberTable:
    """Titles, empty rows, columns of text and `#` comments are passed over. Not collective.

    With `least_columns` 1, plain numbers may also run on over lines of any length.
    """
    parts = [_COMMENT.split(line, maxsplit=1) for line in read_text(path).split("\n")]
    lines = [(number, part[0]) for number, part in enumerate(parts, 1) if part[0].strip()]
    if least_columns == 1 and (plain := _plain_numbers(lines)) is not None:
        return NumberTable(plain, [""] * plain.shape[1], [None] * plain.shape[1])
    delimiter = _delimiter([line for _, line in lines])
    if least_columns == 1 and delimiter == "," and _is_one_column(path, [line for _, line in lines]):
        delimiter = "\t"
    rows = _split(path, lines, delimiter)
    start = next((i for i, (_, cells) in enumerate(rows) if _starts_data(cells, least_columns)), None)
    if start is None:
        raise InputError(f"{path}: no row starts with {least_columns} or more numbers; dates are not read")
    body = rows[start:]
    _refuse_flawed_first_row(path, rows[:start])
    # NumPy's savetxt writes the headings as a comment.
    comments = [(number, part[1]) for number, part in enumerate(parts[: body[0][0] - 1], 1) if part[1:]]
    headings = rows[:start] or _split(path, comments[-1:], delimiter)
    columns = sorted({index for _, cells in body for index, cell in enumerate(cells) if _NUMERIC.match(cell)})
    return NumberTable(_numbers(path, body, columns, delimiter), *_headings(headings, columns))


def _plain_numbers(lines: list[tuple[int, str]]) -> Floats | None:
    rows = [line.split() for _, line in lines]
    try:
        values = np.array([word for row in rows for word in row], dtype=float)
    except ValueError:
        return None
    return values.reshape(len(rows) if len(set(map(len, rows))) == 1 else len(values), -1) if rows else None


def _delimiter(lines: list[str]) -> str:
    """Judged on rows of numbers alone, since a title may hold any punctuation."""
    numeric = [line.strip(" ") for line in lines[:200] if re.match(r"""[\s;,"]*[-+]?[.,]?\d""", line)][-5:]
    numeric = [re.split(r"(?<![\d.])[^\W\d]", line)[0] for line in numeric]
    last = numeric[-1] if numeric else ""
    for delimiter in ";\t":
        if delimiter in last:
            return delimiter
    return " " if re.search(r'[\d"] +[-+."\d]', last) or "," not in "".join(numeric) else ","


def _split(path: Path, lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for number, line in lines:
        line = re.sub(r" +(?=[\[(])", "\N{NO-BREAK SPACE}", line.strip()) if delimiter == " " else line
        try:
            [cells] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        cells = [cell.strip().replace("\N{MINUS SIGN}", "-") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows


def _starts_data(cells: list[str], least_columns: int) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) >= least_columns and bool(_NUMBER.fullmatch(filled[0]))


def _refuse_flawed_first_row(path: Path, above: list[Row]) -> None:
    """A first row of data whose time is mistyped must not pass for headings."""
    for number, cells in above[-1:]:
        first, *others = [cell for cell in cells if cell]
        numeric = any(map(_NUMBER.fullmatch, others))
        if (numeric and not TIME_HEADING.fullmatch(_heading(first)[0])) or (
            _NUMBER.fullmatch(first) and above[1:]
        ):
            raise InputError(f"{path}, line {number}: {shortened(first)} is not a number, or has no value")


def _is_one_column(path: Path, lines: list[str]) -> bool:
    """Whether commas are the decimal marks of a single column, and do not separate two."""
    start = next((index for index, line in enumerate(lines) if _NUMBER.fullmatch(line.strip())), 0)
    body = [line.strip() for line in lines[start:]]
    if (start and "," in lines[start - 1]) or not all(map(_NUMBER.fullmatch, body)):
        return False
    if not start and all("," in line for line in body):
        raise InputError(
            f"{path}: cannot tell decimal commas from two columns; use decimal points, or head the columns"
        )
    return True


def _numbers(path: Path, body: list[Row], columns: list[int], delimiter: str) -> Floats:
    words = []
    for number, cells in body:
        for cell in (cells[index] if index < len(cells) else "" for index in columns):
            if not _NUMBER.fullmatch(cell):
                what = f"{shortened(cell)} is not a number" if cell else "a value is missing"
                hint = "; dates and thousands separators are not read" if cell[:1].isdigit() else ""
                if not cell and delimiter == ",":
                    hint = "; if rows have decimal commas, separate columns by semicolons"
                raise InputError(f"{path}, line {number}: {what}{hint}")
            words.append(cell)
    commas = [word for word in words if "," in word]
    if commas and (
        any("." in word for word in words) or (delimiter != ";" and all(map(_THOUSANDS.fullmatch, commas)))
    ):
        raise InputError(
            f"{path}: cannot tell whether the comma in {commas[0]!r} marks decimals or thousands; "
            "save the table with one decimal mark and no thousands separators"
        )
    marks = str.maketrans(",dD", ".ee")
    return np.array([word.translate(marks) for word in words], dtype=float).reshape(len(body), -1)


def _headings(rows: list[Row], columns: list[int]) -> tuple[list[str], list[str | None]]:
    full = [[cells[index] for index in columns] for _, cells in rows if len(cells) > columns[-1]]
    if not full:
        return [""] * len(columns), [None] * len(columns)
    cells = full[-1]
    if len(full) > 1 and _TIME_UNITS.fullmatch(cells[0]):
        return full[-2], [cell[1:-1] if cell[:1] in ("[", "(") else cell for cell in cells]
    names, units = zip(*map(_heading, cells), strict=True)
    return list(names), list(units)


def _heading(cell: str) -> tuple[str, str | None]:
    match = _BRACKETED.fullmatch(cell)
    return (match[1], (match[2] or match[3] or "").strip("-")) if match else (cell, None)
