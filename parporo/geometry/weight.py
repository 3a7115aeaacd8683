"""The weight w(x) of every integral, on cells and on faces."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parporo.arrays import Booleans, Floats


class Weight(NamedTuple):
    """w = constant + slope x, which must not be negative. In 2D, `RING` makes each cell a ring.

    Quadrature rules take it from here, and the bases are orthonormal under those rules. As it is affine, a
    measure takes its value at the centroid.
    """

    constant: float = 1.0
    slope: float = 0.0

    @property
    def uniform(self) -> bool:
        """Whether translated cells have the same integrals, and so may share their operators."""
        return not self.slope

    def times(self, plain: Floats, points: Floats, origins: Floats | float = 0.0) -> Floats:
        """`plain` times w at `origins + points`, which are (*plain.shape, dimension)."""
        return plain if self == UNIT else plain * (self.constant + self.slope * (origins + points)[..., 0])

    def vanishes(self, corners: Floats) -> Booleans:
        """Which of the faces (..., corners, dimension) are on the axis, where w is zero."""
        if self.uniform:
            return np.zeros(corners.shape[:-2], dtype=bool)
        return np.asarray((self.constant + self.slope * corners[..., 0] == 0).all(axis=-1))

    def on_axis(self, lengths: Floats) -> Floats:
        """What stands in for w on such faces, so that they have a basis: w as far out as each is long.

        Only the stabilisation and the fits to the faces' unknowns integrate with it.
        """
        return self.slope * lengths


UNIT, RING = Weight(), Weight(0.0, 2 * np.pi)
