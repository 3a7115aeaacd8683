"""Chains of fronts solve what their dense matrices do."""

import numpy as np
import pytest

from parporo.arrays import Ragged
from parporo.geometry.products import inverse_factor, left_inverse
from parporo.kernels import fronts


def factor_of(matrix, pivots):
    """A front's factor, and what it leaves of the other rows."""
    inverse = np.linalg.inv(np.linalg.cholesky(matrix[:pivots, :pivots]))
    reduced = matrix[pivots:, :pivots] @ inverse.T
    return np.vstack([inverse, -reduced @ inverse])[None], matrix[pivots:, pivots:] - reduced @ reduced.T


@pytest.mark.parametrize("kernels", ["compiled", "numpy"])
@pytest.mark.parametrize("block", [1, 4, 9, 12])
def test_overlapping_chains_add_their_solutions(monkeypatch, block, kernels):
    if kernels == "numpy":
        monkeypatch.setattr(fronts, "library", lambda: None)
    random = np.random.default_rng(block)

    def definite(rows):
        root = random.normal(size=(rows * block, rows * block))
        return root @ root.T + rows * block * np.eye(rows * block)

    # Rows 3 and 4 pass from the first front to the second; row 0 is also in the second chain.
    rows = Ragged.from_counts(np.array([5, 3, 2]), np.array([0, 1, 2, 3, 4, 3, 4, 5, 0, 6]))
    solver = fronts.Fronts(rows, np.array([3, 3, 2]), np.array([0, 0, 1]), block)
    first, second, alone = definite(5), definite(3), definite(2)
    whole = np.zeros((6 * block, 6 * block))
    whole[: 5 * block, : 5 * block] += first
    whole[3 * block :, 3 * block :] += second
    factor, left = factor_of(first, 3 * block)
    second[: 2 * block, : 2 * block] += left
    for number, values in enumerate(
        [factor, factor_of(second, 3 * block)[0], factor_of(alone, 2 * block)[0]]
    ):
        solver.set(np.array([number]), values)

    given, sums, expected = random.normal(size=(7, block)), np.zeros((7, block)), np.zeros((7, block))
    expected[:6] = np.linalg.solve(whole, given[:6].ravel()).reshape(6, block)
    expected[[0, 6]] += np.linalg.solve(alone, given[[0, 6]].ravel()).reshape(2, block)
    solver(given, sums)
    np.testing.assert_allclose(sums, expected, rtol=0, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize(("count", "size"), [(3, 1), (400, 3), (400, 6), (3, 6), (3, 37)])
def test_batched_inverses(count, size):
    tall = np.random.default_rng(size).normal(size=(count, 2 * size + 3, size))
    np.testing.assert_allclose(left_inverse(tall), np.linalg.pinv(tall), atol=1e-11)
    gram = tall.swapaxes(1, 2) @ tall
    np.testing.assert_allclose(inverse_factor(gram), np.linalg.inv(np.linalg.cholesky(gram)), atol=1e-11)
    gram[-1, -1, -1] = -1.0
    with pytest.raises(np.linalg.LinAlgError):
        inverse_factor(gram)
