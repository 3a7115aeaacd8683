"""The time schemes. Each poses one or more stages `fluid = known + weight * rate` to the same solver."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from operator import mul
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.model.state import INJECTED, LEDGER, State
from parporo.solvers.stage import StageSolver
from parporo.spaces.projection import TimeRule
from parporo.stepping.schedule import closeness, matching_time
from parporo.stepping.timeline import timeline_of
from parporo.terms.term import LoadCase
from parporo.terms.wells import Wells


@dataclass(frozen=True)
class Attempt:
    """A step not yet accepted. `error` estimates that of `state.fluid`, and goes as the step to `power`.

    lag: (cells, modes), the content that the supply at the step's end would have added to that of its mean.
    """

    state: State
    reference: float
    error: Floats | None = None
    power: int = 1
    lag: Floats | None = None


Scheme = Callable[[StageSolver, State, float], Attempt]


class Tableau(NamedTuple):
    """The implicit stages of a stiffly accurate method, less the diagonal, and second-order weights."""

    nodes: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]
    embedded: tuple[float, ...]


# Two L-stable methods of third order with the same diagonal, and so the same matrix and damping.
GAMMA = 0.435866521508459
ALEXANDER = Tableau(
    (GAMMA, (1 + GAMMA) / 2, 1.0),
    ((), ((1 - GAMMA) / 2,), (-(6 * GAMMA**2 - 16 * GAMMA + 1) / 4, (6 * GAMMA**2 - 20 * GAMMA + 5) / 4)),
    (GAMMA / (1 - GAMMA), (1 - 2 * GAMMA) / (1 - GAMMA), 0.0),
)
# Its first column is for the rate at the start of the step, which makes every stage second order.
_THIRD_STAGE = ((6 * GAMMA - 4 * GAMMA**2 - 1) / (4 * GAMMA), (1 - 2 * GAMMA) / (4 * GAMMA))
KVAERNO = Tableau(
    (2 * GAMMA, 1.0, 1.0),
    (
        (GAMMA,),
        _THIRD_STAGE,
        (
            (6 * GAMMA - 1) / (12 * GAMMA),
            1 / (12 * GAMMA * (1 - 2 * GAMMA)),
            (6 * GAMMA**2 - 6 * GAMMA + 1) / (3 - 6 * GAMMA),
        ),
    ),
    (*_THIRD_STAGE, GAMMA, 0.0),
)
# Variable-step BDF2 is zero-stable only while steps grow by less than 1 + √2.
BDF2_GROWTH = 2.0


def take_stage(
    solver: StageSolver,
    state: State,
    start: Floats,
    time: float,
    rule: TimeRule,
    weight: float,
    known: Floats,
    loads: LoadCase | None = None,
    lead: Floats | float = 0.0,
) -> tuple[State, Floats, float]:
    """A trial state with the stage's solution, the rate of its fluid, and the norm of its data.

    The solver starts from the vector `start`, but the laws always go on from the committed `state`.
    `lead` is to the faults' jump what `known` less the state's fluid is to the fluid.
    """
    system = solver.system
    mesh = system.space.mesh
    loads = loads or system.loads(rule)
    contact, history = solver.contact, state.history
    if contact and contact.conduits:
        loads, history = replace(loads, drawn=None), contact.led(history, lead)
    result = solver.solve(start, history, time, loads, weight, known[:, :-LEDGER])
    flux = result.flux or system.flux
    outflow = flux.outflow(system.space.split(result.vector).pressure, loads, result.remainder)
    drained = np.bincount(mesh.local.boundary_cells, outflow, len(known))
    if system.darcy.walls:
        faces, rates = flux.wall_outflow(system.space.split(result.vector).pressure, loads, result.remainder)
        drained = drained + np.bincount(mesh.local.cells_beside(faces), rates, len(known))
    sources, well_rates = loads.sources, system.term(Wells).rates(loads)
    if bores := system.bores:
        given = loads, system.space.split(result.vector).pressure, result.remainder
        sources = bores.loaded(*given).sources
        well_rates |= zip((well.label for well in bores.wells), bores.rates(*given).tolist(), strict=True)
    injected = sources[:, 0] * system.space.cell_roots
    rate = np.column_stack([result.rate, np.zeros(len(known)), injected, drained])
    # Taking the content from the flow equation, not from the solution, keeps solver errors from adding up.
    fluid = known + weight * rate
    loads = contact.solved(loads, result.history) if contact else loads
    trial = replace(state, vector=result.vector, sides=result.sides, history=result.history)
    trial = replace(trial, remainder=result.remainder, fluid=fluid, rule=rule, loads=loads, rate=rate)
    return replace(trial, well_rates=well_rates), rate, result.reference


def _jump_rate(solver: StageSolver, state: State) -> Floats | float:
    return solver.contact.slip_of(state.history).rate if solver.contact else 0.0


def just_before(solver: StageSolver, time: float) -> TimeRule:
    """A step that ends on a jump takes the earlier value, whether the switch says `t < 1` or `t <= 1`."""
    system = solver.system
    jump = matching_time(timeline_of(system).breakpoints, time, closeness(system.problem.time))
    return TimeRule.at(time if jump is None else jump * (1 - 1e-14))


def finish(old: State, new: State, end: float, *parts: tuple[float, Mapping[str, float]]) -> State:
    """The wells' volumes gain the `parts`, each times its factor; by default the step times the rates."""
    parts = parts or ((end - old.time, new.well_rates),)
    gains = {name: sum(factor * part.get(name, 0.0) for factor, part in parts) for name in new.well_rates}
    volumes = {name: old.well_volumes.get(name, 0.0) + gain for name, gain in gains.items()}
    new = replace(new, well_volumes={**old.well_volumes, **volumes}, well_gains=gains)
    return replace(new, time=end, step=old.step + 1, solved=True, earlier=old.fluid, last_step=end - old.time)


def euler(solver: StageSolver, state: State, end: float) -> Attempt:
    """The paper's scheme: backward Euler with all data averaged over the step."""
    step = end - state.time
    rule = timeline_of(solver.system).average(state.time, end)
    new, _, reference = take_stage(solver, state, state.vector, end - step / 2, rule, step, state.fluid)
    return Attempt(finish(state, new, end), reference)


def backward_euler(solver: StageSolver, state: State, end: float) -> Attempt:
    """With sources and outflows averaged, so that volumes are exact, and all other data at the step's end.

    Under a mean load, a body that drains within a step holds the content of the step's middle. Its rate, and
    so its pressure, is then wrong by half of any relative change in the step, however short the steps are.
    """
    system, step, timeline = solver.system, end - state.time, timeline_of(solver.system)
    rule = just_before(solver, end)
    loads = at_end = system.loads(rule)
    if timeline.supply_varies:
        loads = system.loads.with_fluid(at_end, timeline.average(state.time, end))
    new, _, reference = take_stage(solver, state, state.vector, end, rule, step, state.fluid, loads)
    return Attempt(finish(state, new, end), reference, lag=step * (at_end.supply - loads.supply))


def adaptive_euler(solver: StageSolver, state: State, end: float) -> Attempt:
    """`backward_euler`, whose error shows in how the rate differs from the last step's, or a half step's."""
    step, other = end - state.time, state.rate
    if other is None:
        other, weight = backward_euler(solver, state, end - step / 2).state.rate, 2.0
    else:
        weight = step / (step + state.last_step)
    attempt = backward_euler(solver, state, end)
    assert attempt.state.rate is not None and other is not None
    error = weight * step * (attempt.state.rate - other)
    error[:, INJECTED] = 0.0
    return replace(attempt, error=error, power=2)


def sdirk3(solver: StageSolver, state: State, end: float) -> Attempt:
    """Kværnø's method, which loses less order to stiffness; Alexander's while no rate is known."""
    step, new = end - state.time, state
    tableau, rates = (ALEXANDER, []) if state.rate is None else (KVAERNO, [state.rate])
    well_rates, jump_rates = [state.well_rates] * len(rates), [_jump_rate(solver, state)] * len(rates)
    for node, row in zip(tableau.nodes, tableau.rows, strict=True):
        time = end - (1 - node) * step
        known = state.fluid + step * sum(map(mul, row, rates))
        rule, lead = just_before(solver, time), step * sum(map(mul, row, jump_rates))
        new, rate, reference = take_stage(
            solver, state, new.vector, time, rule, GAMMA * step, known, lead=lead
        )
        jump_rates.append(_jump_rate(solver, new))
        rates.append(rate)
        well_rates.append(new.well_rates)
    embedded = state.fluid + step * sum(map(mul, tableau.embedded, rates))
    parts = zip((step * weight for weight in (*tableau.rows[-1], GAMMA)), well_rates, strict=True)
    return Attempt(finish(state, new, end, *parts), reference, new.fluid - embedded, 3)


def bdf2(solver: StageSolver, state: State, end: float) -> Attempt:
    """Started, and restarted after a breakpoint or a jump in step size, by one step of `sdirk3`."""
    step = end - state.time
    if state.rate is None or state.earlier is None or step > 1.01 * BDF2_GROWTH * state.last_step:
        return sdirk3(solver, state, end)
    ratio, change = step / state.last_step, state.fluid - state.earlier
    weight = step * (1 + ratio) / (1 + 2 * ratio)
    known = state.fluid + ratio**2 / (1 + 2 * ratio) * change
    rule, slip = just_before(solver, end), solver.contact.slip_of(state.history) if solver.contact else None
    lead = ratio**2 / (1 + 2 * ratio) * (slip.jump - slip.earlier) if slip else 0.0
    new, _, reference = take_stage(solver, state, state.vector, end, rule, weight, known, lead=lead)
    # Milne's device, with the parabola through the last two values and the last slope as predictor.
    predicted = state.fluid + step * (1 + ratio) * state.rate - ratio**2 * change
    new = finish(state, new, end, (ratio**2 / (1 + 2 * ratio), state.well_gains), (weight, new.well_rates))
    return Attempt(new, reference, weight / (step + weight) * (new.fluid - predicted), 3)


SCHEMES: dict[str, Scheme] = {"euler": euler, "bdf2": bdf2, "sdirk3": sdirk3}
