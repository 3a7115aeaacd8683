"""A keyword of an Eclipse deck, and the items and numbers in its records."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.formats.parsing import reals, whole
from parporo.mesh.formats.source import FormatError, expect_count
from parporo.text import decode_narrow

_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|(\S+)""")


@dataclass(frozen=True)
class Keyword:
    """`place` names it, and the included file that holds it, for messages.

    values: what a binary file has in place of records.
    """

    name: str
    records: list[bytes]
    place: str
    values: Floats | None = None

    def runs(self) -> tuple[Floats, Floats | None]:
        """As `runs`, of the only record."""
        if self.values is not None:
            return self.values, None
        if len(self.records) != 1:
            raise FormatError("expected one list of numbers, closed by /")
        return runs(self.records[0])

    def array(self, *sizes: int) -> Floats:
        """The values written out, after checking that their number is one of `sizes`."""
        values, counts = self.runs()
        total = len(values) if counts is None else int(counts.sum())
        if total not in sizes:
            expect_count(total, sizes[0], "values")
        return values if counts is None else np.repeat(values, counts.astype(np.int64))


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


def number(word: str | None) -> float:
    """An item of a record; a default is 0."""
    if len(values := reals((word or "0").encode())) != 1:
        raise FormatError("a record lacks a number that it needs")
    return float(values[0])
