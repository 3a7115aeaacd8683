"""A stage whose flow depends on the solution, as a sequence of ordinary ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parporo.arrays import Floats
from parporo.errors import SolverError
from parporo.model.changing_flow import ImpossibleMobility
from parporo.model.system import System
from parporo.solvers.conservation import StageResult
from parporo.solvers.flow_iteration import FlowIteration, Iterate
from parporo.solvers.jacobian import Jacobian
from parporo.terms.darcy_flux import Flux
from parporo.terms.darcy_mobility import FlowState
from parporo.terms.darcy_present import PresentForm
from parporo.terms.term import History, LoadCase

MOST_RESCALINGS = 6
# Data that balance in the continuum still miss by their quadrature error, as a part of their size.
BALANCED = 1e-4


@dataclass
class FlowStage:
    """A `FlowProblem` for one stage. Every method is collective.

    solve_once: solves from a start, under loads, with the system's flow or that of a function of the vector.
    forget: is told when the equations have changed.
    """

    system: System
    jacobian: Jacobian
    solve_once: Callable[[Floats, LoadCase, Callable[[Floats], Flux] | None], StageResult]
    forget: Callable[[], None]
    history: History
    loads: LoadCase
    weight: float
    known: Floats

    def __post_init__(self) -> None:
        assert self.system.changing_flow is not None
        self._flow, self._space = self.system.changing_flow, self.system.space

    def run(self, start: Floats) -> StageResult:
        """Raises SolverError."""
        iteration = FlowIteration(self._flow, self, self.loads, self.system.problem.solver.tolerance)
        with self.system.flowing(self.jacobian.form):
            try:
                if self.jacobian.set_weight(self.weight):
                    self.forget()
                form = iteration.solve(start, given=bool(self._space.max(abs(start))))
            finally:
                self.jacobian.follow = None
        return replace(self._result, flux=form.flux)

    def pressure(self, vector: Floats) -> Floats:
        return self._space.split(vector).pressure

    def variables(self, vector: Floats) -> FlowState:
        return self._flow.variables(vector, self.history, self.loads)

    def solve(self, start: Floats, form: PresentForm, following: bool) -> Iterate:
        jacobian, self._wet, self._fault = self.jacobian, form.wet, ""
        jacobian.follow = self._linearized if following else None
        # The tolerance means little if the mobility has left the one that the residual was scaled by.
        for _ in range(MOST_RESCALINGS):
            if jacobian.take_flow(form, following):
                self.forget()
            loads = replace(self.loads, supply=self.loads.sources + self._supply())
            try:
                self._result = self.solve_once(start, loads, self._flux_of if following else None)
            except SolverError as error:
                jacobian.form = jacobian.tangents = None
                if self._fault and type(error) is SolverError:
                    raise ImpossibleMobility(self._fault) from None
                raise
            start = self._result.vector
            if not following or not jacobian.misscaled(form := self._form(start)):
                return Iterate(start, self._result.remainder, self._excess(loads))
        raise SolverError("the mobility did not settle")

    def _supply(self) -> Floats:
        return self.system.darcy.boundary_supply(self.loads.outside, self.loads.outflow)

    def _form(self, vector: Floats) -> PresentForm:
        return self._flow.form(self.variables(vector), self._wet)

    def _flux_of(self, vector: Floats) -> Flux:
        variables = self.variables(vector)
        try:
            return self._flow.form(variables, self._wet).flux
        except ImpossibleMobility as error:
            # A stress that is not finite is the fault of the solid's law.
            if not self._space.max([not np.isfinite(part).all() for part in variables.values()]):
                self._fault = str(error)
            raise

    def _linearized(self, vector: Floats) -> PresentForm:
        variables = self.variables(vector)
        form = self._flow.form(variables, self._wet)
        self._flow.differentiate(form, variables, self.loads, self._flow.names)
        return form

    def _excess(self, loads: LoadCase) -> Floats | float:
        """For each cell, the volume that does not fit in its body, if that is rigid and undrained."""
        sealed = self.jacobian.sealed(True)
        if not sealed.floating.any():
            return 0.0
        supplied = self.weight * (
            loads.sources + self.system.darcy.boundary_inflow(0 * loads.outside, loads.outflow)
        )
        excess = sealed.totals((self.known + supplied)[:, 0]) - sealed.displaced(loads.held)
        size = sealed.totals(abs(self.known[:, 0]) + abs(supplied[:, 0])) + sealed.displaced(loads.held, True)
        size += sealed.totals(self.system.capacity * abs(self.pressure(self._result.vector)[:, 0]))
        noise = self.system.problem.solver.tolerance
        misfit = sealed.floating & ((excess > noise * size) | (excess < -BALANCED * size))
        return (excess * misfit)[sealed.bodies.labels]
