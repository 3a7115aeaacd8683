"""Where to cut the box: into cells that are as wide as the reservoir's beside it, and grow away from it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers

GROWTH = 1.6  # of the thickness, from one shell to the next
# A cell may be longer than the finest by this share of its distance from the reservoir.
WIDENING = 1.0
# Each as a share of the finest cells' width:
FINEST = 1.3  # the length that counts as that width, since planes do not stand evenly
LEEWAY = 0.35  # how far a plane moves to follow the reservoir's own lines
CLEARANCE = 0.02  # a plane that passes a point at this distance cuts off no sliver


@dataclass(frozen=True)
class Cut:
    """The arguments of `Carving.cut`."""

    cells: Integers
    uppers: Integers
    axis: int
    levels: Floats


@dataclass(frozen=True)
class Plan:
    """Cuts that start from the box as cell 0, and the (cells, 2, 3) bounds of the cells that they make.

    outer: how many of those lie clear of the reservoir's surface.
    """

    cuts: list[Cut]
    bounds: Floats
    outer: int


def plan_cuts(box: Floats, spans: Floats, width: float, axes: tuple[int, ...], tolerance: float) -> Plan:
    """`box` is (2, 3), and `spans` are the (faces, 2, 3) bounds of the reservoir's outer faces.

    Every cell halves an interval at the same plane, so that neighbours' faces nest.
    """
    planes, cores = [box[:, axis] for axis in range(3)], np.zeros((3, 2), dtype=np.int64)
    for axis in axes:
        planes[axis], cores[axis] = _planes(box[:, axis], spans[..., axis], width, tolerance)
    surface = _Surface(planes, spans, tolerance)
    cells = np.array([[[0, 0, 0], [len(part) - 1 for part in planes]]])
    cuts: list[Cut] = []

    def cut(rows: Integers, axis: int, middles: Integers) -> Integers:
        uppers = cells[rows]
        uppers[:, 0, axis] = cells[rows, 1, axis] = middles
        cuts.append(Cut(rows, len(cells) + np.arange(len(rows)), axis, planes[axis][middles]))
        return np.concatenate([cells, uppers])

    # The reservoir's top and bottom run through the whole box, so that the three regions are layers.
    for level in cores[2, ::-1]:
        if cells[0, 0, 2] < level < cells[0, 1, 2]:
            cells = cut(np.array([0]), 2, np.array([level]))
    while True:
        bounds = np.stack([planes[axis][cells[..., axis]] for axis in range(3)], axis=2)
        lengths = np.where(cells[:, 1] - cells[:, 0] > 1, bounds[:, 1] - bounds[:, 0], 0.0)
        longest = lengths.max(axis=1)
        near = surface.within(bounds, np.maximum(longest - FINEST * width, 0) / WIDENING + 2 * tolerance)
        lengths[~near] = 0
        if not lengths.any():
            return Plan(cuts, bounds, int(np.count_nonzero(~surface.within(bounds, np.zeros(len(bounds))))))
        axis = int(lengths.max(axis=0).argmax())
        rows = np.flatnonzero(lengths[:, axis] > 0.7 * lengths.max())
        # An interval that lies within another must wait for it.
        reach = np.zeros(len(planes[axis]), dtype=np.int64)
        for low, high in np.unique(cells[rows, :, axis], axis=0):
            reach[low:high] = np.maximum(reach[low:high], high - low)
        rows = rows[reach[cells[rows, 0, axis]] == cells[rows, 1, axis] - cells[rows, 0, axis]]
        halfway = (planes[axis][1:] + planes[axis][:-1]) / 2
        middles = np.searchsorted(halfway, bounds[rows, :, axis].mean(axis=1))
        cells = cut(rows, axis, np.clip(middles, cells[rows, 0, axis] + 1, cells[rows, 1, axis] - 1))


class _Surface:
    """Counts the smallest boxes between the planes that the reservoir's surface may pass through."""

    def __init__(self, planes: list[Floats], spans: Floats, tolerance: float) -> None:
        self._planes = planes
        # A face on a plane counts for the box on the hand of the reservoir's middle.
        middle = (spans.min(axis=(0, 1)) + spans.max(axis=(0, 1))) / 2
        ranges = self._ranges(spans + 2 * tolerance * np.sign(middle - spans))
        marks = np.zeros([len(part) for part in planes], dtype=np.int32)
        for sign, corner in self._corners(ranges):
            np.add.at(marks, corner, -sign)
        marked = marks.cumsum(0).cumsum(1).cumsum(2) > 0
        self._sums = np.pad(marked.cumsum(0).cumsum(1).cumsum(2), (1, 0))

    def within(self, bounds: Floats, distances: Floats) -> Booleans:
        ranges = self._ranges(bounds + distances[:, None, None] * [[-1], [1]])
        return np.sum([sign * self._sums[corner] for sign, corner in self._corners(ranges)], axis=0) > 0

    def _ranges(self, bounds: Floats) -> list[tuple[Integers, Integers]]:
        return [
            (
                np.searchsorted(part[1:-1], bounds[:, 0, axis], "right"),
                np.searchsorted(part[1:-1], bounds[:, 1, axis], "left") + 1,
            )
            for axis, part in enumerate(self._planes)
        ]

    @staticmethod
    def _corners(ranges: list[tuple[Integers, Integers]]) -> list[tuple[int, tuple[Integers, ...]]]:
        return [
            (-((-1) ** sum(ends)), tuple(part[end] for part, end in zip(ranges, ends, strict=True)))
            for ends in itertools.product((0, 1), repeat=3)
        ]


def _planes(box: Floats, spans: Floats, width: float, tolerance: float) -> tuple[Floats, Integers]:
    """The levels along one axis, and which two of them enclose the reservoir."""
    starts, ends = np.sort(spans, axis=0).T
    values = np.unique(spans)
    values = values[np.diff(values, prepend=-np.inf) > tolerance]
    low, high = starts[0], ends[-1]
    count = max(round((high - low) / width), 1)
    step = (high - low) / count
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    clear = np.minimum(gaps[1:], gaps[:-1]) > 0.1 * CLEARANCE * step
    # On a line of the grid, more faces end than are crossed.
    begun, ended = np.searchsorted(starts, values - tolerance), np.searchsorted(ends, values + tolerance)
    ending = ended - np.searchsorted(ends, values - tolerance)
    lines = values[clear & (ending > begun - ended)]

    inner = [_level(at, lines, values, step) for at in low + step * np.arange(1, count)]
    # Where points all but lie on the reservoir's bounding plane, keep clear of them.
    margins = np.where(clear[[0, -1]], 0.0, CLEARANCE * step)
    before, after = _shells(low - box[0], width, margins[0]), _shells(box[1] - high, width, margins[1])
    planes = np.concatenate([low - before[::-1], inner, high + after])
    planes[[0, -1]] = box
    return planes, np.array([len(before) - 1, len(before) + len(inner)])


def _level(target: float, lines: Floats, values: Floats, step: float) -> float:
    """A line of the grid near `target`, or else the nearest level that keeps clear of the given values."""
    if len(lines) and np.abs(lines - target).min() < LEEWAY * step * 1.4:
        return float(lines[np.abs(lines - target - 1e-6 * step).argmin()])
    trials = target + LEEWAY * step * np.linspace(-0.5, 0.5, 201)[np.argsort(np.abs(np.arange(201) - 100.1))]
    after = np.searchsorted(values, trials).clip(1, len(values) - 1)
    clearances = np.minimum(trials - values[after - 1], values[after] - trials)
    return float(trials[np.minimum(clearances, 5 * CLEARANCE * step).argmax()])


def _shells(length: float, width: float, margin: float) -> Floats:
    """The distances of the planes from the reservoir, from `margin` to `length`."""
    if length <= 2 * margin:
        return np.array([length])
    count = max(round(np.log1p((GROWTH - 1) * length / width) / np.log(GROWTH)), 1)
    return margin + (length - margin) * (GROWTH ** np.arange(count + 1) - 1) / (GROWTH**count - 1)
