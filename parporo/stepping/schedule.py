"""The times that steps must land on."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from math import ceil, floor

import numpy as np

from parporo.arrays import Floats
from parporo.expressions.course import CLOSEST, SAME_TIME
from parporo.problem.problem import Time


def same_time(first: float, second: float) -> bool:
    return abs(first - second) <= SAME_TIME * max(abs(first), abs(second))


def closeness(time: Time) -> float:
    """Adaptive steps tell times apart as finely as they can, for what is sudden late in a long run."""
    return SAME_TIME if time.tolerance is None else CLOSEST


def matching_time(times: Sequence[float], time: float, within: float = SAME_TIME) -> float | None:
    """The nearest of the rising `times`, if it is relatively `within` so much of `time`."""
    place = bisect_right(times, time)
    nearest = min(times[max(place - 1, 0) : place + 1], key=lambda other: abs(other - time), default=None)
    return nearest if nearest is not None and abs(nearest - time) <= within * time else None


class Schedule:
    """Fixed steps land on their grid and on output times; adaptive ones on output times and breakpoints.

    Both land on `time.landings`, which are breakpoints too.
    `time.max_step` divides a longer fixed step evenly.
    """

    def __init__(self, time: Time, output_times: Sequence[float], breakpoints: Sequence[float]) -> None:
        self.adaptive = time.tolerance is not None
        self._breakpoints = sorted([*breakpoints, *time.landings])
        self._same = closeness(time)
        self._step = None if self.adaptive else time.end / time.steps if time.steps else time.step
        self._longest = None if self.adaptive else time.max_step
        # Data are continuous from the left, so a step must not end a round-off past their jump.
        self._outputs = sorted(matching_time(self._breakpoints, given) or given for given in output_times)
        stops = [*self._outputs, *time.landings, *(breakpoints if self.adaptive else time.times or ())]
        self._stops = [*sorted(stop for stop in stops if stop < time.end * (1 - SAME_TIME)), time.end]

    def next_stop(self, time: float) -> float:
        later = time * (1 + self._same)
        stop = self._stops[min(bisect_right(self._stops, later), len(self._stops) - 1)]
        if self._step is not None:
            on_grid = (floor(later / self._step) + 1) * self._step
            stop = on_grid if on_grid < stop * (1 - SAME_TIME) else stop
        if self._longest and (count := ceil((stop * (1 - SAME_TIME) - time) / self._longest)) > 1:
            stop = time + (stop - time) / count
        return stop if stop == self._stops[-1] else self.breakpoint_at(stop) or stop

    def steps_around(self, times: Floats) -> tuple[Floats, Floats]:
        """The start and the end of the fixed step that holds each time."""
        stops = np.array([0.0, *self._stops])
        places = np.searchsorted(stops, times).clip(1, len(stops) - 1)
        starts, ends = stops[places - 1], stops[places]
        if self._step is not None:
            count = np.floor(times / self._step)
            starts, ends = np.maximum(starts, count * self._step), np.minimum(ends, (count + 1) * self._step)
        if self._longest:
            counts = np.ceil((ends * (1 - SAME_TIME) - starts) / self._longest).clip(1)
            lengths = (ends - starts).clip(1e-300) / counts
            count = np.floor((times - starts) / lengths)
            starts, ends = starts + count * lengths, starts + (count + 1) * lengths
        return starts, ends

    def is_reported(self, time: float) -> bool:
        """Whether it is an output time or the end."""
        return time == self._stops[-1] or matching_time(self._outputs, time) is not None

    def breakpoint_at(self, time: float) -> float | None:
        return matching_time(self._breakpoints, time, self._same)
