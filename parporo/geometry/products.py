"""Products with one matrix a cell, or one for a whole batch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.kernels.dense import invert_factors
from parporo.kernels.library import library

# From this many rows, a symmetric product gains more by its halved work than it loses by mirroring.
MIRRORED = 100


class Factored(ABC):
    """Matrices that are kept as factors. `factors.py` has their kinds."""

    @abstractmethod
    def times(self, rows: Floats, cells: Integers | slice = slice(None)) -> Floats:
        """As `multiply`, for the rows of some cells."""


def multiply(rows: Floats, matrices: Floats) -> Floats:
    """(cells, count, inner) times (cells or 1, inner, outer); a shared matrix makes it one large product."""
    if isinstance(matrices, Factored):
        return matrices.times(rows)
    if len(matrices) == 1:
        return (rows.reshape(-1, rows.shape[-1]) @ matrices[0]).reshape(*rows.shape[:-1], -1)
    return rows @ matrices


def multiply_components(values: Floats, matrices: Floats) -> Floats:
    """As `multiply`, for (*components, cells or 1, inner), the layout of sampled fields."""
    if len(matrices) == 1:
        return multiply(values, matrices)
    rows = np.ascontiguousarray(values).reshape(-1, *values.shape[-2:]).swapaxes(0, 1)
    result = np.empty((rows.shape[1], len(matrices), matrices.shape[2]))
    np.matmul(rows, matrices, out=result.swapaxes(0, 1))
    return result.reshape(*values.shape[:-2], *result.shape[1:])


def mix_blocks(rows: Floats, matrices: Floats) -> Floats:
    """Each of (cells, count, blocks, size) becomes sums of its blocks, by (cells or 1, blocks, sums)."""
    if isinstance(rows, np.ndarray):
        return matrices.swapaxes(1, 2)[:, None] @ rows
    # A sweep records only products from the right, but moves its numbers for nothing.
    return (rows.swapaxes(2, 3) @ matrices).swapaxes(2, 3)


def times_transpose(matrices: Floats) -> Floats:
    """Each of (count, rows, columns) times its own transpose."""
    # NumPy takes the symmetric routine if both operands are the same memory.
    transposes = matrices.swapaxes(1, 2)
    return matrices @ (transposes if matrices.shape[1] >= MIRRORED else transposes.copy())


def pick(array: Floats, rows: Integers | slice) -> Floats:
    """Rows of an array whose single row, if it has just one, stands for all."""
    if isinstance(array, Factored):
        return array[slice(None) if len(array) == 1 else rows]
    return array if len(array) == 1 else array[rows]


def join(pieces: Sequence[Floats]) -> Floats:
    """Along the first axis, into a contiguous array."""
    return np.concatenate(pieces) if len(pieces) > 1 else np.ascontiguousarray(pieces[0])


def is_symmetric(matrices: Floats) -> bool:
    """To round-off, for all of (cells or 1, size, size)."""
    return bool(abs(matrices - matrices.swapaxes(1, 2)).max() <= 1e-13 * abs(matrices).max())


def compress(values: Floats) -> Floats:
    """Cut each of the last two axes, cells and points, to length 1 if nothing varies along it."""
    if (values == values[..., :1]).all():
        values = values[..., :1]
    return values[..., :1, :] if (values == values[..., :1, :]).all() else values


def left_inverse(matrices: Floats) -> Floats:
    """The least-squares inverse of each of (count, rows, columns), which have full column rank.

    By QR, because the normal equations would square a condition number that flat cells make large.
    """
    if matrices.shape[1] == matrices.shape[2]:
        return np.linalg.inv(matrices)
    orthogonal, triangular = np.linalg.qr(matrices)
    invert_lower(triangular.swapaxes(1, 2))
    return triangular @ orthogonal.swapaxes(1, 2)


def inverse_factor(matrices: Floats) -> Floats:
    """The inverse of the Cholesky factor of each definite matrix of (count, size, size)."""
    if library():
        return invert_factors(matrices)
    factors = np.linalg.cholesky(matrices)
    invert_lower(factors)
    return factors


def invert_lower(matrices: Floats) -> None:
    """In place and by halves, which takes a few products where LAPACK would take a call a matrix."""
    size = matrices.shape[-1]
    if size == 1:
        np.reciprocal(matrices, out=matrices)
        return
    cut = size - 1 if size % 2 else size // 2
    first, between, second = matrices[..., :cut, :cut], matrices[..., cut:, :cut], matrices[..., cut:, cut:]
    if size % 2:
        invert_lower(first)
        invert_lower(second)
    else:  # Both halves in one view, so the calls grow as the logarithm of the size.
        strides = cut * sum(first.strides[-2:]), *first.strides
        invert_lower(np.lib.stride_tricks.as_strided(first, (2, *first.shape), strides))
    between[:] = -second @ between @ first
