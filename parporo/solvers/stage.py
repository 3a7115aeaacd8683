"""The one problem that every time scheme poses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.model.changing_flow import ImpossibleMobility
from parporo.model.system import System
from parporo.solvers.conservation import FLOW_DOMINATES, FluidBalance, Stage, StageResult
from parporo.solvers.contact_newton import (
    ContactNewton,
    YieldingContactNewton,
    fault_forces,
    require_pressure_level,
)
from parporo.solvers.flow_stage import FlowStage
from parporo.solvers.guess import Extrapolation, FirstStages
from parporo.solvers.jacobian import Jacobian
from parporo.solvers.load_path import LoadPath
from parporo.solvers.newton import Newton
from parporo.solvers.projection import Projection
from parporo.solvers.well_controls import settle_controls
from parporo.solvers.yielding_newton import YieldingNewton
from parporo.terms.bores import Bores
from parporo.terms.darcy_flux import Flux
from parporo.terms.term import History, LoadCase

# From an equilibrium, the tolerance follows the change down to this share of the whole state.
SMALLEST_CHANGE = 1e-4


class StageSolver:
    """Solves equilibrium together with `φ(u, p) = known + weight (supply - c_h(p))`.

    With `coupled` false it solves equilibrium alone, under the pressure it starts from.
    Every method is collective.
    """

    def __init__(
        self, system: System, options: Options, statistics: Statistics, coupled: bool = True
    ) -> None:
        self.system, self._options, self._statistics, self._coupled = system, options, statistics, coupled
        self.jacobian = Jacobian(system, options, statistics, coupled)
        # The scaled size of the stress that nonlinear laws start from, which no right side shows.
        self.prestress = 0.0
        self.contact = system.contact  # None keeps the faults glued.
        if self.contact:
            require_pressure_level(self.jacobian)
        self._balance = FluidBalance(system, self.jacobian, statistics)
        self.path = LoadPath(system, self.jacobian, statistics.notes)
        self._origin: tuple[Floats, Floats, Floats] | None = None
        self._extrapolation, self._projection = (
            Extrapolation(system.space, system.yields),
            Projection(system.space),
        )
        self.opening = FirstStages()

    @cached_property
    def newton(self) -> Newton:
        with self._options.active():
            kinds = (ContactNewton, YieldingContactNewton) if self.contact else (Newton, YieldingNewton)
            kind = kinds[self.system.yields]
            return kind(self.system, self.jacobian, self._options, self._statistics)

    def solve(
        self, start: Floats, history: History, time: float, loads: LoadCase, weight: float, known: Floats
    ) -> StageResult:
        """From the last solution and the laws' history. After a SolverError it may be called again."""
        if self.contact:
            history, loads = self.contact.released(history, loads, weight), replace(loads, drawn=None)
        solve = partial(self._solve_flow, start, history, time, loads, weight, known)
        if not (weight and (bores := self.system.bores)):
            return solve()
        split, tolerance = self.system.space.split, self.system.problem.solver.tolerance
        return settle_controls(
            bores, loads, tolerance, solve, lambda result: (split(result.vector).pressure, result.remainder)
        )

    def _take_controls(self, bores: Bores) -> None:
        if self.jacobian.take_controls():
            self._projection.forget()
        sealed = self.jacobian.sealed(True)
        if sealed.floating.any():
            inside = bores.totals(sealed.floating[sealed.bodies.labels[bores.cells]]) > 0
            for number in np.flatnonzero(inside & bores.pressed):
                raise InputError(
                    f"{bores.wells[number].key}.pressure: when the well is off this pressure, nothing fixes "
                    "that of its body, which is sealed and held all round. Give the material a storage"
                )

    def _solve_flow(
        self, start: Floats, history: History, time: float, loads: LoadCase, weight: float, known: Floats
    ) -> StageResult:
        """With the wells' present controls."""
        if weight and self.system.bores:
            self._take_controls(self.system.bores)
        solve = partial(self._solve, history=history, time=time, weight=weight, known=known)
        if self.system.changing_flow is None or not weight:
            return solve(start, loads)
        with self._statistics.timer("solve"):
            stage = FlowStage(
                self.system, self.jacobian, solve, self._projection.forget, history, loads, weight, known
            )
            return stage.run(start)

    def _solve(
        self,
        start: Floats,
        loads: LoadCase,
        flux_of: Callable[[Floats], Flux] | None = None,
        *,
        history: History,
        time: float,
        weight: float,
        known: Floats,
    ) -> StageResult:
        """With the system's present flow, or that which `flux_of` gives for each vector."""
        with self._options.active(), self._statistics.timer("solve"):
            if self.jacobian.set_weight(weight):
                self._projection.forget()
            system, split, self.jacobian.history = self.system, self.system.space.split, history
            right, stage = self._pose(start, loads, weight, known)
            stage, reference = stage._replace(flux_of=flux_of), self._reference(right, weight)
            if system.yields:  # Unloaded, such a solid keeps a strain and a stress.
                reference = max(reference, SMALLEST_CHANGE * system.space.norm(start / self.jacobian.factors))
            if self.contact:
                reference = max(reference, fault_forces(system, self.jacobian, start))
            if reference == 0:
                vector = np.zeros_like(start)
                self._keep_mean_pressure(vector, start)
                self._sides, self._trial = system.respond(vector, 0.0, history)
                self._flow = system.darcy.apply(split(vector).pressure)
            else:
                vector = self._iterate(start, time, right / reference, stage, reference)
            if reference and self.jacobian.levels.dominance > FLOW_DOMINATES:
                if not (self.jacobian.levels.lost or flux_of):
                    stage = stage._replace(responded=(vector, (self._sides, self._trial)))
                tolerance = max(self.newton.snes.getTolerances()[:2])
                result = self._balance.close(stage, vector, reference, tolerance)
            elif flux_of:
                result = replace(stage.defect(system, vector, None)[1], reference=reference)
            else:
                rate = stage.loaded(system, split(vector).pressure).supply - self._flow
                result = StageResult(vector, self._sides, self._trial, rate, reference)
            if weight:
                result.rate[:, 0] -= stage.imbalance / weight
            return result

    def measure_from(self, origin: Floats) -> None:
        """Make the tolerance relative to the change from a state, which may be far smaller than the state."""
        flow = self.system.darcy.apply(self.system.space.split(origin).pressure)
        self._origin = origin, self.system.evaluate(origin, 0.0), flow
        self._balance.origin = self._origin[:2]
        if self.system.changing_flow:
            self.system.changing_flow.origin = origin

    def _reference(self, right: Floats, weight: float) -> float:
        space, jacobian = self.system.space, self.jacobian
        whole = max(space.norm(right), self.prestress)
        if not self._coupled:
            # This solves for the origin itself, whose residual must not pass for a change.
            return SMALLEST_CHANGE * whole
        if self._origin is None:
            return whole
        origin, sides, flow = self._origin
        if self.system.changing_flow:
            flow = self.system.darcy.apply(space.split(origin).pressure)
        sides = sides.copy()
        space.split(sides).pressure[:] += weight * flow
        if self.system.bores:
            self.system.bores.add_flow(space.split(origin).pressure, weight, space.split(sides).pressure)
        change = space.norm(right - jacobian.combine(sides * jacobian.factors, origin / jacobian.factors))
        return min(whole, max(change, SMALLEST_CHANGE * whole))

    def _pose(self, start: Floats, loads: LoadCase, weight: float, known: Floats) -> tuple[Floats, Stage]:
        """The scaled right side, and the data that it stands for."""
        space, jacobian = self.system.space, self.jacobian
        forces, values = loads.force.copy(), start / jacobian.factors
        mass = space.split(forces).pressure
        bores = self.system.bores
        mass[:] = known + weight * (bores.loaded(loads, np.zeros_like(known)) if bores else loads).supply
        # Quadrature and time errors leave the fluid of a floating body a little more or less than fits.
        sealed = jacobian.sealed(weight > 0)
        imbalance = np.zeros(len(mass))
        if sealed.floating.any():
            excess = sealed.totals(mass[:, 0]) - sealed.displaced(loads.held)
            imbalance = sealed.uniform(excess, sealed.floating)
            mass[:, 0] -= imbalance
        held = self.system.supports.faces
        space.split(values).faces[held] = loads.held / space.split(jacobian.factors).faces[held]
        forces *= jacobian.factors
        stage = Stage(jacobian.history, loads, weight, known, imbalance, sealed)
        return jacobian.combine(forces, values), stage

    def _iterate(self, start: Floats, time: float, right: Floats, stage: Stage, reference: float) -> Floats:
        system, jacobian, split = self.system, self.jacobian, self.system.space.split
        unit, inverse_unit = jacobian.factors * reference, jacobian.factors / reference

        def equations(vector: Floats) -> Floats:
            # SNES's last evaluation is at the solution.
            unscaled = unit * vector
            self._sides, self._trial = system.respond(unscaled, 0.0, stage.history)
            pressure, sides = split(unscaled).pressure, self._sides * inverse_unit
            self._flow = system.darcy.apply(pressure)
            flow = stage.weight * self._flow
            if system.bores and stage.weight:
                system.bores.add_flow(pressure, stage.weight, flow)
            split(sides).pressure[:] += flow * split(inverse_unit).pressure
            return jacobian.combine(sides, vector)

        def by_differences(vector: Floats) -> Floats:
            try:
                return jacobian.combine(stage.defect(system, unit * vector, None)[0] * inverse_unit, vector)
            except ImpossibleMobility:  # The line search steps back from this.
                return np.full_like(vector, np.nan)

        project = system.linear_stage and not jacobian.linear.direct
        if project:
            guess = self._projection.predict(right * reference, jacobian.factors, jacobian.apply)
            guess = None if guess is None else guess * jacobian.factors
        else:
            guess = None if system.linear_stage else self._extrapolation.predict(time, jacobian.factors)
        if guess is None:
            guess = start
        else:
            self._keep_mean_pressure(guess, start)
        posed = (
            (by_differences, jacobian.combine(system.space.zeros(), right))
            if jacobian.levels.lost or stage.flux_of
            else (equations, right)
        )
        # The residual is no guide where points yield or slip, and a linear problem has its projection.
        other = self.opening.predict(time) if system.smooth and not system.linear else None
        if other is not None:
            self._keep_mean_pressure(other, start)
            with self._statistics.timer("assembly"), np.errstate(all="ignore"):
                plain, bold = (system.space.norm(posed[0](each / unit) - posed[1]) for each in (guess, other))
            guess = other if bold < plain else guess
            if guess is not other:
                self.opening = FirstStages()
        if isinstance(self.newton, YieldingNewton):
            solution, residual = self.path.solve(self.newton, *posed, guess / unit, start / unit, unit)
        else:
            solution, residual = self.newton.solve(*posed, guess / unit, unit)
        vector = solution * unit
        if not system.linear:
            self.opening.record(time, vector)
        # A guess that needed no correction says nothing new, unless the opening made it.
        if self.newton.snes.getIterationNumber() or guess is other:
            if project:
                self._projection.record(vector, solution, right + residual)
            elif not system.linear_stage:
                self._extrapolation.record(time, vector, self.newton.miss)
        return vector

    def _keep_mean_pressure(self, vector: Floats, start: Floats) -> None:
        sealed, split = self.jacobian.sealed(self.jacobian.weight > 0), self.system.space.split
        if sealed.floating.any():
            pressure = split(vector).pressure[:, 0]
            pressure -= sealed.uniform(sealed.totals(pressure - split(start).pressure[:, 0]), sealed.floating)

    def response(self, content: Floats) -> Floats:
        """Roughly, how the last stage's solution would change with `known`; zero if that cannot be had."""
        space, jacobian = self.system.space, self.jacobian
        residual = space.zeros()
        space.split(residual).pressure[:] = content
        residual *= jacobian.factors
        with self._options.active(), self._statistics.timer("solve"), self.system.flowing(jacobian.form):
            if jacobian.tangents is None:
                jacobian.linearize(space.zeros())
            change = jacobian.solve(residual, 0.02 * space.norm(residual))
        return space.zeros() if change is None else change * jacobian.factors

    def release(self) -> None:
        if newton := vars(self).pop("newton", None):
            newton.release()
        self.jacobian.release()
