"""The L² errors of the reported fields."""

from types import SimpleNamespace

import numpy as np
import pytest

from parporo.results.final_errors import final_errors
from tests.scheme.runs import built


@pytest.mark.parametrize(
    ("shape", "cells"),
    [(shape, cells) for shape in ("cartesian", "simplex", "voronoi") for cells in ([8, 7], [2, 2, 2])],
)
def test_an_error_of_degree_k_plus_two_is_integrated_exactly(comm, shape, cells):
    """On the unit box, x³ has the norm √(1/7), and differs from one by √(9/14)."""
    settings = {
        "mesh": {"shape": shape, "cells": cells},
        "time": {"end": 1.0, "steps": 1},
        "material": [{"lame_lambda": 1.0, "shear_modulus": 1.0, "storage": 1.0, "mobility": 1.0}],
        "exact": {"displacement": ["t*x**4/4", "0", "0"][: len(cells)], "pressure": "t*y**3"},
    }
    with built(comm, settings) as run:
        space, ones = run.system.space, run.system.space.cell_roots[:, None]
        given = {"pressure": ones, "strain": np.diag([1.0, 0, 0])[..., None] * ones[:, None, None]}
        fields, sealed = SimpleNamespace(polynomials=given.get), run.solver.jacobian.sealed(True)
        errors = final_errors(space, fields, run.problem.exact, 1.0, sealed)
    assert list(errors.values()) == pytest.approx([4.5**0.5] * 2, rel=1e-11)
