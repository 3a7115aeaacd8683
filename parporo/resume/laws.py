"""Laws with a history going on from a snapshot: from their own history, or else from its stress."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.expressions.field import Site
from parporo.materials.law import stress_components
from parporo.materials.plastic import PlasticLaw
from parporo.model.offsets import CARRIED, INVERTED, MOST_ITERATIONS, ExcessiveStress, Offsets
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.resume.histories import Recalled, has_history, law_of
from parporo.terms.equilibrium import Equilibrium
from parporo.terms.solid import Solid
from parporo.terms.term import History

# A step towards the stored stress that leaves more than this part of the difference is only yielding.
PROGRESS = 0.9
# This part of the stiffness keeps the tangent of a yielding cell invertible.
REGULAR = 1e-6


def take_up(system: System, recalled: Recalled, offsets: Offsets, vector: Floats) -> tuple[Offsets, Booleans]:
    """Start the system's laws, so that `system.unstrained` is the history to go on from. Collective.

    Also gives the cells whose law has begun from the stored stress. Raises ExcessiveStress if it cannot.
    """
    space, history = system.space, dict(recalled.history)
    strains, started = system.term(Equilibrium).strains(vector), np.zeros(space.cell_count, dtype=bool)
    shifts = _shifts(system, offsets, strains)
    with collective(space.comm):
        for (batch, solid), strain in zip(system.solids.items(), strains, strict=True):
            law, moved = law_of(system, solid), recalled.moved[batch.cells]
            if law.prestressed and len(rows := np.flatnonzero(~recalled.kept[batch.cells])):
                history[batch][:, rows] = _started(system, solid, rows, recalled.stress[batch][:, rows])
                shifts[batch.cells[rows]], started[batch.cells[rows]] = -strain[rows], True
            if isinstance(law, PlasticLaw) and moved.any():
                # Its stress goes on from a stored strain, and another point's would make it jump.
                own = solid.points.evaluate(strain + shifts[batch.cells])
                history[batch][stress_components(space.dimension) :][: len(own), moved] = own[:, moved]
    system.start_laws(history)
    if not space.sum([started.any()])[0]:
        return offsets, started
    stress = None if offsets.stress is None else offsets.stress * ~started[:, None, None]
    return replace(offsets, strain=shifts, stress=stress), started


def with_stored_stress(
    system: System, offsets: Offsets, vector: Floats, stress: Floats, chosen: Booleans
) -> tuple[Offsets, Booleans]:
    """Move the `chosen` cells' laws, whose moduli have changed, to where their history gives this stress.

    The plastic laws hold their stress, and are left alone. Also gives the cells that arrived. Collective.
    """
    space, strains = system.space, system.term(Equilibrium).strains(vector)
    shifts = _shifts(system, offsets, strains)
    wanted = (stress if offsets.stress is None else stress - offsets.stress)[:, : shifts.shape[1]]
    reached = np.zeros(space.cell_count, dtype=bool)
    with collective(space.comm), np.errstate(all="ignore"):
        for (batch, solid), strain in zip(system.solids.items(), strains, strict=True):
            if (mine := chosen[batch.cells]).any() and not isinstance(law_of(system, solid), PlasticLaw):
                found, near = _approach(solid, strain + shifts[batch.cells], wanted[batch.cells], mine)
                shifts[batch.cells[mine]], reached[batch.cells] = (found - strain)[mine], near & mine
    return replace(offsets, strain=shifts), reached


def committed(system: System, vector: Floats, chosen: Booleans) -> History:
    """`system.unstrained`, except that in the `chosen` cells the laws have seen this strain. Collective."""
    before = system.unstrained
    if not has_history(system):
        return before
    after = system.respond(vector, 0.0, before)[1]
    return {batch: np.where(chosen[batch.cells, None], after[batch], before[batch]) for batch in before}


def elastic_stress(system: System, vector: Floats) -> Floats:
    """What the laws with a history would give had they stayed elastic, (cells, rows, modes). Collective."""
    space, rows = system.space, stress_components(system.space.dimension)
    strains, stress = (
        system.term(Equilibrium).strains(vector),
        np.zeros((space.cell_count, rows, space.modes)),
    )
    with collective(space.comm):
        for (batch, solid), strain in zip(system.solids.items(), strains, strict=True):
            if law_of(system, solid).prestressed:
                stiffness = solid.law.reference_tangent(rows, system.unstrained[batch] * 0)
                sampled = (stiffness[:, : strain.shape[1]] * solid.points.evaluate(strain)).sum(axis=1)
                stress[batch.cells] = solid.points.project_by_cell(sampled)
    return stress


def _shifts(system: System, offsets: Offsets, strains: list[Floats]) -> Floats:
    """A copy of `offsets.strain`, or zeros. Collective."""
    if offsets.strain is not None:
        return offsets.strain.copy()
    space = system.space
    return np.zeros((space.cell_count, int(space.max([strain.shape[1] for strain in strains])), space.modes))


def _started(system: System, solid: Solid, rows: Integers, stress: Floats) -> Floats:
    """In some rows alone, since the others may hold a stress that the law would refuse."""
    site = solid.points.site
    part = Site(lambda: site.locate()[:, rows], site.cells[rows], site.cell_data, site.material)
    law = law_of(system, solid).sample(part)
    try:
        return law.start(stress)
    except InputError as error:
        raise ExcessiveStress(
            "the checkpoint cannot go on with this material, whose initial stress is the stored one, "
            f"whatever [initial] says: {error}"
        ) from None


def _approach(solid: Solid, strain: Floats, stress: Floats, chosen: Booleans) -> tuple[Floats, Booleans]:
    """From a `whole` strain towards one with this stress, as far as the law follows; and who arrived."""
    history = solid.unstrained

    def defects(strain: Floats) -> tuple[Floats, Floats]:
        defect = solid.response(strain, history)[0][:, : stress.shape[1]] - stress
        return defect, np.linalg.norm(defect, axis=(1, 2))

    defect, sizes = defects(strain)
    scale, active = sizes + np.linalg.norm(stress, axis=(1, 2)), chosen
    for _ in range(MOST_ITERATIONS):
        if not (active := active & (sizes > INVERTED * scale)).any():
            break
        slopes = solid.tangent(strain, history) + REGULAR * solid.stiffness, solid.stiffness
        steps = [np.linalg.solve(slope, defect.reshape(len(strain), -1, 1)) for slope in slopes]
        start, goal = strain, PROGRESS * sizes
        # Newton's step is best on a smooth branch, and the elastic one where it leaves one.
        for trial in (start - step.reshape(start.shape) for step in steps):
            left, smaller = defects(trial)
            better = active & (smaller < np.minimum(goal, sizes))
            strain = np.where(better[:, None, None], trial, strain)
            defect[better], sizes[better] = left[better], smaller[better]
        active = active & (sizes < goal)
    return strain, sizes <= CARRIED * scale
