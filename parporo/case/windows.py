"""The key `active`, which gives a material, a boundary condition or a well a window of time."""

from __future__ import annotations

from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING, Any

from parporo.case.notes import note
from parporo.case.value_types import Kind, Number, is_list
from parporo.errors import InputError
from parporo.expressions.course import SAME_TIME
from parporo.expressions.field import Field
from parporo.expressions.formula import Formula
from parporo.expressions.functions import TIME
from parporo.expressions.graph import ZERO, Node, constant
from parporo.expressions.parser import parse
from parporo.problem.problem import Problem

if TYPE_CHECKING:
    from parporo.case.sections import Sections


class TimeWindow(Kind):
    unit, description = "s", "two times, `[from, until]`, of which the second may be `inf`"

    def read(self, key: str, value: Any) -> tuple[float, float]:
        if not is_list(value) or len(value) != 2:
            raise self._refuse(key, value)
        time, endless = Number("s", "non-negative"), str(value[1]).strip().lower() in ("inf", "+inf")
        start, end = time.read(f"{key}.0", value[0]), inf if endless else time.read(f"{key}.1", value[1])
        # Each of the two may yet be moved onto a time that it is taken for.
        if not start < end * (1 - 2 * SAME_TIME):
            raise InputError(f"{key}: must end after it begins, but it is from {start:g} s until {end:g} s")
        return start, end


def with_windows(problem: Problem, sections: Sections) -> Problem:
    """With its `windows`, steps that land on their ends, and data that are zero outside them."""
    tables = [section for name in ("material", "boundary", "well") for section in sections.all(name)]
    given = {
        section.key: section["active"] for section in tables if section["active"] not in (None, (0, inf))
    }
    if not given:
        return problem
    end, taken = problem.time.end, {0.0: 0.0, inf: inf}
    if steady := "steady" in sections["time"] and sections["time"]["steady"]:
        # Its one step has the data at t = 0, so every change comes after it.
        given = {key: (start and start + end, until + end) for key, (start, until) in given.items()}
    # Units can round two equal times differently, which would leave a phase of no length.
    for time in sorted({time for window in given.values() for time in window} - taken.keys()):
        same = (other for other in (end, *taken.values()) if abs(other - time) <= SAME_TIME * time)
        taken[time] = next(same, time)
    windows = {key: (taken[start], taken[until]) for key, (start, until) in given.items()}
    for material in problem.materials:
        if material.law.needs_stress and (start := windows.get(material.cells.key, (0, inf))[0]):
            raise InputError(
                f"{material.cells.key}.active: this law has no stiffness without compression, so it cannot "
                f"be placed free of stress at t = {start:g} s. Give it another law, or let it begin at 0"
            )
    if late := [f"{key}.active" for key, (start, _) in windows.items() if start >= end]:
        reason = "is steady under the data at t = 0" if steady else f"ends at t = {end:g} s"
        note(", ".join(late), f"the window opens only after this run, which {reason}.")
    return replace(
        problem,
        windows=windows,
        time=replace(problem.time, landings=tuple(sorted(set(taken.values()) - {0.0, inf}))),
        wells=tuple(
            replace(well, rate=_within(well.rate, *windows[well.key], bool(windows[well.key][0])))
            if well.key in windows
            else well
            for well in problem.wells
        ),
        # A condition exists in its own phases alone, but notes and totals sample it over the whole run.
        conditions=tuple(
            replace(condition, value=_within(condition.value, *windows[condition.faces.key], False))
            if condition.faces.key in windows and condition.value.varies_in_time
            else condition
            for condition in problem.conditions
        ),
    )


def _within(field: Field, start: float, end: float, only_after: bool) -> Field:
    """Zero outside the times, and with `only_after` at `start` too."""
    if not isinstance(field, Formula):
        return field
    tests = [f"t {'>' if only_after else '>='} start"] * (start > 0) + ["t <= end"] * (end < inf)
    names = {"t": TIME, "start": constant(start), "end": constant(end if end < inf else 0.0)}

    def gated(node: Node) -> Node:
        # `where` allows a datum with no value outside; a product keeps time and space apart.
        form = "where({}, value, 0)" if node.variables <= {"t"} else "where({}, 1, 0) * value"
        return parse(form.format(" and ".join(tests)), names | {"value": node}, field.key)

    return Formula(field.key, [node if node is ZERO else gated(node) for node in field.nodes], field.shape)
