"""Pieces of messages."""

from __future__ import annotations

from collections.abc import Iterable


def nearest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest choice, or else all of them."""
    import difflib

    by_lowercase = {choice.lower(): choice for choice in choices}
    word = word.lower()
    close = difflib.get_close_matches(word, by_lowercase, n=1, cutoff=0.7)
    close = close or [choice for choice in by_lowercase if len(word) > 3 and word in choice]
    if len(close) == 1:
        return f"; did you mean {by_lowercase[close[0]]!r}?"
    return f"; the choices are {', '.join(by_lowercase.values())}" if by_lowercase else "; there are none"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def describe_point(point: Iterable[float]) -> str:
    # Adding zero drops the sign of -0.
    return "(" + ", ".join(f"{coordinate + 0.0:.9g}" for coordinate in point) + ")"


def shortened(value: object, length: int = 60) -> str:
    text = repr(value)
    return text if len(text) <= length else text[: length - 3] + "..."
