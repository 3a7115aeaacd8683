"""The pressure levels of pockets, which the residual's norm hides and the matrix may have lost."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.model.pockets import Pockets
from parporo.model.system import System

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
        self.set_weight(0.0, np.zeros(system.pores.pressure_bodies.count, dtype=bool))

    @cached_property
    def pockets(self) -> Pockets:
        return Pockets(self._system)

    def set_weight(self, weight: float, confined: Booleans) -> None:
        """The `confined` bodies, as a whole, have no level to find."""
        self._weight, self._confined, self.dominance = weight, confined, weight * self._rate
        self.lost, self.springs = False, np.zeros(self._space.cell_count)
        if self.dominance > LOST:
            pockets = self.pockets
            drowned = weight * pockets.conductions > LOST * pockets.resistances(weight)
            lost = drowned & _other_than(confined, pockets.whole_bodies)
            inside = pockets.spread(lost.astype(float)) > 0
            self.lost = bool(lost.any())
            self.springs = np.where(inside, SPRING * weight * self._system.darcy.diagonal[:, 0, 0], 0.0)

    def errors(self, content: Floats, ignored: Booleans | None = None) -> Floats:
        """What an unscaled defect in the content, (cells, modes), does to each level, as a scaled error.

        Pockets that are the whole of a confined body, or else of an `ignored` flow body, get zero.
        """
        errors = self.pockets.imbalances(content) / np.sqrt(self.pockets.resistances(self._weight))
        if ignored is None:
            return errors * _other_than(self._confined, self.pockets.whole_bodies)
        return errors * _other_than(ignored, self.pockets.whole_flow_bodies)


def _other_than(chosen: Booleans, bodies: Integers) -> Booleans:
    return ~np.append(chosen, False)[bodies]
