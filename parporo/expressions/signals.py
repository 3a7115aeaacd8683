"""The parts of a datum that vary in time, evaluated and bounded at many times at once."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.expressions.bounds import bounds
from parporo.expressions.external import is_python, is_table
from parporo.expressions.field import Site
from parporo.expressions.functions import TIME, Elementary, Switching, floor, modulo, sign
from parporo.expressions.graph import ZERO, Node, walk
from parporo.expressions.program import Program
from parporo.expressions.sampling import Variables
from parporo.expressions.separation import separate

# A search stops at so many intervals, each counted once for every point: a million cycles are beyond any run.
MOST_INTERVALS = 2**19
# The share of a run before which nothing is looked for, since data such as log(t) have no value at 0.
EARLIEST = 1e-18


def varying_parts(nodes: Iterable[Node]) -> list[Node]:
    """The factors in time, and what does not separate.

    A sum counts term by term, since a small one may matter most, and also whole, since terms may cancel.
    """
    factors, parts = separate(list(nodes))
    for factor in factors:
        terms = factor.arguments if factor.kind == "sum" else ()
        parts += terms if len(terms) == 1 else [factor, *terms]
    return [node for node in dict.fromkeys(parts) if "t" in node.variables]


class Signal:
    """An expression as a function of time, at each row of a site with one point a row if it needs one.

    opaque: whether it calls a Python function, of which only samples can be known.
    straight: whether it is linear between its breakpoints.
    """

    def __init__(self, node: Node, site: Site | None = None) -> None:
        self.node, self.rows = node, len(site.cells) if site else 1
        self.opaque = any(map(is_python, walk([node])))
        self.straight = node is TIME or is_table(node)
        self._fixed = {name: Variables(site)(name) for name in node.variables - {"t"}} if site else {}
        self._evaluate = Program([node], ["t"]).bind(self._fixed.__getitem__)

    def __call__(self, times: Floats) -> Floats:
        """(rows, *times.shape). What has no value counts as zero: the run objects if it needs that time."""
        values = np.zeros((self.rows, times.size))
        if self.opaque:
            for column, time in enumerate(times.flat):
                try:
                    values[:, column : column + 1] = self._evaluate(time)[0]
                except InputError:
                    continue
        else:
            values[:] = self._evaluate(times.ravel())[0]
        return np.where(np.isfinite(values), values, 0.0).reshape(self.rows, *times.shape)

    def bounds(self, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
        """Limits on the values over each interval, (rows, intervals)."""
        fixed = {name: (value, value) for name, value in self._fixed.items()}
        [(low, high)] = bounds([self.node], {**fixed, "t": (starts, ends)})
        shape = self.rows, len(starts)
        return np.broadcast_to(low, shape), np.broadcast_to(high, shape)


def switch_times(node: Node, end: float) -> Floats:
    """Where the switches in `node` that depend on time alone turn, bar those read off as breakpoints."""
    positions = [_position(part) for part in walk([node]) if part.kind == "call" and part.variables == {"t"}]
    turns = [_changes(Signal(position), end) for position in dict.fromkeys(positions) if position.variables]
    return np.unique(np.concatenate([[], *turns]))


def _position(call: Node) -> Node:
    """An expression that is constant for as long as the call is smooth."""
    function = call.detail
    if isinstance(function, Switching) and not list(function.breakpoints(call)):
        first, second = (*call.arguments, ZERO)[:2]
        return sign(first - second)
    if function is modulo:
        return floor(call.arguments[0] / call.arguments[1])
    return call if isinstance(function, Elementary) and function.name in ("floor", "ceil") else ZERO


def _changes(signal: Signal, end: float) -> Floats:
    """Halve every interval over which the signal may change, down to neighbouring numbers."""
    starts, ends, found = np.array([EARLIEST * end]), np.array([end]), []
    while len(starts):
        low, high = signal.bounds(starts, ends)
        kept = low[0] != high[0]
        middles = (starts + ends) / 2
        last = (middles == starts) | (middles == ends)
        # Bounds that never tighten, as those of max(t, 1) - t, leave only the values to go by.
        doubted = last | (kept.sum() > MOST_INTERVALS / 4)
        kept[doubted] = signal(starts[doubted])[0] != signal(ends[doubted])[0]
        if kept.sum() > MOST_INTERVALS / 4:
            return np.zeros(0)
        found.append(middles[kept & last])
        starts, middles, ends = (times[kept & ~last] for times in (starts, middles, ends))
        starts, ends = np.concatenate([starts, middles]), np.concatenate([middles, ends])
    return np.concatenate(found)
