"""The series against values from an independent evaluation, checked there by Laplace inversion."""

import numpy as np
from pytest import approx

from parporo.benchmarks.closed_forms import Rock, barry_mercer, cryer, mandel, terzaghi

STIFF = Rock(2, 3, 0.6, 1 / 16, 1.5)
SOFT = Rock(0.5, 0.75, 0.6, 0.2125, 1.5)


def test_terzaghi():
    pressure, displacement = terzaghi([(10, STIFF)], 1, [0, 5, 10], 1)
    assert [*pressure[:2], displacement[2]] == approx([0.6162391829, 0.4545919047, -0.9472759609], rel=1e-9)


def test_two_layers():
    pressure, displacement = terzaghi([(1, Rock(1, 1, 1, 0, 0.01)), (1, STIFF)], 1, [0, 0.9, 1.5, 2], 0.05)
    assert [*pressure[:3], displacement[3]] == approx(
        [1, 0.9728480165, 0.1581092932, -0.1226845452], rel=1e-9
    )


def test_mandel():
    pressure, displacement = mandel(SOFT, 1, 1, [0, 0.5, 1], 0.1, 0.01)
    assert pressure[:2] == approx([0.5029365013, 0.468593046], rel=1e-8)
    assert displacement[2] == approx([0.2277413601, -0.04389253065], rel=1e-8)


def test_cryer():
    pressure, displacement = cryer(SOFT, 1, 1, [0, 0.5, 1], 0.01)
    assert [*pressure[:2], displacement[2]] == approx([1.248482386, 1.094931078, -0.2152028833], rel=1e-7)


def test_barry_mercer():
    rock = Rock.from_young(1e5, 0.1, 1, 0, 1e-2)
    pressure, displacement = barry_mercer(
        rock, (0.25, 0.25), [0.5, 0.75], [0.5, 0.4], np.pi / 2 / rock.diffusivity
    )
    assert pressure == approx([14294, 6365.87], rel=1e-5)
    assert displacement.ravel() == approx([0.0120085, 0.0120085, 0.0213144, -0.0016143], abs=1e-6)
