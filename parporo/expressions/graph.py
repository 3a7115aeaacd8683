"""Immutable expression nodes. Equal expressions are one object, so common parts are computed once."""

from __future__ import annotations

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal
from weakref import WeakValueDictionary

import numpy as np

Kind = Literal["constant", "variable", "sum", "product", "call"]


class Function(ABC):
    """What a `call` node applies to its arguments. `evaluate` takes and gives numbers or arrays."""

    name: str
    evaluate: Callable[..., Any]

    @abstractmethod
    def partial(self, node: Node, index: int) -> Node:
        """The derivative of `node`, a call of this function, by its argument `index`."""

    def breakpoints(self, node: Node) -> Iterable[float]:
        """Times at which `node`, a call of this function, has a kink or a jump."""
        return ()

    def __call__(self, *arguments: Node | float) -> Node:
        nodes = tuple(map(as_node, arguments))
        if nodes and all(node.kind == "constant" for node in nodes):
            with np.errstate(all="ignore"):
                return constant(self.evaluate(*(np.float64(node.detail) for node in nodes)))
        return _node("call", nodes, self)


class Node:
    """`detail` is a constant's value, a variable's name, a call's function, a product's exponents,
    or a sum's weights followed by its constant term.
    """

    __slots__ = ("__weakref__", "arguments", "detail", "kind", "rank", "variables")

    def __init__(self, kind: Kind, arguments: tuple[Node, ...], detail: Any) -> None:
        self.kind, self.arguments, self.detail = kind, arguments, detail
        # Orders operands by structure alone, so that every process rounds alike.
        label = zlib.crc32(f"{kind} {detail.name if kind == 'call' else detail}".encode())
        self.rank: int = hash((label, *(argument.rank for argument in arguments)))
        own = frozenset([detail] if kind == "variable" else ())
        self.variables: frozenset[str] = own.union(*(argument.variables for argument in arguments))

    def __add__(self, other: Node | float) -> Node:
        return weighted_sum([(self, 1.0), (as_node(other), 1.0)])

    def __sub__(self, other: Node | float) -> Node:
        return weighted_sum([(self, 1.0), (as_node(other), -1.0)])

    def __rsub__(self, other: float) -> Node:
        return as_node(other) - self

    def __neg__(self) -> Node:
        return weighted_sum([(self, -1.0)])

    def __mul__(self, other: Node | float) -> Node:
        return product([(self, 1.0), (as_node(other), 1.0)])

    def __truediv__(self, other: Node | float) -> Node:
        return product([(self, 1.0), (as_node(other), -1.0)])

    def __rtruediv__(self, other: float) -> Node:
        return as_node(other) / self

    def __pow__(self, exponent: float) -> Node:
        return product([(self, float(exponent))])

    __radd__ = __add__
    __rmul__ = __mul__


_nodes: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


def _node(kind: Kind, arguments: tuple[Node, ...], detail: Any) -> Node:
    node = _nodes.get((kind, arguments, detail))
    if node is None:
        node = _nodes[kind, arguments, detail] = Node(kind, arguments, detail)
    return node


def constant(value: float) -> Node:
    return _node("constant", (), float(value))


def variable(name: str) -> Node:
    return _node("variable", (), name)


def as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else constant(value)


ZERO, ONE = constant(0), constant(1)


def weighted_sum(terms: Iterable[tuple[Node, float]], offset: float = 0.0) -> Node:
    """`offset` plus the sum of weight times node, with like terms collected."""
    weights: dict[Node, float] = {}
    for node, weight in terms:
        if node.kind == "constant":
            offset += weight * node.detail
        elif node.kind == "sum":
            offset += weight * node.detail[-1]
            for inner, inner_weight in zip(node.arguments, node.detail, strict=False):
                weights[inner] = weights.get(inner, 0.0) + weight * inner_weight
        else:
            weights[node] = weights.get(node, 0.0) + weight
    nodes = _ordered(weights)
    if not nodes:
        return constant(offset)
    detail = (*(weights[node] for node in nodes), offset)
    return nodes[0] if detail == (1.0, 0.0) else _node("sum", nodes, detail)


def total(nodes: Iterable[Node]) -> Node:
    return weighted_sum((node, 1.0) for node in nodes)


def product(factors: Iterable[tuple[Node, float]]) -> Node:
    """The product of node to the power exponent, with like factors collected."""
    scale = 1.0
    exponents: dict[Node, float] = {}
    for node, exponent in factors:
        # (a b)^p = a^p b^p holds for whole p only: think of (x^2)^(1/2).
        whole = exponent.is_integer()
        if whole or node.kind == "constant":
            weight, node = split_weight(node)
            scale = scale / weight if exponent == -1 and weight else scale * _power(weight, exponent)
        if whole and node.kind == "product":
            for inner, inner_exponent in zip(node.arguments, node.detail, strict=True):
                exponents[inner] = exponents.get(inner, 0.0) + exponent * inner_exponent
        elif node is not ONE:
            exponents[node] = exponents.get(node, 0.0) + exponent
    nodes = _ordered(exponents)
    if not nodes or scale == 0 or not math.isfinite(scale):
        return constant(scale)
    detail = tuple(exponents[node] for node in nodes)
    result = nodes[0] if detail == (1.0,) else _node("product", nodes, detail)
    return result if scale == 1 else weighted_sum([(result, scale)])


def split_weight(node: Node) -> tuple[float, Node]:
    """A number and a node whose product is `node`, with no rounding."""
    if node.kind == "constant":
        return node.detail, ONE
    if node.kind == "sum" and node.detail[-1] == 0:
        first, *others, _ = node.detail
        if first != 1 and all(abs(weight) == abs(first) for weight in others):
            signs = (weight / first for weight in node.detail)
            return first, weighted_sum(zip(node.arguments, signs, strict=False))
    return 1.0, node


def rebuild(node: Node, arguments: Sequence[Node]) -> Node:
    """The operation of `node` on other arguments."""
    if node.kind == "sum":
        return weighted_sum(zip(arguments, node.detail, strict=False), node.detail[-1])
    if node.kind == "product":
        return product(zip(arguments, node.detail, strict=True))
    return node.detail(*arguments) if node.kind == "call" else node


def walk(roots: Iterable[Node], enter: Callable[[Node], bool] = lambda node: True) -> list[Node]:
    """Each node once, after its arguments. The arguments of nodes that fail `enter` are left out."""
    seen: set[Node] = set()
    order = []
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if enter(node):
                stack.extend((argument, False) for argument in node.arguments)
    return order


def _ordered(numbers: dict[Node, float]) -> tuple[Node, ...]:
    return tuple(sorted((node for node, number in numbers.items() if number), key=lambda node: node.rank))


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        return math.nan
