"""The data items of an XDMF file, and the references and includes between its elements."""

from __future__ import annotations

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.formats.hdf5 import open_hdf5, read_dataset
from parporo.mesh.formats.markup import child, content, parse_xml, word
from parporo.mesh.formats.parsing import integer, integers, reals, whole
from parporo.mesh.formats.source import FormatError, companion, expect_count, inside, load, quote, spend
from parporo.mesh.formats.streams import BinaryStream
from parporo.text import decode_narrow

_LONGEST_CHAIN = 8
# Includes and references can multiply the visits to an element. A visit counts as this many bytes.
_BYTES_PER_VISIT = 2**11


class XdmfDocument:
    def __init__(self, path: Path) -> None:
        self.path, self.root = path, parse_xml(load(path))

    def children(self, parent: Element, tag: str) -> list[Element]:
        """Its own and its included children of one kind, with references followed."""
        found = []
        spend(_BYTES_PER_VISIT * (1 + len(parent)))
        for element in parent:
            found += self._included(element) if element.tag == "include" else [element]
        return [self._referred(element) for element in found if element.tag == tag]

    def _file(self, name: str) -> Path:
        """Some writers keep the folder that they were given, though the file lies beside this one."""
        file, beside = companion(self.path, name), companion(self.path, Path(name).name)
        return beside if beside.is_file() and not file.is_file() else file

    def _included(self, element: Element) -> list[Element]:
        root = self.root
        if name := element.get("href"):
            with inside(name):
                root = parse_xml(load(self._file(name)))
        pointer = element.get("xpointer", "").strip()
        if pointer.startswith("element("):
            return _select(root, re.sub(r"(\d+)", r"*[\1]", pointer[8:-1]))
        return _select(root, pointer.removeprefix("xpointer(").removesuffix(")")) if pointer else [root]

    def _referred(self, element: Element) -> Element:
        for _ in range(_LONGEST_CHAIN):
            if "reference" not in element.attrib:
                return element
            inline = word(element, "reference") == "xml"
            path = decode_narrow(content(element)) if inline else element.attrib["reference"]
            element = _select(self.root, path.strip())[0]
        raise FormatError("references run in a circle")

    def arrays(self, parent: Element) -> list[Floats]:
        found = [self._values(item) for item in self.children(parent, "dataitem")]
        if not found:
            child(parent, "dataitem")
        return found

    def _values(self, item: Element) -> Floats:
        layout = word(item, "itemtype", word(item, "type"))
        if layout == "hyperslab" and len(parts := self.children(item, "dataitem")) == 2:
            return _slab(self._plain(parts[1]), whole(self._plain(parts[0])).ravel())
        if layout not in ("", "uniform"):
            raise FormatError(f"data items of type {layout!r} are not supported")
        return self._plain(item)

    def _plain(self, item: Element) -> Floats:
        text, storage = decode_narrow(content(item)).strip(), word(item, "format", "xml")
        spend(len(text))
        if storage == "hdf":
            location, _, slab = text.partition("|")
            name, _, dataset = location.rpartition(":")
            with inside(name), open_hdf5(self._file(name)) as file:
                values = read_dataset(file, dataset)
            if values.dtype.kind == "S":
                raise FormatError(f"{text} does not hold numbers")
            return _slab(values, integers(" ".join(slab.split(":")[:3]).encode())) if slab else values
        shape = integers(item.get("dimensions", "").encode()).tolist()
        kind = word(item, "numbertype", word(item, "datatype", "float"))
        if storage == "xml":
            # The default precision is single, but text is written with whatever digits it needs.
            values = integers(text.encode()) if "int" in kind or "char" in kind else reals(text.encode())
            if word(item, "precision") == "4" and kind == "float":
                values = values.astype(np.float32)
        elif storage == "binary":
            size = 1 if "char" in kind else integer(item.get("precision", "4"))
            if kind not in ("float", "int", "uint", "char", "uchar") or size not in (1, 2, 4, 8):
                raise FormatError(f"the number type {kind!r} of {size} bytes is not supported")
            with inside(text):
                load(self._file(text), 0)
                order = {"big": ">", "little": "<"}.get(word(item, "endian"), "=")
                with self._file(text).open("rb") as file:
                    file.seek(integer(item.get("seek", "0")))
                    data = file.read(min(max(math.prod(shape), 0) * size, self._file(text).stat().st_size))
                spend(len(data))
                stored = f"{kind[0].replace('c', 'i')}{size}"
                values = BinaryStream(data, order).take(math.prod(shape), stored)
        else:
            raise FormatError(f"the data format {storage!r} is not supported")
        expect_count(values.size, math.prod(shape or [values.size]), "values of a data item")
        return values.reshape([abs(size) for size in shape] or -1)


def _slab(values: Floats, limits: Integers) -> Floats:
    """`limits` has the starts, then the strides, then the counts."""
    expect_count(len(limits), 3 * values.ndim, "limits of a hyperslab")
    starts, strides, counts = limits.reshape(3, -1)
    part = values[tuple(map(slice, starts, starts + strides * counts, np.maximum(strides, 1)))]
    expect_count(part.size, math.prod(counts.tolist()), "values of a hyperslab")
    return part[0] if part.ndim > 1 and len(part) == 1 else part


def _select(root: Element, path: str) -> list[Element]:
    """The little of XPath that XDMF writers use."""
    plain = re.sub(r"""("[^"]*"|'[^']*')|[^"']+""", lambda match: match[1] or match[0].lower(), path)
    wanted = re.findall(r"self::(\w+)", plain)
    top = Element("top")
    top.append(root)
    try:
        found = top.findall("." + re.sub(r"\[self::[^]]*\]", "", plain))
    except (SyntaxError, TypeError, KeyError):
        found = []
    found = [element for element in found if not wanted or element.tag in wanted]
    if not found:
        raise FormatError(f"nothing stands at {quote(path)}")
    return found
