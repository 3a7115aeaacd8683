"""The start of a launch: the directory is cleared for a new run, or searched for the one to resume."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from parporo.errors import InputError
from parporo.files import discard
from parporo.output.folder import SUMMARY, Folder
from parporo.output.progress import Progress
from parporo.output.provenance import record_launch, save_case
from parporo.output.restart import Checkpoints, Saved
from parporo.parallel.collective import collective
from parporo.simulation import Analysis
from parporo.stepping.schedule import same_time


class Launch:
    """Holds the directory's lock from `prepare` to `release`. The arguments are a `Recorder`'s."""

    def __init__(
        self, directory: Path, settings: Mapping[str, Any] | None, resume: bool, overwrite: bool
    ) -> None:
        self._directory, self._settings = directory, settings
        self._resume, self._overwrite = resume, overwrite
        self._folder: Folder | None = None

    def prepare(
        self, simulation: Analysis, checkpoints: Checkpoints, progress: Progress, tables: Iterable[str] = ()
    ) -> Saved | None:
        """The checkpoint to go on from, if any. Collective, and touches no file if it refuses.

        tables: the names of the histories that the run will write.
        """
        comm = simulation.comm
        with collective(comm):
            if comm.rank == 0:
                self._folder = Folder(self._directory)
                self._folder.check_tables(tables)
        saved = checkpoints.newest(progress.warn) if self._resume else None
        with collective(comm):
            reached, end = saved.snapshot.scalars["time"] if saved else 0.0, simulation.problem.time.end
            if saved and reached > end and not same_time(reached, end):
                raise InputError(f"time.end: {end:g} s is before {saved.path}, which is at {reached:g} s")
        if saved:
            simulation.adopt(saved.snapshot)
        with collective(comm):
            if self._folder:
                progress.introduce(simulation)
                self._make_room(self._folder, saved, progress.say)
                record_launch(self._directory, comm.size, saved.snapshot.scalars["step"] if saved else 0)
        return saved

    def release(self) -> None:
        if self._folder:
            self._folder.release()

    def _make_room(self, folder: Folder, saved: Saved | None, say: Callable[[str], None]) -> None:
        if saved:
            say(f"resuming from {saved.path}, at t = {saved.snapshot.scalars['time']:.6g}")
            folder.protect(say, saved.damaged)
            discard(folder.path / SUMMARY)
        else:
            if self._resume:
                say(f"there is no checkpoint in {folder.path}; starting afresh")
            folder.clear(self._overwrite, say)
        if self._settings is not None:
            save_case(folder.path, self._settings, say)
