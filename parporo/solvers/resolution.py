"""How far below the tolerance a solve must go, so that it does not spoil a very accurate solution."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.basis import mode_count
from parporo.spaces.space import Space

# Lower degrees do not come near the default tolerance on any mesh that fits in memory.
HIGH_DEGREE = 4
# The modes of the highest degree hold about as large a share of a solution as its error is. Below this share
# the tolerance falls with it, so that the default stays a thousandth of the error,
WELL_RESOLVED = 1e-5
# but by no more than this factor, which takes the default near round-off.
TIGHTEST = 1e-4


def tightening(space: Space, vector: Floats) -> float:
    """The factor on the tolerance for a scaled solution, at most one. Collective."""
    if space.degree < HIGH_DEGREE:
        return 1.0
    parts, first = space.split(vector), mode_count(space.dimension, space.degree - 1)
    top = sum(float(np.square(part[..., first:]).sum()) for part in (parts.pressure, parts.cells))
    top, whole = space.sum([top, float(vector @ vector)])
    return float(np.clip(np.sqrt(top / whole) / WELL_RESOLVED, TIGHTEST, 1.0)) if 0 < whole < np.inf else 1.0
