"""Matrices kept as their factors, most of which all cells share.

`multiply` takes them in place of a (cells or 1, inner, outer) array, in NumPy and in a sweep. Any other use
forms the array, and `pick` forms that of a few cells.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.products import Factored, mix_blocks, multiply, pick

Rows = Integers | slice


class _Matrices(Factored):
    shape: tuple[int, int, int]

    @abstractmethod
    def transposed(self) -> _Matrices: ...

    @abstractmethod
    def formed(self, rows: Rows) -> Floats:
        """The array of some cells."""

    def __len__(self) -> int:
        return self.shape[0]

    def swapaxes(self, first: int, second: int) -> Any:
        return self.transposed() if {first % 3, second % 3} == {1, 2} else self[:].swapaxes(first, second)

    def __getitem__(self, index: Any) -> Floats:
        if isinstance(index, (slice, np.ndarray)):
            return self.formed(index)
        return self.formed(slice(0, 1))[0] if index == 0 else self.formed(slice(None))[index]

    def __array__(self, *_: Any, **__: Any) -> Floats:
        return self[:]


class Product(_Matrices):
    """Rows meet the `parts` in turn. It is cheapest to form if it has fewer rows than columns."""

    def __init__(self, *parts: Any) -> None:
        self.parts = parts
        self.shape = max(map(len, parts)), parts[0].shape[1], parts[-1].shape[2]

    def times(self, rows: Floats, cells: Rows = slice(None)) -> Floats:
        return reduce(lambda result, part: _times(result, part, cells), self.parts, rows)

    def transposed(self) -> Product:
        return Product(*(part.swapaxes(1, 2) for part in reversed(self.parts)))

    def formed(self, rows: Rows) -> Floats:
        if self.shape[1] > self.shape[2]:
            return np.ascontiguousarray(self.transposed().formed(rows).swapaxes(1, 2))
        first = pick(self.parts[0], rows)
        return reduce(lambda result, part: _times(result, part, rows), self.parts[1:], first)


class Diagonal(_Matrices):
    """With the `parts` as its blocks."""

    def __init__(self, *parts: Any) -> None:
        self.parts = parts
        self._inner, self._outer = (_spans([part.shape[axis] for part in parts]) for axis in (1, 2))
        self.shape = max(map(len, parts)), self._inner[-1].stop, self._outer[-1].stop

    def times(self, rows: Floats, cells: Rows = slice(None)) -> Floats:
        if all(part is self.parts[0] for part in self.parts):
            stacked = rows.reshape(len(rows), -1, self.parts[0].shape[1])
            result = _times(stacked, self.parts[0], cells)
            return result.reshape(len(result), rows.shape[1], -1)
        pairs = zip(self._inner, self.parts, strict=True)
        return np.concatenate([_times(rows[..., span], part, cells) for span, part in pairs], axis=2)

    def transposed(self) -> Diagonal:
        turned = {id(part): part.swapaxes(1, 2) for part in self.parts}
        return Diagonal(*(turned[id(part)] for part in self.parts))

    def formed(self, rows: Rows) -> Floats:
        blocks = [pick(part, rows) for part in self.parts]
        result = np.zeros((max(map(len, blocks)), *self.shape[1:]))
        for inner, outer, block in zip(self._inner, self._outer, blocks, strict=True):
            result[:, inner, outer] = block
        return result


class Mixing(_Matrices):
    """The Kronecker product of `matrices` and the identity of some `size`."""

    def __init__(self, matrices: Floats, size: int) -> None:
        self.matrices, self.size = matrices, size
        self.shape = len(matrices), matrices.shape[1] * size, matrices.shape[2] * size

    def times(self, rows: Floats, cells: Rows = slice(None)) -> Floats:
        result = mix_blocks(rows.reshape(*rows.shape[:2], -1, self.size), pick(self.matrices, cells))
        return result.reshape(*result.shape[:2], -1)

    def transposed(self) -> Mixing:
        return Mixing(self.matrices.swapaxes(1, 2), self.size)

    def formed(self, rows: Rows) -> Floats:
        return np.kron(pick(self.matrices, rows), np.eye(self.size))


def first_rows(matrices: Any, count: int) -> Any:
    """`matrices[:, :count]`, as factors if they are."""
    if isinstance(matrices, _Matrices):
        return Product(np.eye(count, matrices.shape[1])[None], matrices)
    return matrices[:, :count]


def _times(rows: Floats, part: Any, cells: Rows) -> Floats:
    return part.times(rows, cells) if isinstance(part, Factored) else multiply(rows, pick(part, cells))


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
