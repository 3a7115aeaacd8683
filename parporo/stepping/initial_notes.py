"""What a user should know of an initial equilibrium."""

from __future__ import annotations

from collections.abc import Iterable

from parporo.arrays import Floats
from parporo.expressions.field import Field, Site
from parporo.model.system import System
from parporo.solvers.stage import StageSolver
from parporo.spaces.supports import FLUID
from parporo.stepping.initial import START
from parporo.stepping.rest import acting_keys, flow_note

# An imbalance below this part of the forces is that of rounded input.
BALANCED = 1e-4


def initial_notes(solver: StageSolver, rest_pressure: Floats | None) -> list[str | None]:
    """Collective."""
    if rest_pressure is None:
        return []
    given = solver.system.problem.initial.stress is not None
    solid = _imbalance(solver, rest_pressure) if given else _absorbed_loads(solver.system)
    return [solid, flow_note(solver.system, rest_pressure)]


def _absorbed_loads(system: System) -> str | None:
    space, force = system.space, system.problem.force
    data: list[tuple[Field, Iterable[Site]]] = [
        (condition.value, (facets.site for facets in space.patches(faces)))
        for condition, faces in system.conditions
        if condition.kind not in FLUID
    ]
    if force is not None:
        data.append((force, (batch.site for batch in space.batches)))
    keys = acting_keys(space, data)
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
