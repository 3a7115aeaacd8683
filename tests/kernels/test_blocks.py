"""The products and sweeps of blocks.c, against dense algebra."""

import numpy as np
import pytest

from parporo.kernels.blocks import GHOST, INNER, SHARED, LowerBlocks, WideRows
from parporo.kernels.fits import Fits
from parporo.kernels.library import library
from parporo.kernels.relaxation import Relaxation

pytestmark = pytest.mark.skipif(library() is None, reason="it has no NumPy twin")

# More rows than any processor's lanes, of which the last few are ghosts.
COUNT, RELAXED = 43, 38
STAGES = np.append(np.where(np.arange(RELAXED) % 5, INNER, SHARED), [GHOST] * (COUNT - RELAXED))


def random_matrix(block):
    """A definite matrix as dense, as lower blocks and as their diagonal."""
    random = np.random.default_rng(block)
    rows = np.array([random.permutation(COUNT)[:3] for _ in range(14)])
    rows = np.vstack([rows, np.arange(COUNT + 2).reshape(-1, 3) % COUNT])
    halves = random.normal(size=(len(rows), 3 * block, 9 * block))
    matrices, factors = halves @ halves.swapaxes(1, 2), random.uniform(0.5, 2, COUNT * block)
    dense = np.zeros((COUNT * block,) * 2)
    for places, matrix in zip((rows[..., None] * block + np.arange(block)).reshape(len(rows), -1), matrices):
        dense[np.ix_(places, places)] += matrix
    lower = LowerBlocks(STAGES, block, [(rows, rows)])
    diagonal = lower.new_diagonal()
    lower.add(diagonal, factors, rows, rows, matrices)
    return dense * factors * factors[:, None], lower, diagonal


def same(found, expected, tolerance=1e-12):
    return abs(found.ravel() - expected.ravel()).max() < tolerance * abs(expected).max()


# Blocks are rounded to 16 bits for sweeps in single precision.
@pytest.mark.parametrize("block", [1, 3, 4, 9, 10, 30])
@pytest.mark.parametrize("kind, tolerance", [(np.float64, 1e-12), (np.float32, 5e-4)])
def test_products_and_sweeps_are_those_of_the_dense_matrix(monkeypatch, block, kind, tolerance):
    monkeypatch.setattr("parporo.kernels.blocks.WINDOW", 32)
    dense, lower, diagonal = random_matrix(block)
    right, start = np.random.default_rng(1).normal(size=(2, COUNT, block))
    sums = right.copy()
    lower.subtract(diagonal, start, sums)
    assert same(sums, right.ravel() - dense @ start.ravel())

    kept = np.tile([0.0, -0.375, 0.375], COUNT)[:COUNT]
    sweeps = Relaxation(lower, lambda rows: np.linalg.inv(lower.diagonal_blocks(diagonal, rows)), kept, kind)
    places, own = np.repeat(lower.layout.places, block), slice(RELAXED * block)
    triangle = dense * ((places[:, None] > places) + (places[:, None] == places) / (1 - kept.repeat(block)))
    inner, triangle, given = dense[own, own], triangle[own, own], right[:RELAXED].ravel()
    solution, residual = start.astype(kind), right.astype(kind)
    for stage in (INNER, SHARED):
        sweeps.up(stage, solution, residual)
    expected = np.linalg.solve(triangle, given)
    assert same(solution[:RELAXED], expected, tolerance)
    assert same(residual[:RELAXED], given - inner @ expected, tolerance)

    solution, first = start.astype(kind), start[:RELAXED].ravel()
    residual = right.astype(kind)
    for stage in (SHARED, INNER):
        sweeps.down(stage, solution, residual)
    assert same(solution[:RELAXED], first + np.linalg.solve(triangle.T, given - inner @ first), tolerance)

    crossing, sums = dense * (places[:, None] != places), right.astype(kind)
    crossing[own, own] = 0.0
    sweeps.across(start.astype(kind), sums)
    assert same(sums, right.ravel() - crossing @ start.ravel(), tolerance)


def test_a_diagonal_that_has_no_inverse_spoils_the_sweep():
    _, lower, _ = random_matrix(3)
    sweeps = Relaxation(lower, lambda rows: np.full((len(rows), 3, 3), np.nan), np.zeros(COUNT), np.float32)
    solution, residual = np.ones((2, COUNT, 3), np.float32)
    sweeps.up(INNER, solution, residual)
    assert np.isnan(solution[STAGES == INNER]).all()


def test_rows_of_several_widths_give_their_product_and_the_transposes():
    random, lines, block = np.random.default_rng(0), 5, 6
    rows = np.split(random.permutation(COUNT), [20])
    pattern = [
        (part, random.random((len(part), 9)).argsort()[:, :width]) for part, width in zip(rows, (3, 5))
    ]
    wide, dense = WideRows(COUNT, lines, block, pattern), np.zeros((COUNT, 9, block, lines))
    for part, columns in pattern:
        dense[part[:, None], columns] = values = random.normal(size=(*columns.shape, block, lines))
        wide.set(part, values.reshape(len(part), -1, lines))
    given, weights = random.normal(size=(9, block)), random.normal(size=(COUNT, lines))
    sums, others = np.zeros_like(weights), np.zeros_like(given)
    for arguments in ((given, sums, weights), (given, sums, None), (None, sums, weights)):
        wide.subtract(*arguments, others)
    assert same(sums, -2 * np.einsum("rcbl,cb->rl", dense, given))
    assert same(others, -2 * np.einsum("rcbl,rl->cb", dense, weights))


@pytest.mark.parametrize("components, stride", [(3, 6), (2, 3), (1, 2)])
def test_fits_reach_the_first_modes_and_restrict_by_their_transpose(components, stride):
    random = np.random.default_rng(0)
    rows, points, values = (
        random.integers(7, size=20),
        random.integers(5, size=20),
        random.random((20, components)),
    )
    dense = np.zeros((7, 5, stride))
    np.add.at(dense[..., :components], (rows, points), values)
    fits = Fits(7, components, stride, rows, points, values)
    fine, coarse = random.normal(size=(7, components, stride)), random.normal(size=(5, components))
    prolonged, restricted = fine.copy(), coarse.copy()
    fits.add(prolonged, coarse, transposed=False)
    fits.add(fine, restricted, transposed=True)
    assert same(prolonged, fine + np.einsum("rpm,pc->rcm", dense, coarse))
    assert same(restricted, coarse + np.einsum("rpm,rcm->pc", dense, fine))
