"""Cholesky's elimination of many small matrices, by dense.c. It needs the compiled kernels.

A matrix that is not definite raises `LinAlgError`, as in NumPy.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.kernels.calls import Numbers, call, zeros

# The most rows and columns of a tile of dense.c, and the numbers in a cache line.
ROWS, COLUMNS, CACHE_LINE = 4, 16, 8


class MatrixParts(NamedTuple):
    """A matrix on (component, scalar unknown), as a sum. Each part is (cells or 1, ...), or None if absent.

    gradient: (scalar unknowns, dimension * modes).
    moduli: (pairs of components, pairs of axes), the factors of the products of two axes' gradients.
    alike: (scalar unknowns, scalar unknowns), for each component with itself.
    rest: (unknowns, unknowns), which alone is in the order of the result.
    """

    gradient: Floats | None
    moduli: Floats | None
    alike: Floats | None
    rest: Floats | None


def invert_factors(matrices: Floats) -> Floats:
    """L⁻¹ for each L Lᵀ of (count, size, size)."""
    (count, size, _), inverses = matrices.shape, np.empty(matrices.shape)
    _eliminate("invert_factors", [np.asarray(matrices, dtype=float), inverses], size, size, count, size)
    return inverses


def condense_cells(
    parts: MatrixParts, work: Floats, compliance: Floats, order: Integers, dimension: int, modes: int
) -> tuple[Floats, Floats, Floats]:
    """From [[K, -work], [workᵀ, compliance]], eliminate the block A of the first `dimension * modes` rows.

    K, of `parts`, is symmetric. Its unknowns and the rows of `work` are taken in `order`.
    With A = L Lᵀ and B beside it, this gives the Schur complement, L⁻¹ and L⁻¹ B.
    """
    given = [*parts, work, compliance]
    count, pressures = max(len(part) for part in given if part is not None), work.shape[2]
    inner, size, scalars = dimension * modes, len(order) + pressures, len(order) // dimension
    kept = size - inner
    condensed, factor, half = (
        np.empty((count, *shape)) for shape in ([kept] * 2, [inner] * 2, (inner, kept))
    )
    # For the transposed gradient; and for the moduli, terms and blocks of a tile's rows, each at most 12.
    room = zeros(inner + 3 * 12 * ROWS, scalars + 2 * COLUMNS)
    sizes = np.array([count, dimension, modes, scalars, pressures], dtype=np.int64)
    places = np.argsort(order).astype(np.int64)
    _eliminate("condense_cells", [*given, condensed, factor, half], inner, size, room, sizes, places)
    return condensed, factor, half


def _eliminate(
    name: str, arrays: Sequence[Floats | None], inner: int, size: int, *numbers: Numbers | int
) -> None:
    # An odd number of cache lines, so that the entries of a column do not contend for one set of them.
    line = ((size + inner + ROWS + COLUMNS) // CACHE_LINE + 1 | 1) * CACHE_LINE
    matrix = zeros(size + ROWS, line)
    stacks = np.array([_stack(array) for array in arrays], dtype=np.int64)
    if call(name, stacks, matrix, line, *numbers):
        raise np.linalg.LinAlgError("Matrix is not positive definite")


def _stack(array: Floats | None) -> tuple[int, ...]:
    if array is None:
        return 0, 0, 0, 0
    assert array.dtype == np.float64
    item, row, column = (stride // array.itemsize for stride in array.strides)
    return array.ctypes.data, item * (len(array) > 1), row, column
