"""Finding the switches, pulses and cycles of data."""

import numpy as np
import pytest

from parporo.expressions.course import GAUSS, GAUSS_WEIGHTS, Course, Tolerances
from parporo.expressions.external import python_function
from parporo.expressions.signals import Signal
from tests.problem.helpers import NAMES, node


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr("parporo.expressions.course.MOST_INTERVALS", 2**13)
    monkeypatch.setattr("parporo.expressions.course.DENSE_SAMPLES", 2**10)


def course(datum, end=10.0, **more):
    root = node(datum) if isinstance(datum, str) else python_function("key", datum, NAMES, None, False)[0]
    return Course(Signal(root), end, Tolerances(0.03, 1.0, 1e-5), **more)


def integral(found):
    lengths = np.diff(found.edges)
    return found.signal(found.edges[:-1, None] + lengths[:, None] * GAUSS)[0] @ GAUSS_WEIGHTS @ lengths


@pytest.mark.parametrize(
    ("datum", "jumps", "kinks"),
    [
        ("mod(t, 4) < 1", [1, 4, 5, 8, 9], []),
        ("t - 5 * floor(t / 5)", [5, 10], []),
        ("sign(cos(t))", np.pi * np.array([0.5, 1.5, 2.5]), []),
        ("max(sin(t), 0)", [], np.pi * np.arange(1, 4)),
        ("(t - 7)^2 < 1e-12", [7 - 1e-6, 7 + 1e-6], []),
        ("max(t, 3) - t > 0", [3], []),
        (lambda t: t % 4 < 1, [1, 4, 5, 8, 9], []),
    ],
)
def test_switches_are_found_to_round_off(datum, jumps, kinks):
    found = course(datum)
    np.testing.assert_allclose(found.jumps, jumps, rtol=1e-14)
    np.testing.assert_allclose(np.setdiff1d(found.breaks, found.jumps), kinks, rtol=1e-14)


@pytest.mark.parametrize(
    ("datum", "exact"),
    [
        ("exp(-((t - 7.1) / 1e-7)^2)", 1e-7 * np.sqrt(np.pi)),
        ("1 / (1 + 1e10 * (t - 3)^2)", 1e-5 * np.pi),
        ("tanh(1e6 * (t - 5)) - tanh(1e6 * (t - 5.00001))", 2e-5),
        ("1 - cos(2 * pi * 25.6 * t)", 10),
        (lambda t: np.sin(2 * np.pi * 6.4 * t) ** 2, 5),
    ],
)
def test_the_pieces_resolve_pulses_and_cycles(datum, exact):
    assert integral(course(datum)) == pytest.approx(exact, rel=1e-4)


def test_a_parabola_is_one_piece():
    assert course("(t - 3)^2").edges.tolist() == [0, 10]


def test_what_cannot_be_followed_is_flagged():
    assert course("sin(1e5 * t)").too_fast
    assert not course("sin(1e2 * t)").too_fast

    def pulse(t):
        return 7.001 < t < 7.004

    assert course(pulse).unseen
    found = course(pulse, spacing=0.003)
    assert not found.unseen
    assert integral(found) == pytest.approx(0.003)
