"""The error of a step, and the step that should follow it."""

from __future__ import annotations

from math import log2

import numpy as np

from parporo.arrays import Floats
from parporo.solvers.stage import StageSolver
from parporo.stepping.schemes import Attempt
from parporo.stepping.state import LEDGER

SAFETY = 0.85
LEAST_FACTOR = 0.1
# A step that would change by a factor in this range stays as it is, and so keeps its factorisation.
STEADY = (0.95, 1.2)
# Factors are whole powers of the RUNGS-th root of 2. The error estimate is rough, and varies a little with
# the ranks and the age of the Jacobian; the steps should not, or a resumed run would part from a whole one.
RUNGS = 4


def pressure_norm(solver: StageSolver, pressure: Floats) -> float:
    """The root of the energy that a pressure, (cells, modes), stores. Collective."""
    return solver.system.space.norm(np.sqrt(solver.system.capacity)[:, None] * pressure)


def step_error(solver: StageSolver, attempt: Attempt) -> float:
    """The `pressure_norm` of the error of the step just attempted. Collective."""
    # Through the stage's own operator, stiff components count as little as they matter.
    response = solver.response(attempt.error[:, :-LEDGER])
    return pressure_norm(solver, solver.system.space.split(response).pressure)


def step_factor(error: float, allowed: float, power: int, largest: float) -> float:
    """What to multiply a step by, if its error goes as its length to `power`."""
    if not error:
        return largest
    factor = min(2 * largest, max(LEAST_FACTOR, SAFETY * (allowed / error) ** (1 / power)))
    if STEADY[0] < factor < STEADY[1]:
        return 1.0
    return min(largest, 2 ** (round(RUNGS * log2(factor)) / RUNGS))
