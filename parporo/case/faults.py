"""The `[[fault]]` tables as `Fault`s."""

from __future__ import annotations

from parporo.case.materials import non_negative_field
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader
from parporo.errors import InputError
from parporo.expressions.field import Field
from parporo.problem.problem import Fault, Selection


def read_fault(section: Section, data: DataReader) -> Fault:
    def given(name: str) -> Field | None:
        return non_negative_field(section, name, data) if name in section else None

    if "on" not in section and "where" not in section:
        raise InputError(f"{section.key}: needs `on` or `where`")
    if "slip" in section and section["slip"] and "friction_coefficient" not in section:
        raise section.error("slip", "needs a friction_coefficient, without which the fault is glued")
    return Fault(
        name=section["name"],
        faces=Selection(section.key, section["on"] or (), data.optional(section, "where")),
        friction=given("friction_coefficient"),
        cohesion=non_negative_field(section, "cohesion", data),
        slips=section["slip"] and "friction_coefficient" in section,
        conductance=given("conductance"),
        conductivity=given("conductivity"),
        pressure=data.optional(section, "pressure"),
    )
