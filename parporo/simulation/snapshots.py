"""Taking a snapshot of a run, and going on from one. Everything is collective."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from parporo.activity import activity
from parporo.errors import InputError
from parporo.phases.placing import Placing
from parporo.phases.rows import on_whole
from parporo.results.run_estimate import ESTIMATE
from parporo.resume import continuity, fingerprints
from parporo.resume.histories import has_history
from parporo.resume.resuming import describe_case, resume
from parporo.resume.snapshot import Snapshot, snapshot_of
from parporo.simulation.summary import COUNTS
from parporo.solvers.stage import StageSolver
from parporo.stepping.safety import MECHANISM, WEAKENING, require_same_strength

if TYPE_CHECKING:
    from parporo.simulation.analysis import Analysis


def of_whole(run: Analysis) -> Snapshot:
    snapshot = on_whole(of_phase(run), run.phase.mesh)
    if estimate := run.estimate:
        snapshot.cells[ESTIMATE] = np.column_stack([estimate.squares, estimate.changes])
        snapshot.scalars[ESTIMATE] = {"energy": estimate.energy, "since": estimate.since}
    return snapshot


def of_phase(run: Analysis) -> Snapshot:
    stepper, space = run.stepper, run.system.space
    snapshot = snapshot_of(space, stepper.state)
    describe_case(snapshot, run.system, stepper.state, run.background)
    if run.staging.placing is not None:
        run.staging.placing.write(snapshot)
    if run.safety:
        snapshot.cells[MECHANISM] = run.safety.mechanism
    if run.problem.weakening != 1:
        snapshot.scalars[WEAKENING] = run.problem.weakening
    snapshot.scalars[continuity.RECORD] = continuity.record_of(run.system, run.first_release)
    snapshot.scalars.update(
        stepper.memory(),
        adaptive=run.problem.time.tolerance is not None,
        counts={name: getattr(run.statistics, name) for name in COUNTS},
        error_sums=run.errors.sums.tolist() if run.errors else None,
    )
    return snapshot


def restore(run: Analysis, snapshot: Snapshot) -> None:
    require_same_strength(run.system, snapshot.scalars.get(WEAKENING, 1.0))
    cells = dict(snapshot.cells)
    squares = cells.pop(ESTIMATE, None)
    go_on(run, snapshot := run.staging.meet(run, replace(snapshot, cells=cells)), run.initial)
    if run.estimate:
        run.notes += run.estimate.recall(squares, snapshot.scalars)
    if MECHANISM in snapshot.cells and run.stepper.finished:  # For its pictures.
        run.search.recall(snapshot.cells[MECHANISM])


def go_on(run: Analysis, snapshot: Snapshot, initial: fingerprints.Fingerprints | None) -> None:
    scalars = snapshot.scalars
    first_release = continuity.is_of_first_release(scalars)
    matters = continuity.has_changed_since_first_release(run.system)
    differs, run.first_release = first_release != run.first_release, first_release
    if differs and matters:
        with activity("Setting up the checkpoint's equations"), run.statistics.timer("setup"):
            run.rebuild(keep_notes=False)
    rejoined = continuity.check_continuity(run.system, first_release, snapshot)
    run.staging.placing = Placing.read(snapshot, run.system.space)
    if rejoined and run.staging.placing is not None:
        raise InputError(f"{rejoined.partition('. ')[0]}. Placed cells cannot follow that; undo the change")
    resumed = resume(run.solver, snapshot, rejoined is None, initial)
    if has_history(run.system):  # The laws' stiffness may have come from it.
        run.solver.release()
        run.solver = StageSolver(run.system, run.options, run.statistics)
    run.beginning.refusal = None
    # What this case would say of a start is not true of the one that the run had.
    outdated = set(run.beginning.notes) - set(resumed.background.notes)
    notes = [note for note in run.notes if note not in outdated] + resumed.background.notes
    notes += run.staging.rehearsal.notes
    run.beginning.notes = resumed.background.notes
    kept = continuity.FIRST_RELEASE_NOTE if first_release and matters else None
    run.notes[:] = dict.fromkeys(filter(None, [*notes, kept, rejoined, *resumed.notes]))
    # The step that an adaptive run proposed would put fixed steps off their grid.
    fixed_now = scalars.get("adaptive") and run.problem.time.tolerance is None
    memory = scalars | {"proposal": None} if fixed_now else scalars
    run.start_from(resumed.state, resumed.background).recall(memory)
    if run.staging.placing is not None:
        run.staging.placing.hold(run.system, resumed.background)
        # The offsets of placed cells can dwarf the loads, which the tolerance must still resolve.
        run.solver.measure_from(resumed.state.vector)
    for name in COUNTS:
        setattr(run.statistics, name, scalars["counts"][name])
    if run.errors and scalars["error_sums"]:
        run.errors.sums = np.array(scalars["error_sums"])
