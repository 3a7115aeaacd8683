"""A stepper in the manner of PETSc's TS: schemes, step control and monitors behind one interface."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from math import inf, sqrt
from typing import Any

import numpy as np

from parporo.arrays import Floats
from parporo.errors import Collapse, SolverError, StalledSolver
from parporo.linalg.statistics import Statistics
from parporo.model.state import State
from parporo.solvers.stage import StageSolver
from parporo.stepping.control import is_impulsive, norms, step_errors, step_factor
from parporo.stepping.schedule import SAME_TIME, Schedule
from parporo.stepping.schemes import BDF2_GROWTH, SCHEMES, Attempt, adaptive_euler, backward_euler
from parporo.stepping.steady import steady
from parporo.stepping.time_notes import SUDDEN, collapse_message, sudden_note
from parporo.stepping.timeline import timeline_of

MOST_CUTS = 6
MOST_REJECTIONS = 40
# Steps are halved until the time of a collapse is known to this share of it.
COLLAPSE_TIME = 0.005
LARGEST_GROWTH = 5.0
# Adaptive steps, as parts of the whole run.
FIRST_STEP = 1e-6
LONGEST_STEP = 0.1
# As a part of the time reached: round-off would misplace the stages of a shorter step. One this short stands
# whatever its error, since every scheme damps what is too quick for it.
SHORTEST_STEP = 1e-12
# The names of `Stepper.peaks` in a checkpoint. Older ones have only the first.
PEAKS = "peak", "peak_displacement", "peak_volume"


class Stepper:
    """Advances `state`, calling each of `monitors` with every accepted one. Collective.

    proposal: the longest next step, in seconds, if there is a limit.
    peaks: the largest `norms` seen of the change since the start, which errors are relative to.
    origin: the vector from which that change counts.
    """

    def __init__(self, solver: StageSolver, state: State, statistics: Statistics) -> None:
        self.solver, self.state, self._statistics = solver, state, statistics
        self.monitors: list[Callable[[State], None]] = []
        system = solver.system
        if not system.linear:
            solver.opening.begin(state.time, state.vector)
        self._time = time = system.problem.time
        self._timeline = timeline_of(system)
        self._schedule = Schedule(time, system.problem.output.times, self._timeline.breakpoints)
        adaptive = self._schedule.adaptive
        self._scheme = adaptive_euler if adaptive and time.scheme == "euler" else SCHEMES[time.scheme]
        if time.steady:
            self._scheme = steady
        self.proposal = (time.step or FIRST_STEP * time.end) if adaptive else None
        self.peaks = np.zeros(len(PEAKS))
        self.origin: Floats | float = 0.0
        self._after_impulse = False

    @property
    def finished(self) -> bool:
        return self.state.time >= self._time.end * (1 - SAME_TIME)

    def memory(self) -> dict[str, Any]:
        """What the control has learnt, for a checkpoint."""
        return {"proposal": self.proposal, **dict(zip(PEAKS, self.peaks.tolist(), strict=True))}

    def recall(self, memory: Mapping[str, Any]) -> None:
        self.proposal = memory["proposal"] or self.proposal
        self.peaks = np.array([memory.get(name, 0.0) for name in PEAKS])

    def advance(self) -> State:
        """Take one step. If that raises SolverError, `state` is still the last good one."""
        state, cuts, stalls, proposal = self.state, 0, 0, self.proposal
        if self._schedule.breakpoint_at(state.time) is not None:
            state = replace(state, rate=None)
        restarts = self._schedule.adaptive and state.rate is None and not self._after_impulse
        self._after_impulse = restarts and is_impulsive(self.solver, state)
        if self._after_impulse:
            return self._take_impulse(state)
        soonest = self._next_time(state.time, self._shortest(state.time))
        for _ in range(MOST_REJECTIONS):
            end = self._next_time(state.time, proposal)
            step, last_try = end - state.time, end <= soonest
            self.solver.jacobian.sealed(True).check_step(state.time, end)
            try:
                attempt = self._scheme(self.solver, state, end)
            except Collapse as error:
                if self._time.steady or step <= COLLAPSE_TIME * end or cuts == MOST_CUTS or last_try:
                    raise Collapse(collapse_message(self._time, state.time, end, str(error))) from None
                cuts, proposal, reason = cuts + 1, step / 2, str(error)
            except SolverError as error:
                if self._time.steady:
                    raise SolverError(f"found no steady state: {error}") from None
                # A shorter step leaves a linear solid's matrix as it is, and each stall takes long.
                stalls += isinstance(error, StalledSolver)
                if stalls > (0 if self.solver.system.linear_stage else 1):
                    raise
                cuts, proposal, reason = cuts + 1, step / 4, str(error)
            else:
                accepted, proposal = self._judge(attempt, step, proposal, last_try)
                if accepted:
                    return self._accept(attempt.state, proposal)
                reason = "its error is still above time.tolerance"
            self._statistics.rejected_steps += 1
            if cuts > MOST_CUTS or last_try:
                break
        raise SolverError(f"no step from t = {state.time:.6g} succeeded, down to one of {step:.3g}: {reason}")

    def _take_impulse(self, state: State) -> State:
        """In one short step, of which neither the rate nor the pressure says anything of what follows."""
        step = FIRST_STEP * (self._schedule.next_stop(state.time) - state.time)
        end = self._next_time(state.time, min(step, self.proposal or inf))
        self.solver.jacobian.sealed(True).check_step(state.time, end)
        taken = backward_euler(self.solver, state, end).state
        return self._accept(replace(taken, rate=None), end - state.time)

    def _accept(self, state: State, proposal: float | None) -> State:
        self.state, self.proposal = state, proposal
        for monitor in self.monitors:
            monitor(state)
        return state

    def _shortest(self, time: float) -> float:
        """A step must leave a stop of fixed steps, or an output time, far enough not to be taken for it."""
        finest = self._schedule.adaptive and not self._schedule.is_reported(time)
        return (SHORTEST_STEP if finest else 2 * SAME_TIME) * time

    def _next_time(self, time: float, proposal: float | None) -> float:
        stop, shortest = self._schedule.next_stop(time), self._shortest(time)
        if proposal is None:
            return stop
        reach = 1.001 * proposal
        if self._schedule.adaptive:
            knots = self._timeline.knots
            place = np.searchsorted(knots, time + 2 * shortest, side="right")
            if place < len(knots) and knots[place] < stop - 2 * self._shortest(stop):
                stop = float(knots[place])
            longest = self._time.max_step or inf
            proposal, reach = min(proposal, longest), min(reach, longest * (1 + 1e-12))
        if stop - time <= max(reach, 2 * shortest):
            return stop
        return time + max(min(proposal, (stop - time) / 2), shortest)

    def _judge(
        self, attempt: Attempt, step: float, proposal: float | None, last_try: bool
    ) -> tuple[bool, float | None]:
        """Whether to accept a step, and the limit on the next attempt."""
        tolerance = self._time.tolerance
        if tolerance is None:
            return True, None if proposal is None or proposal >= self._time.end else 2 * proposal
        # A lag is not handed on, so between output times it may be as large as euler's errors add up to.
        lag_weight = 1.0 if self._schedule.is_reported(attempt.state.time) else min(2 * sqrt(tolerance), 1.0)
        errors, sizes = step_errors(self.solver, attempt, lag_weight), self._sizes(attempt.state)
        noise = 10 * self.solver.system.problem.solver.tolerance * attempt.reference
        if ((errors > tolerance * np.maximum(sizes, sizes[0]) + noise) & (sizes > 2 * self.peaks)).any():
            self._look_ahead(sizes)
        peaks = np.maximum(self.peaks, sizes)
        # A body that hardly moves would have only round-off to measure its displacement against.
        scales = np.maximum(peaks, sizes[0])
        allowed = tolerance * scales + noise
        worst = np.argmax(errors / allowed.clip(1e-200))
        largest = BDF2_GROWTH if self._time.scheme == "bdf2" else LARGEST_GROWTH
        factor = step_factor(errors[worst], allowed[worst], attempt.power, largest)
        if errors[worst] > allowed[worst]:
            if not last_try:
                return False, step * factor
            notes = self._statistics.notes
            if errors[worst] > sqrt(tolerance) * scales[worst] and not any(SUDDEN in note for note in notes):
                notes.append(sudden_note(self.state.time, step))
        self.peaks = peaks
        # A step cut short to land says nothing against the longer one that was proposed.
        longer = max(step * factor, proposal or 0.0) if factor == largest else step * factor
        return True, min(longer, LONGEST_STEP * self._time.end)

    def _sizes(self, state: State) -> Floats:
        return norms(self.solver, state.vector - self.origin, state.fluid)

    def _look_ahead(self, sizes: Floats) -> None:
        """Raise the peaks to what one rough step finds at the next stop, or where the data rise before it.

        A solution that grows from rest looks alike at every scale, so no step would be short enough
        if its error were held against that step's own result.
        """
        time, rises = self.state.time, self._timeline.rises
        place = bisect_right(rises, time + 2 * self._shortest(time) + FIRST_STEP * self._time.end)
        end = min([self._schedule.next_stop(time), *rises[place : place + 1]])
        self.peaks = np.maximum(self.peaks, sizes)
        with suppress(SolverError):
            ahead = backward_euler(self.solver, self.state, end).state
            self.peaks = np.maximum(self.peaks, self._sizes(ahead))
