"""The Gauss-Seidel cycle of simplices that share no operators."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import parporo
from parporo.kernels.library import library
from parporo.linalg.gauss_seidel import RelaxedCycle
from scripts.studies.solver_iterations import Variant, count_iterations

pytestmark = pytest.mark.skipif(library() is None, reason="it needs the compiled kernels")

TRIANGLES = Variant(40, (12, 12), "simplex", perturbation=0.2)
TETRAHEDRA = Variant(30, (4, 4, 4), "simplex", perturbation=0.1)


@pytest.fixture
def precisions(monkeypatch):
    """The type of the sweeps' numbers, for each cycle that is set up: the pressure's comes first."""
    found, set_up = [], RelaxedCycle.setUp

    def recording(cycle, pc):
        set_up(cycle, pc)
        found.append(cycle.relaxation.kind)

    monkeypatch.setattr(RelaxedCycle, "setUp", recording)
    return found


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(
    "variant",
    [
        TRIANGLES,
        TETRAHEDRA,
        replace(TRIANGLES, degree=5),
        replace(TETRAHEDRA, degree=3, cells=(2, 2, 2)),
        replace(TRIANGLES, limit=45, poisson_ratio=0.49999),
        replace(TRIANGLES, cells=(1, 1), perturbation=0.0),
    ],
    ids=lambda variant: variant.name,
)
def test_it_gives_the_direct_answer_in_few_iterations(comm, variant, precisions):
    points, values = np.random.default_rng(0).uniform(size=(20, len(variant.cells))), []
    for linear in ("direct", "fieldsplit"):
        settings = variant.settings() | {"solver": {"linear": linear}}
        with parporo.Simulation(parporo.Case(**settings), comm) as simulation:
            solution, summary = simulation.run(), simulation.summary()
            values.append([solution.evaluate(name, points) for name in ("displacement", "pressure")])
    assert precisions == [np.float32] * 2
    assert summary["linear_iterations"] <= variant.limit
    for direct, iterative in zip(*values):
        assert abs(iterative - direct).max() < 1e-6 * abs(direct).max()


@pytest.mark.parametrize("variant", [TRIANGLES, TETRAHEDRA], ids=lambda variant: variant.name)
@pytest.mark.parametrize("contrast", [1e2, 1e4])
def test_sixteen_bits_cost_hardly_an_iteration(comm, monkeypatch, precisions, variant, contrast):
    variant = replace(variant, stiffness_contrast=contrast, pattern="inclusion")
    short = count_iterations(comm, variant)
    monkeypatch.setattr("parporo.linalg.gauss_seidel.AMPLIFICATION", 0.0)
    assert short <= count_iterations(comm, variant) + 2
    assert precisions == [np.float32] * 2 + [np.float64] * 2


@pytest.mark.mpi(ranks=[2, 3])
def test_borders_between_ranks_cost_few_iterations_at_high_degree(comm):
    variant = replace(TRIANGLES, degree=6, cells=(8, 8))
    assert count_iterations(comm, variant) <= 1.25 * count_iterations(MPI.COMM_SELF, variant)


def test_a_floating_stiff_body_is_relaxed_in_double_precision(comm, precisions):
    variant = replace(TRIANGLES, stiffness_contrast=1e6, pattern="inclusion")
    assert count_iterations(comm, variant) <= 40
    assert precisions == [np.float32, np.float64]


@pytest.mark.parametrize(
    "options, cycles",
    [
        (["-fieldsplit_displacement_mg_coarse_pc_type", "gamg"], 2),
        (["-fieldsplit_displacement_mg_levels_ksp_max_it", "3"], 0),
        (["-fieldsplit_pressure_pc_type", "lu"], 0),
    ],
)
def test_it_gives_way_to_a_smoother_that_the_user_chooses(comm, precisions, options, cycles):
    assert count_iterations(comm, TRIANGLES, options) <= 40
    assert len(precisions) == cycles


def test_early_restarts_end_when_a_solve_is_slow(comm, monkeypatch):
    def counts():
        with parporo.Simulation(parporo.Case(**TRIANGLES.settings()), comm) as simulation:
            simulation.run()
            summary = simulation.summary()
        assert summary["notes"] == []
        return summary["linear_solves"], summary["linear_iterations"]

    _, plain = counts()
    monkeypatch.setattr("parporo.linalg.linear_solver.LEAN_FROM", 0)
    solves, lean = counts()
    assert solves == 1 and lean <= plain + 3
    monkeypatch.setattr("parporo.linalg.linear_solver.LEAN_BUDGET", 8)
    monkeypatch.setattr("parporo.linalg.stalls.PATIENCE", 4)
    monkeypatch.setattr("parporo.linalg.linear_solver.LEAN_RESTART", 1)
    solves, escalated = counts()
    assert solves == 2 and escalated <= plain + 5
