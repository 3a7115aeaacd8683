"""Iteration counts of the default fieldsplit: small versions of scripts/studies/solver_iterations.py."""

import pytest

from scripts.studies.solver_iterations import (
    INCOMPRESSIBLE_LIMIT,
    Variant,
    count_iterations,
    incompressible_footing,
    longest_solve,
)

SQUARE, CUBE = (32, 32), (6, 6, 6)
HARD = [
    variant
    for cells in (SQUARE, CUBE)
    for variant in (
        *(Variant(25, cells, degree=degree) for degree in (1, 2, 3)),
        Variant(35, cells, mobility=1e-12),
        Variant(40, cells, "simplex"),
        Variant(40, cells, "voronoi"),
        Variant(40, cells, perturbation=0.15),
        Variant(40, cells, mobility_contrast=1e6, pattern="speckles"),
        Variant(40, cells, stiffness_contrast=1e3, pattern="inclusion"),
        Variant(45, cells, poisson_ratio=0.49999),
        Variant(60, cells, flattening=32),
    )
]
LINKED = [
    Variant(40, (64, 64), mobility_contrast=1e6, pattern="speckles"),
    Variant(40, (64, 64), stiffness_contrast=1e3, pattern="speckles"),
    Variant(60, (40, 40), "voronoi", flattening=32),
    Variant(60, (14, 14, 14), flattening=32),
    Variant(40, SQUARE, stiffness_contrast=1e3, pattern="chequers"),
    Variant(40, CUBE, stiffness_contrast=1e3, pattern="speckles"),
    Variant(60, (16, 16), flattening=32),
    Variant(60, (16, 16), flattening=32, perturbation=0.15),
    Variant(60, (4, 4, 4), "simplex", flattening=32),
    Variant(60, (1, 2), flattening=32),
]


def named(variants):
    return pytest.mark.parametrize("variant", variants, ids=lambda variant: variant.name)


@named(HARD)
def test_hard_cases_stay_under_their_limits(comm, variant):
    assert count_iterations(comm, variant) <= variant.limit


@pytest.mark.mpi(ranks=[1, 3])
@named(LINKED)
def test_the_dearer_cycles_keep_counts_low_on_any_partition(comm, variant):
    assert count_iterations(comm, variant) <= variant.limit


@pytest.mark.parametrize("coarse, fine", [((32, 32), (96, 96)), ((8, 8, 8), (16, 16, 16))])
def test_counts_are_flat_under_refinement(comm, coarse, fine):
    before, after = (count_iterations(comm, Variant(25, cells)) for cells in (coarse, fine))
    assert after <= min(25, before + 5)


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize("cells", [SQUARE, (8, 8, 8)])
def test_counts_hardly_grow_with_the_ranks(comm, cells):
    from mpi4py import MPI

    variant = Variant(25, cells)
    assert count_iterations(comm, variant) < 1.3 * count_iterations(MPI.COMM_SELF, variant)


def test_a_nearly_incompressible_footing_meets_its_own_tolerance_within_the_limit(comm):
    """Its first solve gains thirteen digits, since the second pressure's defect counts λ/μ times."""
    assert longest_solve(comm, incompressible_footing(12, steps=2)) <= INCOMPRESSIBLE_LIMIT
