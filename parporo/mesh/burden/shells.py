"""Where to cut the box: into cells that are as wide as the reservoir's beside it, and grow away from it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, look_up

GROWTH = 1.6  # of the thickness, from one shell to the next
# A cell may be longer than the finest by this share of its distance from the reservoir; above it by less,
# since the subsidence is read there.
WIDENING, WIDENING_ABOVE = 1.0, 0.5
ALIKE = 0.7  # cells with this share of the longest's length are cut in the same round
# Each as a share of the finest cells' width:
FINEST = 1.3  # the length that counts as that width, since planes do not stand evenly
SHORTEST = 1e-3  # no crowd makes a shorter cell divide
LEEWAY = 0.45  # how far a plane moves to follow the reservoir's own lines
GRAZING = 0.002  # a plane that passes a point within this cuts off a sliver
CLEARANCE = 0.1  # one that stays this far from all points need look no further
MARGIN = 0.02  # by which the bounding planes avoid points that they would graze
TIE = 1e-6  # settles a choice between two levels, which round-off would otherwise make
_TRIALS = np.array(sorted(np.linspace(-0.18, 0.18, 201), key=abs))  # where else a plane may stand


@dataclass(frozen=True)
class Cut:
    """The arguments of `Carving.cut`."""

    cells: Integers
    uppers: Integers
    axis: int
    levels: Floats


@dataclass(frozen=True)
class ShellPlan:
    """Cuts that start from the box as cell 0, and the (cells, 2, 3) bounds of the cells that they make."""

    cuts: list[Cut]
    bounds: Floats


@dataclass(frozen=True)
class Skin:
    """The reservoir's outer faces.

    spans: (faces, 2, 3), their bounds. marks: (sides, 3), a point just outside each side of a cell.
    axes: those that may be cut. tolerance: as in `Carving`.
    """

    spans: Floats
    marks: Floats
    axes: tuple[int, ...]
    tolerance: float


def plan_cuts(box: Floats, skin: Skin, width: float, crowd: float) -> ShellPlan:
    """`box` is (2, 3). Cells are `width` wide at the skin, or less where they would hold over `crowd` marks.

    Every cell halves an interval at the same level, so that neighbours' faces nest.
    """
    rulers = {axis: _Ruler(box[:, axis], skin.spans[..., axis], width, skin.tolerance) for axis in skin.axes}
    planes = [rulers[axis].planes if axis in rulers else box[:, axis] for axis in range(3)]
    surface, bounds = _Surface(planes, skin.spans, skin.tolerance), box[None].copy()
    cuts, holders = list[Cut](), np.zeros(len(skin.marks), dtype=np.int64)

    def cut(rows: Integers, axis: int, levels: Floats) -> Floats:
        uppers, places = bounds[rows], look_up(rows, holders)
        uppers[:, 0, axis] = bounds[rows, 1, axis] = levels
        beyond = (places >= 0) & (skin.marks[:, axis] > levels[places])
        holders[beyond] = len(bounds) + places[beyond]
        cuts.append(Cut(rows, len(bounds) + np.arange(len(rows)), axis, levels))
        return np.concatenate([bounds, uppers])

    # The reservoir's top and bottom run through the whole box, so that the three regions are layers.
    for level in rulers[2].core[::-1]:
        if bounds[0, 0, 2] < level < bounds[0, 1, 2]:
            bounds = cut(np.array([0]), 2, np.array([level]))
    while True:
        sizes = (bounds[:, 1] - bounds[:, 0]) * np.isin(range(3), skin.axes)
        lengths = sizes * np.column_stack([_parted(planes[axis], bounds[..., axis]) for axis in range(3)])
        widenings = np.where(bounds[:, 0, 2] >= rulers[2].core[1], WIDENING_ABOVE, WIDENING)
        reaches = np.maximum(lengths.max(axis=1) - FINEST * width, 0) / widenings + 2 * skin.tolerance
        lengths[~surface.within(bounds, reaches)] = 0
        if not lengths.any():
            crowded = np.bincount(holders, minlength=len(bounds)) > crowd
            lengths = sizes * (crowded[:, None] & (sizes == sizes.max(axis=1, keepdims=True)))
            lengths[lengths < SHORTEST * width] = 0
        if not lengths.any():
            return ShellPlan(cuts, bounds)
        axis = int(lengths.max(axis=0).argmax())
        rows = np.flatnonzero(lengths[:, axis] > ALIKE * lengths.max())
        bounds = cut(*_halving(rows, axis, bounds, rulers[axis]))


def _parted(planes: Floats, intervals: Floats) -> Booleans:
    return np.searchsorted(planes, intervals[:, 1]) > np.searchsorted(planes, intervals[:, 0], "right")


def _halving(rows: Integers, axis: int, bounds: Floats, ruler: _Ruler) -> tuple[Integers, int, Floats]:
    """Those of the cells that can be cut together, and where. An interval within another must wait."""
    keys, places = np.unique(bounds[rows, :, axis] * [1, -1], axis=0, return_inverse=True)
    lows, highs = keys[:, 0], -keys[:, 1]
    free = (lows >= np.append(-np.inf, np.maximum.accumulate(highs)[:-1]))[places.ravel()]
    levels = np.array([ruler.middle(low, high) for low, high in zip(lows, highs, strict=True)])
    return rows[free], axis, levels[places.ravel()[free]]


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


class _Ruler:
    """The levels along one axis: `planes`, rising, of which the two in `core` enclose the reservoir."""

    def __init__(self, box: Floats, spans: Floats, width: float, tolerance: float) -> None:
        starts, ends = np.sort(spans, axis=0).T
        values = np.unique(spans)
        self._values = values = values[np.diff(values, prepend=-np.inf) > tolerance]
        gaps = np.diff(values, prepend=-np.inf, append=np.inf)
        clearances = np.minimum(gaps[1:], gaps[:-1])
        # On a line of the grid, more faces end than are crossed.
        begun, ended = np.searchsorted(starts, values - tolerance), np.searchsorted(ends, values + tolerance)
        on_line = ended - np.searchsorted(ends, values - tolerance) > begun - ended
        self._lines, self._clearances = values[on_line], clearances[on_line]

        low, high = starts[0], ends[-1]
        count = max(round((high - low) / width), 1)
        step = (high - low) / count
        inner = [self._level(low + step * number, step) for number in range(1, count)]
        # Where points all but lie on the reservoir's bounding plane, keep clear of them.
        margins = np.where(clearances[[0, -1]] > GRAZING * step, 0.0, MARGIN * step)
        before, after = _shells(low - box[0], width, margins[0]), _shells(box[1] - high, width, margins[1])
        self.planes = np.concatenate([low - before[::-1], inner, high + after])
        self.planes[[0, -1]] = box
        self.core = self.planes[[len(before) - 1, len(before) + len(inner)]]

    def middle(self, low: float, high: float) -> float:
        inner, target = self.planes[(self.planes > low) & (self.planes < high)], (low + high) / 2
        if not len(inner):
            return self._level(target, (high - low) / 2)
        return float(inner[np.abs(inner - target - TIE * (high - low)).argmin()])

    def _level(self, target: float, step: float) -> float:
        """A line of the grid near `target`, or else the nearest level that keeps clear of its points."""
        lines = self._lines[self._clearances > GRAZING * step]
        distances = np.abs(lines - target - TIE * step)
        if distances.min(initial=np.inf) < LEEWAY * step:
            return float(lines[distances.argmin()])
        trials = target + step * _TRIALS
        after = np.searchsorted(self._values, trials).clip(1, len(self._values) - 1)
        clearances = np.abs([trials - self._values[after - 1], self._values[after] - trials]).min(axis=0)
        return float(trials[np.minimum(clearances, CLEARANCE * step).argmax()])


def _shells(length: float, width: float, margin: float) -> Floats:
    """The distances of the planes from the reservoir, from `margin` to `length`."""
    if length <= 2 * margin:
        return np.array([length])
    count = max(round(np.log1p((GROWTH - 1) * length / width) / np.log(GROWTH)), 1)
    return margin + (length - margin) * (GROWTH ** np.arange(count + 1) - 1) / (GROWTH**count - 1)
