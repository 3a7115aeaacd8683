"""The products and sweeps of blocks.c, against dense algebra."""

import numpy as np
import pytest

from parporo.kernels.blocks import LowerBlocks, padded
from parporo.kernels.library import library

pytestmark = pytest.mark.skipif(library() is None, reason="it has no NumPy twin")

COUNT = 11


def random_matrix(block):
    """A definite matrix as dense, as lower blocks and as their diagonal. Its first row has no other block."""
    random = np.random.default_rng(block)
    rows = np.array([random.permutation(COUNT)[:3] for _ in range(14)] + [[0, 1, 2], [3, 4, 5], [6, 7, 8]])
    rows = np.vstack([rows, [8, 9, 10]])
    halves = random.normal(size=(len(rows), 3 * block, 3 * block))
    matrices, factors = halves @ halves.swapaxes(1, 2), random.uniform(0.5, 2, COUNT * block)
    dense = np.zeros((COUNT * block,) * 2)
    for places, matrix in zip((rows[..., None] * block + np.arange(block)).reshape(len(rows), -1), matrices):
        dense[np.ix_(places, places)] += matrix
    lower, diagonal = LowerBlocks(COUNT, block, [(rows, rows)]), padded(COUNT, block, block)
    lower.add(diagonal, factors, rows, rows, matrices)
    lower.round()
    return dense * factors * factors[:, None], lower, diagonal


def filled(values, kind):
    array = padded(*values.shape, kind=kind)
    array[:] = values
    return array


@pytest.mark.parametrize("block", [1, 3, 4, 9, 10, 17, 30])
@pytest.mark.parametrize("kind, tolerance", [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_products_and_sweeps_are_those_of_the_dense_matrix(block, kind, tolerance):
    dense, lower, diagonal = random_matrix(block)
    right, start = np.random.default_rng(1).normal(size=(2, COUNT, block))

    def same(found, expected):
        return abs(found.ravel() - expected).max() < tolerance * abs(expected).max()

    sums = filled(right, kind)
    lower.subtract(filled(diagonal, kind), filled(start, kind), sums)
    assert same(sums, right.ravel() - dense @ start.ravel())

    kept, rows = np.tile([0.0, 0.0, 0.4], 4)[:COUNT], np.repeat(np.arange(COUNT), block)
    inverses = filled(np.linalg.inv(diagonal) * (1 - kept[:, None, None]), kind)
    triangle = dense * ((rows[:, None] > rows) + (rows[:, None] == rows) / (1 - kept[rows]))
    solution, residual = filled(start, kind), filled(right, kind)
    lower.relax_up(inverses, filled(kept, kind), solution, residual)
    expected = np.linalg.solve(triangle, right.ravel())
    assert same(solution, expected) and same(residual, right.ravel() - dense @ expected)

    solution = filled(start, kind)
    lower.relax_down(inverses, filled(kept, kind), solution, filled(right, kind))
    assert same(solution, start.ravel() + np.linalg.solve(triangle.T, right.ravel() - dense @ start.ravel()))
