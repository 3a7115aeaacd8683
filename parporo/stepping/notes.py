"""What a user should know of a set-up that is valid, but may not be what was meant."""

from __future__ import annotations

from collections.abc import Iterable

from parporo.arrays import Floats
from parporo.assembly.supports import FLUID
from parporo.assembly.system import System
from parporo.kernels.library import obstacle
from parporo.parallel.collective import collective
from parporo.problem.field import Field, Site
from parporo.problem.problem import Problem
from parporo.solvers.stage import StageSolver
from parporo.stepping.initial import START
from parporo.stepping.schedule import Schedule, same_time

# An imbalance below this part of the forces is that of rounded input.
BALANCED = 1e-4
# With fewer unknowns than this, a run is hardly slower in NumPy.
FEW_UNKNOWNS = 20_000


def set_up_notes(solver: StageSolver, rest_pressure: Floats | None) -> list[str]:
    """Sentences, the same on every rank. Collective, and solves nothing."""
    system = solver.system
    notes = [
        _missed_breakpoints(system),
        _late_output(system.problem),
        _slow_kernels(system),
        _inexact_faces(system),
    ]
    if rest_pressure is not None:
        given = system.problem.initial.stress is not None
        notes.append(_imbalance(solver, rest_pressure) if given else _absorbed_loads(system))
    return [note for note in notes if note]


def _slow_kernels(system: System) -> str | None:
    reason = system.space.comm.allreduce(obstacle(), max)
    if not reason or system.space.total < FEW_UNKNOWNS:
        return None
    return f"the cells' products run in NumPy, which about doubles the time, since {reason}"


def _inexact_faces(system: System) -> str | None:
    space = system.space
    if system.problem.exact is None or not space.joining_summary:
        return None
    return (
        f"On whole warped faces a displacement of degree {space.degree} is reproduced exactly, but one of "
        f'degree {space.degree + 1} is not. For that, set discretization.warped_faces = "split".'
    )


def _absorbed_loads(system: System) -> str | None:
    space, force = system.space, system.problem.force
    data: list[tuple[Field, Iterable[Site]]] = [
        (condition.value, (patch.site for patch in space.patches(faces)))
        for condition, faces in system.conditions
        if condition.kind not in FLUID
    ]
    if force is not None:
        data.append((force, (batch.site for batch in space.batches)))
    with collective(space.comm):
        acting = [any(field.sample(site)(0.0).any() for site in sites) for field, sites in data]
    keys = [field.key for (field, _), count in zip(data, space.sum(acting), strict=True) if count]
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


def _late_output(problem: Problem) -> str | None:
    end = problem.time.end
    late = [time for time in problem.output.times if time > end and not same_time(time, end)]
    if not late:
        return None
    return f"output.times from {late[0]:.6g} on lie after time.end = {end:.6g}, and get no fields."


def _missed_breakpoints(system: System) -> str | None:
    time, breakpoints = system.problem.time, system.loads.breakpoints
    if time.scheme == "euler":
        return None
    schedule = Schedule(time, system.problem.output.times, breakpoints)
    missed = [point for point in breakpoints if 0 < point < time.end and not schedule.lands_on(point)]
    if not missed:
        return None
    more = f" and {len(missed) - 1} later times" if len(missed) > 1 else ""
    return (
        f"The data have a kink or jump inside a step, at t = {missed[0]:.6g}{more}, which {time.scheme} "
        "only samples. Steps chosen by time.tolerance land on such times, and euler averages over them."
    )
