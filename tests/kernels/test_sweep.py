"""Recorded functions give what NumPy gives, for every vector width that this processor can run."""

import gc
import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from parporo.geometry.products import multiply
from parporo.kernels import library, sweep, tables
from parporo.kernels.sweep import Sweep

FEATURES = Path("/proc/cpuinfo").read_text() if platform.system() == "Linux" else ""
TARGETS = {"plain": []} | {name: [f"-m{name}"] for name in ("avx", "avx512f") if f" {name} " in FEATURES}


@pytest.fixture(scope="module", params=["numpy", *TARGETS])
def build(request, tmp_path_factory):
    if request.param == "numpy":
        return None
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    path = tmp_path_factory.mktemp("kernels") / "sweep.so"
    strict = ["-Wall", "-Wextra", "-Werror", *TARGETS[request.param]]
    subprocess.run(["cc", *library.FLAGS, *strict, "-o", path, *library.SOURCES], check=True)
    return library._open(path)


@pytest.fixture(autouse=True)
def use_build(build, monkeypatch):
    monkeypatch.setattr(sweep, "library", lambda: build)


def random_matrices(random, items, inner, outer):
    """Shared or not, full or sparse, symmetric or not, and perhaps a transposed view."""
    matrices = random.normal(size=(items if random.random() < 0.6 else 1, inner, outer))
    matrices *= random.random((inner, outer)) < random.choice([0.0, 0.3, 0.6, 1.0, 1.0])
    if inner == outer and random.random() < 0.5:
        matrices = matrices + matrices.swapaxes(1, 2)
    return matrices if random.random() < 0.5 else matrices.swapaxes(1, 2).copy().swapaxes(1, 2)


@pytest.mark.parametrize("seed", range(24))
def test_a_random_function_adds_what_it_does_in_numpy(seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(sweep, "CACHED_NUMBERS", random.choice([0, 10**9]))
    block, count, width = random.integers(1, [11, 5, 10])
    given, factors = random.normal(size=(30, block)), random.normal(size=(30, width))
    sums = [random.normal(size=(12, block)), random.normal(size=(12, 2 * width))]
    expected = [array.copy() for array in sums]
    recorded = Sweep([block, width], [block, 2 * width])
    for items in random.choice([0, 1, 3, 16, 17, 50], 3):
        square, wide = (random_matrices(random, items, block, outer) for outer in (block, width))
        weights = random.normal(size=(items if seed % 2 else 1, 1, block))

        def function(first, second, square=square, wide=wide, weights=weights):
            mixed = multiply(multiply(first * weights, square), wide)
            mixed[:, :1] += mixed[:, -1:] * second
            return [first - multiply(mixed, wide.swapaxes(1, 2)), np.concatenate([-mixed[:, :1], second], 2)]

        rows = [random.integers(size, size=(items, many)) for size in (30, 12) for many in (count, 1)]
        recorded.add(function, *rows)
        for array, places, values in zip(
            expected, rows[2:], function(given[rows[0]], factors[rows[1]]) if items else []
        ):
            np.add.at(array, places, values)
    recorded(given, factors, *sums)
    for actual, wanted in zip(sums, expected):
        np.testing.assert_allclose(actual, wanted, rtol=0, atol=1e-13 * abs(wanted).max())


@pytest.mark.parametrize("items", [1, 16, 21])
def test_rows_are_overwritten_in_place_and_the_others_left(items):
    values = np.arange(250.0).reshape(50, 5)
    rows, expected = 2 * np.arange(items), values.copy()
    expected[rows] = expected[rows, ::-1]
    Sweep([5], [5], overwrite=True).add(lambda given: [given[..., ::-1]], rows, rows)(values, values)
    np.testing.assert_array_equal(values, expected)


def apply(matrices, values):
    rows, result = np.arange(len(values)), np.zeros((len(values), matrices.shape[2]))
    Sweep([values.shape[1]], [result.shape[1]]).add(lambda given: [multiply(given, matrices)], rows, rows)(
        values, result
    )
    return result


def test_a_small_cell_beside_large_ones_keeps_its_entries():
    matrices = np.array([[[1.0, 0.0], [0.0, 1.0]], [[1e-30, 2e-30], [3e-30, 1e-30]]])
    np.testing.assert_allclose(apply(matrices, np.ones((2, 2))), [[1, 1], [4e-30, 3e-30]], rtol=1e-15)


def test_rows_or_columns_in_unlike_units_keep_their_entries():
    matrices = np.array([[[1e20, 1e-20], [-2e20, 3e-20]]] * 2)
    for given in (matrices, matrices.swapaxes(1, 2).copy()):
        np.testing.assert_array_equal(apply(given, np.eye(2)), given[0])


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_what_is_not_finite_reaches_the_result(value):
    matrices = np.ones((3, 2, 2))
    matrices[1, 0, 1] = value
    finite = np.isfinite(apply(matrices, np.ones((3, 2))))
    assert finite.tolist() == [[True, True], [True, False], [True, True]]


def test_tables_are_shared_while_their_matrices_live_and_no_longer():
    gc.collect()
    before = len(tables._packed)
    matrices = np.random.default_rng(0).normal(size=(5, 3, 4))
    assert tables.table_of(matrices, 4).values is tables.table_of(matrices.swapaxes(1, 2), 4).values
    del matrices
    assert len(tables._packed) == before


def test_a_sweep_outlives_its_matrices_and_follows_new_arrays():
    rows = np.arange(40)
    scaling = Sweep([2], [2], overwrite=True)
    scaling.add(lambda given: [multiply(given, rows[:, None, None] * np.eye(2))], rows, rows)
    for value in (1.0, 2.0, 3.0):
        result = np.empty((40, 2))
        scaling(np.full((40, 2), value), result)
        np.testing.assert_array_equal(result[:, 1], value * rows)


def test_arrays_that_would_be_overrun_or_misread_are_refused():
    copying = Sweep([2], [2]).add(lambda given: [given], np.arange(3), np.arange(3))
    good, frozen = np.zeros((3, 2)), np.zeros((3, 2))
    frozen.flags.writeable = False
    copying(frozen, good)
    for bad in (np.zeros((2, 2)), np.zeros((3, 2), np.float32), np.zeros((3, 4))[:, :2], frozen):
        with pytest.raises(ValueError, match="array 1 of a sweep"):
            copying(good, bad)
    copying.add(lambda given: [given], np.array([0]), np.array([3]))
    with pytest.raises(ValueError, match="array 1 of a sweep"):
        copying(frozen, good)
    with pytest.raises(IndexError):
        copying.add(lambda given: [given], np.array([-1]), np.array([0]))


@pytest.mark.parametrize(
    "function", [np.exp, np.sqrt, np.square, lambda x: np.divide(0.1, np.subtract(x, 2.0))]
)
def test_functions_of_one_number_are_numpys_to_the_last_digits_and_beyond_their_range(function):
    edges = [0.0, -0.0, 2.0, 1e-310, 709.7, 709.8, -745.0, -746.0, 1e300, -1e300, np.inf, -np.inf, np.nan]
    given = np.concatenate([edges, *np.random.default_rng(0).uniform(-1, 1, (3, 300)) * [[1e-9], [1], [720]]])
    result, rows = np.empty_like(given), np.arange(len(given))
    with np.errstate(all="ignore"):
        Sweep([1], [1], overwrite=True).add(lambda x: [function(x)], rows, rows)(given, result)
        np.testing.assert_allclose(result, function(given), rtol=1e-15, atol=1e-323)
