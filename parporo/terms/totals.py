"""What each source and load really gives on the mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.expressions.field import Field, Sampled
from parporo.parallel.collective import collective
from parporo.spaces.places import Place
from parporo.spaces.projection import ProjectedData, TimeRule
from parporo.spaces.space import Space

# A total that varies is looked at so many times evenly, and in about twice as many smooth pieces.
LOOKS = 8
# As a part of the run. Before it, a datum that starts from infinity would give a total of no use.
EARLIEST = 1e-3
# A component below this share of the largest is round-off.
ROUND_OFF = 1e-12

# Samples of a field, each with what takes its values to their share of the total, (1, *shape).
Shares = list[tuple[Sampled, Callable[[Floats], Floats]]]


@dataclass(frozen=True)
class Total:
    """The integral of a datum, in `unit`; in plane strain that is for a metre of thickness.

    time: when, if it varies; the largest of a few times is given.
    area: of the faces that a boundary condition was put on, in m² (m in plane strain).
    """

    key: str
    value: float | list[float]
    unit: str
    time: float | None = None
    area: float | None = None

    def __str__(self) -> str:
        parts = [f"{part:.6g}" for part in np.atleast_1d(self.value)]
        text = f"{self.key} {parts[0] if len(parts) == 1 else '(' + ', '.join(parts) + ')'} {self.unit}"
        if self.area is not None:
            text += f" on {self.area:.6g} {'m' if self.unit in ('N/m', 'm^2/s') else 'm^2'}"
        return text if self.time is None else f"{text} at t = {self.time:.6g}"


class Totals:
    """The loads whose totals are to be reported."""

    def __init__(self, space: Space, end: float) -> None:
        self._space, self._end = space, end
        self._loads: list[tuple[Field, bool, ProjectedData, float | None]] = []

    def add(self, field: Field, fluid: bool, shares: Shares, area: float | None = None) -> None:
        """On every rank, with that rank's shares."""
        data = ProjectedData(1, *field.shape)
        for sampled, share in shares:
            data.add(np.zeros(1, dtype=int), sampled, share)
        self._loads.append((field, fluid, data, area))

    def report(self, marks: Sequence[float]) -> list[Total]:
        """`marks` are the rising times between which the loads are smooth. Collective."""
        space, totals = self._space, []
        for field, fluid, data, area in self._loads:
            found = {}
            for time in self._times(marks) if field.varies_in_time else [0.0]:
                # What is wrong at that time is for the step that reaches it to say.
                with suppress(InputError):
                    with collective(space.comm):
                        mine = data(TimeRule.at(time))[0]
                    found[time] = space.sum(mine)
            if found:
                largest = max(map(np.linalg.norm, found.values()))
                time = next(time for time in found if np.linalg.norm(found[time]) >= (1 - 1e-9) * largest)
                value = np.where(abs(found[time]) > ROUND_OFF * largest, found[time], 0.0).tolist()
                unit = (("N/m", "N"), ("m^2/s", "m^3/s"))[fluid][space.whole_body]
                totals.append(Total(field.key, value, unit, time if field.varies_in_time else None, area))
        return totals

    def _times(self, marks: Sequence[float]) -> list[float]:
        marks = [time for time in marks if EARLIEST * self._end < time < self._end]
        spans = list(pairwise([0.0, *marks, self._end]))
        # A stride alone could keep missing the pulses of a cycle.
        spans = spans[:LOOKS] + spans[:: 1 + len(spans) // LOOKS]
        even = np.linspace(self._end, 0.0, LOOKS + 1).tolist()
        inner = (time for start, end in spans for time in ((start + end) / 2, end))
        return list(dict.fromkeys([self._end, *inner, *even]))


def integrals(places: Sequence[Place], samples: Sequence[Sampled], factor: Floats | float = 1.0) -> Shares:
    """The parts of a field's integral over places, times a factor."""
    pairs = zip(places, samples, strict=True)
    return [(sampled, partial(_integral, place, factor)) for place, sampled in pairs]


def _integral(place: Place, factor: Floats | float, values: Floats) -> Floats:
    weights = place.weights if values.shape[-1] > 1 else place.weights.sum(axis=1, keepdims=True)
    rows = (values * weights).sum(axis=-1)
    return (factor * len(place.owners) * rows.mean(axis=-1))[None]


def describe_totals(totals: Sequence[Total], most: int | None = None) -> list[str]:
    """A line for each, or for the first few."""
    shown = totals if most is None or len(totals) <= most else totals[: most - 1]
    rest = [f"total: {len(totals) - len(shown)} more are in summary.json"] if shown is not totals else []
    return [*(f"total: {total}" for total in shown), *rest]
