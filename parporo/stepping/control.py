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


def displacement_norm(solver: StageSolver, vector: Floats) -> float:
    """The same of a vector's displacement, were it to strain the body over its whole size. Collective."""
    space = solver.system.space
    weighted = np.sqrt(solver.system.confined)[:, None, None] * space.split(vector).cells
    squares, measure = space.sum(
        [np.vdot(weighted, weighted), space.mesh.geometry.cell_measures[: space.cell_count].sum()]
    )
    return float(np.sqrt(squares) / measure ** (1 / space.dimension))


def step_errors(solver: StageSolver, attempt: Attempt, lag_weight: float) -> Floats:
    """The `pressure_norm` and `displacement_norm` of the error of the step just attempted. Collective."""
    error = attempt.error[:, :-LEDGER]
    # Through the stage's own operator, stiff components count as little as they matter.
    response = solver.response(error if attempt.lag is None else error + lag_weight * attempt.lag)
    pressure = solver.system.space.split(response).pressure
    return np.array([pressure_norm(solver, pressure), displacement_norm(solver, response)])


def step_factor(error: float, allowed: float, power: int, largest: float) -> float:
    """What to multiply a step by, if its error goes as its length to `power`."""
    if not error:
        return largest
    factor = min(2 * largest, max(LEAST_FACTOR, SAFETY * (allowed / error) ** (1 / power)))
    if STEADY[0] < factor < STEADY[1]:
        return 1.0
    return min(largest, 2 ** (round(RUNGS * log2(factor)) / RUNGS))
