"""What this process is doing, for a display to show when it takes long.

    with activity("Solving"):
        detail("iteration 12, residual 3e-5")

Nothing here communicates or prints. It is silent unless a display listens, which only rank 0's does.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic
from typing import Protocol


@dataclass(slots=True)
class Activity:
    """`started` is a reading of `time.monotonic`, in seconds."""

    title: str
    started: float
    detail: str = ""


class Listener(Protocol):
    def show(self, activities: Sequence[Activity]) -> None:
        """Called at every change with those under way, outermost first, so it must be cheap."""

    def warn(self, sentence: str) -> None: ...


_under_way: list[Activity] = []
_listeners: list[Listener] = []


@contextmanager
def activity(title: str) -> Iterator[None]:
    """Names the work in the block, such as "Reading the mesh". Blocks nest; do not `yield` inside one."""
    _under_way.append(Activity(title, monotonic()))
    try:
        _announce()
        yield
    finally:
        _under_way.pop()
        _announce()


def detail(text: str) -> None:
    """How far the innermost activity has come. It is cheap enough for every Krylov iteration."""
    if _listeners and _under_way:
        _under_way[-1].detail = text
        _announce()


def warn(sentence: str) -> None:
    """Show a warning at once, unless it has been shown. Rank 0 must be among those that call it."""
    if _listeners:
        _listeners[-1].warn(sentence)


def listener() -> Listener | None:
    """The one that hears now."""
    return _listeners[-1] if _listeners else None


@contextmanager
def heard_by(new: Listener) -> Iterator[None]:
    """In the block, `new` takes the place of any other listener."""
    _listeners.append(new)
    try:
        _announce()
        yield
    finally:
        _listeners.pop()
        _announce()


def _announce() -> None:
    if _listeners:
        _listeners[-1].show(_under_way)
