"""The output directory: one run in it at a time, and earlier results kept."""

from __future__ import annotations

import fcntl
import itertools
import os
import re
import shutil
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path

from parporo.errors import InputError
from parporo.files import PARTIAL, discard, set_aside, writing
from parporo.output.ownership import (
    CASE,
    PIECE,
    PIECE_KINDS,
    PIECES,
    PREVIOUS_PASS,
    RECORD,
    RESULT_FILES,
    SUMMARY,
    is_result,
    kind_of,
)

# The ranks of a job whose launcher was killed live on for a moment.
LOCK_PATIENCE_SECONDS = 5.0

# The names that any run may replace or delete. Those of its tables depend on the case.
_CLAIMED = re.compile(
    r"checkpoint-\d+\.h5|summary\.json|run\.json|resolved-case\.toml|"
    rf"fields\.(pvd|vtkhdf(\.journal)?)|{PIECE.pattern}"
)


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
                if kind_of(name):
                    discard(leftover)

    def release(self) -> None:
        self._lock.close()

    def check_tables(self, names: Iterable[str]) -> None:
        """Refuse to replace a user's table that has one of these names."""
        with writing(self.path):
            for path in (self.path / name for name in names):
                if path.exists() and not is_result(path):
                    raise InputError(
                        f"{path} is not a result, and would be replaced; choose another --output"
                    )

    def protect(self, say: Callable[[str], None], damaged: Collection[Path]) -> None:
        """For a resumed run: rename others' files that it would replace or delete, and drop the summary.

        The `damaged` checkpoints are renamed too, so that they neither count among those kept nor are
        overwritten. The VTKHDF file and the case are set aside as they are used.
        """
        with writing(self.path):
            for path in sorted(set(self._named_like_results(self.path)) - set(damaged)):
                odd = re.fullmatch(r"checkpoint-\d{1,5}\.h5", path.name)
                if (odd or path.name in (SUMMARY, RECORD, "fields.pvd")) and not is_result(path):
                    say(f"{path} is not a result, or is damaged; it is kept as {set_aside(path).name}")
        discard(self.path / SUMMARY)
        for path in damaged:
            with writing(path):
                if (target := path.with_suffix(".damaged")).exists():
                    set_aside(target)
                path.rename(target)

    def clear(self, overwrite: bool, say: Callable[[str], None], spared: Path | None = None) -> None:
        """Move an earlier run's files to a folder of their own, or delete them.

        Others are left alone, unless they are in the way: then they are moved too, and never deleted.
        A file that the new run reads is `spared`.
        """
        with writing(self.path):
            named = [*self._listed(self.path), *filter(is_result, self._listed(self.path / PREVIOUS_PASS))]
            named = [path for path in named if not (spared and path.resolve() == spared.resolve())]
            ours = set(filter(is_result, named))
            found = [path for path in named if path in ours or _CLAIMED.fullmatch(path.name)]
            if overwrite and (others := [path for path in found if path not in ours]):
                raise InputError(
                    f"--overwrite deletes only parporo's results, and {others[0]} is not one, or is damaged; "
                    "choose another --output, or leave out --overwrite to have the files moved aside"
                )
            if not found:
                return
            names = (self.path / f"earlier-{number}" for number in itertools.count(1))
            kept = next(name for name in names if not os.path.lexists(name))
            self._move(found, None if overwrite else kept)
        if not overwrite:
            say(f"moved the earlier results to {kept}; --resume continues a run, --overwrite replaces it")

    def keep_pass(self) -> None:
        """Move the results of a pass out of the way of the next, in place of those of the one before."""
        self.drop_pass()
        with writing(self.path):
            ours = [path for path in self._listed(self.path) if is_result(path)]
            self._move([path for path in ours if path.name not in (RECORD, CASE)], self.path / PREVIOUS_PASS)
            shutil.copy(self.path / CASE, self.path / PREVIOUS_PASS)

    def drop_pass(self) -> None:
        with writing(self.path):
            self._move([path for path in self._listed(self.path / PREVIOUS_PASS) if is_result(path)], None)

    def _move(self, paths: Iterable[Path], folder: Path | None) -> None:
        """With no folder, delete them."""
        for path in paths:
            if folder is None:
                path.unlink()
            else:
                target = folder / path.relative_to(self.path)
                target.parent.mkdir(parents=True, exist_ok=True)
                path.rename(target)
        for emptied in (PIECES, f"{PREVIOUS_PASS}/{PIECES}", PREVIOUS_PASS):
            with suppress(OSError):
                (self.path / emptied).rmdir()

    def _listed(self, folder: Path) -> list[Path]:
        return [*self._named_like_results(folder), *self._named_like_results(folder / PIECES, pieces=True)]

    def _named_like_results(self, folder: Path, pieces: bool = False) -> list[Path]:
        """In the order of `RESULT_FILES`."""
        kinds = {path: kind_of(path.name) for path in sorted(folder.glob("*")) if not path.is_dir()}
        wanted = [kind for kind in RESULT_FILES if (kind in PIECE_KINDS) == pieces]
        return [path for kind in wanted for path in kinds if kinds[path] == kind]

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
