"""Variables of a netCDF file, classic (CDF-1, 2 and 5) or HDF5, each read only when asked for.

SciPy's reader lacks CDF-5 and trusts the sizes in the header.
"""

from __future__ import annotations

import math
import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.formats.hdf5 import open_hdf5, read_dataset
from parporo.mesh.formats.source import FormatError, load, spend
from parporo.mesh.formats.streams import CUT_SHORT, BinaryStream
from parporo.text import decode_narrow

_TYPES = dict(enumerate(("i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"), start=1))


@contextmanager
def open_netcdf(path: Path) -> Iterator[NetcdfVariables]:
    signature = load(path, 4)
    if signature in (b"CDF\1", b"CDF\2", b"CDF\5"):
        with path.open("rb") as stream:
            yield _Classic(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))
    elif signature == b"\x89HDF":
        with open_hdf5(path) as file:
            yield _Hdf5(file)
    else:
        raise FormatError("not a netCDF file, as Exodus files are")


def text_of(characters: bytes) -> str:
    """A C string: what follows its first zero is left-over memory."""
    return decode_narrow(characters.partition(b"\0")[0]).strip()


class _Classic:
    def __init__(self, data: mmap.mmap) -> None:
        self.data, self.stream = data, BinaryStream(data, ">", 4)
        self.size = "i8" if data[3] == 5 else "i4"
        self.record_count = self.stream.integer(self.size)
        lengths = [(self._name(), self.stream.count(self.size))[1] for _ in self._list()]
        self._attributes()
        self.variables: dict[str, tuple[list[int], str, int, dict[str, bytes]]] = {}
        record_sizes = []
        for _ in self._list():
            name = self._name()
            axes = self.stream.integers(self.stream.count(self.size), self.size).tolist()
            if not all(0 <= axis < len(lengths) for axis in axes):
                raise FormatError("the netCDF header is damaged")
            shape, attributes, kind = [lengths[axis] for axis in axes], self._attributes(), self._type()
            self.stream.take(1, self.size)
            start = self.stream.count("i4" if data[3] == 1 else "i8")
            self.variables[name] = shape, kind, start, attributes
            size = math.prod(length or 1 for length in shape) * np.dtype(kind).itemsize
            if shape[:1] == [0]:  # the unlimited axis, whose steps are interleaved
                record_sizes.append(size)
            elif start + size > len(data):
                raise FormatError(CUT_SHORT)
        self.record_size = sum(size + (-size % 4 if len(record_sizes) > 1 else 0) for size in record_sizes)

    def _list(self) -> range:
        self.stream.integer()
        return range(self.stream.count(self.size))

    def _type(self) -> str:
        if (code := self.stream.integer()) not in _TYPES:
            raise FormatError("the netCDF header is damaged")
        return _TYPES[code]

    def _padded(self, kind: str) -> bytes:
        values = self.stream.take(self.stream.count(self.size), kind).tobytes()
        self.stream.position += -len(values) % 4
        return values

    def _name(self) -> str:
        return text_of(self._padded("S1"))

    def _attributes(self) -> dict[str, bytes]:
        return {self._name(): self._padded(self._type()) for _ in self._list()}

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def read(self, name: str) -> Floats:
        shape, kind, start, _ = self.variables[name]
        spend(math.prod(shape) * np.dtype(kind).itemsize)  # variables may overlap
        return BinaryStream(self.data, ">", start).take(math.prod(shape), kind).reshape(shape)

    def read_last(self, name: str) -> Floats | None:
        """The last time step, if there is one."""
        shape, kind, start, _ = self.variables[name]
        if shape[:1] != [0]:
            return np.atleast_2d(self.read(name))[-1]
        if self.record_count < 1:
            return None
        start += (self.record_count - 1) * self.record_size
        return BinaryStream(self.data, ">", start).take(math.prod(shape[1:]), kind)

    def attribute(self, name: str, key: str) -> str:
        return text_of(self.variables[name][3].get(key, b""))


class _Hdf5:
    def __init__(self, file: Any) -> None:
        self.file = file

    def __contains__(self, name: str) -> bool:
        return name in self.file

    def read(self, name: str) -> Floats:
        return read_dataset(self.file, name)

    def read_last(self, name: str) -> Floats | None:
        return read_dataset(self.file, name, last=True) if len(self.file[name]) else None

    def attribute(self, name: str, key: str) -> str:
        value = self.file[name].attrs.get(key, "")
        return value.strip() if isinstance(value, str) else text_of(np.asarray(value).tobytes())


NetcdfVariables = _Classic | _Hdf5
