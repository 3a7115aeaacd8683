"""`parporo.Simulation`."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from parporo.activity import activity, warn
from parporo.api.case import Case
from parporo.api.communicator import team_of
from parporo.api.histories import StoredTables
from parporo.api.keeper import HistoryKeeper
from parporo.api.recording import ResultFiles, settings_to_save
from parporo.api.solution import Solution
from parporo.api.tables import FilePath
from parporo.errors import InputError, ParporoError
from parporo.output.display import open_display
from parporo.output.recorder import Recorder, take_step
from parporo.output.restart import holds_first_release
from parporo.output.stopping import Stop
from parporo.simulation import Analysis as Engine
from parporo.spelling import counted


class _Parts:
    """What must be freed collectively. The team keeps it for as long as that takes."""

    def __init__(self, engine: Engine) -> None:
        self.engine: Engine | None = engine
        self.recording: ResultFiles | None = None
        self.keeper: HistoryKeeper | None = None

    def release(self) -> None:
        # Nobody is left to hear of a failure here; `Simulation.close` ends the recording itself.
        with suppress(ParporoError):
            if self.recording:
                self.recording.end()
        if self.engine:
            self.engine.close()
        self.engine = self.recording = self.keeper = None


class Simulation:
    """A case being solved, on the ranks of `comm`, by default all.

    Making it checks the case and solves nothing.

    Everything is collective, and gives the same on every rank. No file is written unless `record` is
    called. `petsc_options` override the case's `solver.options`, for this simulation alone.
    `histories` says whether to keep all the tables of `Solution.history` in memory, or none. By default
    that of the probes is kept.

    With `case` from the example of `Case`:

    >>> simulation = Simulation(case)
    >>> simulation
    <Simulation of 4 cells, 88 unknowns on 1 rank, unfinished>
    """

    def __init__(
        self,
        case: Case,
        comm: MPI.Comm | None = None,
        *,
        petsc_options: str | Sequence[str] = (),
        histories: bool | None = None,
    ) -> None:
        self._set_up(case, comm, petsc_options, resumes=False)
        engine = self._engine
        if engine.problem.probes if histories is None else histories:
            self._parts.keeper = HistoryKeeper(engine, probes_only=not histories)

    @classmethod
    def _to_record(
        cls, case: Case, comm: MPI.Comm, petsc_options: Sequence[str], resumes: bool
    ) -> Simulation:
        """One that `resumes` in the case's directory is built once, as the checkpoint there needs."""
        simulation = cls.__new__(cls)
        simulation._set_up(case, comm, petsc_options, resumes)
        return simulation

    def _set_up(
        self, case: Case, comm: MPI.Comm | None, petsc_options: str | Sequence[str], resumes: bool
    ) -> None:
        started = perf_counter()
        if not isinstance(case, Case):
            raise InputError(f"expected a Case, not a {type(case).__name__}; Case.read reads a case file")
        try:
            words = shlex.split(petsc_options) if isinstance(petsc_options, str) else map(str, petsc_options)
        except ValueError as error:
            raise InputError(f"petsc_options: {error}") from None
        self._case, self._petsc_options = case, list(words)
        self._team = team_of(MPI.COMM_WORLD if comm is None else comm)
        self._team.sweep()
        with activity("Loading the case and its mesh"):
            problem, mesh = case._build(self._team)
        # PETSc's monitors would print into a bar or a status.
        self._petsc_may_print = bool(self._petsc_options or problem.solver.options)
        if self._petsc_may_print and (display := open_display()):
            display.keep_to_lines()
        with activity("Setting up the equations"):
            first_release = resumes and holds_first_release(mesh.comm, Path(problem.output.directory))
            engine = Engine(problem, mesh, self._petsc_options, started, first_release)
        self._parts, self._first_notes = _Parts(engine), len(engine.notes)
        self._team.hold(self, self._parts.release)
        self._solution: Solution | None = None
        self._finished = self._closed = False
        self._stored: StoredTables | None = None

    def steps(self) -> Iterator[Solution]:
        """Advance to the end time, yielding after each step. After a `break`, another call goes on.

        >>> [solution.time / 86400 for solution in simulation.steps()]
        [50.0, 100.0]
        """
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
        engine = self._engine
        state = engine.state
        if self._solution is None or self._solution._state is not state:
            self._keep()
            keeper = self._parts.keeper
            self._solution = Solution._of(self._team, engine, keeper.tables if keeper else self._stored)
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

        >>> from pathlib import Path
        >>> simulation.record("results")
        >>> _ = simulation.run()
        >>> Path("results/fields.pvd").exists()
        True
        """
        engine = self._engine
        if self._parts.recording:
            raise InputError("this simulation is already recorded; a Simulation records once")
        if not resume:
            engine.check_start()
        # One that was dropped half way may still hold the directory.
        self._team.sweep()
        if stop:
            engine.count_from(stop.started)
        folder = Path(engine.problem.output.directory if directory is None else directory).absolute()
        recorder = Recorder(
            engine,
            folder,
            settings=settings_to_save(self._case, folder),
            resume=resume,
            overwrite=overwrite,
            stop=stop,
            progress=progress,
            bar=False if self._petsc_may_print else None,
        )
        self._parts.recording = ResultFiles(recorder, self._case)
        if resume or engine.state.step == 0:  # Otherwise the files lack the steps so far.
            self._stored, self._parts.keeper, self._solution = StoredTables(folder), None, None
        self._finished = engine.stepper.finished
        if self._finished:
            self._parts.recording.end()

    def summary(self) -> dict[str, Any]:
        """What summary.json holds: counts, errors, probes, boundary forces and flows, and times so far.

        >>> _ = simulation.run()
        >>> round(simulation.summary()["boundaries"]["ymin"]["force"][1])
        100000
        """
        engine, recording = self._engine, self._parts.recording
        if recording and recording.recorder.status in ("finished", "stopped"):
            return dict(recording.recorder.summary)
        with activity("Summing up"):
            return engine.summary()

    def check(self) -> str:
        """Make the first step's tests, and describe the materials, laws, unknowns and memory needed.

        >>> "4 cells, linear" in simulation.check()
        True
        """
        from parporo.api.description import describe_simulation

        with activity("Checking the data and the laws"):
            self._engine.check_start()
            return describe_simulation(self._engine)

    @property
    def snes(self) -> PETSc.SNES:
        """Newton's method, on all unknowns, scaled. Its own KSP only condenses; `ksp` does the solving.

        >>> norms = []
        >>> simulation.snes.setMonitor(lambda snes, iteration, norm: norms.append(norm))
        >>> _ = simulation.run()
        >>> norms[-1] < norms[0]
        True
        """
        return copy(self._engine.solver.newton.snes)

    @property
    def ksp(self) -> PETSc.KSP:
        """The solver of the condensed system. Its matrices and inner solvers come with the first solve.

        >>> simulation.ksp.setTolerances(max_it=200)
        >>> simulation.ksp.max_it
        200
        """
        # Another reference to the same object, which `close` cannot turn into a null pointer.
        return copy(self._engine.solver.jacobian.linear.ksp)

    def close(self) -> None:
        """End any recording and free the solvers now. Solutions stay usable.

        >>> solution = simulation.run()
        >>> simulation.close()
        >>> solution.cell_means("pressure").shape
        (4,)
        """
        if self._team.comm != MPI.COMM_NULL:
            self._shut(None)
            self._team.sweep()

    def __repr__(self) -> str:
        engine = self._parts.engine
        if self._closed or engine is None:
            return "<Simulation, closed>"
        size = f"{counted(engine.mesh.cells.total, 'cell')}, {counted(engine.system.space.total, 'unknown')}"
        progress = "finished" if self._finished else "unfinished"
        return f"<Simulation of {size} on {counted(engine.comm.size, 'rank')}, {progress}>"

    def __enter__(self) -> Simulation:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.close()
        else:  # The error may be this rank's alone, so the freeing waits for the next simulation.
            self._shut(error)

    def _shut(self, error: BaseException | None) -> None:
        self._closed, self._solution = True, None
        self._team.drop(self._parts.release)
        if self._parts.recording:
            self._parts.recording.end(error)

    @property
    def _engine(self) -> Engine:
        self._team.require_alive()
        if self._closed or self._parts.engine is None:
            raise InputError("this simulation is closed")
        return self._parts.engine

    def _keep(self) -> None:
        if self._parts.keeper:
            self._parts.keeper.measure()

    def _advance(self) -> bool:
        """Take a step, if there is one to take."""
        engine, recording = self._engine, self._parts.recording
        if self._finished:
            return False
        if recording is None:
            try:
                self._keep()
                state = take_step(engine)
            finally:
                for note in engine.notes[self._first_notes :]:
                    warn(note)
        elif recording.is_open:
            with recording.guard():
                state = next(recording.recorder.steps(), None)
        else:
            raise InputError(
                f"this run has {recording.recorder.status}; a new Simulation goes on with record(resume=True)"
            )
        self._keep()
        self._solution, self._finished = None, engine.stepper.finished
        if recording and (state is None or self._finished):
            recording.end()
        return state is not None
