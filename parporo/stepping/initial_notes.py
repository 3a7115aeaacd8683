"""What a user should know of an initial equilibrium: loads that it takes in, and what disturbs its rest."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.expressions.field import Field, Site
from parporo.linalg.flow_solver import solve_flow
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.problem.problem import Condition
from parporo.solvers.stage import StageSolver
from parporo.spaces.space import Space
from parporo.spaces.supports import FLUID
from parporo.stepping.initial_pressure import START
from parporo.terms.well_pieces import well_site

# An imbalance below this part of the forces is that of rounded input.
BALANCED = 1e-4
# Pressures that differ by less than this part of the largest are one pressure, rounded in two ways.
SAME_PRESSURE = 1e-4
# A supply is not carried away by the initial flow if more than this part of it piles up.
PILING = 0.5
# A steady pressure drifts by its discretisation error, which stays below this part of its variation over the
# body, and on a coarse mesh below the second part of its variation within the cells.
DRIFT, COARSE_DRIFT = 0.05, 0.5


def initial_notes(solver: StageSolver, rest_pressure: Floats | None) -> list[str | None]:
    """Collective."""
    if rest_pressure is None:
        return []
    given = solver.system.problem.initial.stress is not None
    solid = _imbalance(solver, rest_pressure) if given else _absorbed_loads(solver.system)
    with solver.system.flowing(solver.system.resting):
        return [solid, _flow_note(solver.system, rest_pressure)]


def _absorbed_loads(system: System) -> str | None:
    space, force = system.space, system.problem.force
    data: list[tuple[Field, Iterable[Site]]] = [
        (condition.value, (facets.site for facets in space.patches(faces)))
        for condition, faces in system.conditions
        if condition.kind not in FLUID
    ]
    if force is not None:
        data.append((force, (batch.site for batch in space.batches)))
    keys = _acting_keys(space, data)
    if not keys:
        return None
    return (
        f"The initial equilibrium takes in {', '.join(keys)} as at t = 0, so only later changes move the "
        'solid. To apply a value afterwards, write it as a table or as "where(t > 0, VALUE, 0)".'
    )


def _imbalance(solver: StageSolver, pressure: Floats) -> str | None:
    system, jacobian = solver.system, solver.jacobian
    space, vector = system.space, system.space.zeros()
    space.split(vector).pressure[:] = pressure
    excess = (system.loads(START).force - system.evaluate(vector, 0.0)) * jacobian.factors
    space.split(excess).pressure[:] = 0.0
    # With the supports' reactions still in it, this is the size of the forces at play.
    size = space.norm(excess)
    if system.loads.initial_forces is not None:
        size = max(size, space.norm(system.loads.initial_forces * jacobian.factors))
    left = space.norm(jacobian.combine(excess, None))
    if left <= BALANCED * size:
        return None
    return (
        f"initial.stress is out of balance with the loads at t = 0, by {100 * left / size:.2g}% of the "
        "forces. The difference acts as a sudden load."
    )


def _flow_note(system: System, pressure: Floats) -> str | None:
    """Names what changes the initial `pressure`, (cells, modes), from t = 0 on. Collective."""
    rest = _Rest(system, pressure)
    keys = [key for condition, faces in system.conditions for key in rest.at_boundary(condition, faces)]
    keys = list(dict.fromkeys(keys + rest.sources() + rest.drains()))
    if keys:
        cure = 'To start from the steady flow, set initial.state = "steady", with no initial.pressure'
        if system.problem.initial.steady or not system.space.max(len(system.darcy.drained_cells)):
            cure = "A steady start needs a pressure or leakage condition on that body"
        return (
            f"The initial equilibrium is not at rest: its pressure disagrees with {', '.join(keys)} at "
            f"t = 0, so fluid starts to flow and the solid to move. {cure}. If a value is meant to begin at "
            't = 0, write it as "where(t > 0, VALUE, BEFORE)".'
        )
    if system.problem.initial.pressure is None or not rest.drifts():
        return None
    return (
        "The initial equilibrium is not at rest: initial.pressure is neither hydrostatic under load.gravity "
        "and fluid.density, nor a steady flow, so it starts to even out and the solid to move. Leave it out "
        'for a hydrostatic start, or for a steady one also set initial.state = "steady".'
    )


def _acting_keys(space: Space, data: Sequence[tuple[Field, Iterable[Site]]]) -> list[str]:
    """Those of the fields that are not zero on their sites at t = 0. Collective."""
    with collective(space.comm):
        acting = [any(field.sample(site)(0.0).any() for site in sites) for field, sites in data]
    return [field.key for (field, _), count in zip(data, space.sum(acting), strict=True) if count]


class _Rest:
    """Every method is collective."""

    def __init__(self, system: System, pressure: Floats) -> None:
        self._system, self._space, self._pressure = system, system.space, pressure
        self._loads = loads = system.loads(START)
        self._roots = self._space.cell_roots
        self._rate = loads.supply - system.darcy.apply(pressure)
        self._outflow = system.flux.outflow(pressure, loads, None)
        self._noise = SAME_PRESSURE * self._space.max(abs(pressure[:, 0] / self._roots))

    def drains(self) -> list[str]:
        """The keys of the inner drains and held faults whose pressure differs from the rock's."""
        system, walls = self._system, self._system.darcy.walls
        if not walls or system.problem.initial.steady:
            return []
        faces, rates = system.flux.wall_outflow(self._pressure, self._loads, None)
        noise = self._noise * walls.conductances()[0][self._space.mesh.local.cells_beside(faces)]
        moving = faces[abs(rates) > noise]
        drains = system.inner.drains
        return [given.value.key for given, inner in drains if self._space.max(np.isin(inner, moving).any())]

    def at_boundary(self, condition: Condition, faces: Integers) -> list[str]:
        """The condition's key, if it disturbs the fluid."""
        kind, local = condition.kind, self._space.mesh.local
        if kind == "seepage":
            faces = np.intersect1d(faces, self._system.darcy.drained)
        elif kind not in ("pressure", "leakage", "outflow"):
            return []
        disturbs = kind == "outflow" or self._mismatch(faces) > self._noise
        if kind in ("pressure", "seepage"):
            disturbs &= not self._system.problem.initial.steady
        elif disturbs:
            rows = np.searchsorted(local.boundary_faces, faces)
            inflow = -np.bincount(local.boundary_cells[rows], self._outflow[rows], len(self._roots))
            disturbs = self._piles_up(inflow)
        return [condition.value.key] if disturbs else []

    def sources(self) -> list[str]:
        """The keys of the source and the wells that run at t = 0, if together they disturb the fluid."""
        space, problem = self._space, self._system.problem
        if not self._piles_up(self._loads.sources[:, 0] * self._roots):
            return []
        data = [(problem.source, [batch.site for batch in space.batches])] if problem.source else []
        for well in problem.wells:
            data.append((well.rate, [well_site(space, well, batch.cells) for batch in space.batches[:1]]))
        return _acting_keys(space, data)

    def drifts(self) -> bool:
        """Whether the pressure changes within the run, by one rough step of the flow alone."""
        system, space = self._system, self._space
        excess = self._pressure - system.darcy.hydrostatic
        bodies = system.pores.flow_bodies
        means = bodies.sum(excess[:, 0] * self._roots) / bodies.sum(self._roots**2)
        excess[:, 0] -= means[bodies.labels] * self._roots
        excess[system.pores.tight] = 0.0
        if space.max(abs(excess / self._roots[:, None])) <= self._noise:
            return False
        drift, _ = solve_flow(system, self._rate, system.capacity / system.problem.time.end, rough=True)
        # The cells' means are far more accurate than their slopes.
        allowed = max(DRIFT * space.norm(excess), COARSE_DRIFT * space.norm(excess[:, 1:]))
        return space.norm(drift[:, 0]) > allowed

    def _mismatch(self, faces: Integers) -> float:
        """The largest difference, in Pa, between the outside and the initial pressure on these faces."""
        system, space = self._system, self._space
        mesh, given = space.mesh, system.problem.initial.pressure
        rows, roots = np.searchsorted(mesh.local.boundary_faces, faces), self._space.facet_roots
        inside = np.zeros_like(self._loads.outside)
        if given is None:
            cells = mesh.local.boundary_cells[rows]
            levels = (self._pressure - system.darcy.hydrostatic)[cells, 0] / self._roots[cells]
            inside[rows] = system.darcy.hydrostatic_outside[rows]
            inside[rows, 0] += levels * roots[faces]
        else:
            with collective(space.comm):
                for place in space.patches(faces):
                    values = place.project(given.sample(place.site)(0.0))
                    inside[np.searchsorted(mesh.local.boundary_faces, place.faces)] = values
        return space.max(abs(self._loads.outside - inside)[rows] / roots[faces, None])

    def _piles_up(self, supply: Floats) -> bool:
        """Whether the cells that get `supply`, (cells,) in m³/s, gain most of it."""
        gained, given = self._space.sum([supply @ (self._rate[:, 0] * self._roots), supply @ supply])
        return bool(gained > PILING * given)
