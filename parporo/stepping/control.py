"""The error of a step, and the step that should follow it."""

from __future__ import annotations

from math import log2

import numpy as np

from parporo.arrays import Floats
from parporo.expressions.course import CLOSEST
from parporo.expressions.signals import EARLIEST
from parporo.model.state import INJECTED, LEDGER, State
from parporo.solvers.stage import StageSolver
from parporo.spaces.projection import TimeRule
from parporo.stepping.schemes import Attempt

SAFETY = 0.85
LEAST_FACTOR = 0.1
# A step that would change by a factor in this range stays as it is, and so keeps its factorisation.
STEADY = (0.95, 1.2)
# Factors are whole powers of the RUNGS-th root of 2. The error estimate is rough, and varies a little with
# the ranks and the age of the Jacobian; the steps should not, or a resumed run would part from a whole one.
RUNGS = 4


def norms(solver: StageSolver, vector: Floats, fluid: Floats) -> Floats:
    """The three sizes that the control watches, each the root of an energy. Collective.

    They are those of a vector's pressure; of its displacement, were it to strain the whole
    body; and of the volumes that the sources of a `State.fluid` have given, were the body to store them.
    """
    system, space = solver.system, solver.system.space
    measures, parts = space.cell_measures[: space.cell_count], space.split(vector)
    stored = system.capacity @ np.square(parts.pressure).sum(axis=1)
    strained = system.confined @ np.square(parts.cells).sum(axis=(1, 2))
    section = space.mesh.geometry.cell_measures.sum()  # It gives the body's size, for a ring too.
    mine = [stored, strained, section, abs(fluid[:, INJECTED]).sum(), system.capacity @ measures]
    stored, strained, measure, volume, capacity = space.sum(mine)
    return np.sqrt([stored, strained / measure ** (2 / space.dimension), volume**2 / capacity])


def step_errors(solver: StageSolver, attempt: Attempt, lag_weight: float) -> Floats:
    """The `norms` of the error of the step just attempted. Collective."""
    assert attempt.error is not None
    content = attempt.error[:, :-LEDGER]
    # Through the stage's own operator, stiff components count as little as they matter.
    response = solver.response(content if attempt.lag is None else content + lag_weight * attempt.lag)
    return norms(solver, response, attempt.error)


def is_impulsive(solver: StageSolver, state: State) -> bool:
    """Whether the supports squeeze an incompressible body at once, just after `state`. Collective.

    Its pressure then goes as one over the step, so no step is short enough to follow it.
    """
    system, sealed = solver.system, solver.jacobian.sealed(False)
    if not sealed.floating.any():
        return False
    held = system.loads.held(TimeRule.at(state.time * (1 + CLOSEST) + EARLIEST * system.problem.time.end))
    excess = sealed.totals(state.fluid[:, 0]) - sealed.displaced(held)
    size = sealed.totals(abs(state.fluid[:, 0])) + sealed.displaced(held, absolute=True)
    return bool((sealed.floating & (abs(excess) > 10 * system.problem.solver.tolerance * size)).any())


def step_factor(error: float, allowed: float, power: int, largest: float) -> float:
    """What to multiply a step by, if its error goes as its length to `power`."""
    if not error:
        return largest
    factor = min(2 * largest, max(LEAST_FACTOR, SAFETY * (allowed / error) ** (1 / power)))
    if STEADY[0] < factor < STEADY[1]:
        return 1.0
    return min(largest, 2 ** (round(RUNGS * log2(factor)) / RUNGS))
