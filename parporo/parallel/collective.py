"""Turn a failure on some ranks into the same failure on all, so that none is left waiting."""

from __future__ import annotations

import pickle
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI

from parporo.errors import ParporoError

Result = TypeVar("Result")

_SHARED_ON = "_shared_on"


@contextmanager
def collective(comm: MPI.Intracomm) -> Iterator[None]:
    """Guard local work: if any rank raises, all raise the lowest failing rank's exception.

    Success costs one reduction of an integer. Blocks may nest, but must not otherwise communicate.
    An exception that is no `ParporoError` carries the original traceback as a note.
    """
    if comm.size == 1:
        yield
        return
    try:
        yield
    except BaseException as error:
        # One that an inner block has shared is already on its way out on every rank.
        if not is_shared(comm, error):
            _agree(comm, error)
        raise
    _agree(comm, None)


def on_root(comm: MPI.Intracomm, function: Callable[[], Result]) -> Result:
    """Call `function` on rank 0 alone; every rank gets its picklable result, or its exception."""
    result, packed = None, b""
    with collective(comm):
        if comm.rank == 0:
            result = function()
            packed = pickle.dumps(result) if comm.size > 1 else b""
    packed = comm.bcast(packed)
    return cast(Result, result if comm.rank == 0 else pickle.loads(packed))


def is_shared(comm: MPI.Intracomm, error: BaseException) -> bool:
    """Whether `collective` has raised this exception on every rank of `comm`."""
    return comm.size == 1 or getattr(error, _SHARED_ON, None) == comm.py2f()


def within(seconds: float, done: Callable[[], bool]) -> bool:
    """Whether `done` comes true in time. It serves to wait for ranks that may never come."""
    deadline = time.monotonic() + seconds
    while not done():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


@contextmanager
def dropping_shared_errors(comm: MPI.Intracomm) -> Iterator[None]:
    """Drops an error only if all ranks have it: otherwise they would go on out of step."""
    try:
        yield
    except Exception as error:
        if not is_shared(comm, error):
            raise


def _agree(comm: MPI.Intracomm, error: BaseException | None) -> None:
    lowest = np.array([comm.size if error is None else comm.rank], dtype=np.intc)
    comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
    source = int(lowest[0])
    if source == comm.size:
        return
    packed = comm.bcast(_pack(error, source) if error is not None and comm.rank == source else None, source)
    shared = _unpack(packed)
    if comm.rank == source and error is not None and type(shared) is type(error):
        shared = error
    setattr(shared, _SHARED_ON, comm.py2f())
    if shared is not error:
        raise shared from None


def _pack(error: BaseException, rank: int) -> tuple[bytes, str]:
    """The exception, or else the nearest thing to it that survives pickling, and a note to add."""
    ours = isinstance(error, ParporoError)
    note = "" if ours else f"Raised on rank {rank}:\n{''.join(traceback.format_exception(error)).rstrip()}"
    recipes: list[tuple[Callable[..., BaseException], tuple[object, ...]]] = [
        (_same, (error,)),
        (_rebuild, (type(error), error.args, vars(error))),
    ]
    if isinstance(error, ParporoError):
        recipes += [(_rebuild, (kind, (str(error),), {"status": error.status})) for kind in type(error).mro()]
    for recipe in recipes:
        with suppress(Exception):
            packed = pickle.dumps(recipe), note
            if str(_unpack(packed)) == str(error):
                return packed
    return pickle.dumps((RuntimeError, (f"{type(error).__name__}: {error}",))), note


def _unpack(packed: tuple[bytes, str]) -> BaseException:
    build, arguments = pickle.loads(packed[0])
    error: BaseException = build(*arguments)
    if packed[1]:
        error.add_note(packed[1])
    return error


def _same(error: BaseException) -> BaseException:
    return error


def _rebuild(kind: type[BaseException], args: tuple[object, ...], state: dict[str, object]) -> BaseException:
    """Bypass `__init__`, whose parameters need not be the exception's `args`."""
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(state)
    return error
