"""Stand-ins for arrays, which record what is done to them as a program for sweep.c."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.kernels.tables import table_of

# One pass computes so many results for so many rows; their sums must fit in the processor's registers.
BUNDLE, DEPTH = 4, 3


class Step(IntEnum):
    END = 0
    READ = 1
    WRITE = 2
    ADD = 3
    MULTIPLY = 4
    CONSTANT = 5
    SUM = 6
    DIFFERENCE = 7
    PRODUCT = 8
    QUOTIENT = 9
    ROOT = 10
    EXPONENTIAL = 11


# NumPy's functions that can be recorded, on `Traced` arrays and numbers.
FUNCTIONS: dict[Any, Step] = {
    np.add: Step.SUM,
    np.subtract: Step.DIFFERENCE,
    np.multiply: Step.PRODUCT,
    np.square: Step.PRODUCT,
    np.divide: Step.QUOTIENT,
    np.sqrt: Step.ROOT,
    np.exp: Step.EXPONENTIAL,
}


class Recording:
    """A program for a batch of `items`. Each register is written once; register 0 is always zero.

    uses: an item's multiplications by tables; own_uses: those by values that the items do not share.
    """

    def __init__(self, items: int, lanes: int) -> None:
        self.items, self.lanes = items, lanes
        self.registers, self.uses, self.own_uses = 1, 0, 0
        self.tables: list[Floats] = []
        self._code: list[Any] = []

    def code(self) -> Integers:
        return np.concatenate([*self._code, [Step.END]]).astype(np.int32)

    def read(self, array: int, count: int, block: int) -> Traced:
        """(1, count, block), from `count` rows an item of the sweep's argument of that number."""
        registers = self._new(1, count, block)
        self._code += [[Step.READ, array, count, block], registers.ravel()]
        return Traced(self, registers)

    def write(self, step: Step, array: int, count: int, block: int, values: Traced) -> None:
        self._code += [[step, array, count, block], values.registers.reshape(count * block)]

    def constant(self, value: float) -> Integers:
        register = self._new(1)
        self._code += [[Step.CONSTANT], register, np.array([value], float).view(np.int32)]
        return register

    def combine(self, step: Step, first: Integers, second: Integers) -> Traced:
        first, second = np.broadcast_arrays(first, second)
        results = self._new(*first.shape)
        self._code += [[step, results.size], np.stack([results, first, second], axis=-1).ravel()]
        return Traced(self, results)

    def multiply(self, operands: Integers, values: Floats, slots: Integers) -> Integers:
        """The results, (count, outer), of operands (count, inner) times a table."""
        if values.ndim > 1 and len(values) != -(-self.items // self.lanes):
            raise ValueError("the matrices are of another batch")
        shared = values.ndim == 1
        plan = _plan(slots.tobytes(), slots.shape, len(operands), 0 if shared else self.lanes)
        results = np.where((slots >= 0).any(axis=0), self._new(len(operands), slots.shape[1]), 0)
        if not len(plan.slots):
            return results
        code = plan.code.copy()
        code[plan.operands] = operands.ravel()[code[plan.operands]]
        code[plan.results] = results.ravel()[code[plan.results]]
        number = next((number for number, table in enumerate(self.tables) if table is values), None)
        if number is None:
            number = len(self.tables)
            self.tables.append(values[plan.slots] if shared else values)
        uses = len(operands) * int((slots >= 0).sum())
        self.uses, self.own_uses = self.uses + uses, self.own_uses + (0 if shared else uses)
        self._code += [[Step.MULTIPLY, number], code]
        return results

    def _new(self, *shape: int) -> Integers:
        start, self.registers = self.registers, self.registers + prod(shape)
        return np.arange(start, self.registers).reshape(shape)


class _ProductCode(NamedTuple):
    """A product's code with positions for registers; where those stand; and the slots in order of use."""

    code: Integers
    operands: Integers
    results: Integers
    slots: Integers


@lru_cache(maxsize=128)
def _plan(packed: bytes, shape: tuple[int, int], count: int, lanes: int) -> _ProductCode:
    """`lanes` is 0 for shared values."""
    slots = np.frombuffer(packed, dtype=np.int64).reshape(shape)
    alike: dict[bytes, list[int]] = {}
    for column, used in enumerate(slots.T >= 0):
        if used.any():
            alike.setdefault(used.tobytes(), []).append(column)
    lists: list[list[int]] = [[] for _ in _ProductCode._fields]
    code, operands, results, order = lists
    for columns in alike.values():
        terms = np.flatnonzero(slots[:, columns[0]] >= 0)
        bundles = -(-len(columns) // BUNDLE)
        for bundle in (columns[start::bundles] for start in range(bundles)):
            read = slots[:, bundle][terms]
            for rows in np.split(np.arange(count), range(DEPTH, count, DEPTH)):
                body = np.column_stack([terms[:, None] + rows * shape[0], *([read * lanes] if lanes else [])])
                order += read.ravel().tolist()
                code += [BUNDLE * (len(rows) - 1) + len(bundle), len(terms)]
                results += range(len(code), len(code) + len(rows) * len(bundle))
                code += (rows[:, None] * shape[1] + bundle).ravel().tolist()
                operands += (
                    (len(code) + np.arange(body.size).reshape(body.shape)[:, : len(rows)]).ravel().tolist()
                )
                code += body.ravel().tolist()
    code.append(0)
    return _ProductCode(*(np.array(numbers, dtype=np.int32) for numbers in lists))


class Traced:
    """An array whose first axis, that of the items, has length 1.

    It can be indexed, reshaped and concatenated; added to, subtracted from or multiplied by another; and
    multiplied, with `*` or `@`, by NumPy arrays whose first axis is the items' or of length 1.
    It takes the `FUNCTIONS` too.
    """

    def __init__(self, recording: Recording, registers: Integers) -> None:
        self._recording, self.registers = recording, registers

    @property
    def shape(self) -> tuple[int, ...]:
        return self.registers.shape

    def __len__(self) -> int:
        return len(self.registers)

    def reshape(self, *shape: Any) -> Traced:
        return Traced(self._recording, self.registers.reshape(*shape))

    def swapaxes(self, first: int, second: int) -> Traced:
        return Traced(self._recording, self.registers.swapaxes(first, second))

    def __getitem__(self, index: Any) -> Traced:
        return Traced(self._recording, self.registers[index])

    def __setitem__(self, index: Any, values: Traced) -> None:
        self.registers[index] = values.registers

    def __array_function__(
        self, function: Callable[..., Any], _: Any, arguments: Sequence[Any], options: dict[str, Any]
    ) -> Any:
        if function is not np.concatenate:
            return NotImplemented
        parts = [part.registers for part in arguments[0]]
        return Traced(self._recording, np.concatenate(parts, *arguments[1:], **options))

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        known = all(isinstance(operand, (Traced, float)) for operand in operands)
        if function not in FUNCTIONS or method != "__call__" or options or not known:
            return NotImplemented
        recording = self._recording
        registers = [
            each.registers if isinstance(each, Traced) else recording.constant(each) for each in operands
        ]
        return recording.combine(FUNCTIONS[function], registers[0], registers[-1])

    def __add__(self, other: Traced) -> Traced:
        return self._recording.combine(Step.SUM, self.registers, other.registers)

    def __sub__(self, other: Traced) -> Traced:
        return self._recording.combine(Step.DIFFERENCE, self.registers, other.registers)

    def __neg__(self) -> Traced:
        return self._recording.combine(Step.DIFFERENCE, np.zeros((), dtype=int), self.registers)

    def __mul__(self, other: Traced | Floats) -> Traced:
        if isinstance(other, Traced):
            return self._recording.combine(Step.PRODUCT, self.registers, other.registers)
        if other.shape[-1] != self.shape[-1] or other[0].size != self.shape[-1]:
            factors = np.broadcast_to(other, (len(other), *self.shape[1:])).reshape(len(other), 1, -1)
            return (self.reshape(len(self), 1, -1) * factors).reshape(*self.shape)
        # Each factor is the largest of its column, so none is taken for round-off.
        values, slots = table_of(other.reshape(len(other), 1, self.shape[-1]), self._recording.lanes)
        return self._times(values, np.where(np.eye(slots.size, dtype=bool), slots, -1))

    def __matmul__(self, matrices: Floats) -> Traced:
        return self._times(
            *table_of(matrices if matrices.ndim == 3 else matrices[None], self._recording.lanes)
        )

    def _times(self, values: Floats, slots: Integers) -> Traced:
        if self.shape[-1] != len(slots):
            raise ValueError(f"cannot multiply {self.shape} by {slots.shape}")
        results = self._recording.multiply(self.registers.reshape(-1, len(slots)), values, slots)
        return Traced(self._recording, results.reshape(*self.shape[:-1], -1))
