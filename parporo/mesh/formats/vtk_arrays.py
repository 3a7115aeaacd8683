"""The data arrays of VTK's XML files: text, base64 or raw, inline or appended, plain or compressed."""

from __future__ import annotations

import base64
import binascii
import lzma
import re
import zlib
from itertools import pairwise
from xml.etree.ElementTree import Element

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.formats.markup import content, parse_xml, word
from parporo.mesh.formats.parsing import integer, integers, reals
from parporo.mesh.formats.source import FormatError, inside, spend
from parporo.mesh.formats.streams import BinaryStream

NUMBER_TYPES = {f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)}
NUMBER_TYPES |= {"float32", "float64"}
_LZ4_RATIO = 256  # no block of LZ4 expands further
_SPARE_BYTES = 2**20  # an array that is only a little too long gets the reader's exact message


class VtkDocument:
    """A file's XML tree, and the means to decode its arrays."""

    def __init__(self, data: bytes) -> None:
        self.appended = memoryview(b"")
        if start := re.search(rb"<(?i:appendeddata)\b[^>]*>", data):
            self.appended = memoryview(data)[data.find(b"_", start.end()) + 1 :]
            # Some writers leave the tags open; a truncated array shows in its own length.
            opening = re.search(rb"<((?i:vtkfile))", data)
            data = data[: start.end() - 1] + b"/></" + (opening[1] if opening else b"") + b">"
        self.root = parse_xml(data)
        self.order = ">" if word(self.root, "byte_order") == "bigendian" else "<"
        self.header = np.dtype("u8" if word(self.root, "header_type") == "uint64" else "u4")
        self.compressor = word(self.root, "compressor")
        self.raw = any(word(element, "encoding") == "raw" for element in self.root.findall("appendeddata"))
        offsets = [integer(item.get("offset", "")) for item in self.root.iter() if "offset" in item.attrib]
        bounds = [*sorted(set(offsets)), len(self.appended)]
        self.ends = dict(pairwise(bounds))

    def values(self, array: Element, most: int | None = None) -> Floats:
        """Flat, in the machine's byte order. It is not inflated far beyond `most` values."""
        with inside(f"array {array.get('name', 'of points')!r}"):
            kind, layout = word(array, "type"), word(array, "format", "ascii")
            if kind not in NUMBER_TYPES:
                raise FormatError(f"the type {kind!r} is not supported")
            if layout == "ascii":
                return reals(content(array)).astype(kind) if "float" in kind else integers(content(array))
            if layout == "binary":
                packed = _from_base64(content(array))
            elif layout == "appended":
                offset = integer(array.get("offset", ""))
                packed = bytes(self.appended[offset : self.ends[offset]])
                packed = packed if self.raw else _from_base64(packed.partition(b"<")[0])
            else:
                raise FormatError(f"the format {layout!r} is not supported")
            data = self._unpack(packed, None if most is None else most * np.dtype(kind).itemsize)
            return BinaryStream(data, self.order).take(len(data) // np.dtype(kind).itemsize, kind)

    def _unpack(self, packed: bytes, most: int | None) -> bytes:
        if not packed:
            return b""
        spend(len(packed))  # arrays may share their data
        stream = BinaryStream(packed, self.order)
        if not self.compressor:
            return stream.take(stream.count(self.header), "u1").tobytes()
        count, size, last = stream.integers(3, self.header).tolist()
        blocks = [stream.take(length, "u1").tobytes() for length in stream.integers(count, self.header)]
        sizes = [size] * (count - 1) + [last or size]
        total = sum(sizes[:count])
        if min(size, last) < 0:
            raise FormatError("the compressed data are damaged")
        if most is not None and total > most + _SPARE_BYTES:
            raise FormatError(f"it would inflate to {total:,} bytes, but the file's counts allow {most:,}")
        spend(total)
        return b"".join(map(self._expand, blocks, sizes))

    def _expand(self, block: bytes, size: int) -> bytes:
        try:
            if "zlib" in self.compressor:
                data = zlib.decompressobj().decompress(block, size + 1)
            elif "lzma" in self.compressor:
                data = lzma.LZMADecompressor(memlimit=2**30).decompress(block, size + 1)
            elif "lz4" in self.compressor:
                data = _expand_lz4(block, min(size, _LZ4_RATIO * len(block)))
            else:
                raise FormatError(f"the compressor {self.compressor!r} is not supported")
        except (zlib.error, lzma.LZMAError) as error:
            raise FormatError(f"the compressed data are damaged ({error})") from error
        if len(data) != size:
            raise FormatError("the compressed data are damaged")
        return data


def _expand_lz4(block: bytes, size: int) -> bytes:
    try:
        import lz4.block
    except ImportError:
        raise FormatError('LZ4 compression needs the lz4 package: pip install "parporo[formats]"') from None
    try:
        return bytes(lz4.block.decompress(block, uncompressed_size=size))
    except lz4.block.LZ4BlockError as error:
        raise FormatError("the compressed data are damaged") from error


def _from_base64(text: bytes) -> bytes:
    """Writers encode the header and the data together or apart, so padding may come in the middle."""
    pieces = text.translate(None, b" \t\r\n").split(b"=")
    try:
        return b"".join(base64.b64decode(piece + b"=" * (-len(piece) % 4), validate=True) for piece in pieces)
    except binascii.Error as error:
        raise FormatError("the base64 data are damaged") from error
