"""Setting up every phase before anything is solved, so that a fault in the last costs no run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from parporo.activity import activity
from parporo.model.system import System
from parporo.phases.plan import Phases
from parporo.stepping.notes import set_up_notes
from parporo.stepping.timeline import timeline_of
from parporo.terms.totals import Total

# Of its size: well above what the order of a sum changes.
SAME_TOTAL = 1e-9
REJOINED_NOTE = (
    "Warped faces are kept whole in some stages and split in others, and the difference between the two "
    'discretisations shows as motion. To avoid that, set discretization.warped_faces = "split".'
)


@dataclass
class Rehearsal:
    """The notes of all phases, and the largest total of each load in any phase."""

    notes: list[str] = field(default_factory=list)
    totals: list[Total] = field(default_factory=list)


def totals_of(system: System) -> list[Total]:
    """What each source and load gives on the mesh. Collective."""
    timeline = timeline_of(system)
    return system.totals.report(sorted([*timeline.breakpoints, *timeline.knots.tolist()]))


def rehearse(plan: Phases, first_release: bool) -> Rehearsal:
    """Build the equations of each phase that the run reaches, and drop them. Collective."""
    notes, totals, kinds_of_faces = [], [], set()
    for number in range(plan.reached):
        with activity(f"Checking the stage from t = {plan.span(number)[0]:g}"):
            phase = plan.phase(number)
            with plan.blaming(number):
                system = System(phase.problem, phase.mesh, first_release)
            try:
                notes += set_up_notes(system)
                totals.append((min(phase.end, phase.problem.time.end), totals_of(system)))
                kinds_of_faces.add(type(system.space.faces))
            finally:
                system.destroy()
    notes += plan.notes + [REJOINED_NOTE] * (len(kinds_of_faces) > 1)
    return Rehearsal(list(dict.fromkeys(notes)), _largest(totals))


def _largest(by_phase: Sequence[tuple[float, list[Total]]]) -> list[Total]:
    """One that differs from phase to phase gets the time at which its largest ends."""
    by_key: dict[str, list[Total]] = {}
    for end, totals in by_phase:
        for total in totals:
            by_key.setdefault(total.key, []).append(
                total if total.time is not None else replace(total, time=end)
            )
    result = []
    for first in (total for _, totals in by_phase for total in totals if total.key in by_key):
        found = by_key.pop(first.key)
        sizes = np.array([np.linalg.norm(total.value) for total in found])
        largest = sizes >= (1 - SAME_TOTAL) * sizes.max()
        result.append(
            first if largest.all() and len(found) == len(by_phase) else found[int(largest.argmax())]
        )
    return result
