"""Leaking faces that conduct better than the cell behind them. The paper has none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats

# A conductance of more than this many penalties is a drain, to as many digits.
AS_DRAIN = 1e10


class LeakTerms(NamedTuple):
    """Each is (faces, face modes, face modes), and multiplies rows from the right.

    With the jump j to the outside pressure and a = κ ∇p · n, the flux is `j @ penalty - a @ share`, and the
    cell's pressure lies `j @ share.T + a @ slack` above the face's.
    """

    penalty: Floats
    share: Floats
    slack: Floats


def leak_terms(conductances: Floats, penalties: Floats) -> LeakTerms:
    """From the conductance's mass matrices, and a drained face's penalties, (faces, face modes).

    Up to the penalty, the flux is the conductance times the jump. Beyond it that would tie the cell's
    polynomial to the face and drown the rest of its equation, so the terms blend into those of a drained
    face instead. They are symmetric, and consistent at every conductance.
    """
    roots = np.sqrt(penalties)
    rows, columns = roots[:, :, None], roots[:, None]
    ratios, modes = np.linalg.eigh(conductances / rows / columns)
    shares = 1 - 1 / np.maximum(ratios, 1.0)

    def matrices(values: Floats) -> Floats:
        return (modes * values[:, None]) @ modes.swapaxes(1, 2)

    return LeakTerms(
        rows * matrices(np.clip(ratios, 0.0, 1.0)) * columns,
        matrices(shares) / rows * columns,
        matrices(shares * (1 - shares)) / rows / columns,
    )
