"""The weight w(x) of every integral, on cells and on faces."""

from __future__ import annotations

from typing import NamedTuple

from parporo.arrays import Floats


class Weight(NamedTuple):
    """w = constant + slope x, which must be positive. In 2D, `Weight(0, 2π)` makes each cell a ring.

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


UNIT = Weight()
