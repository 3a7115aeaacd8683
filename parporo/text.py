"""Users' text files, in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import codecs
import os
from pathlib import Path

from parporo.errors import InputError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_ARCHIVES = {
    b"PK\x03\x04": "a zip archive or a spreadsheet workbook; save it as text or CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
}


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def read_text(path: str | os.PathLike[str]) -> str:
    """The file's text, with no byte-order mark and with `\\n` ending its lines. Not collective."""
    return decode(read_bytes(path), str(path))


def decode(content: bytes, name: str) -> str:
    """Reads UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252. `name` is for messages."""
    for start, kind in _ARCHIVES.items():
        if content.startswith(start):
            raise InputError(f"{name}: not a text file: it is {kind}")
    encoding = _wide_encoding(content)
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name}: damaged {encoding.upper()} text at byte {error.start}") from None
        # Byte by byte, so that one stray byte does not garble the rest of a UTF-8 file.
        text = content.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
    if "\0" in text:
        raise InputError(f"{name}: not a text file: it holds zero bytes")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z.


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, mostly Latin text in UTF-16 has a zero in every other byte.
    even, odd = content[0:400:2], content[1:400:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if high.count(0) > 0.8 * len(high) and 0 not in low:
            return encoding
    return None
