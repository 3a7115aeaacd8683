import gc
import random

import numpy as np
import pytest
import scipy.special

from parporo.errors import InputError
from parporo.expressions import graph
from parporo.expressions.calculus import differentiate
from parporo.expressions.external import time_table
from parporo.expressions.field import Site
from parporo.expressions.formula import Formula
from parporo.expressions.functions import FUNCTIONS
from parporo.expressions.program import Program
from tests.problem.helpers import NAMES, formula, node, random_site, site_at

NUMPY = vars(np) | {"min": np.minimum, "max": np.maximum, "erf": scipy.special.erf}


def evaluate(nodes, variables):
    return Program(nodes).bind(variables.get)()


def value(text, **variables):
    return evaluate([node(text)], {name: np.float64(number) for name, number in variables.items()})[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * x^2 + 1", 19),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("sqrt((1 - x)**2)", 2),
        ("((1 - x)**2)**1.5", 8),
        ("1 < x < 2", 0),
        ("1 < x <= 3", 1),
        ("(x > 1) + (x > 2) - (x != 3)", 2),
        ("x and 5", 1),
        ("x < 0 or not x == 4", 1),
        ("7 if x >= 3 else log(-x)", 7),
        ("where(x < 0, sqrt(-x), 4)", 4),
        ("min(x, 5, 2) + max(x, -1)", 5),
        ("clip(x, 0, 1) + x % 2", 2),
        ("x\n  + 1", 4),
        ("ln(e) * arctan2(0, -x)", np.pi),
    ],
)
def test_meaning(text, expected):
    assert value(text, x=3) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9**9", "not a finite"),
        ("1/0", "not a finite"),
        ("x/0", "not a finite"),
        ("(-8)**0.5", "not a finite"),
        ("1" + "0" * 400, "not a finite"),
        ("x+" * 6000 + "x", "10000 characters"),
        ("x+" * 4000 + "x", "200 operations"),
        ("-" * 9000 + "x", "200 operations"),
        ("(" * 300 + "x" + ")" * 300, "cannot read"),
        ("__import__('os')", "not allowed"),
        ("open(1)", "unknown function"),
        ("x.real", "not allowed"),
        ("np.sin(x)", "write functions bare"),
        ("(lambda: 1)()", "not allowed"),
        ("[x for x in y]", "not allowed"),
        ("x[0]", "not allowed"),
        ("1j", "not allowed"),
        ("x is y", "not allowed"),
        ("(x > 0) & (y > 0)", "write 'and'"),
        ("1,5", "decimal mark"),
        ("2x", r"need a \*"),
        ("sine(x)", "did you mean 'sin'"),
        ("X", "did you mean 'x'"),
        ("sin(x, y)", "takes 1"),
        ("sin(x=1)", "not allowed"),
        ("", "cannot read"),
        ("x\0", "cannot read"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=f"^key: .*{message}"):
        node(text)


def test_a_product_too_long_to_differentiate_is_refused():
    long = node("*".join(f"sin(x+{index})" for index in range(190)))
    with pytest.raises(InputError, match="too large"):
        differentiate(differentiate([long], NAMES["x"]), NAMES["x"])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivative_of_each_function(name):
    arguments = ["1.2 + x" if name == "acosh" else "0.7*x", "0.1 + x*x", "2*x"][: FUNCTIONS[name][0]]
    function = node(f"{name}({', '.join(arguments)})")
    x = np.array([0.13, 0.37, 0.81])
    above, below = (evaluate([function], {"x": x + step})[0] for step in (1e-6, -1e-6))
    [slope] = evaluate(differentiate([function], NAMES["x"]), {"x": x})
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-7, atol=1e-9)


def random_text(rng, depth):
    if depth == 0:
        return rng.choice(["x", "y", "t", "t", "2.0", "0.5", "(x-t)"])
    forms = [
        "({}+{})",
        "({}-{})",
        "({}*{})",
        "({}*{})",
        "({}/(2+{}**2))",
        "({})**2",
        "({})**3",
        "(-{})",
        "sin({})",
    ]
    forms += ["exp(-({})**2)", "sqrt(1+({})**2)", "(1+({})**2)**-1.5", "(2+cos({}))**cos({})", "max({},{})"]
    return rng.choice(forms).format(
        *(random_text(rng, rng.randrange(max(depth - 2, 0), depth)) for _ in "ab")
    )


def test_simplifying_and_separating_change_no_value():
    rng, site = random.Random(0), random_site(2)
    x, y = points = site.locate()
    untouched = points.copy()
    for _ in range(300):
        texts = [random_text(rng, 5) for _ in "ab"]
        sampled = Formula("key", [node(text) for text in texts], (2,)).sample(site)
        for t in (0.3, 1.1, 0.3):
            expected = [eval(text, NUMPY | {"x": x, "y": y, "t": t}) + 0 * x for text in texts]
            np.testing.assert_allclose(
                sampled(t) + 0 * x, expected, rtol=1e-10, atol=1e-11, err_msg=str(texts)
            )
    assert np.array_equal(points, untouched)


def test_what_separates_is_in_the_terms():
    sampled = formula("(1 + t)**2 * (sin(x) + t*y) * 3 - y*exp(-t)/x + 2").sample(random_site(2))
    assert sampled.remainder is None
    assert len(sampled.terms) == 4
    assert formula("sin(x - t) + t*y").sample(random_site(2)).remainder(1.0).shape == (4, 3)


def test_a_travelling_front_far_from_the_origin_keeps_its_digits():
    sampled = formula("sqrt((x - t)**2)").sample(site_at(np.full((2, 1, 1), 5e6)))
    assert sampled(5e6 + 2**-10) == 2**-10


def test_uniform_data_need_no_points():
    values = formula("2 + t").sample(Site(pytest.fail, np.arange(5), {}))(1.0)
    assert values.tolist() == [[3.0]]


def test_no_rows():
    assert formula("log(x - t) + y").sample(random_site(2, rows=0))(1.0).shape == (0, 3)


def test_values_that_are_not_finite_are_placed():
    site = site_at(np.array([[[2.0, 0.5]], [[7.0, 8.0]]]))
    with pytest.raises(InputError, match=r"key: is not finite at \(0.5, 8\)$"):
        formula("log(x - 1)").sample(site)
    with pytest.raises(InputError, match=r"key: is not finite at \(0.5, 8\), t = 0.75"):
        formula("sqrt(x - t)").sample(site)(0.75)
    with pytest.raises(InputError, match="key: is not finite at t = 0"):
        formula("x / t").sample(site)(0.0)


def test_breakpoints_of_expressions():
    assert formula("where(t < 2, x, 0) + min(t/4, 1) + (abs(t - 7) < 1) + (x < t)").breakpoints == (
        2,
        4,
        6,
        7,
        8,
    )


def test_table_in_time():
    table = time_table("key", np.array([1.0, 3, 3, 4]), np.array([10.0, 20, 0, 2]))
    field = Formula("key", [table, *differentiate([table], NAMES["t"])], (2,))
    sampled = field.sample(random_site(2))
    found = [sampled(time).ravel() for time in (0, 2, 3, np.nextafter(3, 4), 3.5, 9)]
    np.testing.assert_allclose(found, [[10, 0], [15, 5], [20, 5], [20, 5], [1, 2], [2, 0]])
    assert field.breakpoints == (1, 3, 4)
    assert sampled.remainder is None


def test_nodes_do_not_outlive_their_use():
    gc.collect()
    before = len(graph._nodes)
    formula("sin(1.2345*x + t)**7").sample(random_site(2))(1.0)
    gc.collect()
    assert len(graph._nodes) == before
