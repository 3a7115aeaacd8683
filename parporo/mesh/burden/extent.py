"""How far a burden reaches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError

NEGLIGIBLE = 1e-6  # as a share of the reservoir's size, a length that is taken for 0
FARTHEST = 1e4  # times the reservoir's size; beyond it the shells' flat cells drown in round-off


@dataclass(frozen=True)
class Burden:
    """The elevation of the surface, and how far the rock reaches beyond the reservoir's bounds, in metres.

    ring: x is a radius, so the rock ends at 0.
    generated: the reservoir is a generated box, which gets few cells however many it has.
    """

    surface: float
    below: float
    sides: float
    ring: bool = False
    generated: bool = False

    def box(self, points: Floats) -> Floats:
        """(2, dimension): its lowest and highest corner."""
        box = np.stack([points.min(axis=0), points.max(axis=0)])
        size, top = np.ptp(box, axis=0).max(), box[1, -1]
        lengths = np.array([self.surface - top, self.below, self.sides])
        if lengths[0] < -NEGLIGIBLE * size:
            raise InputError(
                f"mesh.burden.surface: {self.surface:g} m is below the reservoir's top, at {top:.8g} m. "
                "It is an elevation, so it rises upward"
            )
        for name, length in zip(("surface", "below", "sides"), lengths, strict=True):
            if length > FARTHEST * size:
                raise InputError(
                    f"mesh.burden.{name}: lies {length:g} m from the reservoir, which is over "
                    f"{FARTHEST:g} times its size of {size:g} m"
                )
        above, below, sides = np.where(lengths < NEGLIGIBLE * size, 0.0, lengths)
        box[:, :-1] += [[-sides], [sides]]
        box[:, -1] = box[0, -1] - below, self.surface if above else top
        if self.ring:
            box[0, 0] = max(box[0, 0], min(points[:, 0].min(), 0.0))
        return box


def padded(values: Floats, count: int) -> Floats:
    """A cell array of the reservoir, with NaN for the burden."""
    return np.concatenate([values, np.full((count - len(values), *values.shape[1:]), np.nan)])
