"""Exact derivatives of expressions, and substitution into them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from parporo.errors import InputError
from parporo.expressions.functions import where
from parporo.expressions.graph import ONE, ZERO, Node, product, rebuild, total, walk, weighted_sum

# Operands that one differentiation may create: the product rule is quadratic in the factors.
MAXIMUM_OPERANDS = 200_000


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """`roots` with the variables that are keys of `replacements` replaced."""
    names = {node.detail for node in replacements}
    new = dict(replacements)
    for node in walk(roots, lambda node: bool(node.variables & names)):
        if node not in new and node.variables & names:
            new[node] = rebuild(node, [new.get(argument, argument) for argument in node.arguments])
    return [new.get(root, root) for root in roots]


def differentiate(roots: Sequence[Node], by: Node, *, guard_roots: bool = False) -> list[Node]:
    """The derivatives of `roots` by a variable.

    With `guard_roots`, a root's infinite slope at zero is taken as zero. In a stress-strain law the
    root is a norm that multiplies the strain, and zero is then the true limit.
    """
    order = [node for node in walk(roots, lambda n: by.detail in n.variables) if by.detail in node.variables]
    if sum(len(node.arguments) ** 2 for node in order if node.kind == "product") > MAXIMUM_OPERANDS:
        raise InputError("the expression is too large to differentiate")
    slopes = {by: ONE}
    for node in order:
        inner = [slopes.get(argument, ZERO) for argument in node.arguments]
        if node.kind == "sum":
            slopes[node] = weighted_sum(zip(inner, node.detail, strict=False))
        elif node.kind == "product":
            slopes[node] = total(_product_rule(node, inner, guard_roots))
        elif node.detail is where:
            slopes[node] = where(node.arguments[0], *inner[1:])
        elif node.kind == "call":
            varying = [index for index, slope in enumerate(inner) if slope is not ZERO]
            slopes[node] = total(node.detail.partial(node, index) * inner[index] for index in varying)
    return [slopes.get(root, ZERO) for root in roots]


def breakpoints(roots: Iterable[Node]) -> tuple[float, ...]:
    """The times of the kinks and jumps that can be read off the expressions, in order."""
    calls = [node for node in walk(roots) if node.kind == "call" and "t" in node.variables]
    return tuple(sorted({float(time) for node in calls for time in node.detail.breakpoints(node)}))


def _product_rule(node: Node, slopes: list[Node], guard_roots: bool) -> Iterable[Node]:
    factors = list(zip(node.arguments, node.detail, strict=True))
    for index, ((base, exponent), slope) in enumerate(zip(factors, slopes, strict=True)):
        if slope is not ZERO:
            lowered = base ** (exponent - 1)
            if guard_roots and 0 < exponent < 1:
                lowered = where(base, lowered, 0)
            yield exponent * product([*factors[:index], *factors[index + 1 :], (lowered, 1.0), (slope, 1.0)])
