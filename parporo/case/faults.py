"""The `[[fault]]` tables as `Fault`s."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parporo.case.materials import non_negative_field
from parporo.case.notes import note
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader
from parporo.errors import InputError
from parporo.expressions.field import Field
from parporo.mesh.mesh import OUTSIDE
from parporo.problem.problem import Fault, Selection

WILDCARD = "*"
# The sides of a box or a grid. They are no faults, though a burden may put them inside the mesh.
SIDES = re.compile(r"top|bottom|[ijxyz](min|max)")


def read_faults(sections: Sequence[Section], data: DataReader) -> Iterator[Fault]:
    """A wildcard in `on` stands for groups of the mesh. With one in `name` too, each is a fault of its own.

    A table with such a fault's name replaces it. Collective.
    """
    taken = {section["name"] for section in sections}
    for section in sections:
        fault, given = read_fault(section, data), section["on"] or ()
        groups = tuple(dict.fromkeys(group for name in given for group in _groups(section, name, data)))
        if WILDCARD not in fault.name:
            yield replace(fault, faces=replace(fault.faces, names=groups))
            continue
        if not groups:
            raise section.error("name", f"has a {WILDCARD}, which stands for each group in `on`; give `on`")
        for group in groups:
            if (name := fault.name.replace(WILDCARD, group)) not in taken:
                taken.add(name)
                yield replace(fault, name=name, faces=replace(fault.faces, names=(group,)))


def _groups(section: Section, name: str, data: DataReader) -> list[str]:
    """Those with inner faces that match a name with a wildcard; any other name stands for itself."""
    if WILDCARD not in name or name in data.source.mesh.local.boundaries:
        return [name]
    mesh, pattern = data.source.mesh, ".*".join(map(re.escape, name.split(WILDCARD)))
    groups, inner = mesh.local.boundaries, mesh.local.face_cells[:, 1] != OUTSIDE
    matches = [
        group for group in sorted(groups) if re.fullmatch(pattern, group) and not SIDES.fullmatch(group)
    ]
    counts = mesh.comm.allreduce(np.array([inner[groups[group]].sum() for group in matches]))
    if not counts.any():
        known = ", ".join(sorted(groups))
        raise section.error("on", f"{name!r} matches no group of faces inside the mesh. It has: {known}")
    if outer := [repr(group) for group, count in zip(matches, counts, strict=True) if not count]:
        note(f"{section.key}.on", f"{name!r} leaves out {', '.join(outer)}, with no faces inside the mesh.")
    return [group for group, count in zip(matches, counts, strict=True) if count]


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
