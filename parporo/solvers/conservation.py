"""Closing the fluid's books where flow outweighs storage.

Newton's method measures a cell's defect against its conduction, and all defects against data that include
the flow from the boundary. Where those are large, a residual within the tolerance can hide a wrong level in a
pocket, a wrong drained volume, or wrong fields in the tight rock beside them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.errors import SolverError
from parporo.linalg.statistics import Statistics
from parporo.model.sealed import SealedBodies
from parporo.model.system import System
from parporo.solvers.jacobian import Jacobian
from parporo.terms.darcy_flux import Flux
from parporo.terms.term import History, LoadCase

# A body at rest or in rigid motion has no energy to measure errors by, so this share of its unknowns does.
SMALLEST_SIZE = 1e-5
# Errors of up to so many tolerances are let pass. The norm hides no more than that while flow outweighs
# storage by less than its square.
SLACK = 100.0
FLOW_DOMINATES = SLACK**2
# A cell's own defect only passes to its neighbours in the next step, so it may be this many times larger.
CELL_SLACK = 10.0
# The most that one correction asks of the linear solver.
DEEPEST = 1e-7
# The corrections that a stage may take, and how many in a row may gain nothing.
MOST_CORRECTIONS, MOST_FAILURES = 25, 3
# An error that no correction lessens is round-off. Above the first share of the solution it is reported, and
# above the second the stage fails.
HARMLESS, WORST = 1e-3, 0.1


@dataclass(frozen=True)
class StageResult:
    """A solved stage.

    sides: `System.evaluate` of `vector` at weight zero: the internal forces and the fluid content.
    history: what the laws would remember, if the step is accepted.
    rate: (cells, modes), the rate of change of the content that the flow equation gives.
    reference: what the solver's tolerance is relative to: the norm of the scaled data, or of their change.
    remainder: the pressure's further digits, where flow dominates. See `Flux`.
    flux: that of the solution, where the flow depends on it.
    """

    vector: Floats
    sides: Floats
    history: History
    rate: Floats
    reference: float
    remainder: Floats | None = None
    flux: Flux | None = None


class Stage(NamedTuple):
    """The data of one solve. `imbalance`, (cells,), is taken off the mean of the `known` content.

    flux_of: gives a vector's flux, if the mobility follows the solution.
    responded: a vector whose `System.respond` is known, and that.
    """

    history: History
    loads: LoadCase
    weight: float
    known: Floats
    imbalance: Floats
    sealed: SealedBodies
    flux_of: Callable[[Floats], Flux] | None = None
    responded: tuple[Floats, tuple[Floats, History]] | None = None

    def loaded(self, system: System, pressure: Floats, remainder: Floats | None = None) -> LoadCase:
        """The loads, with what the bores give under a pressure. Collective."""
        return system.bores.loaded(self.loads, pressure, remainder) if system.bores else self.loads

    def defect(self, system: System, vector: Floats, remainder: Floats | None) -> tuple[Floats, StageResult]:
        """The unscaled left sides less the right, whatever is held, and the result bar its reference.

        The flow is from differences of pressure. Collective.
        """
        split, flux = system.space.split, self.flux_of(vector) if self.flux_of else system.flux
        known = self.responded[1] if self.responded and self.responded[0] is vector else None
        sides, history = known or system.respond(vector, 0.0, self.history)
        differences = flux.differences(split(vector).pressure, self.loads, remainder)
        loads = self.loaded(system, split(vector).pressure, remainder)
        rate = loads.sources + flux.inflow(differences)
        self.sealed.conserve(rate, loads)
        forces = sides - self.loads.force
        split(forces).pressure[:] -= self.known + self.weight * rate
        split(forces).pressure[:, 0] += self.imbalance
        return forces, StageResult(vector, sides, history, rate, 0.0, remainder)


class FluidBalance:
    """Corrects Newton's solution until no hidden error is above the tolerance. Every method is collective.

    origin: the vector and sides of the state from which the solution counts.
    """

    def __init__(self, system: System, jacobian: Jacobian, statistics: Statistics) -> None:
        self._system, self._jacobian, self._statistics = system, jacobian, statistics
        self.origin: tuple[Floats | float, Floats | float] = 0.0, 0.0
        self._reported = False

    def close(self, stage: Stage, vector: Floats, reference: float, tolerance: float) -> StageResult:
        """`tolerance` is Newton's, relative to `reference`. Raises SolverError."""
        system, jacobian = self._system, self._jacobian
        space, factors = system.space, jacobian.factors
        remainder, best, failures = np.zeros_like(stage.known), np.inf, 0
        linear = system.linear and not stage.flux_of
        for corrections in count():
            with np.errstate(all="ignore"):
                forces, result = stage.defect(system, vector, remainder)
            values = vector.copy()
            space.split(values).faces[system.supports.faces] -= stage.loads.held
            residual = jacobian.combine(forces * factors, values / factors)
            size = min(reference, self._size(vector, result.sides)) or reference
            error = self._error(stage, residual, vector, remainder, size)
            slow = error > 0.3 * best
            failures, best = 0 if error < 0.9 * best else failures + 1, min(best, error)
            stalled = (slow if linear else failures > 1) and error < HARMLESS
            spent = failures > MOST_FAILURES or corrections == MOST_CORRECTIONS or not np.isfinite(error)
            if error <= SLACK * tolerance or stalled or spent:
                break
            if jacobian.tangents is None or (slow and not linear):
                jacobian.linearize(vector)
            step = jacobian.solve(residual, space.norm(residual) * max(DEEPEST, tolerance / error))
            if step is None:
                break
            # Once the corrections are too small to change the mobility, what they leave is round-off.
            if stage.flux_of and system.linear:
                linear = self._length(step * factors) <= tolerance * self._length(vector)
            vector = self._subtract(vector, step * factors, remainder)
        if not error <= max(SLACK * tolerance, WORST if linear else HARMLESS):
            raise SolverError(
                f"the fluid's mass balance does not close, and leaves a relative error of {best:.2g}. Flow "
                f"outweighs storage by up to {jacobian.levels.dominance:.0e}: lower the largest mobilities"
            )
        self._report(max(error * (error > SLACK * tolerance), self._throughput_error(stage) / size))
        return replace(result, reference=min(reference, SLACK * size))

    def _subtract(self, vector: Floats, step: Floats, remainder: Floats) -> Floats:
        """What that rounds off the pressure is added to `remainder`."""
        flux, split, result = self._system.flux, self._system.space.split, vector - step
        moved = flux.excess(split(vector).pressure) - flux.excess(split(result).pressure)
        remainder += moved - flux.with_means(split(step).pressure)
        return result

    def _length(self, vector: Floats) -> float:
        """The scaled norm, with the flow left out."""
        space, weights = self._system.space, 1 / self._jacobian.factors
        space.split(weights).pressure[:] = np.sqrt(self._system.capacity[:, None])
        return space.norm(weights * vector)

    def _size(self, vector: Floats, sides: Floats) -> float:
        """The root of the energy of the solution, or of its change, with the flow left out."""
        space, capacity = self._system.space, self._system.capacity[:, None]
        change, forces = vector - self.origin[0], sides - self.origin[1]
        space.split(forces).pressure[:] = 0.0
        work, stored = space.sum([change @ forces, (capacity * space.split(change).pressure ** 2).sum()])
        return max(float(np.sqrt(abs(work) + stored)), SMALLEST_SIZE * self._length(vector))

    def _error(self, stage: Stage, residual: Floats, vector: Floats, remainder: Floats, size: float) -> float:
        """The largest relative error that a scaled residual means: in energy, and in volumes of fluid."""
        system, jacobian, roots = self._system, self._jacobian, stage.sealed.roots
        space, pressure = system.space, system.space.split(vector).pressure
        content = space.split(residual).pressure / space.split(jacobian.factors).pressure
        # A cell far more permeable than its neighbours is a pocket of its own.
        means = content[:, 0] / np.sqrt(system.capacity + stage.weight * system.darcy.diagonal[:, 0, 0])
        energy = max(space.norm(residual), space.norm(means), *abs(jacobian.levels.errors(content)))
        rates = abs(system.flux.outflow(pressure, stage.loads, remainder)).sum()
        rates += abs(system.flux.wall_outflow(pressure, stage.loads, remainder)[1]).sum()
        rates += abs(stage.loaded(system, pressure, remainder).sources[:, 0]) @ roots
        stored = system.capacity * np.linalg.norm(pressure, axis=1) + np.linalg.norm(stage.known, axis=1)
        volumes = [content[:, 0] @ roots, abs(content[:, 0]) @ roots, stage.weight * rates + stored @ roots]
        net, gross, volume = space.sum(volumes)
        return float(max(energy / size, max(abs(net), gross / CELL_SLACK) / volume if volume else 0.0))

    def _throughput_error(self, stage: Stage) -> float:
        """The last digits of wells that balance within a lens may outweigh all that it leaks."""
        levels = self._jacobian.levels
        if not levels.lost:
            return 0.0
        noise = SLACK * np.finfo(float).eps * stage.weight * abs(stage.loads.sources)
        return float(abs(levels.errors(noise, stage.sealed.undrained)).max())

    def _report(self, error: float) -> None:
        if error > HARMLESS and not self._reported:
            self._reported = True
            self._statistics.notes.append(
                f"Round-off in the fluid's mass balance may change the results by {100 * error:.2g}%, since "
                f"flow outweighs storage by up to {self._jacobian.levels.dominance:.0e}. Lessen the largest "
                "contrast or anisotropy in mobility, or take shorter steps."
            )
