"""The state at t = 0."""

from __future__ import annotations

import numpy as np

from parporo.activity import activity
from parporo.arrays import Floats
from parporo.errors import SolverError
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.materials.law import tensor_basis
from parporo.model.offsets import ExcessiveStress, Offsets
from parporo.model.state import INITIAL, LEDGER, State
from parporo.model.system import System
from parporo.solvers.stage import StageSolver
from parporo.stepping.initial_pressure import START, project, undrained
from parporo.terms.coupling import Coupling


def given_stress(system: System, pressure: Floats) -> Floats:
    """The effective part of `initial.stress`, shaped like `Offsets.stress`. Collective."""
    dimension, given = system.space.dimension, system.problem.initial.stress
    assert given is not None
    stress = np.einsum("sij,cijm->csm", tensor_basis(dimension), project(system, given, *given.shape))
    stress[:, :dimension] += system.term(Coupling).pore_stress(pressure)[:, None]
    # In 2D the given stress has no zz; take it as the other horizontal one.
    return np.concatenate([stress, stress[:, :1]], axis=1) if dimension == 2 else stress


def initial_offsets(system: System, pressure: Floats) -> Offsets:
    """Those with which the solid has any given initial stress before it moves. Collective."""
    if system.problem.initial.stress is None:
        return Offsets()
    stress = given_stress(system, pressure)
    if system.linear:
        return Offsets(stress=stress)
    try:
        return Offsets().carrying(system, system.space.zeros(), stress, np.ones(len(stress), dtype=bool))
    except ExcessiveStress as error:
        cure = "Check the law, and that the stress is total and compression negative"
        error.args = (f"initial.stress: {error}. {cure}",)
        raise


def initial_state(
    solver: StageSolver, pressure: Floats | None, options: Options, statistics: Statistics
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
        if initial.solve:
            with activity("Solving for the fields at t = 0"):
                result = undrained(solver, loads, content, options, statistics)
            vector, sides, history = result.vector, result.sides, result.history
    else:
        space.split(vector).pressure[:] = pressure
        if initial.stress is None:
            drained = StageSolver(system, options, statistics, coupled=False)
            try:
                with activity("Solving for the initial equilibrium"):
                    vector = drained.solve(vector, history, 0.0, loads, 0.0, pressure).vector
            except SolverError as error:
                raise SolverError(f"found no initial equilibrium under the loads at t = 0: {error}") from None
            finally:
                drained.release()
        sides, history = system.respond(vector, 0.0, history)
        content = space.split(sides).pressure
        solver.jacobian.sealed(True).check_start(content, "initial.state")
    fluid = np.pad(content, ((0, 0), (0, LEDGER)))
    fluid[:, INITIAL] = content[:, 0] * space.cell_roots
    solved = initial.solve or pressure is not None
    return State(0.0, 0, vector, sides, fluid, START, loads, history, solved)
