"""What expressions may do within small convex shapes: where they jump or kink, and how far they curve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.expressions.bounds import Interval, bounds, bounds_of_parts, truth
from parporo.expressions.calculus import MAXIMUM_OPERANDS, differentiate
from parporo.expressions.functions import COORDINATES, Elementary, where
from parporo.expressions.graph import Node, walk

# Shapes shrink by this share, so that a jump along their surface lies outside them, round-off and all.
SHRINKING = 1e-6

_STEPS = ("floor", "ceil", "mod")
_FLAT = ("<", "<=", "sign", "floor", "ceil")
_JUMPS = (*_FLAT, "mod", "atan2")


def varies_in_space(node: Node) -> bool:
    return not node.variables.isdisjoint("xyz")


def is_opaque(nodes: Sequence[Node]) -> bool:
    """Whether they can only be sampled: they call a Python function of position, or have vast products."""
    parts = list(filter(varies_in_space, walk(nodes)))
    if sum(len(node.arguments) ** 2 for node in parts if node.kind == "product") > MAXIMUM_OPERANDS:
        return True
    return not all(isinstance(node.detail, Elementary) for node in parts if node.kind == "call")


def _gap(node: Node) -> Node | None:
    """What passes zero where the node jumps or kinks, or for a staircase passes a whole number."""
    if node.kind != "call" or not varies_in_space(node):
        return None
    name, (first, *others) = node.detail.name, node.arguments
    if name in ("<", "<=", "min", "max"):
        return first - others[0]
    if name == "mod":
        return first / others[0]
    return first if name in ("sign", "abs", "floor", "ceil", "atan2") else None


@dataclass
class Switch:
    """A jump or a kink, on each of some shapes.

    crosses: whether it may pass through the shape, and matter there.
    gaps: (shapes, corners + 1), its gap less the level that it passes, at the corners and then the middle.
    slack: how far the gap can be from a linear function.
    """

    crosses: Booleans
    gaps: Floats
    slack: Floats


@dataclass
class Findings:
    """For each shape: the width of the values, and how far they can be from linear if no switch crosses.

    curved_axes: (shapes, dimension), those along which the values or a switch that crosses may curve.
    """

    widths: Floats
    slack: Floats
    curved_axes: Booleans
    switches: list[Switch]

    @property
    def crossed(self) -> Booleans:
        nowhere = np.zeros(len(self.slack), bool)
        return reduce(np.logical_or, (each.crosses for each in self.switches), nowhere)


class Survey:
    """Of the components of a datum that is not opaque."""

    def __init__(self, nodes: Sequence[Node], dimension: int) -> None:
        self._nodes, self._axes = list(dict.fromkeys(nodes)), COORDINATES[:dimension]
        self._gaps: dict[Node, Node] = {}
        self._slopes: dict[Node, list[Node]] = {}
        # A switch comes after its gap's slopes, whose bounds decide it.
        self._order: list[Node] = []
        for node in self._nodes:
            self._add(node)
        self._switches = [node for node in walk(self._nodes) if node in self._gaps]
        self.switch_count = len(self._switches)

    @property
    def is_linear(self) -> bool:
        slopes = (slope for node in self._nodes for slope in self._slopes[node])
        return not self._switches and not any(map(varies_in_space, slopes))

    def _add(self, root: Node) -> None:
        self._add_switches([root])
        self._slopes[root] = [differentiate([root], axis)[0] for axis in self._axes]
        self._add_switches(self._slopes[root])
        self._order += [root, *self._slopes[root]]

    def _add_switches(self, roots: list[Node]) -> None:
        for node in walk(roots):
            if node not in self._gaps and (gap := _gap(node)) is not None:
                self._gaps[node] = gap
                self._add(gap)
                self._order.append(node)

    def __call__(self, corners: Floats, others: Mapping[str, Interval]) -> Findings:
        """On the hulls of (shapes, corners, dimension). `others` are numbers or (shapes, 1)."""
        with np.errstate(all="ignore"):
            return self._find(corners, others)

    def _find(self, corners: Floats, others: Mapping[str, Interval]) -> Findings:
        count = len(corners)
        arms = corners - corners[:, :1]
        middles = arms.mean(axis=1, keepdims=True)
        points = np.concatenate([corners + SHRINKING * (middles - arms), corners[:, :1] + middles], axis=1)
        lines = dict(zip("xyz", np.moveaxis(points, 2, 0), strict=False))
        box = {name: (line.min(axis=1)[:, None], line.max(axis=1)[:, None]) for name, line in lines.items()}
        extents = np.concatenate([end - start for start, end in box.values()], axis=1)
        exact = {name: (line, line) for name, line in lines.items()}
        at_points = bounds_of_parts([*self._gaps, *self._gaps.values()], {**others, **exact})
        seen: dict[Node, Interval] = {}
        jumps: dict[Node, Any] = {}
        switches: dict[Node, Switch] = {}

        def known(node: Node) -> Interval:
            return seen[node] if node in seen else bounds([node], {**others, **box})[0]

        def curving(node: Node) -> Floats:
            """The width of its slope along each axis, (shapes, dimension)."""
            widths = [high - low + np.zeros((count, 1)) for low, high in map(known, self._slopes[node])]
            return np.fmin(np.concatenate(widths, axis=1), np.inf)

        def slack(node: Node) -> Floats:
            return np.where(extents > 0, curving(node) * extents, 0.0).sum(axis=1, keepdims=True) / 4

        def narrow(node: Node, interval: Interval) -> Interval:
            jumps[node] = reduce(np.logical_or, (jumps.get(argument, False) for argument in node.arguments))
            if node in self._gaps:
                gap, name = self._gaps[node], node.detail.name
                bend = np.where(jumps[node], np.inf, slack(gap))
                low, high = (np.broadcast_to(end, points.shape[:2]) for end in at_points[gap])
                least = np.fmax(known(gap)[0], low.min(axis=1, keepdims=True) - bend)
                most = np.fmin(known(gap)[1], high.max(axis=1, keepdims=True) + bend)
                level = np.nan_to_num(np.round((least + most) / 2)) if name in _STEPS else 0.0
                crosses = (least < level) & (level < most)
                if name == "atan2":
                    crosses &= known(node.arguments[1])[0] < 0
                switches[node] = Switch(crosses[:, 0], low - level, bend[:, 0])
                if name in _FLAT:
                    # The box may reach across a jump that the shape does not; its middle then decides.
                    middle = np.array([np.broadcast_to(end, low.shape)[:, -1:] for end in at_points[node]])
                    doubtful = crosses | jumps[node]
                    lowest, highest = (np.where(doubtful, *ends) for ends in zip(interval, middle))
                    interval = lowest, highest
                jumps[node] = jumps[node] | (crosses & (name in _JUMPS))
            if node.kind != "call" or isinstance(node.detail, Elementary):
                jumps[node] = jumps[node] & (interval[0] < interval[1])
            seen[node] = interval
            return interval

        found = bounds_of_parts(self._order, {**others, **box}, narrow)
        live = _live(self._nodes, found)
        curved_axes = sum(map(curving, self._nodes), np.zeros(extents.shape)) > 0
        for node in self._switches:
            switches[node].crosses &= np.broadcast_to(live[node], (count, 1))[:, 0]
            curved_axes |= switches[node].crosses[:, None] & (curving(self._gaps[node]) > 0)
        widths = [np.fmin(found[node][1] - found[node][0], np.inf) for node in self._nodes]
        widest = reduce(np.maximum, widths, np.zeros((count, 1)))[:, 0]
        slackest = reduce(np.maximum, map(np.minimum, map(slack, self._nodes), widths))[:, 0]
        return Findings(widest, slackest, curved_axes, [switches[node] for node in self._switches])


def _live(roots: Sequence[Node], found: Mapping[Node, Interval]) -> dict[Node, Any]:
    """Where each part that varies in space can change the roots."""
    live: dict[Node, Any] = dict.fromkeys(roots, True)
    for node in reversed(walk(roots, varies_in_space)):
        if varies_in_space(node):
            live[node] = live[node] & (found[node][0] < found[node][1])
            used = [True] * len(node.arguments)
            if node.detail is where:
                used[1:] = truth(found[node.arguments[0]])
            for argument, condition in zip(node.arguments, used, strict=True):
                live[argument] = live.get(argument, False) | (live[node] & condition)
    return live
