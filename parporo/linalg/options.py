"""PETSc options that belong to one simulation."""

from __future__ import annotations

import ctypes
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import pairwise

from mpi4py import MPI
from petsc4py import PETSc

from parporo.errors import InputError
from parporo.linalg.failures import translated

_NAME = re.compile(r"-[A-Za-z]")
# PETSc reads these as it ends, or without marking them as read, and only from the command line.
_UNMARKED = re.compile(
    r"options_(left|view|monitor\w*)|log_view\w*|malloc_(view|dump)|memory_view|objects_dump|citations"
    r"|get_total_flops|nox|nox_warning|x_virtual|skip_petscrc|h|help|version"
)


class Options:
    """PETSc has one database for the process. These options are in it only while they are `active`.

    What is in the database already, from the command line, wins; then the user's `arguments`, then
    the case's `text`, then the defaults.
    """

    def __init__(self, text: str = "", arguments: Sequence[str] = ()) -> None:
        try:
            words = shlex.split(text)
        except ValueError as error:
            raise InputError(f"solver.options: {error}") from None
        self._chosen = _parse(words) | _parse(arguments)
        self._defaults: dict[str, str] = {}
        self._database = PETSc.Options()
        self._inserted: list[str] | None = None
        self._unread: list[str] | None = [
            name for name in self._chosen if not (_UNMARKED.fullmatch(name) and name in self._outer())
        ]

    def _outer(self) -> dict[str, str]:
        """What others put in the database. Asking for an option by its name would mark it as read."""
        values = {name.lower(): value or "" for name, value in self._database.getAll().items()}
        return {name: value for name, value in values.items() if name not in (self._inserted or ())}

    def chosen(self, name: str) -> str | None:
        """The user's value of an option, an empty string if it has none; None if the user did not set it."""
        return (self._chosen | self._outer()).get(name)

    def chosen_with(self, ending: str) -> bool:
        """Whether the user set any option whose name ends so."""
        return any(name.endswith(ending) for name in self._chosen | self._outer())

    def chosen_like(self, pattern: str) -> bool:
        """Whether the user set any option whose name starts with that regular expression."""
        return any(re.match(pattern, name) for name in self._chosen | self._outer())

    def given(self) -> str:
        """The user's options in quotes, for a message; empty if there are none."""
        words = " ".join(f"-{name} {value}".strip() for name, value in (self._chosen | self._outer()).items())
        return words and f'"{words}"'

    def unread_notes(self, comm: MPI.Comm) -> list[str]:
        """A note on the options that no rank has read so far, from the first call alone. Collective."""
        if not self._chosen or self._unread is None:
            return []
        unread, self._unread = set.intersection(*comm.allgather(set(self._unread))), None
        names = ", ".join(f"-{name}" for name in sorted(unread))
        note = (
            f"These PETSc options have no effect, as PETSc did not read them: {names}. Check the spelling, "
            "and that they belong to a solver in use, which -snes_view and -ksp_view show. Those of PETSc as "
            "a whole, such as -log_view, work on the command line only."
        )
        return [note] if unread else []

    def forget_defaults(self, *prefixes: str) -> None:
        """Make room for other defaults of the options that start so."""
        for name in [name for name in self._defaults if name.startswith(prefixes)]:
            del self._defaults[name]
            if self._inserted and name in self._inserted and name not in self._chosen:
                self._inserted.remove(name)
                self._database.delValue(name)

    def set_defaults(self, prefix: str, defaults: Mapping[str, object]) -> None:
        values = {(prefix + name).lower(): str(value) for name, value in defaults.items()}
        self._defaults |= values
        if self._inserted is not None:
            self._inserted += self._insert(values)

    @contextmanager
    def active(self) -> Iterator[None]:
        """PETSc reads the options of inner solvers as late as their first use, so solves need this too."""
        if self._inserted is not None:
            yield
            return
        self._inserted = self._insert(self._defaults | self._chosen)
        try:
            yield
        except PETSc.Error as error:
            # An error inside one of our callbacks comes back wrapped in another.
            while isinstance(error.__cause__, PETSc.Error):
                error = error.__cause__
            raise translated(error, self.given()) from None
        finally:
            self._unread = self._unread and [name for name in self._unread if not _was_read(name)]
            for name in self._inserted:
                self._database.delValue(name)
            self._inserted = None

    def _insert(self, values: Mapping[str, str]) -> list[str]:
        present = {name.lower() for name in self._database.getAll()}
        names = [name for name in values if name not in present]
        for name in names:
            self._database.setValue(name, values[name] or None)
        return names


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)


def _was_read(name: str) -> bool:
    """Older releases of petsc4py do not wrap this function of PETSc's."""
    read = ctypes.c_int(0)
    _library().PetscOptionsUsed(None, name.encode(), ctypes.byref(read))
    return bool(read.value)


def _parse(words: Sequence[str]) -> dict[str, str]:
    """By lower-case name, as PETSc takes the words: with -options_file and -prefix_push carried out."""
    for before, word in pairwise(["", *words]):
        if not _NAME.match(word) and not _NAME.match(before):
            hint = "they start with '-', as in -ksp_monitor"
            raise InputError(f"solver.options: '{word}' is no PETSc option; {hint}")
    database = PETSc.Options().create()
    try:
        database.insertString(" ".join(f'"{word}"' if " " in word else word for word in words))
        return {name.lower(): database.getString(name, "") for name in database.getAll()}
    except PETSc.Error as error:
        raise translated(error, f'"{" ".join(words)}"') from None
    finally:
        database.destroy()
