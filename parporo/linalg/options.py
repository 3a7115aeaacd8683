"""PETSc options that belong to one simulation."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from petsc4py import PETSc

from parporo.errors import InputError
from parporo.linalg.failures import translated

_NAME = re.compile(r"-[A-Za-z]")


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

    def chosen(self, name: str) -> str | None:
        """The user's value of an option, an empty string if it has none; None if the user did not set it."""
        if name in self._chosen or name in (self._inserted or ()) or not self._database.hasName(name):
            return self._chosen.get(name)
        return str(self._database.getString(name, ""))

    def chosen_with(self, ending: str) -> bool:
        """Whether the user set any option whose name ends so."""
        return any(
            name.endswith(ending) and self.chosen(name) is not None
            for name in (*self._chosen, *self._database.getAll())
        )

    def given(self) -> str:
        """The user's options in quotes, for a message; empty if there are none."""
        outer = {
            name: value for name, value in self._database.getAll().items() if self.chosen(name) is not None
        }
        words = " ".join(f"-{name} {value or ''}".strip() for name, value in (self._chosen | outer).items())
        return words and f'"{words}"'

    def forget_defaults(self, *prefixes: str) -> None:
        """Make room for other defaults of the options that start so."""
        for name in [name for name in self._defaults if name.startswith(prefixes)]:
            del self._defaults[name]
            if self._inserted and name in self._inserted and name not in self._chosen:
                self._inserted.remove(name)
                self._database.delValue(name)

    def set_defaults(self, prefix: str, defaults: Mapping[str, object]) -> None:
        values = {prefix + name: str(value) for name, value in defaults.items()}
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
            for name in self._inserted:
                self._database.delValue(name)
            self._inserted = None

    def _insert(self, values: Mapping[str, str]) -> list[str]:
        names = [name for name in values if not self._database.hasName(name)]
        for name in names:
            self._database.setValue(name, values[name] or None)
        return names


def _parse(words: Sequence[str]) -> dict[str, str]:
    values: dict[str, str] = {}
    name = None
    for word in words:
        if _NAME.match(word):
            name = word[1:]
            values[name] = ""
        elif name is None:
            raise InputError(
                f"solver.options: '{word}' is no PETSc option; they start with '-', as in -ksp_monitor"
            )
        else:
            values[name], name = word, None
    return values
