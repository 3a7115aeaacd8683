"""Reading back the tables that parporo wrote."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.text import decode, read_bytes


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns a missing column or a cell that is no number into a message."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{path}: has no {error.args[0]!r}, so it is not as parporo wrote it") from None
    except (ValueError, TypeError, IndexError, csv.Error) as error:
        raise InputError(f"{path}: is not as parporo wrote it: {error}") from None


def read_columns(path: Path) -> dict[str, Floats]:
    """By heading, with NaN for empty cells. A last row that a running job has half written is left out."""
    content = read_bytes(path)
    with reading(path):
        # In our own histories, a control character is part of a user's name.
        ours = content.startswith(b"step,time,")
        text = content.decode(errors="replace") if ours else decode(content, str(path))
        lines = io.StringIO(text, newline="")
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines) if "".join(row).strip()]
        if rows and len(rows[-1]) < len(rows[0]):
            rows.pop()
        if len(rows) < 2:
            raise InputError(f"{path}: has no rows yet")
        values = np.array([[float(cell or "nan") for cell in row] for row in rows[1:]])
        return dict(zip(rows[0], values.T, strict=True))
