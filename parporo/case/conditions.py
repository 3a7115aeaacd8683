"""The `[[boundary]]` tables as `Condition`s."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import get_args

from parporo.case.materials import non_negative_field
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader
from parporo.errors import InputError
from parporo.expressions.field import Field
from parporo.expressions.formula import Formula
from parporo.expressions.graph import ZERO
from parporo.problem.manufactured import Manufactured
from parporo.problem.problem import Condition, FluidKind, Selection, SolidKind

_KINDS = (*get_args(SolidKind), *get_args(FluidKind))


def read_conditions(
    sections: Sequence[Section], data: DataReader, exact: Manufactured | None
) -> list[Condition]:
    if exact and not sections:
        everywhere = Selection("exact")
        return [
            Condition(everywhere, "displacement", exact.boundary("exact.displacement", "displacement")),
            Condition(everywhere, "outflow", exact.boundary("exact (the derived outflow)", "outflow")),
        ]
    return [condition for section in sections for condition in _conditions(section, data, exact)]


def _is_exact(value: object) -> bool:
    return isinstance(value, str) and value == "exact"


def _conditions(section: Section, data: DataReader, exact: Manufactured | None) -> Iterator[Condition]:
    def value(holder: Section, name: str, conductance: Field | None = None) -> Field:
        if not _is_exact(holder[name]):
            return data.field(holder, name)
        if exact is None:
            raise holder.error(name, 'is "exact", but the case has no [exact] table')
        return exact.boundary(f"{holder.key}.{name}", name, conductance)

    if "on" not in section and "where" not in section:
        raise InputError(f'{section.key}: needs `on` or `where`; on = "all" is the whole boundary')
    kinds = [kind for kind in _KINDS if kind in section]
    if not kinds:
        raise InputError(f"{section.key}: sets no condition; give any of {', '.join(_KINDS)}")
    if "seepage" in kinds and not section["seepage"]:
        kinds.remove("seepage")
    if "displacement_z" in kinds and data.dimension == 2:
        raise section.error("displacement_z", "the mesh is 2D, with axes x and y")
    faces = Selection(section.key, section["on"] or (), data.optional(section, "where"), section["inner"])
    if faces.inner and not {"pressure", "leakage"} & set(kinds):
        raise section.error(
            "inner", "needs `pressure` or `leakage`, the only conditions that inner faces take"
        )
    if faces.inner and faces.where is None and "all" in faces.names:
        raise section.error("inner", 'needs `where` or a group in `on`; "all" is the boundary alone')
    for kind in kinds:
        if kind == "leakage":
            conductance = non_negative_field(section[kind], "conductance", data)
            yield Condition(faces, kind, value(section[kind], "pressure", conductance), conductance)
        elif kind == "seepage":
            if rivals := [other for other in get_args(FluidKind) if other != kind and other in kinds]:
                raise section.error(kind, f"cannot be given beside {section.key}.{rivals[0]}")
            yield Condition(faces, kind, Formula(f"{section.key}.{kind}", [ZERO]))
        else:
            per_area = kind == "plate_force" and _is_exact(section[kind])
            yield Condition(faces, kind, value(section, kind), per_area=per_area)
