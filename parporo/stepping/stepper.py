"""A stepper in the manner of PETSc's TS: schemes, step control and monitors behind one interface."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from parporo.arrays import Floats
from parporo.errors import SolverError, StalledSolver
from parporo.solvers.stage import StageSolver
from parporo.solvers.statistics import Statistics
from parporo.stepping.control import pressure_norm, step_error, step_factor
from parporo.stepping.schedule import SAME_TIME, Schedule
from parporo.stepping.schemes import BDF2_GROWTH, SCHEMES, Attempt, euler
from parporo.stepping.state import State

MOST_CUTS = 6
MOST_REJECTIONS = 40
LARGEST_GROWTH = 5.0
# Adaptive steps, as parts of the whole run. The longest keeps a quiet spell from hiding what follows it.
FIRST_STEP = 1e-6
LONGEST_STEP = 0.1


class Stepper:
    """Advances `state`, calling each of `monitors` with every accepted one. Collective.

    proposal: the longest next step, in seconds, if there is a limit.
    peak: the largest norm seen of the pressure's change since the start, which errors are relative to.
    """

    def __init__(self, solver: StageSolver, state: State, statistics: Statistics) -> None:
        self.solver, self.state, self._statistics = solver, state, statistics
        self.monitors: list[Callable[[State], None]] = []
        system = solver.system
        self._time = time = system.problem.time
        self._scheme = SCHEMES[time.scheme]
        self._schedule = Schedule(time, system.problem.output.times, system.loads.breakpoints)
        self.proposal = (time.step or FIRST_STEP * time.end) if self._schedule.adaptive else None
        self.peak = 0.0
        self.rest_pressure: Floats | float = 0.0

    @property
    def finished(self) -> bool:
        return self.state.time >= self._time.end * (1 - SAME_TIME)

    def memory(self) -> dict[str, Any]:
        """What the control has learnt, for a checkpoint."""
        return {"proposal": self.proposal, "peak": self.peak}

    def recall(self, memory: Mapping[str, Any]) -> None:
        self.proposal, self.peak = memory["proposal"] or self.proposal, memory["peak"]

    def advance(self) -> State:
        """Take one step. If that raises SolverError, `state` is still the last good one."""
        state, cuts, stalls, proposal = self.state, 0, 0, self.proposal
        if self._schedule.breakpoint_at(state.time) is not None:
            state = replace(state, rate=None)
        for _ in range(MOST_REJECTIONS):
            end = self._next_time(state.time, proposal)
            step = end - state.time
            self.solver.jacobian.sealed(True).check_step(state.time, end)
            try:
                attempt = self._scheme(self.solver, state, end)
            except SolverError as error:
                # A shorter step leaves a linear solid's matrix as it is, and each stall takes long.
                stalls += isinstance(error, StalledSolver)
                if stalls > (0 if self.solver.system.linear else 1):
                    raise
                cuts, proposal, reason = cuts + 1, step / 4, str(error)
            else:
                accepted, proposal = self._judge(attempt, step, proposal)
                if accepted:
                    self.state, self.proposal = attempt.state, proposal
                    for monitor in self.monitors:
                        monitor(self.state)
                    return self.state
                reason = "its error is still above time.tolerance"
            self._statistics.rejected_steps += 1
            if cuts > MOST_CUTS or (proposal or 0.0) <= 10 * SAME_TIME * state.time:
                break
        raise SolverError(f"no step from t = {state.time:.6g} succeeded, down to one of {step:.3g}: {reason}")

    def _next_time(self, time: float, proposal: float | None) -> float:
        stop = self._schedule.next_stop(time)
        if proposal is None or stop - time <= 1.001 * proposal:
            return stop
        return time + max(min(proposal, (stop - time) / 2), 2 * SAME_TIME * time)

    def _judge(self, attempt: Attempt, step: float, proposal: float | None) -> tuple[bool, float | None]:
        """Whether to accept a step, and the limit on the next attempt."""
        tolerance = self._time.tolerance
        if tolerance is None:
            return True, None if proposal is None or proposal >= self._time.end else 2 * proposal
        error, size = step_error(self.solver, attempt), self._size(attempt.state)
        noise = 10 * self.solver.system.problem.solver.tolerance * attempt.reference
        if error > tolerance * size + noise and size > 2 * self.peak:
            self._look_ahead(size)
        peak = max(self.peak, size)
        allowed = tolerance * peak + noise
        largest = BDF2_GROWTH if self._time.scheme == "bdf2" else LARGEST_GROWTH
        factor = step_factor(error, allowed, attempt.power, largest)
        if error > allowed:
            return False, step * factor
        self.peak = peak
        # A step cut short to land says nothing against the longer one that was proposed.
        longer = max(step * factor, proposal or 0.0) if factor == largest else step * factor
        return True, min(longer, LONGEST_STEP * self._time.end)

    def _size(self, state: State) -> float:
        pressure = self.solver.system.space.split(state.vector).pressure
        return pressure_norm(self.solver, pressure - self.rest_pressure)

    def _look_ahead(self, size: float) -> None:
        """Raise `peak` to what one rough step finds at the next stop.

        A solution that grows from rest looks alike at every scale, so no step would be short enough
        if its error were held against that step's own result.
        """
        self.peak = size
        with suppress(SolverError):
            ahead = euler(self.solver, self.state, self._schedule.next_stop(self.state.time))
            self.peak = max(size, self._size(ahead.state))
