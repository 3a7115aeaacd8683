"""The bytes of a mesh file, and the numbers and names written in them.

Readers work on bytes: several formats mix text with binary data, and NumPy parses bytes fastest.
"""

from __future__ import annotations

import codecs
import os
import re
import resource
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.text import decode_narrow, wide_encoding

_FORTRAN = bytes.maketrans(b"dD", b"ee")
_BARE_EXPONENT = re.compile(rb"(?<=[\d.])(?=[+-]\d{3}(?!\S))")  # Fortran drops the letter in 1.0-100
_NUMBER = re.compile(rb"[+-]?((\d++\.?\d*|\.\d+)([ed][+-]?\d+|[+-]\d{3})?|nan|inf|infinity)", re.IGNORECASE)
_PIECE = re.compile(rb".{1,100000}\S*", re.DOTALL)
_LARGEST_INTEGER = 2**53

# By its length in metres, the note of a reader that has converted a file's own unit.
CONVERSION_NOTES = {
    metres: f"Converted lengths from {name} to metres."
    for metres, name in ((0.3048, "feet"), (0.01, "centimetres"))
}

# What compression, includes and references may make of a mesh's files: so many times their size, and then
# some. The points and cells of a regular grid shrink by up to about 200 to 1, and zeros by 1,000 to 1.
MOST_EXPANSION, SPARE_BYTES = 400, 2**26
BYTES_PER_CELL = 1000  # the least that reading and joining a cell takes
_BYTES_PER_OPENING = 2**14  # as long to parse as a file takes to find and open


class FormatError(Exception):
    """What is wrong inside a file. `read_raw` adds the file's name."""


@contextmanager
def inside(place: object) -> Iterator[None]:
    """Say in which section or companion file a fault lies."""
    try:
        yield
    except FormatError as error:
        raise FormatError(f"{place}: {error}") from error


@dataclass
class _Allowance:
    left: int
    files: set[tuple[int, int]] = field(default_factory=set)


_allowance: ContextVar[_Allowance] = ContextVar("allowance")


@contextmanager
def limited_expansion() -> Iterator[None]:
    """Within this, each file adds to an allowance when first loaded, and `spend` draws on it."""
    token = _allowance.set(_Allowance(SPARE_BYTES))
    try:
        yield
    finally:
        _allowance.reset(token)


def spend(size: int) -> None:
    """Call before making `size` bytes by inflating or repeating. A negative size adds to the allowance."""
    allowance = _allowance.get(_Allowance(size))
    if size > allowance.left:
        raise FormatError(
            f"compression, includes or references make it more than {MOST_EXPANSION} times the size of its "
            "files, which is the limit. If it is sound, save it as one file without compression"
        )
    allowance.left -= size


def _count_opening(status: os.stat_result, size: int) -> None:
    files, identity = _allowance.get(_Allowance(0)).files, (status.st_dev, status.st_ino)
    if identity not in files:
        files.add(identity)
        spend(-MOST_EXPANSION * status.st_size - _BYTES_PER_OPENING)
    spend(_BYTES_PER_OPENING + (status.st_size if size < 0 else min(size, status.st_size)))


def load(path: Path, limit: int = -1) -> bytes:
    """The file, or its first `limit` bytes, with no byte-order mark and with UTF-16 turned into UTF-8."""
    if not path.is_file():
        raise FormatError("not a file" if path.exists() else "no such file")
    try:
        with path.open("rb") as stream:
            _count_opening(os.fstat(stream.fileno()), limit)
            data = stream.read(limit)
    except OSError as error:
        raise FormatError(f"cannot be read ({error.strerror})") from error
    if encoding := wide_encoding(data):
        return data.decode(encoding, "replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data if b"\n" in data or b"\0" in data else data.replace(b"\r", b"\n")


def load_text(path: Path) -> bytes:
    """As `load`, for a file with no binary part: every line ends in a line feed."""
    return load(path).rstrip(b"\x1a").replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n"


def companion(path: Path, name: str) -> Path:
    """A file that `path` refers to. Names written on Windows may have backslashes and any case."""
    found = path.parent
    for part in Path(name.strip().replace("\\", "/").replace("\0", "?")).parts:
        if found.is_dir() and not (found / part).exists():
            part = next((entry for entry in sorted(os.listdir(found)) if entry.lower() == part.lower()), part)
        found = found / part
    return found


def quote(text: bytes | str) -> str:
    """A short printable excerpt, for messages."""
    return repr((decode_narrow(text[:200]) if isinstance(text, bytes) else text).strip()[:40])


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


def expect_count(found: int, expected: int, what: str) -> None:
    if found != expected:
        hint = "; is the file cut short?" if found < expected else ""
        raise FormatError(f"{what}: expected {expected} but found {found}{hint}")


def expect_room(size: int, what: str) -> None:
    """Refuse a size, in bytes, that a few characters can ask for and this machine cannot hold."""
    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    room = min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *(cap for cap in caps if cap > 0)])
    if size > room:
        raise FormatError(f"{what} would need {size / 2**30:.3g} GiB, more than this machine's memory allows")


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
