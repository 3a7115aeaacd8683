"""Notes on how a case's values were read, gathered from wherever they are read."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_gathered: ContextVar[list[str]] = ContextVar("gathered")


@contextmanager
def gathered_notes() -> Iterator[list[str]]:
    notes: list[str] = []
    token = _gathered.set(notes)
    try:
        yield notes
    finally:
        _gathered.reset(token)


def note(key: str, sentence: str) -> None:
    """Call it on every rank. A sentence is kept once, with the first key that led to it."""
    notes = _gathered.get([])
    if not any(other.endswith(sentence) for other in notes):
        notes.append(f"{key}: {sentence}")
