"""The steady pressure at t = 0, where the flow depends on the solution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError, SolverError
from parporo.linalg.flow_solver import solve_flow
from parporo.model.changing_flow import ChangingFlow, ImpossibleMobility
from parporo.model.system import System
from parporo.problem.mobility import MEAN_STRESS, TRACE
from parporo.solvers.flow_iteration import FlowIteration, Iterate
from parporo.stepping.initial_pressure import RIGID, START
from parporo.terms.darcy_mobility import FlowState
from parporo.terms.darcy_present import PresentForm, quotient

MOST_ITERATIONS, MOST_HALVINGS = 40, 12
# The past iterates that Anderson's method combines.
DEPTH = 8
# Round-off may keep a step from shrinking further below this part of the pressure.
SMALL_STEP = 1e-6
FAILED = "found no steady pressure at t = 0"


def settle_flow(system: System, pressure: Floats, stress_under: Callable[[Floats], Floats]) -> Floats:
    """The initial pressure: made steady if the case asks, and checked. Sets `system.resting`. Collective.

    stress_under: the mean effective stress of the initial equilibrium under a pressure; both (cells, modes).
    """
    flow, space = system.changing_flow, system.space
    assert flow is not None
    problem = _FlowAlone(system, flow)
    if MEAN_STRESS in flow.names:
        problem.stress = stress_under(pressure)
    if not system.problem.initial.steady:
        system.resting = flow.wetted(flow.checked(problem.variables(pressure)), pressure, problem.loads)
        return pressure
    if system.bores:
        raise InputError(
            f'initial.state: "steady" cannot take {system.bores.wells[0].key}.radius together with seepage '
            "or a mobility that depends on the solution. Use time.steady, or begin with a long step"
        )
    tolerance = system.problem.solver.tolerance
    stresses: list[Floats] = []
    misses: list[Floats] = []
    for sweep in range(MOST_ITERATIONS):
        try:
            system.resting = FlowIteration(flow, problem, problem.loads, tolerance).solve(pressure, sweep > 0)
        except SolverError as error:
            raise SolverError(f"{FAILED}: {error}") from None
        pressure = problem.latest
        if MEAN_STRESS not in flow.names:
            return pressure
        found = stress_under(pressure)
        stresses, misses = [*stresses[-DEPTH:], found], [*misses[-DEPTH:], found - problem.stress]
        if space.norm(misses[-1]) <= tolerance * max(space.norm(found), space.norm(pressure)):
            return pressure
        changes = np.diff(misses, axis=0).reshape(len(misses) - 1, found.size)
        products = space.sum(changes @ np.vstack([changes, misses[-1].ravel()]).T)
        sizes = np.sqrt(np.diagonal(products))
        scaled = quotient(products[:, :-1], np.outer(sizes, sizes)), quotient(products[:, -1], sizes)
        weights = quotient(np.linalg.lstsq(*scaled, rcond=1e-10)[0], sizes) if sweep else np.zeros(0)
        problem.stress = found - np.tensordot(weights, np.diff(stresses, axis=0), 1)
        try:
            flow.form(problem.variables(pressure), flow.all_wet)
        except ImpossibleMobility:
            problem.stress = found
    raise SolverError(f"{FAILED}: the mobility and the stress that it depends on did not settle")


class _FlowAlone:
    """Steady flow under a fixed `stress`, as a `FlowProblem` whose vector is the pressure."""

    def __init__(self, system: System, flow: ChangingFlow) -> None:
        self._system, self._space, self._flow = system, system.space, flow
        self.loads = system.loads(START)
        self.stress = self.latest = np.zeros_like(self.loads.sources)

    def pressure(self, vector: Floats) -> Floats:
        return vector

    def variables(self, vector: Floats) -> FlowState:
        solid = {TRACE: np.zeros_like(vector), MEAN_STRESS: self.stress}
        return self._flow.of_pressure(vector, self.loads) | solid

    def solve(self, start: Floats, form: PresentForm, following: bool) -> Iterate:
        """By Newton's method, with steps halved until the residual shrinks."""
        space, flow, pressure, last = self._space, self._flow, start, np.inf
        bodies = self._system.pores.flow_bodies
        for _ in range(MOST_ITERATIONS):
            # A body in which nothing fixes the pressure is left as it is.
            drained = bodies.sum(np.ones(len(form.drained)), space.mesh.local.cells_beside(form.drained))
            sizes = np.trace(form.diagonal, axis1=1, axis2=2)
            free = (bodies.real & (drained > 0))[bodies.labels] & (sizes > 0)
            scales, rate = quotient(free, np.sqrt(abs(sizes)))[:, None], self._rate(form, pressure)
            if following:
                flow.differentiate(form, self.variables(pressure), self.loads, [])
            with self._system.flowing(form):
                springs = ~free * np.where(sizes > 0, RIGID * sizes, 1.0)
                step, converged = solve_flow(self._system, rate * free[:, None], springs, exact=following)
            if not converged:
                raise SolverError(
                    "look for extreme contrasts in mobility, or give initial.pressure as a value"
                )
            step *= free[:, None]
            size, whole = space.norm(step), space.norm(pressure + step)
            if (
                not following
                or size <= self._system.problem.solver.tolerance * whole
                or last / 2 < size < SMALL_STEP * whole
            ):
                self.latest = pressure + step
                return Iterate(self.latest)
            before, last = space.norm(rate * scales), size
            for halvings in range(MOST_HALVINGS + 1):
                trial = pressure + step / 2**halvings
                try:
                    moved = flow.form(self.variables(trial), form.wet)
                except ImpossibleMobility:
                    if halvings == MOST_HALVINGS:
                        raise
                    continue
                if space.norm(self._rate(moved, trial) * scales) < before or size < SMALL_STEP * whole:
                    break
            else:
                break
            pressure, form = trial, moved
        raise SolverError("Newton's method did not converge. Refine the mesh where the mobility changes most")

    def _rate(self, form: PresentForm, pressure: Floats) -> Floats:
        return self.loads.sources + form.flux.inflow(form.flux.differences(pressure, self.loads))
