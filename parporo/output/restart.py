"""A directory's checkpoints: the newest two are kept, and the newest sound one is read."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parporo.case.schema import SCHEMA
from parporo.case.sections import Section
from parporo.errors import InputError
from parporo.files import writing
from parporo.output.checkpoint import CheckpointFormat, DamagedCheckpoint, read_header
from parporo.output.ownership import CASE
from parporo.parallel.collective import collective, on_root
from parporo.resume.continuity import RECORD, is_of_first_release
from parporo.resume.snapshot import Snapshot
from parporo.simulation import Analysis

KEPT = 2


@dataclass(frozen=True)
class Saved:
    """A checkpoint that was read. `damaged` are the later ones that could not be."""

    path: Path
    snapshot: Snapshot
    extras: dict[str, Any]
    damaged: tuple[Path, ...]


def list_checkpoints(directory: Path) -> list[Path]:
    """Newest first. On one rank."""
    named = (re.fullmatch(r"checkpoint-(\d+)\.h5", path.name) for path in directory.glob("checkpoint-*.h5"))
    return [directory / name for _, name in sorted(((int(m[1]), m[0]) for m in named if m), reverse=True)]


def holds_first_release(comm: MPI.Intracomm, directory: Path) -> bool:
    """`Analysis`'s `first_release`, from the newest header. Faults are left for the reading. Collective."""

    def look() -> bool:
        with suppress(OSError):
            for path in list_checkpoints(directory):
                with suppress(InputError):
                    return is_of_first_release(read_header(path)["scalars"])
        return False

    return on_root(comm, look)


def _first_record(directory: Path) -> dict[str, Any]:
    """A version 1 checkpoint does not record its stabilisation, but the case saved beside it may."""
    record: dict[str, Any] = {"first_release": True}
    with suppress(OSError, ValueError, InputError):
        table = tomllib.loads((directory / CASE).read_text(encoding="utf-8")).get("discretization", {})
        record["stabilization"] = Section("discretization", SCHEMA["discretization"], table)["stabilization"]
    return record


class Checkpoints:
    """Everything is collective."""

    def __init__(self, simulation: Analysis, directory: Path) -> None:
        self._simulation, self._comm, self._directory = simulation, simulation.comm, directory
        self._format = CheckpointFormat(simulation.system.space)

    def newest(self, warn: Callable[[str], None]) -> Saved | None:
        """The newest sound one, for `Analysis.restore`; None if there is none at all. Changes no file."""
        damaged: dict[Path, str] = {}
        for path in on_root(self._comm, lambda: list_checkpoints(self._directory)):
            try:
                snapshot, extras = self._format.read(path)
            except DamagedCheckpoint as error:
                damaged[path] = str(error)
                continue
            with collective(self._comm):
                for message in damaged.values():
                    warn(f"warning: {message}; falling back to {path.name}")
            if RECORD not in snapshot.scalars:
                snapshot.scalars[RECORD] = on_root(self._comm, lambda: _first_record(self._directory))
            return Saved(path, snapshot, extras, tuple(damaged))
        with collective(self._comm):
            if damaged:
                raise InputError(f"{next(iter(damaged.values()))}; there is no sound checkpoint before it")
        return None

    def write(self, extras: dict[str, Any]) -> Path:
        """Of the current state."""
        path = self._directory / f"checkpoint-{self._simulation.state.step:06d}.h5"
        self._format.write(path, self._simulation.snapshot(), extras)
        with collective(self._comm), writing(self._directory):
            for old in list_checkpoints(self._directory)[KEPT:] if self._comm.rank == 0 else ():
                old.unlink()
        return path
