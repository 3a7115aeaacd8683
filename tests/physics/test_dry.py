"""Solids with no fluid, and rock with no mobility."""

import numpy as np
import pytest

from parporo.errors import InputError
from tests.physics.helpers import ROCK, ROLLERS, TWO_CELLS, at, close, ranks, totals

SOLID = {"lame_lambda": 2.0, "shear_modulus": 1.0, "porous": False}
TIGHT = ROCK | {"mobility": 0}
PRESSED = [ROLLERS, {"on": "ymax", "normal_stress": -1}]
FOR_EVER = {"end": 1e12, "steps": 1}


@ranks
def test_a_dry_column_settles_under_its_weight_and_a_rising_load(solve, solver):
    run = solve(
        TWO_CELLS,
        material=SOLID | {"density": 2},
        load={"gravity": [0, -1]},
        boundary=[ROLLERS, {"on": "ymax", "normal_stress": "-t"}],
        time={"end": 1, "tolerance": 1e-3, "scheme": "sdirk3"},
        solver=solver,
    )
    close(at(run, "displacement", [0.5, 1]), [0, -(1 + 1) / 4])
    fields = run.fields()
    for name in ("pressure", "darcy_flux", "fluid_content"):
        assert not fields.coefficients(name).any()
    assert (fields.coefficients("total_stress") == fields.coefficients("effective_stress")).all()
    assert not run.notes
