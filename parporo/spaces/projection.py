"""Fields projected on the discrete spaces, at a time or averaged over a step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.expressions.field import Field, Sampled
from parporo.geometry.quadrature import gauss
from parporo.spaces.space import Space


class TimeRule(NamedTuple):
    """Times, and weights that sum to one."""

    times: tuple[float, ...]
    weights: tuple[float, ...]

    @classmethod
    def at(cls, time: float) -> TimeRule:
        return cls((time,), (1.0,))

    @classmethod
    def average(cls, start: float, end: float, breakpoints: Iterable[float] = ()) -> TimeRule:
        """Three Gauss points between each pair of breakpoints, so that tables average exactly."""
        nodes, weights = gauss(3)
        pieces = list(pairwise([start, *(time for time in breakpoints if start < time < end), end]))
        times = (first + (last - first) * node for first, last in pieces for node in nodes)
        shares = (weight * (last - first) / (end - start) for first, last in pieces for weight in weights)
        return cls(tuple(map(float, times)), tuple(map(float, shares)))

    def mean(self, function: Callable[[float], Floats | float]) -> Floats:
        total = self.weights[0] * np.asarray(function(self.times[0]))
        for time, weight in zip(self.times[1:], self.weights[1:], strict=True):
            total = total + weight * function(time)
        return total


class ProjectedData:
    """An array of the given shape that depends on time: a sum of projected fields.

    What separates into time and space is projected once, here; only the rest is sampled at every call.
    """

    def __init__(self, *shape: int) -> None:
        self.shape = shape
        self._terms: list[tuple[Integers, Sequence[Callable[[float], float]], Floats]] = []
        self._remainders: list[tuple[Integers, Callable[[float], Floats], Callable[[Floats], Floats]]] = []

    def add(self, rows: Integers, sampled: Sampled, project: Callable[[Floats], Floats]) -> None:
        """`project` is linear, and takes sampled values to the given distinct rows."""
        terms = [(factor, project(values)) for factor, values in sampled.terms if values.any()]
        if terms:
            factors, projections = zip(*terms, strict=True)
            self._terms.append((rows, factors, np.array(np.broadcast_arrays(*projections), order="C")))
        if sampled.remainder is not None:
            self._remainders.append((rows, sampled.remainder, project))

    def add_in_cells(self, space: Space, field: Field | None) -> ProjectedData:
        """Add a field's projection to (cells, *field.shape, modes)."""
        if field is not None:
            for batch in space.batches:
                self.add(batch.cells, field.sample(batch.site), batch.project_by_cell)
        return self

    def __call__(self, rule: TimeRule) -> Floats:
        result = np.zeros(self.shape)
        for rows, factors, projections in self._terms:
            means = [rule.mean(factor) for factor in factors]
            values = np.dot(means, projections.reshape(len(means), -1))
            _add_rows(result, rows, values.reshape(projections.shape[1:]))
        for rows, remainder, project in self._remainders:
            _add_rows(result, rows, project(rule.mean(remainder)))
        return result


def _add_rows(result: Floats, rows: Integers, values: Floats) -> None:
    # Rows rise, and a slice is several times faster than a list of them.
    if rows[-1] - rows[0] + 1 == len(rows):
        result[rows[0] : rows[-1] + 1] += values
    else:
        result[rows] += values
