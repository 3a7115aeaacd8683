"""Making rules exact on the monomials up to a degree, many shapes at once.

Points are (shapes, dimension, points), in coordinates that give each shape unit inertia. Weights are
(shapes, points) and moments (shapes, monomials), both as shares of the shape's measure.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.geometry.basis import exponents, monomials
from parporo.geometry.products import inverse_factor

# Of the sizes of a moment's terms: some hundred round-offs.
EXACT = 2e-13
# Newton's method takes about five steps where it finds a rule at all.
MOST_STEPS = 12
# The farthest that one step moves a point, or the logarithm of a weight.
LONGEST_STEP = 0.5
# Added to unit diagonals, so that a shape with no rule cannot make the solve fail for the others.
RIDGE = 1e-14
# Choosing points takes about twice as many steps as there are moments.
STEPS_PER_MOMENT = 8


def is_exact(values: Floats, weights: Floats, moments: Floats) -> Booleans:
    """`values` are the monomials at the points, (shapes, monomials, points)."""
    errors = (values @ weights[..., None])[..., 0] - moments
    return np.asarray((abs(errors) <= EXACT * (1 + abs(values) @ weights[..., None])[..., 0]).all(axis=1))


def adjusted(
    points: Floats, weights: Floats, moments: Floats, degree: int
) -> tuple[Floats, Floats, Booleans]:
    """The exact rules near positive ones, and which were found.

    Each of Newton's steps is the shortest, so the result is a continuous function of the shape, and keeps any
    symmetry that shape and rule have in common.
    """
    points, weights, found = points.copy(), weights.copy(), np.zeros(len(points), dtype=bool)
    rows, dimension = np.arange(len(points)), points.shape[1]
    lower, powers = _derivatives(dimension, degree)
    # Moving a point this far, half the way to the next, counts like doubling its weight.
    reach = 3 / (degree + 2)
    for _ in range(MOST_STEPS):
        values = monomials(points[rows], degree)
        found[rows] = done = is_exact(values, weights[rows], moments[rows])
        rows, values = rows[~done], values[~done]
        if not len(rows):
            break
        own = weights[rows]
        slopes = values[:, lower] * (powers * np.array([1.0] + [reach] * dimension))[..., None]
        flat = slopes.reshape(*values.shape[:2], -1)
        normal = (slopes * own[:, None, None]).reshape(flat.shape) @ flat.swapaxes(1, 2)
        factors = _solve(normal, moments[rows] - (values @ own[..., None])[..., 0])
        steps = (factors[:, None] @ flat).reshape(len(rows), 1 + dimension, -1)
        steps /= np.maximum(np.linalg.norm(steps, axis=1).max(axis=1) / LONGEST_STEP, 1.0)[:, None, None]
        weights[rows] *= np.exp(steps[:, 0])
        points[rows] += reach * steps[:, 1:]
    return points, weights, found


def selected(points: Floats, sizes: Floats, moments: Floats, degree: int) -> tuple[Floats, Floats, Booleans]:
    """Exact rules on as many of the points as there are moments, and which were found.

    sizes: (shapes, points), roughly the measure around each point, and zero on padding.
    Weights of zero come last.
    """
    values = monomials(points, degree)
    gram = (values * (sizes / sizes.sum(axis=1, keepdims=True))[:, None]) @ values.swapaxes(1, 2)
    basis = inverse_factor(gram * (1 + RIDGE**0.5 * np.eye(gram.shape[1])))
    columns = basis @ values
    # Columns of one length favour the points that can bear a large weight.
    lengths = np.linalg.norm(columns, axis=1)
    columns *= ((sizes > 0) / lengths)[:, None]
    chosen, weights = _nonnegative_fit(columns.swapaxes(1, 2).copy(), (basis @ moments[..., None])[..., 0])
    order = np.argsort(weights == 0, axis=1, kind="stable")
    chosen, weights = (np.take_along_axis(array, order, axis=1) for array in (chosen, weights))
    points = np.take_along_axis(points, chosen[:, None], axis=2)
    weights = weights / np.take_along_axis(lengths, chosen, axis=1)
    return points, weights, is_exact(monomials(points, degree), weights, moments) & (weights >= 0).all(axis=1)


def _nonnegative_fit(columns: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Lawson and Hanson's method, for columns (shapes, count, size) and targets (shapes, size).

    Returns the columns that it uses and their factors, both (shapes, size), with zero in empty slots.
    """
    shapes, size = targets.shape
    chosen, factors = np.zeros((shapes, size), dtype=np.int64), np.zeros((shapes, size))
    rows, left, settled = np.arange(shapes), targets.copy(), np.ones(shapes, dtype=bool)
    for _ in range(STEPS_PER_MOMENT * size):
        # Where the factors are the best for their columns, the column that helps most joins them.
        gains, used = (columns @ left[..., None])[..., 0], factors[rows] > 0
        going = ~settled | (~used.all(axis=1) & (gains.max(axis=1) > EXACT / size))
        if not going.all():
            rows, columns, gains, used, settled = (
                part[going] for part in (rows, columns, gains, used, settled)
            )
        if not len(rows):
            break
        joining, slots = np.flatnonzero(settled), used[settled].argmin(axis=1)
        chosen[rows[joining], slots], used[joining, slots] = gains[joining].argmax(axis=1), True
        matrix, old = columns[np.arange(len(rows))[:, None], chosen[rows]] * used[..., None], factors[rows]
        normal = matrix @ matrix.swapaxes(1, 2) + np.eye(size) * ~used[:, None]
        step = _solve(normal, (matrix @ (targets[rows] - (old[:, None] @ matrix)[:, 0])[..., None])[..., 0])
        # Go towards the best factors until one of them vanishes.
        room = np.divide(old, -step, out=np.full_like(old, np.inf), where=step < 0)
        share = np.minimum(room.min(axis=1, keepdims=True), 1.0)
        factors[rows] = np.where(room <= share, 0.0, old + share * step)
        left, settled = targets[rows] - (factors[rows][:, None] @ matrix)[:, 0], share[:, 0] == 1
    return chosen, factors


def _solve(normal: Floats, right: Floats) -> Floats:
    return np.linalg.solve(normal * (1 + RIDGE * np.eye(normal.shape[1])), right[..., None])[..., 0]


@cache
def _derivatives(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Each monomial and its derivatives as multiples of monomials: which, and how many times."""
    powers = exponents(dimension, degree)
    lowered = np.maximum(np.array(powers)[:, None] - np.eye(1 + dimension, dimension, -1, dtype=int), 0)
    lower = np.array([[powers.index(tuple(power)) for power in row] for row in lowered.tolist()])
    return lower, np.column_stack([np.ones(len(powers)), powers])
