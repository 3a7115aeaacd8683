"""Users' text files, in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import codecs
import os
import re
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
    encoding = wide_encoding(content)
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        text = content.decode(encoding) if encoding else decode_narrow(content)
    except UnicodeDecodeError as error:
        raise InputError(f"{name}: damaged {str(encoding).upper()} text at byte {error.start}") from None
    if "\0" in text:
        raise InputError(f"{name}: not a text file: it holds zero bytes")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z.


def decode_narrow(content: bytes) -> str:
    """UTF-8, with Windows-1252 for the bytes that are not."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        # Byte by byte, so that one stray byte does not garble the rest of a UTF-8 file.
        return content.decode(errors="surrogateescape").translate(_WINDOWS_1252)


def wide_encoding(content: bytes) -> str | None:
    """The codec of UTF-16 or UTF-32 text, judged by its start."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 has a zero in every other byte of a Latin first word, or of mostly Latin text.
    even, odd = content[0:400:2], content[1:400:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        starts_latin = high.startswith(bytes(8)) and re.match(rb"[\t-~]{8}", low)
        if starts_latin or (high.count(0) > 0.8 * len(high) and 0 not in low):
            return encoding
    return None
