"""Solving with a Jacobian that the matrices only approximate, by generalised conjugate residuals.

PETSc's own cannot serve, since a direction here may hold more numbers than the unknowns.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parporo.arrays import Floats
from parporo.spaces.space import Space

# What each direction asks of the linear solver, and the most that the iteration gains before round-off.
INNER_GAIN, OUTER_GAIN = 1e-4, 1e-8
MOST_DIRECTIONS = 40
# A direction that leaves more than this of the residual has gained next to nothing.
STAGNANT = 0.9

# From a residual and a goal for the linear solver to a direction and its image; None if that solver fails.
Search = Callable[[Floats, float], tuple[Floats, Floats] | None]


def minimize_residual(
    space: Space, residual: Floats, target: float, search: Search, size: int
) -> Floats | None:
    """The sum of directions, each of `size` numbers, whose image is nearest `residual`. Collective."""
    left, norm, solution = residual.copy(), space.norm(residual), np.zeros(size)
    target = max(target, OUTER_GAIN * norm)
    earlier: list[tuple[Floats, Floats]] = []
    stagnant = False
    while norm > target and len(earlier) < MOST_DIRECTIONS:
        # A residual that has hardly changed would only give the same direction again.
        found = search(norm * earlier[-1][1] if stagnant else left, max(0.5 * target, INNER_GAIN * norm))
        if found is None:
            return None
        direction, image = found
        whole = space.norm(image)
        for other_direction, other_image in earlier:
            part = space.sum([other_image @ image])[0]
            direction, image = direction - part * other_direction, image - part * other_image
        length = space.norm(image)
        # What is left of a direction that repeats the earlier ones is mostly round-off.
        if not length > OUTER_GAIN * whole:
            break
        earlier.append((direction / length, image / length))
        part = space.sum([image @ left])[0] / length**2
        solution += part * direction
        left -= part * image
        before, norm = norm, space.norm(left)
        stagnant = norm > STAGNANT * before
    return solution
