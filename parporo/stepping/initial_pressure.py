"""The pore pressure at t = 0: at rest, in steady flow, or undrained."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import SolverError
from parporo.expressions.field import Field
from parporo.linalg.flow_solver import solve_flow
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.solvers.stage import StageResult, StageSolver
from parporo.solvers.well_controls import settle_controls
from parporo.spaces.projection import ProjectedData, TimeRule
from parporo.terms.term import LoadCase

START = TimeRule.at(0.0)
# A pressure mode that stores less than this part of what its cell's best one does is dry.
EMPTY = 1e-12
# A spring so many times a cell's conduction holds its pressure to round-off.
RIGID = 1e16


def project(system: System, field: Field | None, *shape: int) -> Floats:
    """A field at t = 0, (cells, *shape, modes). Collective."""
    space = system.space
    with collective(space.comm):
        return ProjectedData(space.cell_count, *shape, space.modes).add_in_cells(space, field)(START)


def rest_pressure(system: System) -> Floats:
    """The pressure of the equilibrium state, (cells, modes): given, steady, or else hydrostatic.

    The hydrostatic one meets the highest face with a pressure or leakage condition that the fluid can
    reach. Rock that is cut off takes that of the porous body it is part of, as with any mobility at
    all. Without one the pressure is zero at the top of the mesh. Collective.
    """
    initial, darcy, space = system.problem.initial, system.darcy, system.space
    if initial.pressure is not None:
        return system.pores.only(project(system, initial.pressure))
    mesh, faces = space.mesh, darcy.drained
    if system.changing_flow:
        faces = np.setdiff1d(faces, system.changing_flow.seepage.faces)
    rows = np.searchsorted(mesh.local.boundary_faces, faces)
    roots = space.facet_roots[faces]
    offsets = (system.loads(START).outside - darcy.hydrostatic_outside)[rows, 0] / roots
    if darcy.walls:
        drains = [inner for condition, inner in system.inner.drains if condition in system.problem.conditions]
        chosen = np.isin(darcy.walls.faces, np.concatenate([faces[:0], *drains]))
        inner, excess = darcy.walls.faces[chosen], darcy.walls.excess(darcy.walls.data(START))
        offsets = np.append(offsets, excess[darcy.walls.rows[chosen], 0] / space.facet_roots[inner])
        faces = np.append(faces, inner)
    pores, reached = system.pores, np.arange(len(faces))
    faces, offsets = map(np.concatenate, zip((faces, offsets), *_blocked_levels(system), strict=True))
    down = np.array(system.problem.gravity or -np.eye(space.dimension)[-1])
    cells, levels = mesh.local.cells_beside(faces), np.zeros(space.cell_count)
    for bodies, candidates in ((pores.porous_bodies, np.arange(len(faces))), (pores.flow_bodies, reached)):
        highest = candidates
        for key in (mesh.geometry.face_centres[faces] @ down, mesh.faces.ids[faces]):
            highest = highest[bodies.least(key[highest], cells[highest])]
        drained = bodies.sum(np.ones(len(highest)), cells[highest])[bodies.labels] > 0
        levels[drained] = bodies.sum(offsets[highest], cells[highest])[bodies.labels[drained]]
    pressure = darcy.hydrostatic.copy()
    pressure[:, 0] += levels * space.cell_roots
    if initial.steady and not system.changing_flow:  # Else `settle_flow` makes it steady.
        pressure += _steadying(system, pressure, system.loads(START), np.ones(len(pressure), dtype=bool))
    return pores.only(pressure)


def _blocked_levels(system: System) -> list[tuple[Integers, Floats]]:
    """Faces that a zero mobility seals, with how far their outside pressure is above hydrostatic."""
    space, levels = system.space, []
    with collective(space.comm):
        for condition, faces in system.pores.blocked:
            for place in space.patches(faces) if condition.kind in ("pressure", "leakage") else ():
                rows = np.searchsorted(space.mesh.local.boundary_faces, place.faces)
                outside = place.project(condition.value.sample(place.site)(0.0))
                excess = (outside - system.darcy.hydrostatic_outside[rows])[:, 0]
                levels.append((place.faces, excess / space.facet_roots[place.faces]))
    return levels


def undrained(
    solver: StageSolver, loads: LoadCase, content: Floats, options: Options, statistics: Statistics
) -> StageResult:
    """The response before any fluid has moved.

    Dry rock holds no fluid, so that says nothing of its pressure. A storage, which moves nothing there,
    stands in for the solve. Flow takes no time in such rock, so it then gets its steady pressure.
    """
    system, space = solver.system, solver.system.space
    added, dry = {}, np.zeros(space.cell_count, dtype=bool)
    for (batch, solid), tangent in zip(system.solids.items(), system.at_rest, strict=True):
        capacity = tangent.storage + tangent.biot @ tangent.biot / solid.confined[:, None, None]
        values, vectors = np.linalg.eigh(capacity)
        empty = values <= EMPTY * values[:, -1:]
        dry[batch.cells] = empty.all(axis=1)
        sizes = np.where(empty.all(axis=1), 1 / solid.confined, values[:, -1])
        added[batch] = (vectors * (empty * sizes[:, None])[:, None]) @ vectors.swapaxes(1, 2)
    if not space.sum([any(map(np.any, added.values()))])[0]:
        return solver.solve(space.zeros(), system.unstrained, 0.0, loads, 0.0, content)
    moist = StageSolver(system.with_more_storage(added), options, statistics)
    try:
        result = moist.solve(space.zeros(), system.unstrained, 0.0, loads, 0.0, content * ~dry[:, None])
    finally:
        moist.release()
    pressure = space.split(result.vector).pressure
    pressure[dry] += _steadying(system, pressure, loads, dry)[dry]
    return replace(result, sides=system.evaluate(result.vector, 0.0))


def _steadying(system: System, pressure: Floats, loads: LoadCase, chosen: Booleans) -> Floats:
    """What makes a pressure steady in the chosen cells, if all others keep theirs.

    A body in which nothing fixes the pressure is left as it is.
    """
    if not (bores := system.bores):
        return _steady_change(system, pressure, loads, chosen)
    return settle_controls(
        bores,
        loads,
        system.problem.solver.tolerance,
        lambda: _steady_change(system, pressure, bores.loaded(loads, pressure), chosen),
        lambda change: (pressure + change, None),
    )


def _steady_change(system: System, pressure: Floats, loads: LoadCase, chosen: Booleans) -> Floats:
    darcy = system.darcy
    fixed = ~chosen | (system.bores.drains() > 0 if system.bores else False)
    fixed[darcy.drained_cells] = True
    bodies = system.pores.flow_bodies
    chosen = chosen & (bodies.real & (bodies.sum(fixed) > 0))[bodies.labels]
    sizes = np.trace(darcy.diagonal, axis1=1, axis2=2)
    springs = ~chosen * np.where(sizes > 0, RIGID * sizes, 1.0)
    right = (loads.supply - darcy.apply(pressure)) * chosen[:, None]
    change, converged = solve_flow(system, right, springs, bores=system.bores)
    if not converged:
        raise SolverError(
            "found no steady pressure at t = 0. Look for extreme contrasts in mobility, or give "
            "initial.pressure as a value"
        )
    return change * chosen[:, None]
