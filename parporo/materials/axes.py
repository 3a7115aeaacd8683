"""Turning a material's tensors and laws from its own axes to x, y and z."""

from __future__ import annotations

from collections.abc import Sequence

from parporo.expressions.functions import FUNCTIONS
from parporo.expressions.graph import ZERO, Node, total

# A row for each of the material's axes: its unit vector in x, y and z.
Axes = Sequence[Sequence[Node]]


def bedding(dip: Node, azimuth: Node | None) -> Axes:
    """Down the dip, along the strike, and normal to the beds. The azimuth is that of the dip, clockwise
    from y. In 2D there is none, and the beds dip towards x."""
    sine, cosine = FUNCTIONS["sin"][1], FUNCTIONS["cos"][1]
    if azimuth is None:
        return [[cosine(dip), -sine(dip)], [sine(dip), cosine(dip)]]
    east, north = sine(azimuth), cosine(azimuth)
    return [
        [cosine(dip) * east, cosine(dip) * north, -sine(dip)],
        [-north, east, ZERO],
        [sine(dip) * east, sine(dip) * north, cosine(dip)],
    ]


def from_axes(tensor: Sequence[Sequence[Node]], axes: Axes) -> list[list[Node]]:
    """A symmetric tensor's components along x, y and z, from those along the axes."""
    every = range(len(axes))
    halfway = [[total(tensor[a][b] * axes[b][column] for b in every) for column in every] for a in every]
    return [
        [total(axes[a][min(row, column)] * halfway[a][max(row, column)] for a in every) for column in every]
        for row in every
    ]


def to_axes(tensor: Sequence[Sequence[Node]], axes: Axes) -> list[list[Node]]:
    return from_axes(tensor, list(zip(*axes, strict=True)))
