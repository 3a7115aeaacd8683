"""The bytes of a mesh file, the limits on what they may expand to, and faults in them.

Readers work on bytes: several formats mix text with binary data, and NumPy parses bytes fastest.
"""

from __future__ import annotations

import codecs
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from parporo.text import decode_narrow, wide_encoding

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
