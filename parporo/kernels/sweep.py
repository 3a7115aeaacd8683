"""A function of each cell or face, applied to whole arrays."""

from __future__ import annotations

import ctypes
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.kernels.library import Library, library
from parporo.kernels.tables import aligned, by_lanes
from parporo.kernels.tracing import Recording, Step

# Arrays with more numbers than this come from main memory. Fetching ahead then saves a quarter of a sweep's
# time; for smaller ones it costs as much.
CACHED_NUMBERS = 1_000_000
# A batch that would leave most lanes empty is faster in NumPy if an item's rows hold more numbers than this.
WIDE = 500

Function = Callable[..., Sequence[Floats]]


class Sweep:
    """Reads rows of some arrays for each item, and adds or writes what a function makes of them to others.

    `inputs` and `outputs` give the numbers in a row of each array. An array may be both an input and an
    output if no two items have a row of it in common. Nothing here is collective.

    multiplications, table_bytes: what one call does, and reads besides its arrays, in compiled code.
    """

    def __init__(self, inputs: Sequence[int], outputs: Sequence[int], overwrite: bool = False) -> None:
        self._blocks, self._inputs, self._overwrite = [*inputs, *outputs], len(inputs), overwrite
        self._library = library()
        self._sizes = [0] * len(self._blocks)
        self._batches: list[tuple[Function, list[Integers]]] = []
        self._programs: list[_CompiledBatch] = []
        self._work = aligned(0)
        self.multiplications = self.table_bytes = 0
        self._pointers = (ctypes.c_void_p * len(self._blocks))()
        self._forget_arrays()

    def _forget_arrays(self) -> None:
        self._known: list[Callable[[], Floats | None]] = [lambda: None] * len(self._blocks)

    def add(self, function: Function, *rows: Integers) -> Sweep:
        """A batch of items, with their rows in each array: (items,) or (items, count).

        `function` maps the inputs, each (items, count, block), to the outputs, in any shape that starts
        with the items. It may do only what a `Traced` can, and the arrays it uses must not change later.
        """
        if not len(rows[0]):
            return self
        tables = [np.reshape(array, (len(rows[0]), -1)) for array in rows]
        if min(table.min() for table in tables) < 0:
            raise IndexError("a sweep's rows must not be negative")
        for number, (table, block) in enumerate(zip(tables, self._blocks, strict=True)):
            self._sizes[number] = max(self._sizes[number], (int(table.max()) + 1) * block)
        self._forget_arrays()
        width = sum(table.shape[1] * block for table, block in zip(tables, self._blocks, strict=True))
        if self._library is None or (2 * len(tables[0]) < self._library.lanes and width > WIDE):
            self._batches.append((function, tables))
        else:
            self._record(function, tables, self._library)
        return self

    def _record(self, function: Function, rows: list[Integers], library: Library) -> None:
        recording = Recording(len(rows[0]), library.lanes)
        ports = [(number, table.shape[1], self._blocks[number]) for number, table in enumerate(rows)]
        results: Sequence[Any] = function(*(recording.read(*port) for port in ports[: self._inputs]))
        for port, result in zip(ports[self._inputs :], results, strict=True):
            recording.write(Step.WRITE if self._overwrite else Step.ADD, *port, result)
        self._programs.append(_CompiledBatch(recording, np.concatenate(rows, axis=1)))
        self.multiplications += recording.items * recording.uses
        self.table_bytes += sum(table.nbytes for table in recording.tables)
        if recording.registers > len(self._work):
            self._work = aligned(recording.registers, library.lanes)
            self._work[0] = 0.0
        batches = (ctypes.c_void_p * (len(self._programs) + 1))(*(item.address for item in self._programs))
        work, distant = ctypes.c_void_p(self._work.ctypes.data), sum(self._sizes) > CACHED_NUMBERS
        self._compiled = partial(library.sweep, batches, work, self._pointers, int(distant))

    def __call__(self, *arrays: Floats) -> None:
        """The inputs and then the outputs: contiguous doubles, in any shape."""
        # Solvers pass the same buffers again and again, and checking them takes as long as a small sweep.
        for number, (array, known) in enumerate(zip(arrays, self._known, strict=True)):
            if array is not known():
                self._point_to(number, array)
        if self._programs:
            self._compiled()
        for function, rows in self._batches:
            self._run_in_numpy(function, rows, arrays)

    def _point_to(self, number: int, array: Floats) -> None:
        flags, size = array.flags, self._sizes[number]
        if array.size < size or array.dtype.char != "d" or not flags.c_contiguous:
            raise ValueError(f"array {number} of a sweep must be {size} or more contiguous doubles")
        if number >= self._inputs and not flags.writeable:
            raise ValueError(f"array {number} of a sweep is read-only")
        self._pointers[number], self._known[number] = array.ctypes.data, weakref.ref(array)

    def _run_in_numpy(self, function: Function, rows: list[Integers], arrays: Sequence[Floats]) -> None:
        ports = [(array.reshape(-1, block), table) for array, block, table in zip(arrays, self._blocks, rows)]
        results = function(*(array.take(table, axis=0) for array, table in ports[: self._inputs]))
        for (array, table), result in zip(ports[self._inputs :], results, strict=True):
            if self._overwrite:
                array[table] = result.reshape(*table.shape, -1)
            else:
                places = table[..., None] * array.shape[1] + np.arange(array.shape[1])
                np.add.at(array.reshape(-1), places.ravel(), result.ravel())


class _CompiledBatch:
    """`address` is that of a `program` of sweep.c. This keeps alive what it points to."""

    def __init__(self, recording: Recording, rows: Integers) -> None:
        lanes, self._tables = recording.lanes, recording.tables
        strides = [table[0].size if table.ndim > 1 else 0 for table in self._tables]
        self._arrays = (
            recording.code(),
            by_lanes(rows, lanes, np.empty((-(-len(rows) // lanes), rows.shape[1], lanes), np.int32)),
            np.array([*zip((table.ctypes.data for table in self._tables), strides), (0, 0)], np.intp),
        )
        pace = -(-4 * sum(strides) // max(recording.own_uses, 1))
        addresses = [array.ctypes.data for array in self._arrays]
        self._fields = np.array([*addresses, len(rows), rows.shape[1] * lanes, pace], np.intp)
        self.address: int = self._fields.ctypes.data
