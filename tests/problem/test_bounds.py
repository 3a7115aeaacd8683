"""Interval bounds hold every value, and close in on it."""

import numpy as np
import pytest

from parporo.expressions.bounds import bounds
from parporo.expressions.external import python_function, time_table
from parporo.expressions.functions import FUNCTIONS
from parporo.expressions.graph import variable
from parporo.expressions.parser import parse
from parporo.expressions.program import Program

NAMES = {name: variable(name) for name in "xyt"}
TEXTS = [
    *(f"{name}({', '.join(['x', 'y', 'x * y'][:count])})" for name, (count, _) in FUNCTIONS.items()),
    *("x^2 - 3*y^3", "1/x + y^-2", "x^1.5 / y", "x < y", "x >= y or y < 0", "not floor(x) == 1"),
]


def test_bounds_hold_every_value_and_close_in():
    random = np.random.default_rng(0)
    middles = random.uniform(-4, 4, (2, 300, 1))
    for text in TEXTS:
        node = parse(text, NAMES, "key")
        for radii in (random.uniform(0, 3, (2, 300, 1)), np.full((2, 1, 1), 1e-9)):
            [(low, high)] = bounds(
                [node], dict(zip("xy", zip(middles - radii, middles + radii, strict=True), strict=True))
            )
            points = middles + radii * random.uniform(-1, 1, (2, 300, 20))
            [values] = Program([node]).bind(dict(zip("xy", points, strict=True)).get)()
            slack = 1e-12 * (1 + abs(values))
            assert not (np.isnan(low) | np.isnan(high)).any(), text
            assert not ((values < low - slack) | (values > high + slack)).any(), text
        defined = np.isfinite(values[:, 0])
        assert np.median(high[defined] - low[defined]) < 1e-6, text


def test_bounds_of_tables_and_python_functions():
    table = time_table("key", np.array([1.0, 2, 2, 3]), np.array([0.0, 5, -1, 1]))
    [(low, high)] = bounds([table], {"t": (np.array([0, 1.5, 2.5, 0]), np.array([1.5, 2, 9, 9]))})
    assert (low, high) == (pytest.approx([0, 2.5, 0, -1]), pytest.approx([2.5, 5, 1, 5]))
    nodes = python_function("key", lambda x: x, NAMES, None, False)
    assert bounds(nodes, {"x": (0.0, 1.0)}) == [(-np.inf, np.inf)]
