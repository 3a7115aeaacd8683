"""The times that steps must land on."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from math import floor

from parporo.problem.problem import Time

# Times closer than this, relatively, are one time written or rounded in two ways.
SAME_TIME = 1e-10


def same_time(first: float, second: float) -> bool:
    return abs(first - second) <= SAME_TIME * max(abs(first), abs(second))


def matching_time(times: Sequence[float], time: float) -> float | None:
    """The one of the rising `times` that is the same as `time`, if any."""
    place = bisect_right(times, time * (1 + SAME_TIME))
    return times[place - 1] if place and same_time(times[place - 1], time) else None


class Schedule:
    """Fixed steps land on their grid and on output times; adaptive ones on output times and breakpoints."""

    def __init__(self, time: Time, output_times: Sequence[float], breakpoints: Sequence[float]) -> None:
        self.adaptive = time.tolerance is not None
        self._breakpoints = sorted(breakpoints)
        self._step = None if self.adaptive else time.end / time.steps if time.steps else time.step
        stops = [*output_times, *(breakpoints if self.adaptive else time.times or ())]
        self._stops = [*sorted(stop for stop in stops if stop < time.end * (1 - SAME_TIME)), time.end]

    def next_stop(self, time: float) -> float:
        later = time * (1 + SAME_TIME)
        stop = self._stops[min(bisect_right(self._stops, later), len(self._stops) - 1)]
        if self._step is not None:
            on_grid = (floor(later / self._step) + 1) * self._step
            stop = on_grid if on_grid < stop * (1 - SAME_TIME) else stop
        # Data are continuous from the left, so a step must not end a round-off past their jump.
        return stop if stop == self._stops[-1] else self.breakpoint_at(stop) or stop

    def lands_on(self, time: float) -> bool:
        return same_time(self.next_stop(time * (1 - 3 * SAME_TIME)), time)

    def breakpoint_at(self, time: float) -> float | None:
        return matching_time(self._breakpoints, time)
