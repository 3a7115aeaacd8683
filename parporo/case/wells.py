"""The `[[well]]` tables."""

from __future__ import annotations

from collections.abc import Sequence

from parporo.case.notes import note
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader
from parporo.errors import InputError
from parporo.expressions.formula import Formula
from parporo.expressions.graph import ZERO
from parporo.problem.problem import Point, Well


def read_wells(sections: Sequence[Section], data: DataReader) -> tuple[Well, ...]:
    wells = tuple(_well(section, data) for section in sections)
    first: dict[str, Well] = {}
    for well in sorted(wells, key=lambda well: well.name is not None):
        if (other := first.setdefault(well.label, well)) is not well:
            raise InputError(f"{well.key}.name: {well.name!r} is already the name of {other.key}")
    return wells


def _well(section: Section, data: DataReader) -> Well:
    path, bore = _path(section, data), "radius" in section
    for key in ("pressure", "skin"):
        if key in section and not bore:
            raise section.error(key, f"needs {section.key}.radius, the radius of the bore")
    if "rate" not in section and "pressure" not in section:
        raise section.error("rate", "is missing; give it, or a `radius` and a `pressure`")
    if bore and "share" in section:
        note(f"{section.key}.share", "has no effect with a radius, since the rock then divides the rate.")
    rate = data.optional(section, "rate")
    return Well(
        section.key,
        path,
        rate or Formula(f"{section.key}.rate", [ZERO], ()),
        section["share"],
        section["name"],
        section["radius"],
        section["skin"],
        data.optional(section, "pressure"),
        rate is not None,
    )


def _path(section: Section, data: DataReader) -> tuple[Point, ...]:
    if "at" in section:
        return (data.point(section, "at"),)
    if "path" not in section:
        raise InputError(f"{section.key}: needs `at` or `path`")
    path = tuple(
        data.checked_point(f"{section.key}.path.{i}", point) for i, point in enumerate(section["path"])
    )
    if len(set(path)) < 2:
        raise section.error("path", "needs two different points or more; a point well has `at`")
    return path
