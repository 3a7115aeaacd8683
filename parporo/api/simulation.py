"""`parporo.Simulation`."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, nullcontext, suppress
from copy import copy, deepcopy
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

from mpi4py import MPI
from petsc4py import PETSc

from parporo.activity import activity, warn
from parporo.api.case import Case
from parporo.api.communicator import communicator_of
from parporo.api.histories import KeptTables, StoredTables
from parporo.api.solution import Solution
from parporo.api.tables import FilePath
from parporo.errors import InputError, ParporoError
from parporo.output.display import open_display
from parporo.output.restart import holds_first_release
from parporo.output.stopping import Stop
from parporo.parallel.collective import on_root
from parporo.simulation import Analysis
from parporo.spelling import counted

if TYPE_CHECKING:
    from parporo.api.refining import Refining
    from parporo.output.recorder import Recorder


class Simulation:
    """A case being solved, on the ranks of `comm`, by default all.

    Making it checks the case and solves nothing. Everything is collective, and gives the same on every rank.

    petsc_options: override the case's `solver.options`, for this simulation alone.
    histories: keep all the tables of `Solution.history` in memory, or none; by default that of the probes.

    With `case` from the example of `Case`:

    >>> simulation = Simulation(case)
    >>> simulation
    <Simulation of 4 cells, 88 unknowns on 1 rank, unfinished>
    """

    # Whether it will resume in the case's directory, and so is built as the checkpoint there needs.
    _resumes = False
    # What divides the strength of every law.
    _weakening = 1.0

    def __init__(
        self,
        case: Case,
        comm: MPI.Comm | None = None,
        *,
        petsc_options: str | Sequence[str] = (),
        histories: bool | None = None,
    ) -> None:
        started = perf_counter()
        if not isinstance(case, Case):
            raise InputError(f"expected a Case, not a {type(case).__name__}; Case.read reads a case file")
        try:
            words = shlex.split(petsc_options) if isinstance(petsc_options, str) else map(str, petsc_options)
        except ValueError as error:
            raise InputError(f"petsc_options: {error}") from None
        self._case, options = case, list(words)
        self._communicator = communicator_of(MPI.COMM_WORLD if comm is None else comm)
        self._communicator.sweep()
        problem, mesh = case._build(self._communicator)
        problem = replace(problem, weakening=self._weakening)
        # PETSc's monitors would print into a bar or a status.
        self._petsc_may_print = bool(options or problem.solver.options)
        if self._petsc_may_print and (display := open_display()):
            display.keep_to_lines()
        with activity("Setting up the equations"):
            first_release = self._resumes and holds_first_release(mesh.comm, Path(problem.output.directory))
            analysis = Analysis(problem, mesh, options, started, first_release)
        self._recorder: Recorder | None = None
        self._refining: Refining | None = None
        if problem.refine:
            from parporo.api import refining

            self._refining = refining.Refining(case, analysis, options)
        # What must be freed collectively. The communicator keeps it for as long as that takes.
        self._held, self._of_pass, self._histories = ExitStack(), ExitStack(), histories
        self._held.callback(self._of_pass.close)
        self._communicator.hold(self, self._held.close)
        self._tables: KeptTables | StoredTables | None = None
        self._take(analysis)

    def _take(self, analysis: Analysis) -> None:
        """In place of any earlier one, which is freed."""
        self._of_pass.close()
        self._of_pass.callback(analysis.close)
        self._open: Analysis | None = analysis
        self._solution: Solution | None = None
        self._finished, self._first_notes = False, len(analysis.notes)
        problem, histories = analysis.problem, self._histories
        probed = problem.probes or any(well.radius for well in problem.wells)
        if (probed if histories is None else histories) and not isinstance(self._tables, StoredTables):
            self._tables = self._of_pass.enter_context(closing(KeptTables(probes_only=not histories)))

    def steps(self) -> Iterator[Solution]:
        """Advance to the end time, yielding after each step. After a `break`, another call goes on.

        If the case refines its mesh, the steps are those on the last one, which is first found and then
        solved once more. `run` solves it only once.

        >>> [solution.time / 86400 for solution in simulation.steps()]
        [50.0, 100.0]
        """
        if self._refining and not self._refining.settled:
            while self._advance(repeats=True) and not self._refining.settled:
                pass
            if not self._refining.settled:
                return
        while self._advance():
            yield self.solution

    def run(self) -> Solution:
        """Advance to the end time, or until the recording is stopped, and return the last solution.

        >>> simulation.run().step
        2
        """
        while self._advance():
            pass
        return self.solution

    @property
    def solution(self) -> Solution:
        """The current solution. At t = 0 there is one only with `initial.solve` or `initial.state`.

        >>> first = next(simulation.steps())
        >>> simulation.solution is first
        True
        """
        analysis = self._analysis
        state = analysis.state
        if self._solution is None or self._solution._state is not state:
            self._keep()
            self._solution = Solution.__new__(Solution)._begin(self._communicator, analysis, self._tables)
        return self._solution

    @property
    def finished(self) -> bool:
        """Whether the end time has been reached. Not collective.

        >>> [simulation.finished for _ in simulation.steps()]
        [False, True]
        """
        return self._finished

    def record(
        self,
        directory: FilePath | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        progress: bool = False,
        stop: Stop | None = None,
    ) -> None:
        """From now on write what the command line does, as the case's `[output]` says.

        The summary and last checkpoint follow at the end time, or on `close`.

        directory: by default the case's `output.directory`.
        resume: go on from the directory's newest checkpoint, if it has one. What the case has changed holds
            from that time on.
        overwrite: delete earlier results, rather than move them aside.
        progress: print each step on rank 0.
        stop: ends the steps early, with a checkpoint. The summary's seconds count from its making.

        >>> simulation.record("results")
        >>> simulation.run().history("balance")["step"]
        array([1, 2])
        """
        from parporo.mesh.stored import write_mesh
        from parporo.output.recorder import Recorder

        analysis, refining = self._analysis, self._refining
        if self._recorder:
            raise InputError("this simulation is already recorded; a Simulation records once")
        folder = Path(analysis.problem.output.directory if directory is None else directory).absolute()
        if not resume:
            analysis.check_start()
        elif refining and (recalled := refining.recall(folder, analysis)) is not analysis:
            self._take(analysis := recalled)
        # One that was dropped half way may still hold the directory.
        self._communicator.sweep()
        if stop:
            analysis.count_from(stop.started)
        # A mesh from arrays is saved too. It is named by its content, so that an earlier run keeps its own.
        whole, mesh_file = self._case.mesh._whole, folder / f"mesh-{self._case.mesh._digest}.h5"
        saved = {"mesh": self._case.mesh._table | {"file": str(mesh_file)}}
        recorder = Recorder(
            analysis,
            folder,
            settings=self._case.tables | (saved if whole else {}),
            resume=resume,
            overwrite=overwrite,
            stop=stop,
            progress=progress,
            bar=False if self._petsc_may_print else None,
        )
        recorder.unsettled = bool(refining and not refining.settled)
        with recorder.__enter__().closing_on_error():
            if refining:
                refining.save(folder, recorder.resumed)
            if whole:
                on_root(analysis.comm, lambda: write_mesh(mesh_file, whole))
        self._recorder = recorder
        # Nobody is left to hear of a failure when it is freed; `close` ends the recording itself.
        self._held.enter_context(suppress(ParporoError))
        self._held.callback(recorder.close)
        if recorder.resumed or analysis.state.step == 0:  # Otherwise the files lack the steps so far.
            self._tables, self._solution = StoredTables(folder), None
        self._finished = analysis.stepper.finished and not recorder.unsettled
        if self._finished:
            with recorder.closing_on_error():
                analysis.find_safety()
            recorder.close()

    def summary(self) -> dict[str, Any]:
        """What summary.json holds: counts, errors, probes, boundary forces and flows, and times so far.

        >>> _ = simulation.run()
        >>> round(simulation.summary()["boundaries"]["ymin"]["force"][1])
        100000
        """
        analysis, recorder = self._analysis, self._recorder
        if recorder and recorder.status in ("finished", "stopped"):
            return deepcopy(recorder.summary)
        return analysis.summary()

    def check(self) -> str:
        """Make the first step's tests, and describe the materials, laws, unknowns and memory needed.

        >>> "4 cells, linear" in simulation.check()
        True
        """
        from parporo.api.description import describe_simulation

        with activity("Checking the data and the laws"):
            self._analysis.check_start()
            return describe_simulation(self._analysis)

    @property
    def snes(self) -> PETSc.SNES:
        """Newton's method, on all unknowns, scaled. Its own KSP only condenses; `ksp` does the solving.

        Each stage of construction has its own, and its own `ksp`.

        >>> simulation.snes.setMonitor(lambda snes, iteration, norm: print(iteration, norm))
        """
        return copy(self._analysis.solver.newton.snes)

    @property
    def ksp(self) -> PETSc.KSP:
        """The solver of the condensed system. Its matrices and inner solvers come with the first solve.

        >>> simulation.ksp.setTolerances(max_it=200)
        """
        # Another reference to the same object, which `close` cannot turn into a null pointer.
        return copy(self._analysis.solver.jacobian.linear.ksp)

    def close(self) -> None:
        """End any recording and free the solvers now. Solutions stay usable.

        >>> solution = simulation.run()
        >>> simulation.close()
        >>> solution.cell_means("pressure").shape
        (4,)
        """
        if self._communicator.comm != MPI.COMM_NULL:
            self._shut(None)
            self._communicator.sweep()

    def __repr__(self) -> str:
        analysis = self._open
        if analysis is None or self._communicator.comm == MPI.COMM_NULL:
            return "<Simulation, closed>"
        space, progress = analysis.system.space, "finished" if self._finished else "unfinished"
        size = f"{counted(space.mesh.cells.total, 'cell')}, {counted(space.total, 'unknown')}"
        return f"<Simulation of {size} on {counted(analysis.comm.size, 'rank')}, {progress}>"

    def __enter__(self) -> Simulation:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.close()
        else:  # The error may be this rank's alone, so the freeing waits for the next simulation.
            self._shut(error)

    def _shut(self, error: BaseException | None) -> None:
        recorder = self._recorder
        self._open = self._recorder = self._solution = self._refining = None
        self._communicator.drop(self._held.close)
        if recorder:
            recorder.close(error)

    @property
    def _analysis(self) -> Analysis:
        self._communicator.require_alive()
        if self._open is None:
            raise InputError("this simulation is closed")
        return self._open

    def _keep(self) -> None:
        if isinstance(self._tables, KeptTables):
            self._tables.add(self._analysis)

    def _advance(self, repeats: bool = False) -> bool:
        """Take a step, if there is one to take. If it `repeats`, the last mesh's pass then begins again."""
        analysis, recorder = self._analysis, self._recorder
        if self._finished:
            return False
        if recorder is None:
            try:
                self._keep()
                state = next(analysis.steps(), None)
            finally:
                for note in analysis.notes[self._first_notes :]:
                    warn(note)
        elif recorder.status == "running":
            with recorder.closing_on_error():
                state = next(recorder.steps(), None)
        else:
            raise InputError(
                f"this run has {recorder.status}; a new Simulation goes on with record(resume=True)"
            )
        self._keep()
        self._solution, self._finished = None, analysis.stepper.finished
        if self._finished and self._refining and not self._refining.settled:
            self._finished = False
            with recorder.closing_on_error() if recorder else nullcontext():
                if self._refine(self._refining, repeats):
                    return True
            self._finished, state = self._refining.settled, None
        if recorder and (state is None or self._finished):
            recorder.close()
        return state is not None

    def _refine(self, refining: Refining, repeats: bool) -> bool:
        """At the end of a pass: begin another, if there is one and no stop has been asked for."""
        analysis, recorder = self._analysis, self._recorder
        line = refining.end(analysis)
        if recorder:
            recorder.say(line)
            recorder.unsettled = not refining.settled
            if recorder.is_stopping():
                return False
        if refining.settled and not repeats:
            return False
        if recorder:
            recorder.keep()
        seconds = analysis.spent()
        with recorder.listening() if recorder else nullcontext():
            following = None if refining.settled else refining.following(analysis)
            if following is None and repeats:
                following = refining.repeated(analysis)
        if recorder:
            recorder.unsettled = not refining.settled
        if following is None:
            for note in analysis.notes[self._first_notes :] if recorder is None else ():
                warn(note)
            return False
        if recorder and recorder.is_stopping():
            following.close()
            return False
        following.earlier_seconds = seconds
        self._take(following)
        if recorder:
            recorder.follow(following, lambda: refining.save(recorder.directory, resumed=False))
        return True
