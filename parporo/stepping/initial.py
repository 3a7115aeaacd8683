"""The state at t = 0."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from parporo.activity import activity
from parporo.arrays import Floats
from parporo.assembly.data import Datum, TimeRule
from parporo.assembly.system import System
from parporo.errors import SolverError
from parporo.parallel.collective import collective
from parporo.problem.field import Field
from parporo.problem.law import tensor_basis
from parporo.solvers.options import Options
from parporo.solvers.stage import StageSolver
from parporo.solvers.statistics import Statistics
from parporo.stepping.state import INITIAL, LEDGER, State

START = TimeRule.at(0.0)


def _project(system: System, field: Field | None, *shape: int) -> Floats:
    space = system.space
    with collective(space.comm):
        return Datum(space.cell_count, *shape, space.modes).add_in_cells(space, field)(START)


def rest_pressure(system: System) -> Floats:
    """The pressure of the equilibrium state, (cells, modes): the given one, or else hydrostatic. Collective.

    The hydrostatic one meets each body's highest face with a pressure or leakage condition, and without
    any is zero at the top of the mesh.
    """
    initial, darcy, space = system.problem.initial, system.darcy, system.space
    if initial.pressure is not None:
        return _project(system, initial.pressure)
    mesh = space.mesh
    faces = darcy.drained
    rows = np.searchsorted(mesh.local.boundary_faces, faces)
    roots = np.sqrt(mesh.geometry.face_measures[faces])
    offsets = (system.loads(START).outside - darcy.hydrostatic_outside)[rows, 0] / roots
    down = np.array(system.problem.gravity or -np.eye(space.dimension)[-1])
    bodies, depths = system.bodies[mesh.local.face_cells[faces, 0]], mesh.geometry.face_centres[faces] @ down
    highest = np.ones(len(faces), dtype=bool)
    for key in (depths, mesh.faces.ids[faces]):
        least = np.full(system.body_count, np.inf)
        np.minimum.at(least, bodies[highest], key[highest])
        highest &= key == space.sum(least, MPI.MIN)[bodies]
    levels = space.sum(np.bincount(bodies[highest], offsets[highest], system.body_count))
    pressure = darcy.hydrostatic.copy()
    pressure[:, 0] += levels[system.bodies] * np.sqrt(mesh.geometry.cell_measures)
    return pressure


def apply_initial_stress(system: System, pressure: Floats) -> list[Floats] | None:
    """Load the solid with any given initial stress, and return each batch's effective part. Collective."""
    space, given = system.space, system.problem.initial.stress
    if given is None:
        return None
    total = np.einsum("sij,cijm->csm", tensor_basis(space.dimension), _project(system, given, *given.shape))
    stresses = [
        total[medium.batch.cells].reshape(len(medium.batch), 1, -1)
        + medium.pore_stress(pressure[medium.batch.cells, None])
        for medium in system.media
    ]
    forces = [
        batch.elastic.stress_forces(stress) for batch, stress in zip(space.batches, stresses, strict=True)
    ]
    system.loads.initial_forces = space.assemble(forces)
    return stresses


def initial_state(
    solver: StageSolver, pressure: Floats | None, options: Options, statistics: Statistics
) -> State:
    """From the fluid content, or from equilibrium under a given `pressure`. Collective."""
    system = solver.system
    space, initial = system.space, system.problem.initial
    loads, vector, sides = system.loads(START), space.zeros(), space.zeros()
    if pressure is None:
        content = _project(system, initial.fluid_content)
        solver.jacobian.sealed(not initial.solve).check_start(content)
        space.split(sides).pressure[:] = content
        if initial.solve:
            with activity("Solving for the fields at t = 0"):
                result = solver.solve(vector, 0.0, loads, 0.0, content)
            vector, sides = result.vector, result.sides
    else:
        space.split(vector).pressure[:] = pressure
        if initial.stress is None:
            drained = StageSolver(system, options, statistics, coupled=False)
            try:
                with activity("Solving for the initial equilibrium"):
                    vector = drained.solve(vector, 0.0, loads, 0.0, pressure).vector
            except SolverError as error:
                raise SolverError(f"found no initial equilibrium under the loads at t = 0: {error}") from None
            finally:
                drained.release()
        sides = system.evaluate(vector, 0.0)
        content = space.split(sides).pressure
        solver.jacobian.sealed(True).check_start(content, "initial.state")
    fluid = np.pad(content, ((0, 0), (0, LEDGER)))
    fluid[:, INITIAL] = content[:, 0] * np.sqrt(space.mesh.geometry.cell_measures)
    return State(0.0, 0, vector, sides, fluid, START, loads, solved=initial.solve or pressure is not None)
