"""The default solver on small corner-point grids as rough as real ones, and what it does when it stalls."""

import numpy as np
import pytest
from mpi4py import MPI

from parporo.errors import StalledSolver
from parporo.kernels import fronts
from parporo.linalg import condensed, cycles, fieldsplit, stalls, strong_couplings
from parporo.linalg import linear_solver as linear
from parporo.linalg.columns import find_columns
from scripts.studies.common.field_grids import FieldGrid
from scripts.studies.solver_iterations import Variant, count_iterations, first_solve
from tests.scheme.runs import assert_same, built, changed, solution, solved, unknowns

SOLID = {"scattered": 0, "clustered": 0}
GRIDS = {
    "thin, warped and faulted": FieldGrid(
        (7, 7, 8), seed=1, spacing=(160, 160), pinched=0, erosion=0, **SOLID
    ),
    "pinched and eroded": FieldGrid((7, 6, 8), seed=2, pinched=0.6, erosion=0.4, **SOLID),
    "with inactive cells": FieldGrid((7, 6, 8), seed=3, scattered=0.08),
    "thick and slanted": FieldGrid((7, 6, 6), seed=4, thickness=12, slant=0.8, throw=40),
}
SMALL = FieldGrid((4, 3, 5), seed=5, faults=1)


def field_case(comm, folder, grid):
    path = comm.bcast(grid.write(folder / "field.grdecl") if comm.rank == 0 else None)
    rock = {"young_modulus": 1e10, "poisson_ratio": 0.25, "biot_coefficient": 0.8, "storage": 1e-10}
    return {
        "mesh": {"file": str(path)},
        "time": {"end": 3e6, "steps": 1},
        "fluid": {"viscosity": 1e-3},
        "material": [rock | {"permeability": [{"cell_data": f"PERM{axis}"} for axis in "XYZ"]}],
        "boundary": [{"on": ["bottom", "imin", "imax", "jmin", "jmax"], "displacement": [0, 0, 0]}],
        "load": {"source": "1e-11 * sin(x / 170) * sin(y / 230)"},
        "solver": {"linear": "fieldsplit"},
    }


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("name", GRIDS)
def test_rough_grids_take_few_iterations(comm, tmp_path, monkeypatch, name):
    # So that grids this small use the level of pillars too.
    monkeypatch.setattr(fieldsplit, "SMALL_COARSE", 100)
    assert first_solve(comm, field_case(comm, tmp_path, GRIDS[name])) <= 35


@pytest.mark.mpi(ranks=[3])
def test_counts_hardly_grow_with_the_ranks(comm, tmp_path):
    settings = field_case(comm, tmp_path, GRIDS["thin, warped and faulted"])
    assert first_solve(comm, settings) <= 1.15 * first_solve(MPI.COMM_SELF, settings)


def test_algebraic_multigrid_serves_below_the_pillars(comm, tmp_path, monkeypatch):
    monkeypatch.setattr(fieldsplit, "SMALL_COARSE", 100)
    monkeypatch.setattr(cycles, "FLAT_CUT", 0)
    assert first_solve(comm, field_case(comm, tmp_path, GRIDS["thin, warped and faulted"])) <= 35


def test_flat_perturbed_boxes(comm):
    assert count_iterations(comm, Variant(0, (8, 8, 8), flattening=32, perturbation=0.15)) <= 25


@pytest.mark.mpi(ranks=[1, 3])
def test_needles(comm):
    settings = changed(Variant(0, (24, 24, 2)).settings(), mesh={"size": [1.0, 0.2, 5.0]})
    assert first_solve(comm, settings) <= 35


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(
    ("kernels", "changes"),
    [
        ("compiled", {}),
        ("numpy", {}),
        ("compiled", {"discretization": {"degree": 2}}),
        ("compiled", {"discretization": {"warped_faces": "split"}}),
        ("compiled", {"material": {"poisson_ratio": 0.47}}),
    ],
)
def test_columns_give_the_direct_solution(comm, tmp_path, monkeypatch, kernels, changes):
    settings = changed(field_case(comm, tmp_path, SMALL), **changes)
    expected = solution(comm, changed(settings, solver={"linear": "direct"}))
    if kernels == "numpy":
        monkeypatch.setattr(fronts, "library", lambda: None)
    with solved(comm, changed(settings, solver={"tolerance": 1e-10})) as simulation:
        assert simulation.solver.jacobian.linear.condensed.couplings.stacked
        assert not any("stalled" in note for note in simulation.notes)
        assert_same(unknowns(simulation), expected, 1e-6)


@pytest.mark.mpi(ranks=[3])
def test_a_rank_may_have_no_column(comm, tmp_path):
    settings = field_case(comm, tmp_path, FieldGrid((1, 1, 2), faults=0, pinched=0, erosion=0, **SOLID))
    assert_same(
        solution(comm, settings), solution(comm, changed(settings, solver={"linear": "direct"})), 1e-6
    )


def test_columns_are_those_between_the_pillars(comm, tmp_path):
    grid = FieldGrid((4, 4, 7), seed=6, pinched=0.5, **SOLID)
    with built(comm, field_case(comm, tmp_path, grid)) as simulation:
        columns, data = find_columns(simulation.system.space), simulation.mesh.local.cell_data
    places = data["I"] + 4 * data["J"]
    assert len(np.unique(columns.labels)) == len(np.unique(places)) == 16
    assert (places[columns.labels] == places).all()


def stall_at_once(monkeypatch):
    monkeypatch.setattr(stalls, "PATIENCE", 2)
    monkeypatch.setattr(linear, "BUDGET", 2)


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("case", ["field", "boxes"])
def test_a_stalled_solve_goes_on_with_stronger_solvers(comm, tmp_path, monkeypatch, case):
    settings = field_case(comm, tmp_path, SMALL) if case == "field" else Variant(0, (12, 12)).settings()
    expected = solution(comm, changed(settings, solver={"linear": "direct"}))
    stall_at_once(monkeypatch)
    with solved(comm, settings) as simulation:
        first, second = (note for note in simulation.summary()["notes"] if "stalled" in note)
        assert "stronger and slower cycle" in first
        assert "direct solver" in second
        assert_same(unknowns(simulation), expected, 1e-7)


@pytest.mark.mpi(ranks=[1, 3])
def test_with_nothing_stronger_the_run_ends_and_names_a_cell(comm, tmp_path, monkeypatch):
    stall_at_once(monkeypatch)
    monkeypatch.setattr("parporo.linalg.choices.FALLBACK_LIMITS", {3: 0})
    monkeypatch.setattr(linear, "MOST_ITERATIONS", 3)
    with built(comm, field_case(comm, tmp_path, SMALL)) as simulation:
        with pytest.raises(
            StalledSolver, match=r"in the cell I, J, K = \d, \d, \d at .* times as wide as thick"
        ):
            simulation.run()
        assert simulation.statistics.linear_solves == 2


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("most_patched", [0, 10**6])
@pytest.mark.parametrize("cells", [(24, 24), (6, 6, 6)])
def test_the_stronger_cycle_is_stronger(comm, monkeypatch, cells, most_patched):
    usual = count_iterations(comm, Variant(0, cells, "simplex"))
    monkeypatch.setattr(strong_couplings, "MOST_PATCHED", most_patched)
    stronger = strong_couplings.StrongCouplings
    monkeypatch.setattr(condensed, "StrongCouplings", lambda system, *_: stronger(system, strong=True))
    assert count_iterations(comm, Variant(0, cells, "simplex")) < usual


def test_a_solver_that_the_user_chose_is_left_alone(comm, monkeypatch):
    stall_at_once(monkeypatch)
    with solved(comm, Variant(0, (12, 12)).settings(), "-fieldsplit_pressure_pc_type jacobi") as simulation:
        assert not simulation.notes
        assert simulation.statistics.linear_solves == 1
