"""Interval arithmetic: limits on what expressions can be while their variables stay within limits."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from parporo.expressions.functions import Elementary
from parporo.expressions.graph import Node, walk

# The least and the greatest value: numbers, or arrays that broadcast together.
Interval = tuple[Any, Any]

_MONOTONE = {
    *("sign", "floor", "ceil", "exp", "expm1", "sinh", "cbrt", "tanh", "atan", "asinh", "erf", "erfc"),
    *("log", "log1p", "log10", "log2", "asin", "acos", "acosh", "atanh"),
}


def bounds(roots: Sequence[Node], intervals: Mapping[str, Interval]) -> list[Interval]:
    """For each root, an interval that holds all its values, to round-off. It may be wider than they need.

    `intervals` gives the variables by name. One that is left out may be anything, as may a Python function
    whose arguments vary: such limits are infinite, and never NaN. For cell arrays give `cells: (site, site)`.
    """
    found = bounds_of_parts(roots, intervals)
    return [found[root] for root in roots]


def bounds_of_parts(
    roots: Sequence[Node],
    intervals: Mapping[str, Interval],
    narrow: Callable[[Node, Interval], Interval] | None = None,
) -> dict[Node, Interval]:
    """`bounds` of every node in the roots. `narrow` may improve each, before others are built on it."""
    found: dict[Node, Interval] = {}
    with np.errstate(all="ignore"):
        for node in walk(roots):
            if node.kind == "constant":
                found[node] = (np.float64(node.detail),) * 2
            elif node.kind == "variable":
                found[node] = intervals.get(node.detail, (-np.inf, np.inf))
            else:
                interval = _operation(node, [found[argument] for argument in node.arguments])
                found[node] = narrow(node, interval) if narrow else interval
    return found


def truth(condition: Interval) -> tuple[Any, Any]:
    """Whether a condition may hold, and whether it may fail."""
    low, high = condition
    return (low != 0) | (high != 0), (low <= 0) & (high >= 0)


def _operation(node: Node, arguments: list[Interval]) -> Interval:
    if node.kind == "sum":
        low = high = node.detail[-1]
        for interval, weight in zip(arguments, node.detail, strict=False):
            low, high = low + weight * interval[weight < 0], high + weight * interval[weight > 0]
    elif node.kind == "product":
        low, high = reduce(_times, map(_power, arguments, node.detail))
    elif not isinstance(node.detail, Elementary):
        return _foreign(node, arguments)
    elif node.detail.name in _MONOTONE:
        low, high = _monotone(node.detail.evaluate, arguments[0], node.detail.name in ("acos", "erfc"))
    elif node.detail.name in _RULES:
        low, high = _RULES[node.detail.name](*arguments)
    else:
        return -np.inf, np.inf
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def _foreign(node: Node, arguments: list[Interval]) -> Interval:
    """Tables, cell arrays and Python functions."""
    if all(low is high for low, high in arguments):
        return (node.detail.evaluate(*(low for low, _ in arguments)),) * 2
    times = np.array(list(node.detail.breakpoints(node)))
    if not len(times):
        return -np.inf, np.inf
    # A table is linear between its times, may jump just after one, and is constant beyond them.
    low, high = (np.asarray(end)[..., None] for end in arguments[0])
    times = np.concatenate([times, times + 1e-12 * np.maximum(abs(times), 1e-200)])
    times = times[(times >= low.min()) & (times <= high.max())]
    inner = np.clip(np.concatenate([[-1e300, 1e300], times]), low, high)
    values = node.detail.evaluate(inner)
    return values.min(axis=-1), values.max(axis=-1)


def _monotone(function: Callable[..., Any], interval: Interval, falling: bool) -> Interval:
    return function(interval[falling]), function(interval[not falling])


def _times(first: Interval, second: Interval) -> Interval:
    # Zero times infinity is NaN, which fmin and fmax pass over; if all four are, a factor is zero.
    corners = [one * other for one in first for other in second]
    low, high = reduce(np.fmin, corners), reduce(np.fmax, corners)
    return np.where(np.isnan(low), 0.0, low), np.where(np.isnan(high), 0.0, high)


def _absolute(interval: Interval) -> Interval:
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _power(base: Interval, exponent: float) -> Interval:
    if exponent == 1:
        return base
    if exponent < 0:
        low, high = _power(base, -exponent)
        least = np.where((low < 0) & (high >= 0), -np.inf, np.divide(1.0, high))
        return least, np.where((low <= 0) & (high >= 0), np.inf, np.divide(1.0, low))
    if exponent % 2 == 0:
        base = _absolute(base)
    elif exponent % 1:
        base = np.maximum(base[0], 0.0), np.maximum(base[1], 0.0)
    return np.power(base[0], exponent), np.power(base[1], exponent)


def _general_power(base: Interval, exponent: Interval) -> Interval:
    low, high = _times((np.log(np.maximum(base[0], 0.0)), np.log(_absolute(base)[1])), exponent)
    return np.where(base[0] < 0, -np.exp(high), np.exp(low)), np.exp(high)


def _passes(interval: Interval, first: float, period: float) -> Any:
    """Whether it holds `first` plus a whole number of periods."""
    return np.ceil((interval[0] - first) / period) <= np.floor((interval[1] - first) / period)


def _wave(function: np.ufunc, crest: float, angle: Interval) -> Interval:
    ends = function(angle[0]), function(angle[1])
    low = np.where(_passes(angle, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends))
    return low, np.where(_passes(angle, crest, 2 * np.pi), 1.0, np.maximum(*ends))


def _tangent(angle: Interval) -> Interval:
    pole = _passes(angle, np.pi / 2, np.pi)
    return np.where(pole, -np.inf, np.tan(angle[0])), np.where(pole, np.inf, np.tan(angle[1]))


def _angle(y: Interval, x: Interval) -> Interval:
    corners = [np.arctan2(one, other) for one in y for other in x]
    cut = (y[0] <= 0) & (y[1] >= 0) & (x[0] <= 0)
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    return np.where(cut & (y[0] < 0), -np.pi, low), np.where(cut, np.pi, high)


def _modulo(value: Interval, period: Interval) -> Interval:
    low, high = map(np.floor, _times(value, _power(period, -1.0)))
    taken, within = _times(period, (low, low)), low == high
    least = np.where(within, value[0] - taken[1], np.minimum(period[0], 0.0))
    return least, np.where(within, value[1] - taken[0], np.maximum(period[1], 0.0))


def _equal(first: Interval, second: Interval) -> Interval:
    surely = (first[0] >= second[1]) & (first[1] <= second[0])
    return surely * 1.0, ((first[0] <= second[1]) & (first[1] >= second[0])) * 1.0


def _not_equal(first: Interval, second: Interval) -> Interval:
    low, high = _equal(first, second)
    return 1 - high, 1 - low


def _where(condition: Interval, chosen: Interval, otherwise: Interval) -> Interval:
    holds, fails = truth(condition)
    low = np.minimum(np.where(holds, chosen[0], np.inf), np.where(fails, otherwise[0], np.inf))
    return low, np.maximum(np.where(holds, chosen[1], -np.inf), np.where(fails, otherwise[1], -np.inf))


_RULES: dict[str, Callable[..., Interval]] = {
    "<": lambda a, b: ((a[1] < b[0]) * 1.0, (a[0] < b[1]) * 1.0),
    "<=": lambda a, b: ((a[1] <= b[0]) * 1.0, (a[0] <= b[1]) * 1.0),
    "==": _equal,
    "!=": _not_equal,
    "where": _where,
    "abs": _absolute,
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "mod": _modulo,
    "sin": partial(_wave, np.sin, np.pi / 2),
    "cos": partial(_wave, np.cos, 0.0),
    "tan": _tangent,
    "cosh": lambda a: _monotone(np.cosh, _absolute(a), False),
    "atan2": _angle,
    "pow": _general_power,
}
