"""Text to expression. Python's parser reads the syntax; only what is listed here is accepted."""

from __future__ import annotations

import ast
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from functools import reduce

from parporo.errors import InputError
from parporo.expressions import functions
from parporo.expressions.functions import FUNCTIONS, LOGIC, SYNONYMS
from parporo.expressions.graph import Node, constant
from parporo.spelling import nearest, shortened

MAXIMUM_LENGTH = 10_000
MAXIMUM_DEPTH = 200
CONSTANTS = {"pi": constant(math.pi), "e": constant(math.e)}

_OPERATORS: dict[type, Callable[..., Node]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: functions.power,
    ast.Mod: functions.modulo,
    ast.UAdd: lambda a: a,
    ast.USub: operator.neg,
    ast.Not: LOGIC["logical_not"],
    ast.And: LOGIC["logical_and"],
    ast.Or: LOGIC["logical_or"],
    ast.Lt: LOGIC["less"],
    ast.LtE: LOGIC["less_equal"],
    ast.Gt: LOGIC["greater"],
    ast.GtE: LOGIC["greater_equal"],
    ast.Eq: LOGIC["equal"],
    ast.NotEq: LOGIC["not_equal"],
}
_HINTS: dict[type, str] = {
    ast.BitAnd: "; write 'and' for &",
    ast.BitOr: "; write 'or' for |",
    ast.Invert: "; write 'not' for ~",
    ast.FloorDiv: "; write floor(a / b) for a // b",
    ast.Tuple: "; the decimal mark is a point",
    ast.Attribute: "; write functions bare, as in sin(x)",
    ast.List: "; a vector is a list of expressions, each in its own quotes",
}


def parse(text: str, names: Mapping[str, Node], key: str) -> Node:
    """`names` are the variables that may be used, and `key` is for messages. `^` is a power."""
    if len(text) > MAXIMUM_LENGTH:
        raise InputError(f"{key}: an expression may have {MAXIMUM_LENGTH} characters; this has {len(text)}")
    # Replacing the text, not the operator, gives ^ the precedence of a power.
    source = " ".join(text.replace("^", "**").replace("\N{MINUS SIGN}", "-").split())
    reader = _Reader({**CONSTANTS, **names}, key, source)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
    except (RecursionError, MemoryError):
        raise reader.too_deep() from None
    except (SyntaxError, ValueError) as error:
        raise InputError(
            f"{key}: cannot read {shortened(text)}: {getattr(error, 'msg', error)}. "
            "Products need a *; a unit follows a number or a bracketed whole: '2*x', '3 MPa', '(1 + x) MPa'"
        ) from None
    return reader.read(tree.body, 1)


class _Reader:
    def __init__(self, names: Mapping[str, Node], key: str, source: str) -> None:
        self.names, self.key, self.source = names, key, source

    def too_deep(self) -> InputError:
        return InputError(f"{self.key}: an expression may nest or chain {MAXIMUM_DEPTH} operations at most")

    def read(self, tree: ast.expr, depth: int) -> Node:
        if depth > MAXIMUM_DEPTH:
            raise self.too_deep()
        node = self._convert(tree, depth + 1)
        if node.kind == "constant" and not math.isfinite(node.detail):
            raise InputError(f"{self.key}: {self._quote(tree)} is not a finite real number")
        return node

    def _convert(self, tree: ast.expr, depth: int) -> Node:
        match tree:
            case ast.Constant(value=int(number) | float(number)):
                return constant(number if abs(number) < 2**1023 else math.inf)
            case ast.Name(id=name):
                if name not in self.names:
                    raise InputError(f"{self.key}: {name!r} cannot be used here{nearest(name, self.names)}")
                return self.names[name]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self.read(operand, depth))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self.read(left, depth), self.read(right, depth))
            case ast.BoolOp(op=op, values=values):
                return reduce(_OPERATORS[type(op)], [self.read(value, depth) for value in values])
            case ast.Compare(left=left, ops=ops, comparators=rest) if {*map(type, ops)} <= {*_OPERATORS}:
                sides = [self.read(side, depth) for side in (left, *rest)]
                links = [_OPERATORS[type(op)](*sides[index : index + 2]) for index, op in enumerate(ops)]
                return reduce(operator.mul, links)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return functions.where(*[self.read(part, depth) for part in (test, body, otherwise)])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, [self.read(argument, depth) for argument in arguments])
        culprit = getattr(tree, "op", getattr(tree, "func", tree))
        hint = _HINTS.get(type(culprit), "")
        raise InputError(f"{self.key}: {self._quote(tree)} is not allowed in an expression{hint}")

    def _call(self, name: str, arguments: list[Node]) -> Node:
        name = SYNONYMS.get(name, name)
        if name not in FUNCTIONS:
            raise InputError(f"{self.key}: unknown function {name!r}{nearest(name, sorted(FUNCTIONS))}")
        count, function = FUNCTIONS[name]
        if name in ("min", "max") and len(arguments) > count:
            return reduce(function, arguments)
        if len(arguments) != count:
            raise InputError(f"{self.key}: {name} takes {count} argument(s), not {len(arguments)}")
        return function(*arguments)

    def _quote(self, tree: ast.expr) -> str:
        return shortened(ast.get_source_segment(self.source, tree) or self.source)
