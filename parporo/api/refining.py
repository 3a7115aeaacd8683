"""Taking a simulation with `[refine]` from one mesh to the next."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

from parporo.activity import activity
from parporo.api.case import Case
from parporo.api.values import digest_of
from parporo.errors import InputError
from parporo.output.refined import recall_passes, save_mesh, save_passes
from parporo.refinement.passes import NoFinerMesh, Pass, Passes
from parporo.simulation import Analysis

# The tables that a resumed run may change, and still be solved again from t = 0 as the same case.
_FREE_TABLES = ("mesh", "refine", "time", "solver", "output", "probe", "line")
_KEPT_MESH = (
    "this run was resumed with a changed case, or from a checkpoint with no estimate, so solving it again "
    "would not repeat its past. Run without --resume to refine further"
)


class Refining:
    """Everything is collective.

    settled: whether the present mesh is known to be the last.
    """

    def __init__(self, case: Case, first: Analysis, petsc_options: Sequence[str]) -> None:
        assert first.problem.refine is not None
        self.passes, self._options = Passes(first.problem, first.mesh), petsc_options
        self.settled = not first.problem.refine.splits
        tables = {name: table for name, table in case._tables.items() if name not in _FREE_TABLES}
        self._digest = self._recorded_digest = first.comm.bcast(digest_of(tables))
        self._repeatable = True
        self._notes: list[str] = []

    def recall(self, directory: Path, first: Analysis) -> Analysis:
        """The analysis of the pass that a directory's run is in."""
        started = perf_counter()
        record = recall_passes(directory, self.passes)
        self._recorded_digest = record.get("case")
        if self.passes.number == 1:
            return first
        analysis = self._analysis(first, started)
        analysis.refinement = self.passes.summary()
        return analysis

    def save(self, directory: Path, resumed: bool) -> None:
        """At the start of a pass, which may have been `resumed` from a checkpoint."""
        if resumed:
            self._repeatable = self._recorded_digest == self._digest
        elif self.passes.number > 1:
            save_mesh(directory, self.passes.mesh)
        save_passes(directory, self.passes, {"case": self._digest if self._repeatable else None})

    def end(self, analysis: Analysis) -> str:
        """Take note of a pass that has reached its end time, and describe it."""
        assert analysis.estimate is not None
        passes = self.passes
        seconds = analysis.spent()["total"]
        seconds -= sum(each.seconds for each in passes.done[: passes.number - 1])
        size = analysis.mesh.cells.total, analysis.most_unknowns
        passes.end(Pass(*size, analysis.estimate.relative, max(seconds, 0.0)))
        analysis.refinement, self.settled = passes.summary(), self.settled or passes.is_met
        return f"pass {passes.number}: {passes.done[-1]}"

    def following(self, analysis: Analysis) -> Analysis | None:
        """That of the next pass. If there is none the mesh is `settled`, and a note may say why."""
        assert analysis.estimate is not None
        passes, started = self.passes, perf_counter()
        try:
            if not self._repeatable or analysis.estimate.since:
                raise NoFinerMesh(_KEPT_MESH)
            if (mesh := passes.finer(analysis.estimate.priorities())) is not None:
                analysis.solver.release()
                try:
                    with activity("Setting up the equations"):
                        following = Analysis(passes.problem_on(mesh), mesh, self._options, started)
                except InputError as error:
                    raise NoFinerMesh(f"the next mesh was refused ({error})") from None
                passes.begin(mesh)
                following.refinement = passes.summary()
                return following
        except NoFinerMesh as reason:
            self._notes = [passes.note(str(reason))]
            analysis.notes += self._notes
        self.settled = True
        return None

    def repeated(self, analysis: Analysis) -> Analysis | None:
        """The same pass from its start, if that would give the same."""
        if not self._repeatable:
            return None
        again = self._analysis(analysis, perf_counter())
        again.refinement = analysis.refinement
        again.notes += self._notes
        return again

    def _analysis(self, other: Analysis, started: float) -> Analysis:
        passes = self.passes
        with activity("Setting up the equations"):
            if passes.number == 1:
                return Analysis(other.problem, other.mesh, self._options, started)
            return Analysis(passes.problem_on(passes.mesh), passes.mesh, self._options, started)
