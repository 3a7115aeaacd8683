"""Tables of numbers in text, as scripts and spreadsheets of any locale save them."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.spelling import nearest, shortened
from parporo.text import read_text

_NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")
_NUMERIC = re.compile(r"[-+]?[.,]?\d")
# Spreadsheets' errors, such as #DIV/0! and #N/A, are no comments.
_COMMENT = re.compile(r"(?:^| )#(?!N/?[AV]\b|[A-Z/0]+[!?])")
_TIME_UNIT = "s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?|a|yrs?|years?"
TIME_HEADING = re.compile(
    rf"(?:t(?!_.$)|time|elapsed(?:[ _]time)?|zeit|temps|tempo|tiempo)"
    rf"(?:(?:[_ /.]| in )(?:{_TIME_UNIT}))?",
    re.IGNORECASE,
)
# Enough to tell a unit from a name without loading Pint.
COMMON_UNIT = (
    rf"(?:1/)?(?:[kMG]?Pa|bar|k?psi|m[dD]|darcy|[mck]?m\^?[23²³]?|ft\^?3?|L|(?i:bbl|stb|bpd)|k?g|[kM]N|deg|%|{_TIME_UNIT})"
    rf"(?:/(?:{_TIME_UNIT}|c?m\^?3))?"
)
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ",."}
# A space that no one separates columns with, or a group of digits that no number starts like.
_SPACED_THOUSANDS = re.compile(r"\d[\xa0\u2009\u202f]\d{3}(?!\d)|(?<![\d.])[1-9]\d{0,2} 0\d\d(?!\d)")
_LONGEST_HEADING = 200  # the search for its brackets takes the square of its length
_BRACKETED = re.compile(rf"(.{{0,{_LONGEST_HEADING}}}?)\s*+(?:\[(.*)\]|\((.*)\))")
_UNIT_CELL = re.compile(rf"\[.*\]|\(.*\)|-?|{COMMON_UNIT}(?:[/*^].*)?")
_TIME_UNIT_CELL = re.compile(rf"[\[(]?(?:{_TIME_UNIT})[\])]?")
_ONE_MARK = "save the table with one decimal mark and no thousands separators"

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class NumberTable:
    """`values` is (rows, columns). Columns without a heading have an empty name, and a unit of None.

    path: of a text file. notes: sentences on what was doubtful in it.
    """

    values: Floats
    names: list[str]
    units: list[str | None]
    path: Path | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def unheaded(cls, values: Floats, path: Path | None = None) -> NumberTable:
        return cls(values, [""] * values.shape[1], [None] * values.shape[1], path)

    def counts(self, column: int) -> bool:
        """Whether a column goes up in ones from 0 or 1."""
        values = self.values[:, column]
        return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())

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
    # NumPy's savetxt writes the headings as a comment.
    comments = [(number, part[1]) for number, part in enumerate(parts, 1) if part[1:]]
    if least_columns == 1 and (plain := _plain_numbers(path, lines)) is not None:
        return _plain_table(path, plain, [line for line in comments if line[0] < lines[0][0]])
    delimiter = _delimiter([line for _, line in lines])
    if least_columns == 1 and delimiter == "," and _is_one_column(path, [line for _, line in lines]):
        delimiter = "\t"
    rows = _split(path, lines, delimiter)
    start = _first_row(path, rows, least_columns)
    body = rows[start:]
    above = [line for line in comments if line[0] < body[0][0]]
    headings = rows[:start] or _split(path, above[-1:], delimiter)
    if start and len(headings[-1][1]) == len(body[0][1]) - 1 and dict(lines)[body[0][0]].startswith('"'):
        headings[-1][1].insert(0, "")  # R gives its quoted row names no heading.
    if delimiter == " ":
        _refuse_spaced_thousands(path, [line for line in lines if line[0] >= body[0][0]])
    columns = sorted({index for _, cells in body for index, cell in enumerate(cells) if _NUMERIC.match(cell)})
    words = _number_words(path, body, columns, delimiter)
    notes = _doubtful_marks(path, words, len(columns), delimiter)
    marks = str.maketrans(",dD", ".ee")
    values = np.array([word.translate(marks) for word in words], dtype=float).reshape(len(body), -1)
    table = NumberTable(values, *_headings(headings, columns), path, notes)
    # Text that changes from row to row may be dates, and then no column of numbers is the time.
    labels = {tuple(cells[: columns[0]]) for _, cells in body} if least_columns > 1 else set()
    if len(labels) > 1 and not any(map(TIME_HEADING.fullmatch, table.names)):
        raise InputError(
            f"{path}: its rows start with text, and no column is headed `time`; dates are not read"
        )
    return table


def _plain_table(path: Path, values: Floats, comments: list[tuple[int, str]]) -> NumberTable:
    """A comment is too free a text to take a unit from, so one in brackets stays a part of the name."""
    cells = [cell[:_LONGEST_HEADING] for _, cells in _split(path, comments[-1:], " ") for cell in cells]
    names = [re.sub(r"\s*[\[(](.*)[\])]", r" \1", cell) for cell in cells]
    table = NumberTable.unheaded(values, path)
    return replace(table, names=names) if len(names) == values.shape[1] else table


def _first_row(path: Path, rows: list[Row], least_columns: int) -> int:
    """Where the numbers start."""
    start = next((i for i, (_, cells) in enumerate(rows) if _starts_data(cells, least_columns)), None)
    if start is not None:
        _refuse_flawed_first_row(path, rows[:start])
    else:
        counts = (sum(map(bool, map(_NUMBER.fullmatch, cells))) for _, cells in rows)
        start = next((i for i, count in enumerate(counts) if count >= least_columns), None)
        if start is None:
            raise InputError(f"{path}: no row has {least_columns} or more numbers; dates are not read")
        if start and any(map(_NUMBER.fullmatch, rows[start - 1][1])):
            return start - 1  # a first row with a flaw, which will be named
    # pandas heads unnamed columns with their numbers, and its index with nothing.
    cells = rows[start][1]
    numbered = cells == ["", *map(str, range(len(cells) - 1))]
    return start + (numbered and any(row[0] for _, row in rows[start + 1 : start + 2]))


def _refuse_spaced_thousands(path: Path, lines: list[tuple[int, str]]) -> None:
    for number, line in lines:
        if _SPACED_THOUSANDS.search(line):
            raise InputError(
                f"{path}, line {number}: {shortened(line.strip())} seems to have a space between "
                f"thousands; {_ONE_MARK}"
            )


def _plain_numbers(path: Path, lines: list[tuple[int, str]]) -> Floats | None:
    rows = [line.split() for _, line in lines]
    try:
        values = np.array([word for row in rows for word in row], dtype=float)
    except ValueError:
        return None
    _refuse_spaced_thousands(path, [line for line, row in zip(lines, rows, strict=True) if row[1:]])
    return values.reshape(len(rows) if len(set(map(len, rows))) == 1 else len(values), -1) if rows else None


def _delimiter(lines: list[str]) -> str:
    """Judged on rows of numbers alone, since a title may hold any punctuation."""
    numeric = [line.strip(" ") for line in lines[:200] if re.match(r"""[\s;,"]*[-+]?[.,]?\d""", line)][-5:]
    if not numeric:  # the rows start with text
        first, last = (lines[0], lines[-1].strip()) if lines else ("", "")
        marks = ";\t," if "," in first or " " not in last else ";\t"
        return next((mark for mark in marks if mark in last), " ")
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
    if lines[0].strip() == ",0":  # pandas's headings for an index and an unnamed column
        return False
    start = next((index for index, line in enumerate(lines) if _NUMBER.fullmatch(line.strip())), 0)
    body = [line.strip() for line in lines[start:]]
    if (start and "," in lines[start - 1]) or not all(map(_NUMBER.fullmatch, body)):
        return False
    if not start and all("," in line for line in body):
        raise InputError(
            f"{path}: cannot tell decimal commas from two columns; use decimal points, or head the columns"
        )
    return True


def _number_words(path: Path, body: list[Row], columns: list[int], delimiter: str) -> list[str]:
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
    return words


def _doubtful_marks(path: Path, words: list[str], width: int, delimiter: str) -> tuple[str, ...]:
    """Refuses or notes marks that may separate thousands. Semicolons go with decimal commas."""
    marked = {mark: [word for word in words if mark in word] for mark in ",."}
    for mark, name in ((",", "comma"), (".", "point")):
        found, is_usual = marked[mark], (mark == ",") == (delimiter == ";")
        if not found:
            continue
        doubt = f"cannot tell whether the {name} in {found[0]!r} marks decimals or thousands"
        like_thousands = all(map(_THOUSANDS[mark].fullmatch, found))
        if all(marked.values()) or (like_thousands and not is_usual):
            raise InputError(f"{path}: {doubt}; {_ONE_MARK}")
        # 1.250 above 980: a program that kept that zero would have written 980.000.
        for column in (words[index::width] for index in range(width) if like_thousands and delimiter != ","):
            padded = next((word for word in column if mark in word and word.endswith("0")), None)
            if padded and any(re.fullmatch(r"[-+]?\d{3}", word) for word in column):
                return (
                    f"The {name} in {padded!r} in {path} is taken to mark decimals. "
                    f"If it marks thousands, {_ONE_MARK}.",
                )
    return ()


def _headings(rows: list[Row], columns: list[int]) -> tuple[list[str], list[str | None]]:
    full = [[cells[index] for index in columns] for _, cells in rows if len(cells) > columns[-1]]
    if not full:
        return [""] * len(columns), [None] * len(columns)
    cells = full[-1]
    # Names such as t, m or [a] look like units too, so a row of units needs one of names above it.
    of_units = _TIME_UNIT_CELL.fullmatch(cells[0]) or (any(cells) and all(map(_UNIT_CELL.fullmatch, cells)))
    names, units = zip(*map(_heading, full[-2] if full[1:] and of_units else cells), strict=True)
    if full[1:] and of_units:
        below = (cell[1:-1] if cell[:1] in ("[", "(") else cell for cell in cells)
        return list(names), [cell.strip("-") or unit for cell, unit in zip(below, units, strict=True)]
    return list(names), list(units)


def _heading(cell: str) -> tuple[str, str | None]:
    match = _BRACKETED.fullmatch(cell)
    return (match[1], (match[2] or match[3] or "").strip("-")) if match else (cell, None)
