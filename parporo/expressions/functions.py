"""The functions that expressions may call, each with its derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from parporo.expressions.graph import ONE, ZERO, Function, Node, as_node, variable

TIME = variable("t")
COORDINATES = tuple(variable(name) for name in "xyz")

Partial = Callable[..., Node]


class Elementary(Function):
    """Each of `partials` takes the result, then the arguments."""

    def __init__(self, name: str, evaluate: Callable[..., Any], *partials: Partial) -> None:
        self.name, self.evaluate, self.partials = name, evaluate, partials

    def partial(self, node: Node, index: int) -> Node:
        return self.partials[index](node, *node.arguments)


class Switching(Elementary):
    """Not smooth where its argument is zero, or its two arguments are equal."""

    def breakpoints(self, node: Node) -> Iterable[float]:
        first, second = (*node.arguments, ZERO)[:2]
        gap = first - second
        if gap is TIME:
            yield 0.0
        elif gap.kind == "sum" and gap.arguments == (TIME,):
            yield -gap.detail[1] / gap.detail[0]
        elif gap.kind == "sum" and len(gap.arguments) == 1 and gap.arguments[0].detail is absolute:
            level = -gap.detail[1] / gap.detail[0]
            for side in (level, -level):
                yield from self.breakpoints(sign(gap.arguments[0].arguments[0] - side))


class _Where(Elementary):
    def __call__(self, *arguments: Node | float) -> Node:
        condition, chosen, otherwise = map(as_node, arguments)
        if condition.kind == "constant" or chosen is otherwise:
            return otherwise if condition is ZERO else chosen
        return super().__call__(condition, chosen, otherwise)


def _flat(*_: Node) -> Node:
    return ZERO


def _comparison(name: str, compare: np.ufunc) -> Switching:
    return Switching(name, lambda left, right: compare(left, right).astype(float), _flat, _flat)


def _special(name: str) -> Callable[..., Any]:
    def evaluate(values: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(values)

    return evaluate


def power(base: Node, exponent: Node) -> Node:
    return base**exponent.detail if exponent.kind == "constant" else _power(base, exponent)


less = _comparison("<", np.less)
less_equal = _comparison("<=", np.less_equal)
equal = _comparison("==", np.equal)
not_equal = _comparison("!=", np.not_equal)
# `differentiate` chooses between the branches' derivatives, so that an unused one may be undefined.
where = _Where("where", lambda condition, *branches: np.where(condition != 0, *branches), _flat, _flat, _flat)
sign = Switching("sign", np.sign, _flat)
absolute: Function = Switching("abs", np.abs, lambda _, a: sign(a))
minimum = Switching("min", np.minimum, lambda _, a, b: less_equal(a, b), lambda _, a, b: less(b, a))
maximum = Switching("max", np.maximum, lambda _, a, b: less_equal(b, a), lambda _, a, b: less(a, b))
floor = Elementary("floor", np.floor, _flat)
modulo = Elementary("mod", np.mod, lambda *_: ONE, lambda _, a, b: -floor(a / b))
exp = Elementary("exp", np.exp, lambda result, _: result)
log = Elementary("log", np.log, lambda _, a: 1 / a)
sin: Function = Elementary("sin", np.sin, lambda _, a: cos(a))
cos: Function = Elementary("cos", np.cos, lambda _, a: -sin(a))
sinh: Function = Elementary("sinh", np.sinh, lambda _, a: cosh(a))
cosh: Function = Elementary("cosh", np.cosh, lambda _, a: sinh(a))
_power: Function = Elementary(
    "pow", np.power, lambda _, a, b: b * power(a, b - 1), lambda result, a, _: result * log(a)
)
_GAUSSIAN = 2 / math.sqrt(math.pi)

_NAMED = [
    *(sign, absolute, floor, modulo, exp, log, sin, cos, sinh, cosh),
    Elementary("ceil", np.ceil, _flat),
    Elementary("expm1", np.expm1, lambda _, a: exp(a)),
    Elementary("log1p", np.log1p, lambda _, a: 1 / (1 + a)),
    Elementary("log10", np.log10, lambda _, a: 1 / (math.log(10) * a)),
    Elementary("log2", np.log2, lambda _, a: 1 / (math.log(2) * a)),
    Elementary("cbrt", np.cbrt, lambda result, _: result**-2 / 3),
    Elementary("tan", np.tan, lambda result, _: 1 + result**2),
    Elementary("tanh", np.tanh, lambda result, _: 1 - result**2),
    Elementary("asin", np.arcsin, lambda _, a: (1 - a**2) ** -0.5),
    Elementary("acos", np.arccos, lambda _, a: -((1 - a**2) ** -0.5)),
    Elementary("atan", np.arctan, lambda _, a: 1 / (1 + a**2)),
    Elementary("asinh", np.arcsinh, lambda _, a: (a**2 + 1) ** -0.5),
    Elementary("acosh", np.arccosh, lambda _, a: (a**2 - 1) ** -0.5),
    Elementary("atanh", np.arctanh, lambda _, a: 1 / (1 - a**2)),
    Elementary("atan2", np.arctan2, lambda _, a, b: b / (a**2 + b**2), lambda _, a, b: -a / (a**2 + b**2)),
    Elementary("erf", _special("erf"), lambda _, a: _GAUSSIAN * exp(-(a**2))),
    Elementary("erfc", _special("erfc"), lambda _, a: -_GAUSSIAN * exp(-(a**2))),
]

# Name: (number of arguments, builder). `min` and `max` also take more.
FUNCTIONS: dict[str, tuple[int, Callable[..., Node]]] = {
    **{f.name: (len(f.partials), f) for f in (*_NAMED, where, minimum, maximum) if isinstance(f, Elementary)},
    "sqrt": (1, lambda a: a**0.5),
    "pow": (2, power),
    "hypot": (2, lambda a, b: (a**2 + b**2) ** 0.5),
    "clip": (3, lambda a, low, high: minimum(maximum(a, low), high)),
}
# Under NumPy's names. True is 1 and false is 0.
LOGIC: dict[str, Callable[..., Node]] = {
    "less": less,
    "less_equal": less_equal,
    "greater": lambda a, b: less(b, a),
    "greater_equal": lambda a, b: less_equal(b, a),
    "equal": equal,
    "not_equal": not_equal,
    "logical_not": lambda a: equal(a, 0),
    "logical_and": lambda a, b: where(a, not_equal(b, 0), 0),
    "logical_or": lambda a, b: where(a, 1, not_equal(b, 0)),
}
# NumPy's and textbooks' spellings.
SYNONYMS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "ln": "log",
    "minimum": "min",
    "maximum": "max",
    "absolute": "abs",
    "fabs": "abs",
    "power": "pow",
    "remainder": "mod",
}
