"""A stepper in the manner of PETSc's TS: schemes, step control and monitors behind one interface."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parporo.arrays import Floats
from parporo.errors import SolverError
from parporo.solvers.stage import StageSolver
from parporo.solvers.statistics import Statistics
from parporo.stepping.schedule import SAME_TIME, Schedule
from parporo.stepping.schemes import BDF2_GROWTH, SCHEMES, Attempt
from parporo.stepping.state import LEDGER, State

MOST_CUTS = 6
MOST_REJECTIONS = 40
FIRST_STEP = 1e-6


class Stepper:
    """Advances `state`, calling each of `monitors` with every accepted one. Collective.

    proposal: the longest next step, in seconds, if there is a limit.
    peak: the largest norm so far of the pressure's change since the start, which errors are relative to.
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

    def advance(self) -> State:
        """Take one step. If that raises SolverError, `state` is still the last good one."""
        state, cuts, proposal = self.state, 0, self.proposal
        if self._schedule.breakpoint_at(state.time) is not None:
            state = replace(state, rate=None)
        for _ in range(MOST_REJECTIONS):
            end = self._next_time(state.time, proposal)
            step = end - state.time
            if step <= 10 * SAME_TIME * state.time:
                break
            self.solver.jacobian.sealed(True).check_step(state.time, end)
            try:
                attempt = self._scheme(self.solver, state, end)
            except SolverError as error:
                cuts += 1
                if cuts > MOST_CUTS:
                    raise SolverError(
                        f"no step from t = {state.time:.6g} succeeded, down to one of {step:.3g}: {error}"
                    ) from None
                proposal = step / 4
            else:
                accepted, proposal = self._judge(attempt, step, proposal)
                if accepted:
                    self.state, self.proposal = attempt.state, proposal
                    for monitor in self.monitors:
                        monitor(self.state)
                    return self.state
            self._statistics.rejected_steps += 1
        raise SolverError(f"at t = {state.time:.6g} the step has shrunk to {step:.3g} and still fails")

    def _next_time(self, time: float, proposal: float | None) -> float:
        stop = self._schedule.next_stop(time)
        if proposal is None or stop - time <= 1.001 * proposal:
            return stop
        return time + min(proposal, (stop - time) / 2)

    def _judge(self, attempt: Attempt, step: float, proposal: float | None) -> tuple[bool, float | None]:
        """Whether to accept a step, and the limit on the next attempt."""
        if self._time.tolerance is None:
            recovered = proposal is None or proposal >= self._time.end
            return True, None if proposal is None or recovered else 2 * proposal
        system = self.solver.system
        space, weights = system.space, np.sqrt(system.capacity)[:, None]
        # Through the stage's own operator, stiff components count as little as they matter.
        error = space.norm(weights * space.split(self.solver.response(attempt.error[:, :-LEDGER])).pressure)
        peak = max(
            self.peak, space.norm(weights * (space.split(attempt.state.vector).pressure - self.rest_pressure))
        )
        allowed = self._time.tolerance * peak + 10 * system.problem.solver.tolerance * attempt.reference
        largest = BDF2_GROWTH if self._time.scheme == "bdf2" else 5.0
        factor = min(largest, 0.85 * (allowed / error) ** (1 / attempt.power)) if error else largest
        if error > allowed:
            return False, step * max(0.1, factor)
        self.peak = peak
        # An unchanged step keeps its factorisation; one cut short to land says nothing against the longer.
        factor = 1.0 if 0.95 < factor < 1.2 else factor
        return True, max(step * factor, proposal or 0.0) if factor == largest else step * factor
