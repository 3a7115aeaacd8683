"""The output directory: one run in it at a time, and earlier results kept."""

from __future__ import annotations

import fcntl
import itertools
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from parporo.errors import InputError
from parporo.output.files import PARTIAL, discard, writing

SUMMARY, RECORD, CASE = "summary.json", "run.json", "resolved-case.toml"
PIECES = "fields"
HISTORY_START = b"step,time,"
# The ranks of a job whose launcher was killed live on for a moment.
LOCK_PATIENCE_SECONDS = 5.0

# Checkpoints come first, so that a kill in mid-move cannot leave one without its histories.
_RESULTS = (
    r"checkpoint-\d+(\.\d+)?\.(h5|damaged)",
    r"summary\.json|run\.json|resolved-case(\.\d+)?\.toml|fields(\.\d+)?\.(pvd|vtkhdf|vtkhdf\.journal)",
    r"(probes|boundaries|balance|line-.*)(\.\d+)?\.csv",
)
PIECE = re.compile(r"step-(\d+)(-\d+\.vtu|\.pvtu)")


def is_history(path: Path) -> bool:
    """A table of the user's may have the name of one of ours, but not its heading."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(HISTORY_START)) == HISTORY_START


class Folder:
    """Made on one rank. Making it creates and locks the directory, and `release` frees it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with writing(path):
            if path.exists() and not path.is_dir():
                raise InputError(f"the output directory {path} is a file")
            path.mkdir(parents=True, exist_ok=True)
            self._lock = (path / ".lock").open("ab")
        try:
            self._acquire()
            if not os.access(path, os.W_OK):
                raise InputError(f"cannot write {path}: Permission denied")
        except BaseException:
            self.release()
            raise
        for folder in (path, path / PIECES):
            for leftover in folder.glob(f".*{PARTIAL}"):
                name = re.sub(r"\.\d+$", "", leftover.name[1 : -len(PARTIAL)])
                if any(re.fullmatch(pattern, name) for pattern in (*_RESULTS, PIECE)):
                    discard(leftover)

    def release(self) -> None:
        self._lock.close()

    def clear(self, overwrite: bool, say: Callable[[str], None]) -> None:
        """Move an earlier run's files to a folder of their own, or delete them. Others are left alone."""
        with writing(self.path):
            found = self._results()
            if not found:
                return
            names = (self.path / f"earlier-{number}" for number in itertools.count(1))
            kept = next(name for name in names if not os.path.lexists(name))
            for path in found:
                if overwrite:
                    path.unlink()
                else:
                    target = kept / path.relative_to(self.path)
                    target.parent.mkdir(parents=True, exist_ok=True)
                    path.rename(target)
            with suppress(OSError):
                (self.path / PIECES).rmdir()
        if not overwrite:
            say(f"moved the earlier results to {kept}; --resume continues a run, --overwrite replaces it")

    def _results(self) -> list[Path]:
        files = sorted(path for path in self.path.iterdir() if not path.is_dir())
        found = [path for pattern in _RESULTS for path in files if re.fullmatch(pattern, path.name)]
        pieces = [path for path in (self.path / PIECES).glob("step-*") if PIECE.fullmatch(path.name)]
        return [path for path in found if path.suffix != ".csv" or is_history(path)] + pieces

    def _acquire(self) -> None:
        deadline = time.monotonic() + LOCK_PATIENCE_SECONDS
        while True:
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise InputError(
                        f"another run is writing to {self.path}; choose another directory with --output"
                    ) from None
                time.sleep(0.05)
                continue
            except OSError:
                pass  # Lustre is often mounted without locks.
            return
