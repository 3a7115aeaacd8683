"""The text formats of the FVCA5 (typ1, typ2) and FVCA6 benchmarks: headings, each followed by numbers."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from parporo.arrays import Floats, Ragged
from parporo.mesh.formats.cells import by_value, concatenate, from_one, polygon_block, polyhedron_block
from parporo.mesh.formats.parsing import integers, reals, whole
from parporo.mesh.formats.source import FormatError, expect_count, inside, load_text
from parporo.mesh.formats.streams import CUT_SHORT, counted_rows
from parporo.mesh.raw import RawMesh

# Two letters in a row, which no number holds, start a heading; it runs up to a digit or the line's end.
_HEADING = re.compile(rb"[a-z](?<!\S.)(?!an\b|nf\b)[a-z][^\d\n]*")
_FIXED_POLYGONS = {"triangle": 3, "quadrangle": 4, "pentagon": 5, "hexagon": 6}


def read_fvca5(path: Path) -> RawMesh:
    sections = _HeadedLists(path)
    points = sections.points(2)
    lists = [
        sections.rows(name, len(points), "vertex", width)
        for name, width in _FIXED_POLYGONS.items()
        if sections.find(name)
    ]
    # typ1 has no total of cells, so only vertices left over show that a list of them is lost.
    used = np.unique(concatenate([rows.values for rows in lists]))
    if lists and len(used) < len(points) and not sections.find("(all)?edges"):
        raise FormatError(CUT_SHORT)
    lists = lists or [sections.rows("cells|controlvolume|polygons", len(points), "vertex")]
    raw = RawMesh(points, [polygon_block(rows) for rows in lists if len(rows)])
    raw.labels = np.arange(1, raw.place_count + 1)
    return raw


def read_fvca6(path: Path) -> RawMesh:
    sections = _HeadedLists(path)
    points = sections.points(3)
    faces = sections.rows("faces?->(vert|sommet)", len(points), "vertex")
    # One writer puts the number of vertices after this heading, and that of cells only in the header.
    announced = sections.find("(numberof|nombrede)(control)?volume")
    count = int(announced[1]) if announced and re.fullmatch(rb"\s*\d{1,15}\s*", announced[1]) else None
    cells = sections.rows("(control)?volumes?->face", len(faces), "face", count=count)
    if np.bincount(cells.values).max(initial=0) > 2:
        raise FormatError(f"face {np.bincount(cells.values).argmax() + 1} belongs to more than two cells")
    raw = RawMesh(points, [polyhedron_block(faces.take(cells.values), cells.counts)])
    raw.labels = np.arange(1, len(cells) + 1)
    if section := sections.find("material"):
        with inside(section[0]):
            values = reals(section[1])[1:]
            # A row is the cell, its material and, in some files, its centre and volume.
            if len(cells) and values.size >= 2 * len(cells) and values.size % len(cells) == 0:
                rows = values.reshape(len(cells), -1)
                if np.array_equal(rows[:, 0], raw.labels):
                    raw.groups = {str(number): members for number, members in by_value(whole(rows[:, 1]))}
    return raw


class _HeadedLists:
    def __init__(self, path: Path) -> None:
        text = load_text(path).lower()
        if b"#" in text:
            text = re.sub(rb"#[^\n]*", b"", text)
        self.point_count = 0
        headings = list(_HEADING.finditer(text))
        ends = [heading.start() for heading in headings[1:]] + [len(text)]
        self.bodies = [
            (b" ".join(heading[0].split()).decode("latin-1"), text[heading.end() : end])
            for heading, end in zip(headings, ends, strict=False)
        ]

    def find(self, pattern: str) -> tuple[str, bytes] | None:
        """The last such heading, since the free header may use the same words."""
        for heading, body in reversed(self.bodies):
            if re.match(pattern, heading.replace(" ", "")):
                return heading, body
        return None

    def _require(self, pattern: str, what: str) -> tuple[str, bytes]:
        section = self.find(pattern)
        if section is None:
            raise FormatError(f"the list of {what} is missing; is the file cut short?")
        if not section[1].strip():
            raise FormatError(f"{section[0]}: {CUT_SHORT}")
        return section

    def points(self, dimension: int) -> Floats:
        heading, body = self._require("(vertices+|sommets)$", "vertices")
        with inside(heading):
            values = reals(body)
            expect_count(len(values) - 1, int(whole(values[:1])[0]) * dimension, "coordinates")
        self.point_count = int(values[0])
        return values[1:].reshape(-1, dimension)

    def rows(self, pattern: str, limit: int, entry: str, width: int = 0, count: int | None = None) -> Ragged:
        """Lists of entries from 1 to `limit`; each starts with its length unless `width` is given."""
        heading, body = self._require(pattern, "faces" if pattern.startswith("face") else "cells")
        with inside(heading):
            values = integers(body)
            if width:
                expect_count(len(values) - 1, int(values[0]) * width, "vertex numbers")
                rows = Ragged.from_table(values[1:].reshape(-1, width))
            else:
                announced = count if count and values[0] == self.point_count else int(values[0])
                rows = counted_rows(values[1:], announced)
            return Ragged(rows.offsets, from_one(rows.values, limit, entry))
