"""The course of a signal over a run: where it breaks, and in what pieces it is nearly a parabola."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.expressions.calculus import breakpoints
from parporo.expressions.signals import EARLIEST, MOST_INTERVALS, Signal, switch_times

# Times closer than this, relatively, are one time written or rounded in two ways.
SAME_TIME = 1e-10
# Values this far from a break, relatively, are clear of its round-off; breaks nearer than CLOSEST are one.
ASIDE, CLOSEST = 2e-14, 1e-13
# No piece is halved below this share of its time.
SHORTEST_PIECE = 1e-11
# Bounds may exceed the samples by this share of the signal's range without hiding anything.
UNSEEN = 0.02
# Smaller shares of the range are taken for round-off, as is a range under ROUND_OFF times the values.
NEGLIGIBLE, ROUND_OFF = 1e-6, 1e-9
# The first samples of an expression, of a Python function, and of one that pulses or seems to do nothing.
SAMPLES, PYTHON_SAMPLES, DENSE_SAMPLES = 64, 512, 2**15
# Rules of degree 5 on (0, 1) whose errors have opposite signs; Lobatto's also sees the ends.
GAUSS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1])
GAUSS_WEIGHTS = np.array([5, 8, 5]) / 18
LOBATTO = 0.5 + np.array([-0.5, -np.sqrt(0.05), np.sqrt(0.05), 0.5])
LOBATTO_WEIGHTS = np.array([1, 5, 5, 1]) / 12

# From times to the starts and ends of the steps that hold them.
Steps = Callable[[Floats], tuple[Floats, Floats]]


def distinct(times: Floats) -> Floats:
    """In order, less those that differ from the one before by round-off."""
    times = np.unique(times)
    return times[np.diff(times, prepend=-np.inf) > CLOSEST * abs(times)]


class Tolerances(NamedTuple):
    """How far a signal may stray from a parabola and from a straight line on a piece, as shares of its range,
    and the relative error allowed in its integral by Gauss's rule on the pieces.
    """

    parabola: float
    line: float
    integral: float


class Course:
    """Not collective. All times are in seconds, and rise.

    spacing: the widest gap between the samples of a Python function, if there is a limit.

    breaks: its kinks and jumps, as far as they are known; jumps: those at which its value changes.
    common_jumps: those that are not of a front, which passes each point at its own time.
    edges: the ends of the pieces, from 0 to `end`; knots: those that are no breaks.
    too_fast: whether it has more pieces than can be followed.
    unseen: if a Python function may have pulses that the samples missed, the gap between them.
    """

    _times: Floats
    _values: Floats

    def __init__(
        self, signal: Signal, end: float, tolerances: Tolerances, spacing: float | None = None
    ) -> None:
        self.signal, self._end = signal, end
        self._most = max(MOST_INTERVALS // signal.rows, 2**13)
        self.too_fast, self.unseen = False, 0.0
        # A jump at the very end still decides which value the last step takes.
        known = np.append(breakpoints([signal.node]), switch_times(signal.node, end * (1 + CLOSEST)))
        self.breaks = distinct(known[(known > 0) & (known <= end * (1 + CLOSEST))])
        if signal.opaque:
            self._probe(int(min(2 * end / spacing, self._most)) if spacing else 0)
        else:
            self._survey(SAMPLES)
            if signal.node.variables != {"t"}:
                self._find_jumps()
        jumping = self._jumping()
        self.jumps = self.breaks[jumping.any(axis=0)]
        common = np.isin(self.breaks, known) | (2 * jumping.sum(axis=0) > jumping.any(axis=1).sum())
        self.common_jumps = self.breaks[jumping.any(axis=0) & common]
        self.edges = distinct(np.concatenate([[0.0, end], self.breaks]))
        self.knots = np.zeros(0) if signal.straight else self._divide(tolerances)
        self.edges = np.union1d(self.edges, self.knots)

    def _sample(self, times: Floats) -> Floats:
        """The values at more times, which join the samples."""
        values = self.signal(times)
        times = np.concatenate([self._times, times])
        order = np.argsort(times, kind="stable")
        self._times, self._values = times[order], np.hstack([self._values, values])[:, order]
        self._largest = float(abs(self._values).max())
        self._range = max(float(np.ptp(self._values, axis=1).max()), ROUND_OFF * self._largest)
        return values

    def _sample_breaks(self, breaks: Floats) -> None:
        times = np.concatenate([breaks * (1 - ASIDE), breaks * (1 + ASIDE)])
        self._sample(times[times < self._end])

    def _gaps(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The times and the values at the two ends of each gap between samples, bar those across breaks."""
        times, values = self._times, self._values
        wide = np.flatnonzero(np.diff(times) > CLOSEST * times[1:])
        return times[wide], times[wide + 1], values[:, wide], values[:, wide + 1]

    def _survey(self, count: int) -> None:
        """Sample anew, then wherever the bounds leave room for something between two samples."""
        self._times, self._values = np.zeros(0), np.zeros((self.signal.rows, 0))
        # Shifts that never repeat keep the samples from falling in step with any period.
        shares = (np.arange(count) + np.arange(1, count + 1) ** 2 * np.sqrt(2) % 1) / count
        self._sample(self._end * np.concatenate([[EARLIEST, 1 - ASIDE], shares]))
        self._sample_breaks(self.breaks)
        starts, ends, first, last = self._gaps()
        while not (self.signal.opaque or self.signal.straight) and len(self._times) < self._most:
            low, high = self.signal.bounds(starts, ends)
            room = np.fmax(high - np.maximum(first, last), np.minimum(first, last) - low).max(axis=0)
            doubted = (room > UNSEEN * self._range) & self._divisible(starts, ends)
            if not doubted.any():
                break
            starts, ends, first, last = starts[doubted], ends[doubted], first[:, doubted], last[:, doubted]
            middles = (starts + ends) / 2
            values = self._sample(middles)
            starts, ends = np.concatenate([starts, middles]), np.concatenate([middles, ends])
            first, last = np.hstack([first, values]), np.hstack([values, last])

    def _jumping(self) -> Booleans:
        """(rows, breaks), whether the value changes by more than its slope explains."""
        before, after, further = (self.signal(self.breaks * (1 + side * ASIDE)) for side in (-1, 1, 3))
        return abs(after - before) > NEGLIGIBLE * self._range + 4 * abs(further - after)

    def _divisible(self, starts: Floats, ends: Floats) -> Booleans:
        return ends - starts > SHORTEST_PIECE * ends + EARLIEST * self._end

    def _probe(self, least: int) -> None:
        """Survey a Python function, and more densely if it gives cause."""
        for count in (PYTHON_SAMPLES, min(DENSE_SAMPLES, self._most)):
            count = max(count, least)
            self.breaks = np.zeros(0)
            self._survey(count)
            self._find_jumps()
            # A function of x, y, z and t that is constant may just have no use for t.
            suspect = self.signal.node.variables == {"t"} or not self._largest
            idle = suspect and not np.ptp(self._values, axis=1).any()
            if not idle and len(self.breaks) < 2:
                return
        gap = self._end / count
        narrow = any((np.diff(self.breaks[row]) < 2 * gap).any() for row in self._jumping())
        if not least and (idle or narrow):
            self.unseen = gap

    def _find_jumps(self) -> None:
        """Follow each change between samples into the half that holds nearly all of it, while one does."""
        starts, ends, first, last = self._gaps()
        kept, end = abs(last - first).max(axis=0) > NEGLIGIBLE * self._range, np.array([self._end])
        found = [end[abs(self.signal(end) - self._values[:, -1:]).max(axis=0) > NEGLIGIBLE * self._range]]
        while kept.any():
            middles = (starts + ends) / 2
            reached = (middles == starts) | (middles == ends)
            found.append(middles[kept & reached])
            kept &= ~reached
            starts, middles, ends = starts[kept], middles[kept], ends[kept]
            first, values, last = first[:, kept], self.signal(middles), last[:, kept]
            least = np.tile(np.maximum(0.75 * abs(last - first), NEGLIGIBLE * self._range), 2)
            starts, ends = np.concatenate([starts, middles]), np.concatenate([middles, ends])
            first, last = np.hstack([first, values]), np.hstack([values, last])
            kept = (abs(last - first) > least).any(axis=0)
        jumps = np.concatenate(found)
        self._sample_breaks(jumps)
        self.breaks = distinct(np.append(self.breaks, jumps))

    def _at(self, starts: Floats, ends: Floats, shares: Floats) -> Floats:
        """The values at shares of each interval, (rows, intervals, shares); at its ends, those within it."""
        times = starts[:, None] + (ends - starts)[:, None] * shares
        first, last = np.maximum(starts * (1 + ASIDE), EARLIEST * self._end), ends * (1 - ASIDE)
        return self.signal(np.clip(times, first[:, None], last[:, None]))

    def _divide(self, tolerances: Tolerances) -> Floats:
        """Halve the pieces until a parabola fits all samples on each, and two rules agree on its mean."""
        starts, ends = self.edges[:-1], self.edges[1:]
        knots, settled = [np.zeros(0)], np.zeros(self.signal.rows)
        while len(starts):
            if len(starts) > self._most / 2:
                self.too_fast = True
                return np.zeros(0)
            lengths = ends - starts
            inner, outer = self._at(starts, ends, GAUSS), self._at(starts, ends, LOBATTO)
            strays = abs(outer - _parabola(inner[:, :, None], LOBATTO)).max(axis=(0, 2))
            pieces = np.searchsorted(starts, self._times) - 1
            seen = (pieces >= 0) & (self._times < ends[pieces])
            pieces = pieces[seen]
            fitted = _parabola(inner[:, pieces], (self._times[seen] - starts[pieces]) / lengths[pieces])
            np.maximum.at(strays, pieces, abs(self._values[:, seen] - fitted).max(axis=0))
            integrals = abs(inner) @ GAUSS_WEIGHTS * lengths
            # Short pieces are few, so each may have more of the error than its length would give it.
            whole = (settled + integrals.sum(axis=1)).max()
            allowed = tolerances.integral * whole / np.sqrt(lengths * self._end)
            errors = abs(inner @ GAUSS_WEIGHTS - outer @ LOBATTO_WEIGHTS).max(axis=0)
            bends = abs(inner[..., 1] - (outer[..., 0] + outer[..., -1]) / 2).max(axis=0)
            rough = errors > np.maximum(allowed, ROUND_OFF * self._range)
            rough |= strays > max(tolerances.parabola, NEGLIGIBLE) * self._range
            rough |= bends > tolerances.line * self._range
            rough &= self._divisible(starts, ends)
            settled += integrals[:, ~rough].sum(axis=1)
            knots.append((starts + ends)[rough] / 2)
            starts, ends = (np.sort(np.append(times[rough], knots[-1])) for times in (starts, ends))
        return np.sort(np.concatenate(knots))

    def varies_within(self, steps: Steps | None) -> bool:
        """Whether it changes inside any of the steps; without them, anywhere but at its jumps."""
        _, _, first, last = self._gaps()
        if (abs(last - first) > ROUND_OFF * max(self._range, 1e-3 * self._largest)).any():
            return True
        return steps is not None and len(inside(self.jumps, steps)) > 0

    def share_missed(self, steps: Steps) -> float:
        """How far the signal is from straight across the steps that hold edges, against its own size."""
        starts, ends = steps(inside(self.edges[1:-1], steps))
        if not len(starts):
            return 0.0
        starts, ends = np.unique(starts), np.unique(ends)
        edges = np.unique(np.concatenate([self.edges, starts, ends]))
        values, lengths = self._at(edges[:-1], edges[1:], GAUSS), np.diff(edges)
        times = edges[:-1, None] + lengths[:, None] * GAUSS
        step = np.searchsorted(starts, times[:, 1]) - 1
        shares = (times - starts[step, None]) / (ends - starts)[step, None]
        chords = self._at(starts, ends, np.array([0.0, 1.0]))[:, step]
        missed = abs(values - chords[..., :1] * (1 - shares) - chords[..., 1:] * shares)
        held = (step >= 0) & (times[:, 1] < ends[step])
        whole = (abs(values) @ GAUSS_WEIGHTS @ lengths).sum()
        return float((missed @ GAUSS_WEIGHTS @ (lengths * held)).sum() / whole) if whole else 0.0

    @property
    def rise(self) -> float:
        """The first time at which it has come half its range from where it began."""
        far = abs(self._values - self._values[:, :1]).max(axis=0) >= 0.499 * self._range
        return float(self._times[far.argmax()])


def inside(times: Floats, steps: Steps) -> Floats:
    """Those of the times that are no step's end."""
    starts, ends = steps(times)
    return times[np.minimum(times - starts, ends - times) > SAME_TIME * times]


def _parabola(values: Floats, shares: Floats) -> Floats:
    """Through the values at the Gauss points, (..., 3)."""
    first, middle, last = np.moveaxis(values, -1, 0)
    offsets = (shares - 0.5) / (GAUSS[2] - 0.5)
    return middle + offsets * (last - first) / 2 + offsets**2 * ((first + last) / 2 - middle)
