"""Which phase a run is in, and taking it to another."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

from parporo.activity import activity
from parporo.errors import ParporoError
from parporo.linalg.statistics import Statistics
from parporo.mesh.distributed import DistributedMesh
from parporo.model.state import State
from parporo.model.system import System
from parporo.parallel.collective import is_shared
from parporo.phases.change import PhaseChange
from parporo.phases.placing import Placing
from parporo.phases.plan import Phase, Phases
from parporo.phases.rehearsal import Rehearsal, rehearse
from parporo.phases.rows import on_part, require_same_cells
from parporo.problem.problem import Problem
from parporo.resume.fingerprints import Fingerprints
from parporo.resume.resuming import Background
from parporo.resume.snapshot import Snapshot
from parporo.stepping.stepper import Stepper


class Run(Protocol):
    """The equations of one phase at a time, and their solution."""

    system: System
    statistics: Statistics
    background: Background
    first_release: bool

    @property
    def stepper(self) -> Stepper: ...

    def has_passed(self, state: State) -> bool: ...

    def rebuild(self) -> None: ...

    def snapshot_of_phase(self) -> Snapshot: ...

    def go_on(self, snapshot: Snapshot, initial: Fingerprints | None) -> None: ...


class Staging:
    """Everything is collective.

    placing: what the cells that have been placed count from, if there are any.
    """

    def __init__(self, problem: Problem, mesh: DistributedMesh, first_release: bool) -> None:
        self.plan = plan = Phases(problem, mesh)
        self.rehearsal = rehearse(plan, first_release) if plan.staged else Rehearsal()
        self.phase = plan.phase(0)
        self.placing: Placing | None = None

    def advance(self, run: Run) -> State:
        """Take a step. A state at the end of a phase is of that phase, so the change waits for the next."""
        state, old = run.stepper.state, self.phase
        if (number := self.plan.number_after(state.time)) == old.number:
            return run.stepper.advance()
        with activity("Setting up the next stage"), run.statistics.timer("setup"):
            before, new, keys = run.snapshot_of_phase(), self.plan.phase(number), run.background.keys
            change = PhaseChange(old, new, run.system, state, before, self.placing)
        try:
            with activity("Setting up the next stage"), run.statistics.timer("setup"):
                self._enter(run, new)
                run.go_on(change.arrive(run.system, run.first_release), keys)
            return run.stepper.advance()
        except BaseException as error:
            shared = isinstance(error, ParporoError) or is_shared(old.mesh.comm, error)
            if shared and not run.has_passed(state):
                # The last good state, which a failed run saves, needs its own equations.
                counts = {name: getattr(run.statistics, name) for name in before.scalars["counts"]}
                self._enter(run, old)
                run.go_on(replace(before, scalars=before.scalars | {"counts": counts}), keys)
            raise

    def meet(self, run: Run, snapshot: Snapshot) -> Snapshot:
        """Go to the phase of a snapshot of the whole mesh, and return the rows of that phase."""
        number = self.plan.number_until(snapshot.scalars["time"])
        phase = self.phase if number == self.phase.number else self.plan.phase(number)
        require_same_cells(snapshot, phase.mesh)
        if phase is not self.phase:
            with activity("Setting up the checkpoint's stage"):
                self._enter(run, phase)
        return on_part(snapshot, phase.mesh)

    def _enter(self, run: Run, phase: Phase) -> None:
        self.phase = phase
        run.rebuild()
