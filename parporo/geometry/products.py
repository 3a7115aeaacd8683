"""Products with one matrix a cell, or one for a whole batch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parporo.arrays import Floats, Integers

# Many matrices up to this size are factorised faster side by side than one by one.
SMALL = 6


def multiply(rows: Floats, matrices: Floats) -> Floats:
    """(cells, count, inner) times (cells or 1, inner, outer); a shared matrix makes it one large product."""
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


def pick(array: Floats, rows: Integers | slice) -> Floats:
    """Rows of an array whose single row, if it has just one, stands for all."""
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
    _invert_lower(triangular.swapaxes(1, 2))
    return triangular @ orthogonal.swapaxes(1, 2)


def inverse_factor(matrices: Floats) -> Floats:
    """The inverse of the Cholesky factor of each definite matrix of (count, size, size)."""
    size = matrices.shape[1]
    if size > SMALL or len(matrices) < 8 * size**2:
        factors = np.linalg.cholesky(matrices)
        _invert_lower(factors)
        return factors
    # Entry by entry over all the matrices, as a call to LAPACK costs more than such a one does.
    rest = matrices.transpose(1, 2, 0).copy()
    inverse = np.repeat(np.eye(size)[..., None], len(matrices), axis=2)
    for pivot in range(size):
        if not (rest[pivot, pivot] > 0).all():
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        for row in range(pivot + 1, size):
            multiples = rest[row, pivot] / rest[pivot, pivot]
            rest[row, pivot + 1 : row + 1] -= multiples * rest[pivot + 1 : row + 1, pivot]
            inverse[row, : pivot + 1] -= multiples * inverse[pivot, : pivot + 1]
        inverse[pivot, : pivot + 1] /= np.sqrt(rest[pivot, pivot])
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


def _invert_lower(matrices: Floats) -> None:
    """In place and by halves, which takes a few products where LAPACK would take a call a matrix."""
    half = matrices.shape[1] // 2
    if not half:
        np.reciprocal(matrices, out=matrices)
        return
    first, between, second = matrices[:, :half, :half], matrices[:, half:, :half], matrices[:, half:, half:]
    _invert_lower(first)
    _invert_lower(second)
    between[:] = -second @ between @ first
