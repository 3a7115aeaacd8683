"""The weight w(x) of every integral, on cells and on faces."""

from __future__ import annotations

from typing import NamedTuple

from parporo.arrays import Floats
from parporo.mesh.geometry import Geometry


class Weight(NamedTuple):
    """w = constant + slope x, which must be positive. In 2D, `Weight(0, 2π)` makes each cell a ring.

    Quadrature rules take it from here, and the bases are orthonormal under those rules.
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

    def cell_measures(self, geometry: Geometry) -> Floats:
        """The integrals of w, which is affine and so has its mean at the centroid."""
        return self.times(geometry.cell_measures, geometry.cell_centres)

    def face_measures(self, geometry: Geometry) -> Floats:
        return self.times(geometry.face_measures, geometry.face_centres)


UNIT = Weight()
