"""Users' names as they stand in file names, array names and tables."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

# Some spreadsheets part cells at a semicolon or a tab, and some readers end a row at any control character.
_NEEDS_QUOTES = r'[,;"\x00-\x1f\x7f-\x9f\u2028\u2029]'


def distinct(names: Iterable[str], forbidden: str = "", fold: Callable[[str], str] = str) -> list[str]:
    """With `_` for each character that is not printable or matches `forbidden`, and a number on repeats.

    Names are repeats if `fold` makes them equal.
    """
    taken: dict[str, str] = {}
    for number, name in enumerate(names):
        plain = "".join(letter if letter.isprintable() else "_" for letter in name)
        plain = (re.sub(forbidden, "_", plain) if forbidden else plain) or "_"
        while fold(plain) in taken:
            plain += f"-{number}"
        taken[fold(plain)] = plain
    return list(taken.values())


def csv_row(cells: Iterable[str]) -> str:
    """Python's own writer leaves a carriage return bare, unless rows end in one."""
    quoted = (
        '"' + cell.replace('"', '""') + '"' if re.search(_NEEDS_QUOTES, cell) else cell for cell in cells
    )
    return ",".join(quoted) + "\n"
