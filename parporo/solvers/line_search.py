"""The length of a Newton step on which a yielding solid's energy is least.

The norm of the residual is a poor guide there: a step that is right almost everywhere raises it at the few
points that begin or cease to yield, and backtracking on it then crawls.
"""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite

# A length will do if the slope of the energy there is within this share of that at the start.
FLAT = 0.2
MOST_TRIALS = 12


def step_length(slope_at: Callable[[float], float], first: float) -> float:
    """The last length tried, at most one. The slope is the work of the residual on the step.

    It is `first`, which is positive, at length zero, and falls from there unless the solid softens.
    """
    short, long, length = (0.0, first), None, 1.0
    for trial in range(MOST_TRIALS):
        slope = slope_at(length)
        if abs(slope) <= FLAT * first or (long is None and slope > 0) or trial == MOST_TRIALS - 1:
            break
        if slope > 0:
            short = length, slope
        else:
            long = length, slope
        assert long is not None
        share = short[1] / (short[1] - long[1]) if isfinite(long[1]) else 0.0
        # The slope is far from straight, so a chord alone would creep up on its zero from one side.
        length = short[0] + min(max(share, 0.25), 0.75 if trial else 1.0) * (long[0] - short[0])
    return length
