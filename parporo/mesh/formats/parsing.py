"""The numbers written in a mesh file."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.formats.source import FormatError, quote

_FORTRAN = bytes.maketrans(b"dD", b"ee")
_BARE_EXPONENT = re.compile(rb"(?<=[\d.])(?=[+-]\d{3}(?!\S))")  # Fortran drops the letter in 1.0-100
_NUMBER = re.compile(rb"[+-]?((\d++\.?\d*|\.\d+)([ed][+-]?\d+|[+-]\d{3})?|nan|inf|infinity)", re.IGNORECASE)
_PIECE = re.compile(rb".{1,100000}\S*", re.DOTALL)
_LARGEST_INTEGER = 2**53


def reals(text: bytes) -> Floats:
    """Blank-separated numbers, Fortran's spellings included."""
    values = _parse(text, np.float64)
    if values is not None:
        return values
    # In pieces, so that the slow steps see only the text that needs them.
    return np.concatenate([_fortran_reals(match[0]) for match in _PIECE.finditer(text)])


def _fortran_reals(text: bytes) -> Floats:
    values = _parse(text.translate(_FORTRAN), np.float64)
    if values is None:
        values = _parse(_BARE_EXPONENT.sub(b"e", text.translate(_FORTRAN)), np.float64)
    if values is None:
        word = next((word for word in text.split() if not _NUMBER.fullmatch(word)), text)
        raise FormatError(f"expected a number but found {quote(word)}")
    return values


def integers(text: bytes) -> Integers:
    # NumPy would take a lone sign for a number, or join it to the next one.
    values = None if re.search(rb"-(?!\d)", text) or b"+" in text else _parse(text, np.int64)
    return whole(reals(text) if values is None else values)


def integer(text: bytes | str) -> int:
    values = integers(text.encode() if isinstance(text, str) else text)
    if len(values) != 1:
        raise FormatError(f"expected a whole number but found {quote(text)}")
    return int(values[0])


def whole(values: Floats) -> Integers:
    """As int64, which they must fit exactly."""
    if values.dtype.kind not in "iufb":
        raise FormatError("expected whole numbers")
    if values.dtype.kind == "f" or values.dtype.itemsize == 8:
        fit = (values < _LARGEST_INTEGER) & (values > -_LARGEST_INTEGER)
        if values.dtype.kind == "f":
            fit &= values == np.floor(values)
        if not fit.all():
            raise FormatError(f"expected a count or an index but found {values[~fit].flat[0]}")
    return values.astype(np.int64, copy=False)


def table(values: Floats, width: int, what: str) -> Floats:
    """A flat list as (rows, width)."""
    if width < 1 or values.size % width:
        raise FormatError(f"{what}: {values.size} values do not make rows of {width}")
    return values.reshape(-1, width)


def _parse(text: bytes, kind: Any) -> Floats | None:
    if not text or text.isspace():
        return np.empty(0, kind)
    if b"\0" in text:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # before 2.3, NumPy only warns when it stops at a bad word
        try:
            return np.fromstring(text, kind, sep=" ")
        except (ValueError, DeprecationWarning):
            return None
