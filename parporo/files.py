"""Writing files so that a kill or a full disk leaves none half written."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parporo.errors import InputError

PARTIAL = ".partial"


class WriteError(InputError):
    """A result could not be written."""


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """Turns a failure of the file system into a message."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror or error}") from error


def partial_name(path: Path, writer: int | None = None) -> Path:
    """Where a file stands until it is whole. Processes that may write it at once give their number."""
    return path.parent / f".{path.name}{'' if writer is None else f'.{writer}'}{PARTIAL}"


def write_whole(
    path: Path, parts: Iterable[bytes | memoryview], durable: bool = False, writer: int | None = None
) -> None:
    """Replace the file in one step. If `durable`, it also survives the machine's failure."""
    partial = partial_name(path, writer)
    try:
        with writing(path):
            with partial.open("wb") as file:
                file.writelines(parts)
            if durable:
                sync(partial)
            partial.replace(path)
    except BaseException:
        discard(partial)
        raise


def write_at(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    """`os.pwrite` of all the bytes, which one call does not promise."""
    view = memoryview(data)
    while len(view):
        count = os.pwrite(descriptor, view[: 2**30], offset)
        view, offset = view[count:], offset + count


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        # Some file systems cannot do this for a folder.
        with suppress(*([OSError] if path.is_dir() else [])):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def set_aside(path: Path) -> Path:
    """Rename `name.csv` to the first free one of `name.1.csv`, `name.2.csv` and so on."""
    names = (path.with_suffix(f".{number}{path.suffix}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))
