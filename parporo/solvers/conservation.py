"""Closing the fluid's books where flow outweighs storage.

Newton's method measures a cell's defect against its conduction, and all defects against data that include
the flow from the boundary. Where those are large, a residual within the tolerance can hide a wrong level in a
pocket, a wrong drained volume, or wrong fields in the tight rock beside them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.assembly.loads import LoadCase
from parporo.assembly.system import System
from parporo.errors import SolverError
from parporo.solvers.jacobian import Jacobian

# From an equilibrium, the tolerance follows the change down to this share of the whole state.
SMALLEST_CHANGE = 1e-4
# Errors of up to so many tolerances are let pass. The norm hides no more than that while flow outweighs
# storage by less than its square.
SLACK = 30.0
FLOW_DOMINATES = SLACK**2
# A cell's own defect only passes to its neighbours in the next step, so it may be this many times larger.
CELL_SLACK = 1e4
# The most that one correction asks of the linear solver.
DEEPEST = 1e-7
MOST_CORRECTIONS = 25
# An error that no correction lessens is round-off, and below this share of the solution no failure.
WORST_ERROR = 1e-3


@dataclass(frozen=True)
class StageResult:
    """A solved stage.

    sides: `System.evaluate` of `vector` at weight zero: the internal forces and the fluid content.
    rate: (cells, modes), the rate of change of the content that the flow equation gives.
    reference: what the solver's tolerance is relative to: the norm of the scaled data, or of their change.
    remainder: the pressure's further digits, where flow dominates. See `Flux`.
    """

    vector: Floats
    sides: Floats
    rate: Floats
    reference: float
    remainder: Floats | None = None


class Defect(NamedTuple):
    """`forces` are the left sides less the right, unscaled, whatever is held. See `StageResult` for the rest."""

    forces: Floats
    sides: Floats
    rate: Floats


class Stage(NamedTuple):
    """The data of one solve. `imbalance`, (cells,), is taken off the mean of the `known` content."""

    loads: LoadCase
    weight: float
    known: Floats
    imbalance: Floats

    def defect(self, system: System, vector: Floats, remainder: Floats | None = None) -> Defect:
        """With the flow from differences of pressure. Collective."""
        split, flux = system.space.split, system.flux
        sides = system.evaluate(vector, 0.0)
        rate = self.loads.sources + flux.inflow(flux.differences(split(vector).pressure, self.loads, remainder))
        forces = sides - self.loads.force
        split(forces).pressure[:] -= self.known + self.weight * rate
        split(forces).pressure[:, 0] += self.imbalance
        return Defect(forces, sides, rate)


def balance_fluid(
    system: System, jacobian: Jacobian, stage: Stage, vector: Floats, origin: Floats | None, reference: float
) -> StageResult:
    """Correct Newton's solution until no hidden error is above the tolerance. Collective."""
    space, flux, factors = system.space, system.flux, jacobian.factors
    tolerance = system.problem.solver.tolerance
    remainder, best, failures = np.zeros_like(stage.known), np.inf, 0
    for count in range(MOST_CORRECTIONS):
        with np.errstate(all="ignore"):
            defect = stage.defect(system, vector, remainder)
        values = vector.copy()
        space.split(values).faces[system.supports.faces] -= stage.loads.held
        residual = jacobian.combine(defect.forces * factors, values / factors)
        size = min(reference, _size(system, factors, vector, origin)) or reference
        error = _error(system, jacobian, stage, residual, vector, remainder, size)
        if not np.isfinite(error):
            raise SolverError("the stress-strain law gave a value that is not finite")
        slow = error > 0.3 * best
        failures, best = failures + 1 if error > 0.9 * best else 0, min(best, error)
        if error <= SLACK * tolerance or (slow and error < WORST_ERROR and (system.linear or failures > 1)):
            return StageResult(vector, defect.sides, defect.rate, min(reference, SLACK * size), remainder)
        if failures > 3:
            break
        if jacobian.tangents is None or (slow and not system.linear):
            jacobian.linearize(vector)
        step = jacobian.solve(residual, space.norm(residual) * max(DEEPEST, tolerance / error))
        if step is None:
            break
        step *= factors
        before, vector = flux.excess(space.split(vector).pressure), vector - step
        # What the subtraction rounded away.
        remainder += before - flux.excess(space.split(vector).pressure) - flux.with_means(space.split(step).pressure)
    raise SolverError(
        f"the fluid's mass balance does not close: {count} corrections left an error of {best:.2g} of the "
        f"solution. Flow outweighs storage by up to {jacobian.levels.dominance:.0e} in this step"
    )


def _size(system: System, factors: Floats, vector: Floats, origin: Floats | None) -> float:
    """The root of the solution's energy, or of its change's, with the flow left out."""
    space, weights = system.space, 1 / factors
    space.split(weights).pressure[:] = np.sqrt(system.capacity)[:, None]
    whole = space.norm(weights * vector)
    return whole if origin is None else max(space.norm(weights * (vector - origin)), SMALLEST_CHANGE * whole)


def _error(
    system: System,
    jacobian: Jacobian,
    stage: Stage,
    residual: Floats,
    vector: Floats,
    remainder: Floats,
    size: float,
) -> float:
    """The largest relative error that a scaled residual means: in energy, and in the volumes of fluid."""
    space, roots = system.space, jacobian.sealed(True).roots
    content = space.split(residual).pressure / space.split(jacobian.factors).pressure
    # A cell far more permeable than its neighbours is a pocket of its own.
    means = content[:, 0] / np.sqrt(system.capacity + stage.weight * system.darcy.diagonal[:, 0, 0])
    energy = max(space.norm(residual), space.norm(means), np.linalg.norm(jacobian.levels.errors(content)))
    pressure = space.split(vector).pressure
    moved = abs(system.flux.outflow(pressure, stage.loads, remainder)).sum() + abs(stage.loads.sources[:, 0]) @ roots
    held = (system.capacity * np.linalg.norm(pressure, axis=1) + np.linalg.norm(stage.known, axis=1)) @ roots
    net, gross, volume = space.sum([content[:, 0] @ roots, abs(content[:, 0]) @ roots, stage.weight * moved + held])
    return float(max(energy / size, max(abs(net), gross / CELL_SLACK) / volume if volume else 0.0))
