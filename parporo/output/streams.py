"""Standard output and error that outlive their reader. Nothing heavy is imported."""

from __future__ import annotations

import io
import os
import select
import sys
from collections.abc import Callable
from typing import Any

_OUTPUT, _ERRORS = 1, 2
_dropped: set[int] = set()


def outlive_readers(on_loss: Callable[[], None]) -> None:
    """From now on, what is printed to a closed pipe or terminal is dropped, and raises nothing.

    An error would strike one rank alone, in the middle of its work. `on_loss` is called instead, if it is
    the output that has gone. Streams that a caller has replaced are left as they are.
    """
    for name, descriptor, tell in (("stdout", _OUTPUT, on_loss), ("stderr", _ERRORS, lambda: None)):
        stream = getattr(sys, name)
        if stream is not getattr(sys, f"__{name}__"):
            continue
        if stream is None:  # Closed from the start, so the next file opened would take its number.
            _point_at_nothing(descriptor)
        else:
            stream.flush()
        # Batch jobs log to files, often in an ASCII locale.
        buffer, encoding = io.BufferedWriter(_Lenient(descriptor, tell)), stream and stream.encoding
        setattr(sys, name, io.TextIOWrapper(buffer, encoding, "backslashreplace", line_buffering=True))


def is_output_lost() -> bool:
    """Whether the output's reader has gone. If so, what libraries in C print is dropped too from now on."""
    return _drop_if_unread(_OUTPUT)


class _Lenient(io.FileIO):
    def __init__(self, descriptor: int, on_loss: Callable[[], None]) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._on_loss = on_loss

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if not _drop_if_unread(self.fileno(), isinstance(error, ConnectionError)):
                raise
        self._on_loss()
        return len(data)


def _drop_if_unread(descriptor: int, known: bool = False) -> bool:
    """A terminal that has hung up fails as a bad disk does, with EIO, but only the terminal polls so."""
    poll = select.poll()
    poll.register(descriptor, 0)
    if known or any(events & (select.POLLERR | select.POLLHUP) for _, events in poll.poll(0)):
        _point_at_nothing(descriptor)
        _dropped.add(descriptor)
    return descriptor in _dropped


def _point_at_nothing(descriptor: int) -> None:
    nothing = os.open(os.devnull, os.O_WRONLY)
    if nothing != descriptor:
        os.dup2(nothing, descriptor)
        os.close(nothing)
