"""Going on from a snapshot under a case that may have changed, which is a jump in the data at that time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.errors import InputError
from parporo.model.offsets import PER_CELL, ExcessiveStress, Offsets, side_signs
from parporo.model.scaling import Scaling
from parporo.model.state import INITIAL, LEDGER, State
from parporo.model.system import System
from parporo.resume import fingerprints
from parporo.resume.emptied import emptied
from parporo.resume.faults import put_slip, with_slip
from parporo.resume.fingerprints import Fingerprints, differing
from parporo.resume.histories import has_history, put_history, recall
from parporo.resume.laws import committed, elastic_stress, take_up, with_stored_stress
from parporo.resume.reweighting import DIFFERENCES, put_stiffening, reweighted
from parporo.resume.snapshot import FORCES, Snapshot, state_of
from parporo.solvers.stage import StageSolver
from parporo.stepping.initial_pressure import START
from parporo.stepping.initial_stress import given_stress
from parporo.terms.coupling import Coupling

CASE = "case"
# Parts of a stress, and of the terms of a flow rate, that round-off stays well below.
SAME_STRESS = SAME_RATE = 1e-9
# A strain is a difference of displacements, and so has this part of their size over the cell's as noise.
STRAIN_NOISE = 1e-12
# What a converged solve leaves unbalanced stays below so many tolerances, or the second number if more.
TOLERANCES, LEAST_IMBALANCE = 100.0, 1e-6
# A long step's scaling can hide any imbalance, so one of this size without it counts too.
PLAIN_IMBALANCE = 1e-3

UNKNOWN_STRESS_NOTE = (
    "This checkpoint is of an earlier release and does not hold the stress. Its solid is out of balance "
    "under this case, and the difference acts as a sudden load. That is right for a changed load, "
    "but a new support, modulus, law, biot_coefficient or initial.stress moves a body at rest. To change "
    "those, first resume for one step with the case as it was."
)
UNSTRESSED_LAW_NOTE = (
    "This run began in an earlier release, so its nonlinear laws go on from zero strain, with initial.stress "
    "added. In a new run they start from that stress."
)
CHANGED_NOTE = (
    "The material has changed, and acts on what happens from t = {:.6g} on. Stresses and fluid content go on "
    "from their values then, so the change itself moves nothing."
)
SHIFTED_NOTE = (
    "In {:,} of the cells a law with a history is moved to the strain at which its new moduli give the "
    "stored stress. That keeps the forces, but may yield or damage some points further."
)
WEAKER_NOTE = (
    "In {:,} of the cells the changed law does not carry the stored stress, as when a strength is lowered. "
    "It goes on from its history, so the solid gives way there in the next step."
)
MOVED_NOTE = (
    "In {:,} of the cells the checkpoint holds the law's history at other points than this run uses, as "
    "after a change of release. Each point takes that of the nearest, which disturbs the stress a little."
)


@dataclass(frozen=True)
class Background:
    """What a run keeps from its start and from earlier changes, whatever its case says now.

    origin: the initial equilibrium, if there is one.
    held: a vector with the displacement that the supports prescribed in it.
    keys, supports: fingerprints of `[initial]` and of the supports at the start.
    notes: those on the start.
    """

    origin: Floats | None
    offsets: Offsets
    held: Floats | None
    keys: Fingerprints
    supports: Fingerprints
    notes: list[str]

    @classmethod
    def of_start(
        cls, system: System, origin: Floats | None, offsets: Offsets, notes: list[str]
    ) -> Background:
        """Collective."""
        held = None
        if origin is not None:
            offsets = replace(offsets, content=-system.content(origin))
            if system.problem.initial.stress is None:
                held = system.space.zeros()
                system.space.split(held).faces[system.supports.faces] = system.loads.held(START)
        keys, supports = fingerprints.of_initial(system), fingerprints.of_supports(system)
        return cls(origin, offsets, held, keys, supports, notes)

    def impose(self, system: System) -> None:
        """Put it into the equations. Collective."""
        self.offsets.impose(system)
        supports, system.loads.held_offset = system.supports, 0.0
        if self.origin is None or self.held is None:
            return
        if differing(self.supports, fingerprints.of_supports(system)):
            # A new support holds the displacement that is reported, which counts from the origin.
            loose = system.space.split(self.origin - self.held).faces
            offset = np.zeros_like(loose)
            supports.add_held(loose, offset)
            system.loads.held_offset = offset[supports.faces]


@dataclass(frozen=True)
class Resumed:
    """`notes` are on the changes."""

    state: State
    background: Background
    notes: list[str]


def describe_case(snapshot: Snapshot, system: System, state: State, background: Background) -> None:
    """Add what `resume` needs to find a change, and to carry the state over it. Collective."""
    space, offsets = system.space, background.offsets
    if background.origin is not None:
        snapshot.put_vector(space, "origin_", background.origin)
    if background.held is not None:
        snapshot.put_faces(space, "origin_held", background.held)
    if offsets.forces is not None:
        snapshot.put_vector(space, FORCES, offsets.forces)
    if offsets.differences is not None:
        snapshot.put_faces(space, DIFFERENCES, offsets.differences)
    for name in PER_CELL:
        if (values := getattr(offsets, name)) is not None:
            snapshot.cells[f"{name}_offset"] = values
    snapshot.cells.update(
        effective_stress=offsets.effective_stress(system, state.vector, state.history),
        pore_stress=_pore_stress(system, offsets, state.vector),
        content=system.content(state.vector),
        law=np.column_stack([system.shear, _nonlinear(system)]),
    )
    put_history(snapshot, system, state.vector, state.history)
    put_stiffening(snapshot, system)
    put_slip(snapshot, system, state.history)
    snapshot.scalars[CASE] = {
        "initial": background.keys,
        "supports": background.supports,
        "notes": background.notes,
        "solid": fingerprints.of_solid(system),
        "last_step": fingerprints.of_last_step(system, state),
    }


def resume(
    solver: StageSolver, snapshot: Snapshot, same_faces: bool, initial: Fingerprints | None = None
) -> Resumed:
    """The state under this case, whose equations get its background. Collective, and solves nothing.

    same_faces: whether warped faces are joined as in the snapshot.
    initial: the fingerprints of `[initial]`, if the solver's system is not the one that a run starts with.
    """
    system = solver.system
    snapshot = reweighted(system, emptied(system, snapshot))
    if CASE in snapshot.scalars:
        resumed = _from_record(system, snapshot, same_faces)
    else:
        resumed = _from_equations(solver, snapshot, same_faces)
    resumed = replace(resumed, state=with_slip(system, snapshot, resumed.state))
    initial = initial or fingerprints.of_initial(system)
    keys = [
        f"the preconsolidation of {key}" if key.startswith("material") else f"initial.{key}"
        for key in differing(resumed.background.keys, initial)
        if key in initial
    ]
    if keys:
        resumed.notes.append(
            f"A change in {', '.join(keys)} has no effect, since a resumed run "
            "keeps the initial state that it began with. To start from another, run without --resume."
        )
    # The rate of an euler step is its mean, which the other schemes would take for that at its end.
    if len(snapshot.scalars["data_times"]) > 1 and system.problem.time.scheme != "euler":
        return replace(resumed, state=_without_rates(resumed.state))
    return resumed


def _from_record(system: System, snapshot: Snapshot, same_faces: bool) -> Resumed:
    space, cells, record = system.space, snapshot.cells, snapshot.scalars[CASE]
    forces = snapshot.get_vector(FORCES, space) if same_faces else None
    offsets = Offsets(**{name: cells.get(f"{name}_offset") for name in PER_CELL}, forces=forces)
    offsets = replace(offsets, differences=snapshot.get_faces(DIFFERENCES, space) if same_faces else None)
    origin, held = snapshot.get_vector("origin_", space), snapshot.get_faces("origin_held", space)
    vector, stress = snapshot.get_vector("", space), cells["effective_stress"]
    assert vector is not None
    recalled = recall(system, snapshot, stress)
    started = shifted = np.zeros(space.cell_count, dtype=bool)
    if has_history(system):
        offsets, started = take_up(system, recalled, offsets, vector)
    changes = differing(record["solid"], fingerprints.of_solid(system))
    chosen = (_nonlinear(system) != cells["law"][:, 1]) | recalled.replaced
    if not system.linear and (same_faces or changes):
        chosen |= _other_stress(system, offsets, vector, stress) & ~recalled.moved
    disturbed, chosen = chosen & recalled.kept, chosen & ~recalled.kept
    if has_history(system) and "moduli" in changes:
        offsets, shifted = with_stored_stress(system, offsets, vector, stress, disturbed)
    cases = {WEAKER_NOTE: disturbed & ~shifted, SHIFTED_NOTE: shifted, MOVED_NOTE: recalled.moved}
    others, *counts = space.sum([mask.sum() for mask in (chosen, *cases.values())]).astype(int)
    notes = [note.format(count) for note, count in zip(cases, counts, strict=True) if count]
    changed, shift = bool(changes or others), system.content(vector) - cells["content"]
    if changed:
        offsets = _carried_over(
            system, offsets, vector, snapshot, chosen & ~started, recalled.kept & ~shifted
        )
        offsets = replace(offsets, content=-shift if offsets.content is None else offsets.content - shift)
        notes.insert(0, CHANGED_NOTE.format(snapshot.scalars["time"]))
    background = Background(origin, offsets, held, record["initial"], record["supports"], record["notes"])
    background.impose(system)
    history = committed(system, vector, chosen & ~started | shifted) if changed else system.unstrained
    state = state_of(system, snapshot, history)
    if changed:
        state = _with_more_content(system, state, shift)
    elif notes or differing(record["last_step"], fingerprints.of_last_step(system, state)):
        state = _without_rates(state)
    return Resumed(state, background, notes)


def _carried_over(
    system: System, offsets: Offsets, vector: Floats, snapshot: Snapshot, chosen: Booleans, kept: Booleans
) -> Offsets:
    """Those with which the new material has the snapshot's stresses and forces.

    The `kept` cells go on from their history. A stress added there would be a strength that the law lacks.
    """
    space, cells = system.space, snapshot.cells
    added = 0.0 if offsets.stress is None else offsets.stress
    try:
        offsets = offsets.carrying(system, vector, cells["effective_stress"], chosen)
        assert offsets.stress is not None
        offsets = replace(offsets, stress=np.where(kept[:, None, None], added, offsets.stress))
    except ExcessiveStress as error:
        error.args = (f"the checkpoint cannot go on with this material: {error}. Give a stronger law",)
        raise
    pore = system.term(Coupling).offset_to(cells["pore_stress"], space.split(vector).pressure)
    offsets = replace(offsets, pore=pore)
    if system.problem.discretization.stabilization is not None:
        return offsets
    # The stabilisation follows the shear modulus, so its forces change too.
    lost, local, signed = cells["law"][:, 0] / system.shear - 1, [], []
    for solid, displacement in zip(system.solids.values(), space.localize(vector), strict=True):
        elastic, weights = solid.batch.elastic, lost[solid.batch.cells, None, None] * solid.stabilization
        strain = elastic.strain(displacement)
        local.append(elastic.forces(displacement, strain, np.zeros_like(strain), weights))
        inside, on_faces = elastic.split(local[-1], solid.batch.faces.shape[1])
        signed.append(elastic.join(0 * inside, on_faces * side_signs(space, solid.batch)))
    forces, earlier = space.assemble(local), 0.0 if offsets.differences is None else offsets.differences
    offsets = replace(offsets, differences=space.assemble(signed) + earlier)
    return replace(offsets, forces=forces if offsets.forces is None else forces + offsets.forces)


def _from_equations(solver: StageSolver, snapshot: Snapshot, same_faces: bool) -> Resumed:
    """Earlier releases kept no record of the case. A change shows in the equations that the state misses."""
    system = solver.system
    space, initial = system.space, system.problem.initial
    roots = space.cell_roots
    origin, at_start = snapshot.get_vector("origin_", space), snapshot.cells["fluid"][:, INITIAL] / roots
    keys: dict[str, Any] = {"state": [float(origin is not None)] * 2}
    offsets, held, kept = Offsets(), None, []
    if origin is not None:
        pressure = space.split(origin).pressure
        if initial.pressure is not None:
            keys["pressure"] = fingerprints.of_cells(system, pressure[:, 0])
        if space.sum([origin[space.pressure_size :].any()])[0]:
            keys["stress"], held = [0.0, 0.0], space.zeros()
            system.supports.add_held(space.split(origin).faces, space.split(held).faces)
        elif initial.stress is not None:
            offsets = Offsets(stress=given_stress(system, pressure))
            laws = (material.law for material in system.problem.materials)
            kept = [] if all(law.linear or law.prestressed for law in laws) else [UNSTRESSED_LAW_NOTE]
        content = np.column_stack([at_start, system.content(origin)[:, 1:]])
        offsets = replace(offsets, content=-content)
    else:
        keys["fluid_content"] = fingerprints.of_cells(system, at_start)
    keys = fingerprints.of_initial(system) | keys
    vector = snapshot.get_vector("", space)
    assert vector is not None
    if has_history(system):
        offsets = _from_elasticity(system, snapshot, offsets, vector)
    offsets = replace(offsets, forces=snapshot.get_vector(FORCES, space))
    background = Background(origin, offsets, held, keys, fingerprints.of_supports(system), kept)
    background.impose(system)
    state = state_of(system, snapshot, committed(system, vector, np.ones(space.cell_count, dtype=bool)))
    solid, fluid = _imbalances(solver, state) if state.solved and same_faces else (False, False)
    if fluid:
        shift = space.split(state.sides).pressure - state.fluid[:, :-LEDGER]
        state = _with_more_content(system, state, shift)
        offsets = replace(offsets, content=-shift if offsets.content is None else offsets.content - shift)
    elif solid or _other_rate(solver, state):
        state = _without_rates(state)
    return Resumed(state, replace(background, offsets=offsets), [UNKNOWN_STRESS_NOTE] if solid else [])


def _from_elasticity(system: System, snapshot: Snapshot, offsets: Offsets, vector: Floats) -> Offsets:
    """Start the laws from the stress that their own moduli give, which was the run's if it is in balance."""
    for material in system.problem.materials:
        if material.law.needs_stress:
            raise InputError(
                f"{material.cells.key}.law: needs a stress to start from, and a checkpoint of this earlier "
                "release does not hold one. First resume for one step with the case as it was"
            )
    stress = elastic_stress(system, vector) + (0.0 if offsets.stress is None else offsets.stress)
    return take_up(system, recall(system, snapshot, stress), offsets, vector)[0]


def _imbalances(solver: StageSolver, state: State) -> tuple[bool, bool]:
    """Whether the state misses this case's equilibrium, and its fluid content, by more than a solve does."""
    system, space, scaling = solver.system, solver.system.space, Scaling(solver.system)
    forces, values = state.loads.force.copy(), state.vector.copy()
    space.split(forces).pressure[:] = state.fluid[:, :-LEDGER]
    space.split(values).faces[system.supports.faces] = state.loads.held
    solved = max(TOLERANCES * system.problem.solver.tolerance, LEAST_IMBALANCE)
    solid = fluid = False
    for weight, share in ((state.last_step, solved), (0.0, max(solved, PLAIN_IMBALANCE))):
        factors = scaling.factors(weight)
        left = solver.jacobian.combine((forces - state.sides) * factors, (values - state.vector) / factors)
        allowed = share * (space.norm(state.vector / factors) + space.norm(state.sides * factors))
        solid |= not space.norm(left[space.pressure_size :]) <= allowed
        fluid |= not space.norm(left[: space.pressure_size]) <= allowed
    return solid, fluid


def _other_rate(solver: StageSolver, state: State) -> bool:
    if state.rate is None:
        return False
    system, supply, sealed = solver.system, state.loads.supply, solver.jacobian.sealed(True)
    pressure = system.space.split(state.vector).pressure
    excess = supply - system.darcy.apply(pressure) - state.rate[:, :-LEDGER]
    excess[:, 0] -= sealed.uniform(sealed.totals(excess[:, 0]), sealed.floating)
    terms = np.einsum("cij,cj->c", abs(system.darcy.diagonal), abs(pressure)) + abs(supply).sum(axis=1)
    terms += SAME_RATE**0.5 * system.space.norm(terms)
    return bool(system.space.sum([(abs(excess).max(axis=1) > SAME_RATE * terms).any()])[0])


def _other_stress(system: System, offsets: Offsets, vector: Floats, stress: Floats) -> Booleans:
    """The cells to which this case's laws give another effective stress."""
    thickness = system.space.per_cell([batch.shapes.thickness.min(axis=1) for batch in system.space.batches])
    noise = system.confined * abs(system.space.split(vector).cells).max(axis=(1, 2)) / thickness
    if offsets.strain is not None:
        noise += system.confined * abs(offsets.strain).max(axis=(1, 2))
    allowed = SAME_STRESS * abs(stress).max(axis=(1, 2)) + STRAIN_NOISE * noise
    return np.asarray(~(abs(offsets.effective_stress(system, vector) - stress).max(axis=(1, 2)) <= allowed))


def _pore_stress(system: System, offsets: Offsets, vector: Floats) -> Floats:
    return system.term(Coupling).pore_stress(system.space.split(vector).pressure, offsets.pore)


def _nonlinear(system: System) -> Floats:
    return system.space.per_cell([np.array([float(not solid.linear)]) for solid in system.solids.values()])


def _with_more_content(system: System, state: State, shift: Floats) -> State:
    """The same fluid as the new material counts it. It began with as much more, so the books still agree."""
    fluid = state.fluid.copy()
    fluid[:, :-LEDGER] += shift
    fluid[:, INITIAL] += shift[:, 0] * system.space.cell_roots
    return _without_rates(replace(state, fluid=fluid))


def _without_rates(state: State) -> State:
    return replace(state, rate=None, earlier=None)
