"""The boundary conditions of a body of revolution. Its axis is no surface, and so takes none."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parporo.arrays import Integers
from parporo.errors import InputError
from parporo.expressions.formula import ByMaterial
from parporo.parallel.collective import collective
from parporo.problem.problem import Condition
from parporo.spaces.projection import TimeRule
from parporo.spaces.space import Space
from parporo.spaces.supports import Placed
from parporo.spelling import counted

# With a value of zero, these say what holds on the axis anyway.
IMPLIED = ("normal_displacement", "displacement_x", "traction", "normal_stress", "outflow")
CURE = (
    "The axis needs no condition. For a line of inflow use a well; for a drain, a pile or a borehole, "
    "begin the mesh at its radius"
)


def off_axis(space: Space, conditions: Sequence[Placed], end: float) -> tuple[list[Placed], list[str]]:
    """The conditions without their faces on the axis, and notes on those that lose something. Collective.

    One that has no other face is left out if it holds there anyway until `end`, and is otherwise refused.
    """
    if not space.axisymmetric:
        return list(conditions), []
    kept, notes = [], []
    for condition, faces in conditions:
        axial, key = np.isin(faces, space.axis), condition.value.key
        on, off = space.sum([axial.sum(), (~axial).sum()])
        if off:
            kept.append((condition, faces[~axial]))
        if not on or _holds_anyway(space, condition, faces[axial], end):
            continue
        if not off:
            raise InputError(f"{key}: its faces are all on the axis, which has no area to act on. {CURE}")
        notes.append(
            f"{key}: ignored on {counted(int(on), 'face')} on the axis, which has no area to act on. {CURE}."
        )
    return kept, notes


def _holds_anyway(space: Space, condition: Condition, faces: Integers, end: float) -> bool:
    if isinstance(condition.value, ByMaterial):  # An exact solution meets its own conditions.
        return True
    if condition.kind not in IMPLIED:
        return False
    times, acts = TimeRule.average(0.0, end, condition.value.breakpoints).times, False
    with collective(space.comm):
        for place in space.patches(faces):
            sampled = condition.value.sample(place.site)
            acts |= any(values.any() for _, values in sampled.terms)
            acts |= sampled.remainder is not None and any(sampled.remainder(time).any() for time in times)
    return not space.sum([acts])[0]
