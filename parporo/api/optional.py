"""Packages that only some methods need."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from mpi4py import MPI

from parporo.errors import InputError
from parporo.parallel.collective import collective


def optional_package(name: str, user: str, comm: MPI.Intracomm) -> Any:
    """The module, or an error that says what the method `user` lacks. Collective."""
    with collective(comm):
        try:
            module = import_module(name)
        except ImportError as error:
            raise InputError(f"{user} needs {name}: pip install {name} ({error})") from None
    return module
