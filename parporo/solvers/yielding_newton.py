"""Newton's method for a solid that yields: a search on the energy, and damping where the solid is unstable.

The norm of the residual is a poor guide there. A step that is right almost everywhere raises it at the few
points that begin or cease to yield, and backtracking on it then crawls.
"""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite
from typing import Any

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.model.system import System
from parporo.solvers.jacobian import Jacobian
from parporo.solvers.newton import FORCING, Newton, Reason
from parporo.terms.solid import KEPT_ELASTICITY

# A length will do if the slope of the energy there is within this share of that at the start.
FLAT = 0.2
MOST_TRIALS = 12
# A whole step that leaves no more than this share of the residual needs no search.
CONVERGING = 0.1
# After so many iterations a stable solid is cheaper approached in parts. An unstable one may take the second.
STABLE_ITERATIONS, UNSTABLE_ITERATIONS = 25, 300
# With flow that is not associated, or with softening, bands of cells snap to a new state, and Newton's steps
# lead uphill or in circles. This share of the elasticity in the Jacobian lets the solid creep there instead.
DAMPING, MOST_DAMPING = 0.01, 0.5
# It grows by the first factor after a step shorter than the second, and is halved after a whole one.
DAMPING_GROWTH, SHORT = 4.0, 0.3


def step_length(slope_at: Callable[[float], float], first: float) -> float:
    """The last length tried, at most one. The slope is the work of the residual on the step.

    It is `first`, which is positive, at length zero, and falls from there unless the solid softens.
    """
    short, long, length = (0.0, first), (1.0, -np.inf), 1.0
    for trial in range(MOST_TRIALS):
        slope = slope_at(length)
        if abs(slope) <= FLAT * first or (slope > 0 and not trial) or trial == MOST_TRIALS - 1:
            break
        short, long = ((length, slope), long) if slope > 0 else (short, (length, slope))
        share = short[1] / (short[1] - long[1]) if isfinite(long[1]) else 0.0
        # The slope is far from straight, so a chord alone would creep up on its zero from one side.
        length = short[0] + min(max(share, 0.25), 0.75 if trial else 1.0) * (long[0] - short[0])
    return length


class YieldingNewton(Newton):
    """Every iteration has its own Jacobian. A line search that the user names replaces this one's.

    watch: sees each iterate that has not converged and its residual, and may raise SolverError on all ranks.
    unstable: whether the last solve met a motion that the solid does not resist.
    """

    def __init__(self, system: System, jacobian: Jacobian, options: Options, statistics: Statistics) -> None:
        self._searches = not options.chosen("snes_linesearch_type")
        options.set_defaults("", {"snes_linesearch_type": "basic", "snes_max_it": UNSTABLE_ITERATIONS})
        super().__init__(system, jacobian, options, statistics)
        self._reuse, self._forcing = False, FORCING
        self.watch: Callable[[Floats, Floats], None] = lambda vector, residual: None
        self._tried: tuple[Floats, Floats] | None = None
        self.unstable, self._damping = False, KEPT_ELASTICITY

    def solve(
        self, equations: Callable[[Floats], Floats], right: Floats, guess: Floats, unit: Floats
    ) -> tuple[Floats, Floats]:
        self._tried, self.unstable, self._damping = None, False, KEPT_ELASTICITY
        try:
            return super().solve(equations, right, guess, unit)
        finally:
            for solid in self._system.solids.values():
                self._statistics.law_seconds += solid.seconds
                solid.seconds = 0.0

    def _residual(self, vector: Floats) -> Floats:
        """SNES asks again at the end of the step, where the search has just been."""
        tried, self._tried = self._tried, None
        if tried and not self._system.space.max(not np.array_equal(vector, tried[0])):
            return tried[1]
        return super()._residual(vector)

    def _linearize(self, _: Any, vector: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        for solid in self._system.solids.values():
            solid.damping = self._damping
        super()._linearize(_, vector)
        if len(self.norms) > 1 and not self._error:
            try:
                self.watch(vector.array_r, self._vectors[1].array_r)
            except BaseException as error:
                self._keep(error)

    def _invert(self, residual: Floats) -> Floats:
        step = super()._invert(residual)
        return self._searched(step, residual) if self._searches else step

    def _refine(self, vector: Floats) -> tuple[Floats, Floats]:
        searches, self._searches = self._searches, False
        try:
            return super()._refine(vector)
        finally:
            self._searches = searches

    def _searched(self, step: Floats, residual: Floats) -> Floats:
        space, vector = self._system.space, self._vectors[0].array_r
        free = self._jacobian.combine(step.copy(), None)
        first, lift = space.sum([residual @ free, np.square(step - free).sum()])
        if lift > self._goal**2 or not first:  # What is held must go all the way to its value.
            return step
        # In an undrained solid a step may change only the pressure, which does no work to judge it by.
        self._tried = whole = vector - step, Newton._residual(self, vector - step)
        if space.norm(whole[1]) <= CONVERGING * self.norms[-1]:
            self._damping = max(self._damping * CONVERGING, KEPT_ELASTICITY)
            return step
        sign = 1.0 if first > 0 else -1.0

        def slope_at(length: float) -> float:
            trial = vector - sign * length * step
            self._tried = whole if sign * length == 1 else (trial, Newton._residual(self, trial))
            return float(sign * space.sum([self._tried[1] @ free])[0])

        length = sign * step_length(slope_at, abs(first))
        self.unstable |= first < 0
        if self.unstable and length < SHORT:
            self._damping = min(max(DAMPING_GROWTH * self._damping, DAMPING), MOST_DAMPING)
        elif length == 1:
            self._damping = max(self._damping * min(0.5, self._contraction()), KEPT_ELASTICITY)
        return length * step

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        reason = super()._test(snes, iteration, norms)
        spent = iteration >= STABLE_ITERATIONS and not self.unstable
        return int(Reason.DIVERGED_MAX_IT) if spent and reason == Reason.CONVERGED_ITERATING else reason
