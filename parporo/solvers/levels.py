"""The pressure levels of pockets, which the residual's norm hides and the matrix may have lost."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.model.pockets import Pockets
from parporo.model.system import System
from parporo.solvers.outer_iteration import minimize_residual

# A pocket whose inner flow is this many times what resists its level has too few digits left in the matrix.
LOST = 1e11
# The matrix gives such a pocket this share of its inner flow as storage, which outweighs the round-off.
SPRING = 1e-13


class Levels:
    """For stages of one weight at a time. Every method is collective.

    dominance: the most, in any cell, that flow outweighs storage.
    lost: whether there are pockets whose level the matrix cannot give.
    springs: (cells,), the storage that keeps the matrix regular in those.
    """

    def __init__(self, system: System, conduction: Floats) -> None:
        """`conduction` is that of `Scaling`."""
        self._system, self._space = system, system.space
        self._rate = self._space.max(conduction / system.capacity)
        self.set_weight(0.0, np.zeros(self._space.body_count, dtype=bool))

    @cached_property
    def _pockets(self) -> Pockets:
        return Pockets(self._system)

    def set_weight(self, weight: float, confined: Booleans) -> None:
        """The `confined` bodies, as a whole, have no level to find."""
        self._weight, self._confined, self.dominance = weight, confined, weight * self._rate
        self.lost, self.springs = False, np.zeros(self._space.cell_count)
        if self.dominance > LOST:
            pockets = self._pockets
            drowned = weight * pockets.conductions > LOST * pockets.resistances(weight)
            lost = drowned & self._other_than(confined)
            inside = pockets.spread(lost.astype(float)) > 0
            self.lost = bool(lost.any())
            self.springs = np.where(inside, SPRING * weight * self._system.darcy.diagonal[:, 0, 0], 0.0)

    def _other_than(self, bodies: Booleans) -> Booleans:
        return ~np.append(bodies, False)[self._pockets.whole_bodies]

    def errors(self, content: Floats, ignored: Booleans | None = None) -> Floats:
        """What an unscaled defect in the content, (cells, modes), does to each level, as a scaled error.

        Pockets that are the whole of a confined body, or of an `ignored` one, get zero.
        """
        errors = self._pockets.imbalances(content) / np.sqrt(self._pockets.resistances(self._weight))
        return errors * self._other_than(self._confined if ignored is None else ignored)

    def solve(
        self,
        residual: Floats,
        target: float,
        factors: Floats,
        inverse: Callable[[Floats, float], Floats | None],
        image: Callable[[Floats, Floats], Floats],
    ) -> Floats | None:
        """Solve with lost pockets, by an outer iteration in a norm that sees their levels.

        Vectors are scaled by `factors`. `inverse` solves with the springs in place, and `image` is the true
        Jacobian's product with a vector and with (cells,) levels in Pa. The two stay apart until the end,
        since their sum would round away the differences that drive the flow.
        """
        space, pockets = self._space, self._pockets
        roots = np.sqrt(pockets.resistances(self._weight))
        scales = space.split(factors).pressure

        def measured(vector: Floats) -> Floats:
            """With the errors of the levels at its end, on one rank."""
            errors = self.errors(space.split(vector).pressure / scales)
            return np.append(vector, errors * (space.comm.rank == 0))

        def search(left: Floats, goal: float) -> tuple[Floats, Floats] | None:
            """A direction is a vector followed by its levels."""
            levels = pockets.spread(space.sum(left[space.size :]) / roots)
            product = image(space.zeros(), levels)
            step = inverse(left[: space.size] - product, goal)
            if step is None:
                return None
            return np.append(step, levels), measured(product + image(step, np.zeros_like(levels)))

        solution = minimize_residual(space, measured(residual), target, search, space.size + space.cell_count)
        if solution is None:
            return None
        step, levels = solution[: space.size], solution[space.size :]
        space.split(step).pressure[:, 0] += levels * space.cell_roots / scales[:, 0]
        return step
