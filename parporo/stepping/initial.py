"""The state at t = 0."""

from __future__ import annotations

import numpy as np

from parporo.activity import activity
from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.model.state import INITIAL, LEDGER, State
from parporo.solvers.stage import StageSolver
from parporo.stepping.initial_pressure import START, project, undrained
from parporo.stepping.initial_stress import StartingStress, drained_equilibrium


def initial_state(
    solver: StageSolver,
    pressure: Floats | None,
    start: StartingStress,
    options: Options,
    statistics: Statistics,
) -> State:
    """From the fluid content, or from equilibrium under a given `pressure`. Collective."""
    system = solver.system
    space, initial = system.space, system.problem.initial
    loads, vector, sides = system.loads(START), space.zeros(), space.zeros()
    history = system.unstrained
    if pressure is None:
        content = system.pores.only(project(system, initial.fluid_content))
        solver.jacobian.sealed(not initial.solve).check_start(content)
        space.split(sides).pressure[:] = content
        if initial.solve and system.contact and system.contact.conduits:
            raise InputError(
                "initial.solve: a conduit that may open takes time to fill, so it has no undrained response. "
                "Leave this out, and make the first step a short one"
            )
        if initial.solve:
            with activity("Solving for the fields at t = 0"):
                result = undrained(solver, loads, content, options, statistics)
            vector, sides, history = result.vector, result.sides, result.history
    else:
        space.split(vector).pressure[:] = pressure
        if initial.stress is None:
            vector = drained_equilibrium(system, pressure, start, options, statistics)
        sides, history = system.respond(vector, 0.0, history)
        content = space.split(sides).pressure
        solver.jacobian.sealed(True).check_start(content, "initial.state")
    fluid = np.pad(content, ((0, 0), (0, LEDGER)))
    fluid[:, INITIAL] = content[:, 0] * space.cell_roots
    solved = initial.solve or pressure is not None
    return State(0.0, 0, vector, sides, fluid, START, loads, history, solved)
