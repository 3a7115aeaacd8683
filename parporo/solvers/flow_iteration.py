"""Solving for a flow that depends on the solution: rough mobilities, then Newton's, around a wet set."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.errors import InputError, SolverError, StalledSolver
from parporo.model.changing_flow import ChangingFlow, ImpossibleMobility
from parporo.solvers.load_path import Runaway
from parporo.terms.darcy_mobility import JUMPS, FlowState
from parporo.terms.darcy_present import PresentForm, quotient
from parporo.terms.term import LoadCase

# Newton's method is trusted within this change in the logarithm of the mobility.
NEAR = 0.5
# The same for a border, where only a share of the mobility beyond it is seen.
STEEP = 0.1
# A solve under a fixed mobility is followed only until that has changed by this much, in its logarithm.
FARTHEST = 5.0
MOST_SWEEPS, MOST_HALVINGS = 30, 40
MOST_WET_SETS = 200
# A body that has collapsed under so many trial flows, each mending the last, does so under the true one.
MOST_COLLAPSES = 12
# After so many wet sets with no fewer wrong points than the best, one point changes at a time.
PATIENCE = 6
# A flux below this part of the penalty times the largest pressure is round-off.
ROUND_OFF = 1e-12
# If the wet set will not settle, pressures within so many tolerances of zero count as zero.
NOISE = 100.0


class Iterate(NamedTuple):
    """A solution of `FlowProblem`. `excess`, (cells,), is what found no room in each one's rigid body."""

    vector: Floats
    remainder: Floats | None = None
    excess: Floats | float = 0.0


class FlowProblem(Protocol):
    """Equations that hold a flow. Every method is collective."""

    def pressure(self, vector: Floats) -> Floats: ...

    def variables(self, vector: Floats) -> FlowState: ...

    def solve(self, start: Floats, form: PresentForm, following: bool) -> Iterate:
        """With the form's wet set. The mobility is the form's too, unless it is `following` the solution."""


class FlowIteration:
    """For one solve. Every method is collective."""

    def __init__(self, flow: ChangingFlow, problem: FlowProblem, loads: LoadCase, tolerance: float) -> None:
        self._flow, self._space, self._problem = flow, flow.space, problem
        self._loads, self._tolerance = loads, tolerance

    def solve(self, start: Floats, given: bool) -> PresentForm:
        """The form of the problem's last solve, which is the solution. Raises SolverError.

        given: whether `start` is a true state, which must have a mobility, and no mere starting value.
        """
        flow, problem = self._flow, self._problem
        try:
            form = (flow.checked if given else self._form)(problem.variables(start))
        except ImpossibleMobility:
            start = problem.solve(start, flow.form(None, flow.all_wet), False).vector
            form, given = flow.checked(problem.variables(start)), True
        form = (
            flow.wetted(form, problem.pressure(start), self._loads)
            if given
            else flow.rewetted(form, flow.all_wet)
        )
        if not flow.names:
            return self._settle(start, form, False)[1]
        if not self._is_steep(start, form):
            try:
                return self._settle(start, form, True)[1]
            except StalledSolver:
                raise
            except SolverError:
                pass
        return self._settle(*self._approach(start, form), True)[1]

    def _form(self, variables: FlowState) -> PresentForm:
        return self._flow.form(variables, self._flow.all_wet)

    def _distance(
        self, form: PresentForm, other: PresentForm, faces: Booleans | slice = slice(None)
    ) -> float:
        """The largest change in the logarithm of the mobility."""
        ratios = quotient(other.sides[faces, :, 1], form.sides[faces, :, 1])
        return self._space.max(abs(np.log(ratios[ratios > 0])))

    def _is_steep(self, start: Floats, form: PresentForm) -> bool:
        """Whether the mobility would change much if the pressure's jumps closed, as behind a new drain."""
        variables = dict(self._problem.variables(start))
        tied = np.isclose(form.penalties[:, 0, 0], form.drain_penalties[:, 0], atol=0) & form.weights.any(
            axis=1
        )
        closed = self._flow.form(variables | {JUMPS: 0 * variables[JUMPS]}, form.wet)
        return self._distance(form, closed, tied) > STEEP

    def _approach(self, vector: Floats, form: PresentForm) -> tuple[Floats, PresentForm]:
        """Picard's iteration, damped, until Newton's can take over."""
        share, last, collapses = 1.0, np.inf, 0
        for _ in range(MOST_SWEEPS):
            try:
                target, form = self._settle(vector, form, False)
            except Runaway as error:
                if (collapses := collapses + 1) > MOST_COLLAPSES:
                    raise
                # The true mobility may give a pressure that the body can carry, so follow that alone.
                target = vector.copy()
                self._problem.pressure(target)[:] = self._problem.pressure(error.vector)
                form = self._flow.wetted(form, self._problem.pressure(target), self._loads)
            distance, part = np.inf, 1.0
            for halvings in range(MOST_HALVINGS):
                trial, part = vector + (target - vector) / 2**halvings, 2.0**-halvings
                try:
                    moved = self._flow.form(self._problem.variables(trial), form.wet)
                except ImpossibleMobility:
                    if halvings == MOST_HALVINGS - 1:
                        raise
                    continue
                change = self._distance(form, moved)
                if not halvings:
                    distance, share = change, share / 2 if last <= change < FARTHEST else share
                if change <= FARTHEST and (part <= share or distance <= NEAR):
                    break
            vector, form, last = trial, moved, distance
            if distance <= NEAR:
                break
        return vector, form

    def _settle(self, vector: Floats, form: PresentForm, following: bool) -> tuple[Floats, PresentForm]:
        """Solve until the wet set agrees with the solution.

        Changing all wrong points at once is quick, but may cycle. Changing only the first one cannot, if the
        equations are linear (Murty's rule), so that takes over while no progress is made.
        """
        flow, space, fewest, tries = self._flow, self._space, np.inf, 0
        collapses = 0
        for _ in range(MOST_WET_SETS):
            try:
                found = self._problem.solve(vector, form, following)
            except Runaway as error:
                # Any wrong wet set leaves too high a pressure, so only the right one can show a collapse.
                if not flow.seeps or (collapses := collapses + 1) > MOST_COLLAPSES:
                    raise
                if not space.max(wrong := self._wrong(Iterate(error.vector), form, stalled=True)):
                    raise
                form = flow.rewetted(form, form.wet ^ wrong)
                continue
            vector = found.vector
            if following:
                form = flow.form(self._problem.variables(vector), form.wet)
            if not flow.seeps:
                return vector, form
            wrong = self._wrong(found, form, stalled=tries >= PATIENCE)
            if not (count := space.sum([wrong.sum()])[0]):
                return vector, form
            fewest, tries = min(fewest, count), 0 if count < fewest else tries + 1
            if tries > PATIENCE:
                wrong &= flow.seepage.ids == -space.max(-flow.seepage.ids[wrong], -np.inf)
            form = flow.rewetted(form, form.wet ^ wrong)
        raise SolverError(f"the wet part of the seepage faces did not settle in {MOST_WET_SETS} tries")

    def _wrong(self, found: Iterate, form: PresentForm, stalled: bool) -> Booleans:
        """The wet points that take fluid in, and the dry ones that would let it out."""
        space, seepage, pressure = self._space, self._flow.seepage, self._problem.pressure(found.vector)
        outflow, _ = form.at_seepage(form.flux.differences(pressure, self._loads, found.remainder))
        penalties = form.drain_penalties[seepage.faces[seepage.rows], 0]
        largest = space.max(abs(pressure) / space.cell_roots[:, None])
        passing, area = space.sum([abs(outflow * form.wet) @ seepage.areas, seepage.areas.sum()])
        noise = NOISE * self._tolerance if stalled else ROUND_OFF * (found.remainder is None)
        allowed = np.maximum(self._tolerance * quotient(passing, area), noise * largest * penalties)
        wrong = np.where(form.wet, -outflow, outflow) > allowed
        excess = np.broadcast_to(found.excess, space.cell_count)[seepage.cells]
        if space.max(excess < 0):
            raise InputError(
                "load.source, well and boundary: incompatible data. With storage = 0 and the normal "
                "displacement held all round, fluid can leave only if as much enters, and "
                "a seepage face lets none in. Give a storage, a pressure condition or a free face"
            )
        return wrong | (excess > 0)
