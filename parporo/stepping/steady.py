"""The drained, steady state, as the limit of ever longer steps under the data of t = 0."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parporo.errors import SolverError
from parporo.model.scaling import Scaling
from parporo.model.state import INITIAL, LEDGER, State
from parporo.solvers.stage import StageSolver
from parporo.stepping.control import norms
from parporo.stepping.initial_pressure import START
from parporo.stepping.schemes import Attempt, finish, take_stage

# The first step is so many times as long as the body takes to drain, and leaves about that much less to go.
DRAINAGE_TIMES = 1e4
# That time is a rough one, so each further step is this much longer, until one changes nothing.
GROWTH, MOST_STEPS = 100.0, 7
# Nothing is a change of less than so many tolerances.
SETTLED = 100.0


def steady(solver: StageSolver, state: State, end: float) -> Attempt:
    """Steps keep the fluid of a sealed body, which the steady equations alone would leave open.

    The laws take the whole change at once, drained. The books hold what flows in the nominal step to `end`.
    """
    system, space, new = solver.system, solver.system.space, state
    weight = DRAINAGE_TIMES * _drainage_time(solver)
    for _ in range(MOST_STEPS):
        old, known = new, new.fluid.copy()
        if old is not state:
            known[:, :-LEDGER] = space.split(old.sides).pressure
        slip_of = solver.contact.slip_of if solver.contact else None
        lead = slip_of(old.history).jump - slip_of(state.history).jump if slip_of else 0.0
        new, rate, reference = take_stage(solver, state, old.vector, 0.0, START, weight, known, lead=lead)
        change, size = (
            norms(solver, part, 0 * known).sum() for part in (new.vector - old.vector, new.vector)
        )
        if change <= SETTLED * system.problem.solver.tolerance * size:
            fluid = (end - state.time) * rate
            fluid[:, :-LEDGER] = space.split(new.sides).pressure
            fluid[:, INITIAL] = fluid[:, 0] * space.cell_roots
            return Attempt(replace(finish(state, new, end), fluid=fluid, rate=None, earlier=None), reference)
        weight *= GROWTH
    raise SolverError(
        "the pressure goes on changing. A body that gains or loses fluid needs a pressure or a leakage"
    )


def _drainage_time(solver: StageSolver) -> float:
    """In seconds, if the whole body were like its slowest cell. One, if nothing flows."""
    system, space = solver.system, solver.system.space
    conduction, measures = Scaling(system).conduction, space.cell_measures[: space.cell_count]
    cells_across = (space.sum([measures.sum()])[0] / measures) ** (1 / space.dimension)
    flows = conduction > 0
    return space.max((system.capacity * cells_across**2)[flows] / np.asarray(conduction)[flows]) or 1.0
