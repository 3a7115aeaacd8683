"""The one object that keeps a simulation's results in a directory."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from time import perf_counter
from typing import Any, TextIO

from mpi4py import MPI

from parporo.activity import activity
from parporo.errors import InputError, ParporoError
from parporo.model.state import State
from parporo.output.folder import Folder
from parporo.output.histories import Histories
from parporo.output.ownership import PASSES, REFINED_MESH, SUMMARY
from parporo.output.progress import Progress
from parporo.output.provenance import record_launch, save_case, write_json
from parporo.output.restart import Checkpoints, Saved
from parporo.output.series import FieldSeries
from parporo.output.stopping import Stop
from parporo.parallel.collective import collective, dropping_shared_errors, is_shared, on_root, within
from parporo.simulation import Analysis
from parporo.stepping.schedule import same_time

CHECKPOINT_SECONDS = 600.0
# How long a rank that has failed waits to learn that the others have too.
PATIENCE_SECONDS = 2.0
_LATE = -1
_NO_START_WARNING = "warning: output.times has 0, but there are no fields then without initial.solve"


class Recorder:
    """Progress, histories, fields, checkpoints and the summary of one run. Everything is collective.

        with Recorder(simulation, "results") as recorder:
            for state in recorder.steps():
                ...

    Inside the block every step is recorded, whoever takes it. However the block is left, the last good
    state and the summary are saved if they can be.

    directory: the problem's own, if None.
    settings: the case, to be saved beside the results.
    resume: go on from the directory's newest checkpoint, if it has one.
    overwrite: delete earlier results, rather than move them aside.
    stop: ends `steps` early, on a signal or at a wall time.
    progress: whether rank 0 prints, or the stream it prints to. Warnings always go to stderr.
    bar: whether progress is a bar; by default it is on a terminal.

    status: "new", "running", and at the end "finished", "stopped" or "failed".
    unsettled: whether a finer mesh may follow, so that the end time is not the end of the run.
    resumed: whether it went on from a checkpoint.
    summary: at the end, what summary.json holds.
    """

    def __init__(
        self,
        simulation: Analysis,
        directory: str | os.PathLike[str] | None = None,
        *,
        settings: Mapping[str, Any] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        stop: Stop | None = None,
        progress: bool | TextIO = True,
        bar: bool | None = None,
    ) -> None:
        self._comm = simulation.comm
        directory = simulation.problem.output.directory if directory is None else directory
        self.directory = Path(directory).absolute()
        self.status, self.resumed, self.unsettled = "new", False, False
        self.summary: dict[str, Any] = {}
        self._settings, self._resumes, self._overwrite = settings, resume, overwrite
        file = (settings or {}).get("mesh", {}).get("file")
        self._mesh_file = Path(file) if file else None
        self._stop, self._held = stop or Stop(), ExitStack()
        stream, first = sys.stdout if progress is True else progress or None, self._comm.rank == 0
        self._progress = Progress(stream if first else None, bar, warns=first)
        self._request, self._saving_seconds = 0, 0.0
        self._attach(simulation)

    def _attach(self, simulation: Analysis) -> None:
        self.simulation = simulation
        self._histories = Histories(simulation)
        self._checkpoints = Checkpoints(simulation, self.directory)
        self._fields = FieldSeries(simulation, self.directory, self._progress.warn)
        self._recorded: State | None = None
        self._checkpoint: tuple[int, Path] | None = None

    def is_stopping(self) -> bool:
        """Whether a signal or the wall time has asked for a stop."""
        self._request = self._request or self._comm.allreduce(self._stop.received, max)
        return bool(self._request)

    def listening(self) -> AbstractContextManager[None]:
        """Long waits in the block are explained."""
        return self._progress.listening()

    def say(self, line: str) -> None:
        with collective(self._comm):
            self._progress.end()
            self._progress.say(line)

    def keep(self) -> None:
        """Save a pass that has reached its end time, as a run that has stopped."""
        with self._progress.listening():
            if self.simulation.problem.output.checkpoint_every != 0:
                with self.simulation.statistics.timer("output"):
                    self._save(self.simulation.state)
            self._conclude("stopped")
        self.status = "running"

    def follow(self, simulation: Analysis, save: Callable[[], None]) -> None:
        """After `keep`, record the next pass in its place. `save` writes what that would resume from."""
        self._histories.close()
        self._attach(simulation)
        with self._progress.listening():
            with simulation.statistics.timer("output"):
                on_root(self._comm, lambda: self._folder.keep_pass())
                save()
            self._begin(None)

    def steps(self) -> Iterator[State]:
        """`Analysis.steps`, ending early if asked to."""
        while not self._request:
            with self._progress.listening():
                state = next(self.simulation.steps(), None)
            if state is None:
                return
            yield state

    def __enter__(self) -> Recorder:
        if self.status != "new":
            raise RuntimeError("a Recorder serves once")
        self.status, self._private = "running", self._comm.Dup()
        try:
            with (
                self._progress.listening(),
                activity("Reading the checkpoint" if self._resumes else "Preparing the directory"),
                self.simulation.statistics.timer("output"),
            ):
                saved = self._prepare()
        except BaseException as error:
            self._release(is_shared(self._comm, error))
            raise
        with self.closing_on_error(), self._progress.listening():
            self._begin(saved)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close(error)

    @contextmanager
    def closing_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.close(error)
            raise

    def close(self, error: BaseException | None = None) -> None:
        """Unless it has ended. With an error that only some ranks have, it does not wait for the others."""
        if self.status != "running":
            return
        together = True
        try:
            with self._progress.listening():
                if error is None or isinstance(error, GeneratorExit):
                    try:
                        self._finish()
                    except BaseException as late:
                        together = self._fail(late)
                        raise
                else:
                    together = self._fail(error)
        finally:
            self._release(together)

    def _prepare(self) -> Saved | None:
        """Lock the directory, and clear it or go on from its checkpoint. A refusal touches no file."""
        simulation, comm, say = self.simulation, self._comm, self._progress.say
        with collective(comm):
            if comm.rank == 0:
                self._folder = folder = Folder(self.directory)
                self._held.callback(folder.release)
                folder.check_tables([*self._histories.names, *self._fields.names])
                if simulation.problem.refine:
                    self._check_refinement(folder)
        saved = self._checkpoints.newest(self._progress.warn) if self._resumes else None
        if saved:
            reached, end = saved.snapshot.scalars["time"], simulation.problem.time.end
            with collective(comm):
                if reached > end and not same_time(reached, end):
                    raise InputError(f"time.end: {end:g} s is before {saved.path}, which is at {reached:g} s")
            with simulation.statistics.timer("setup"):
                simulation.restore(saved.snapshot)
            self.resumed = True
        simulation.check_start()
        totals = simulation.totals  # All ranks work them out, though rank 0 alone prints.
        with collective(comm):
            if comm.rank == 0:
                self._progress.introduce(simulation, totals)
                if saved:
                    say(f"resuming from {saved.path}, at t = {reached:.6g}")
                    folder.protect(say, saved.damaged)
                else:
                    if self._resumes:
                        say(f"there is no checkpoint in {folder.path}; starting afresh")
                    folder.clear(self._overwrite, say, self._mesh_file)
                if self._settings is not None:
                    save_case(folder.path, self._settings, say)
                record_launch(folder.path, comm.size, saved.snapshot.scalars["step"] if saved else 0)
        return saved

    def _check_refinement(self, folder: Folder) -> None:
        folder.check_tables([REFINED_MESH, PASSES])
        given = self._mesh_file
        if self.unsettled and given and given.resolve() == (folder.path / REFINED_MESH).resolve():
            raise InputError(f"mesh.file: refining would replace {given}; choose another --output")

    def _begin(self, saved: Saved | None) -> None:
        simulation = self.simulation
        with simulation.statistics.timer("setup"):
            state = simulation.state
        self._progress.warn_of(simulation.notes)
        self._progress.begin(state, simulation.problem.time.end, simulation.statistics)
        self._step_clock = self._checkpoint_clock = perf_counter()
        with simulation.statistics.timer("output"):
            self._histories.open(self.directory, state.step, self._progress.warn)
            if saved:
                self._checkpoint = state.step, saved.path
                simulation.earlier_seconds = saved.extras["seconds"]
                self._fields.rewind(state.step)
                self._fields.write_if_due(state)
            elif state.solved:
                self._write(state)
            elif 0 in simulation.problem.output.times:
                with collective(self._comm):
                    self._progress.warn(_NO_START_WARNING)
        self._progress.warn_of(simulation.notes)
        self._recorded = state
        # The wall time is left until a step has been taken, so that every launch gets somewhere.
        self._request = self._comm.allreduce(self._stop.received, max)
        simulation.monitors.append(self._record)

    def _record(self, state: State) -> None:
        simulation, stop = self.simulation, self._stop
        with simulation.statistics.timer("output"):
            self._write(state)
            self._recorded, now = state, perf_counter()
            late = stop.is_late(now - self._step_clock + self._saving_seconds)
            waited = now - self._checkpoint_clock
            received, late, waited = simulation.system.space.sum([stop.received, late, waited], MPI.MAX)
            self._step_clock, self._request = now, int(received) or (_LATE if late else 0)
            every = simulation.problem.output.checkpoint_every
            if waited >= CHECKPOINT_SECONDS if every is None else every and state.step % every == 0:
                self._save(state)
            with collective(self._comm):
                self._progress.warn_of(simulation.notes)
                self._progress.step(state)

    def _write(self, state: State) -> None:
        rows = self._histories.measure(state)
        with collective(self._comm):
            self._histories.append(state, rows)
        self._fields.write_if_due(state)

    def _save(self, state: State) -> None:
        """A checkpoint promises that all results up to it are on the disk."""
        if self._checkpoint and self._checkpoint[0] == state.step:
            return
        start = perf_counter()
        with activity("Writing a checkpoint"):
            with collective(self._comm):
                self._histories.sync()
                self._fields.sync()
            self._checkpoint = state.step, self._checkpoints.write({"seconds": self.simulation.spent()})
        self._checkpoint_clock = perf_counter()
        self._saving_seconds = self._checkpoint_clock - start

    def _finish(self) -> None:
        simulation, progress, state = self.simulation, self._progress, self.simulation.state
        finished = simulation.stepper.finished and not self.unsettled
        if not finished or simulation.problem.output.checkpoint_every != 0:
            with simulation.statistics.timer("output"):
                self._save(state)
        self._conclude("finished" if finished else "stopped")
        if finished and simulation.refinement:
            on_root(self._comm, lambda: self._folder.drop_pass())
        with collective(self._comm):
            progress.end()
            progress.warn_of(simulation.notes)
            if finished:
                seconds = self.summary["seconds"]["total"]
                progress.results(self.summary)
                progress.say(f"finished in {seconds:.2f} s; results in {self.directory}")
            elif self._checkpoint:
                when = f"{self._reason()} at t = {state.time:.6g}"
                progress.say(f"stopped{when}; --resume continues from {self._checkpoint[1]}")

    def _fail(self, error: BaseException) -> bool:
        """Save what can be saved, and say whether all ranks are here. Later errors are dropped."""
        self.status = "failed"
        self._request, message = _LATE, str(error) or type(error).__name__
        state = self._recorded
        self.summary = {"status": "failed", "error": message, "ranks": self._comm.size}
        self.summary |= {"steps": state.step if state else 0, "time": state.time if state else 0.0}
        with suppress(Exception):
            self._progress.end()
            self._progress.warn_of(self.simulation.notes)
        if not self._have_all_failed(error):
            # Rank 0 may be waiting for this one, and is about to be killed.
            with suppress(Exception):
                write_json(self.directory / SUMMARY, self.summary, writer=self._comm.rank)
            return False
        # If the solver is past the last state recorded, a checkpoint would leave a gap in the results.
        if state is not None and state.step == self.simulation.state.step:
            with self.simulation.statistics.timer("output"):
                with dropping_shared_errors(self._comm):
                    self._save(state)
                if self._fields.wanted:
                    with dropping_shared_errors(self._comm):
                        self._fields.write(self.simulation.state)
        with dropping_shared_errors(self._comm):
            self._conclude("failed", message)
        with suppress(Exception):
            if self._checkpoint:
                self._progress.say(f"the last good checkpoint is {self._checkpoint[1]}")
        return True

    def _have_all_failed(self, error: BaseException) -> bool:
        """Our own errors are raised by all ranks, yet a user's function may raise one on a single rank."""
        if is_shared(self._comm, error):
            return True
        return isinstance(error, ParporoError) and within(PATIENCE_SECONDS, self._private.Ibarrier().Test)

    def _conclude(self, status: str, error: str | None = None) -> None:
        self.status = status
        self.summary = {"status": status, **({"error": error} if error else {}), **self.simulation.summary()}
        on_root(self._comm, lambda: write_json(self.directory / SUMMARY, self.summary))

    def _release(self, together: bool) -> None:
        if self._record in self.simulation.monitors:
            self.simulation.monitors.remove(self._record)
        self._progress.close()
        self._histories.close()
        self._held.close()
        if together:
            self._private.Free()

    def _reason(self) -> str:
        if self._request > 0:
            return f" by {signal.Signals(self._request).name}"
        return " for the wall time" if self._request else ""
