"""Solving again until each well is on the control that the solution asks of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.errors import SolverError, StalledSolver
from parporo.terms.bores import HELD, Bores
from parporo.terms.term import LoadCase

# A well within so many tolerances of its switch may be on either side.
SLACK = 100.0
# Solves beyond one for each well with a limit.
SPARE_SOLVES = 10

Result = TypeVar("Result")


def settle_controls(
    bores: Bores,
    loads: LoadCase,
    tolerance: float,
    solve: Callable[[], Result],
    pressure_of: Callable[[Result], tuple[Floats, Floats | None]],
) -> Result:
    """The last result of `solve`, which goes by `bores.controls`. Collective; raises SolverError.

    pressure_of: gives a result's pressure and its remainder.
    """
    tried: set[bytes] = set()
    controls = bores.opened(loads, bores.controls)
    held: Integers = bores.opened(loads, np.full_like(controls, HELD))
    for _ in range(SPARE_SOLVES + 2 * bores.limited.sum()):
        bores.controls = controls
        tried.add(controls.tobytes())
        try:
            result = solve()
        except SolverError as error:
            # A rate that the rock cannot take may have no solution, where its limit has one.
            if held.tobytes() in tried or isinstance(error, StalledSolver):
                raise
            controls = held
            continue
        if not bores.limited.any():
            return result
        wanted = bores.called_for(loads, *pressure_of(result), SLACK * tolerance)
        if not len(wrong := np.flatnonzero(wanted != controls)):
            return result
        # Wells that switch together may cycle, which one at a time does not.
        if wanted.tobytes() in tried:
            wanted[wrong[1:]] = controls[wrong[1:]]
        controls = wanted
    keys = ", ".join(well.key for well, limited in zip(bores.wells, bores.limited, strict=True) if limited)
    raise SolverError(f"the controls of {keys} did not settle between their rates and their pressures")
