"""The global reductions in an iteration of the default fieldsplit."""

import numpy as np
import pytest
from petsc4py import PETSc

from parporo.linalg import fieldsplit
from scripts.studies.communication import next_step_traffic, solve

# GMRES takes two. Later releases of PETSc have each inner solve agree on whether it has failed: one for each
# field, one for its coarse level, and one for the coarsest level of that.
MOST = 2 if PETSc.Sys.getVersion() < (3, 19) else 8


@pytest.mark.mpi(ranks=[2])
@pytest.mark.parametrize(
    "mesh", [{}, {"shape": "simplex", "perturbation": 0.1}], ids=["Chebyshev", "Gauss-Seidel"]
)
def test_only_the_krylov_method_reduces(comm, mesh, monkeypatch):
    monkeypatch.setattr(fieldsplit, "SMALL_COARSE", 0)  # So that algebraic multigrid takes part.
    simulation = solve(comm, mesh | {"cells": [4, 4, 4]}, ["-ksp_rtol", "1e-2", "-snes_rtol", "0.3"])
    each, rest = next_step_traffic(simulation)
    simulation.close()
    assert len(each) > 1 and 2 <= each[:, 0].min() <= each[:, 0].max() <= MOST
    if np.isnan(rest[1]):
        pytest.skip("this mpi4py hides its calls from the profiler")
    assert rest[1] > 0 and not each[:, 1].any()
