"""Expressions as a list of NumPy operations, those that never change being done only once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from parporo.expressions.graph import Node, walk

_NO_VARIABLES: dict[str, Any] = {}


class _Instruction(NamedTuple):
    operation: Callable[..., Any]
    operands: tuple[int, ...]
    result: int
    expiring: tuple[int, ...] = ()
    # An expiring operand whose array the result may overwrite.
    reusable: int | None = None


class Program:
    """Evaluates `outputs`. The variables named in `changing` are given at each call, the rest once.

    operations: the functions that each call applies, one for each step.
    """

    def __init__(self, outputs: Sequence[Node], changing: Sequence[str] = ()) -> None:
        compiler = _Compiler(frozenset(changing))
        for node in walk(outputs):
            compiler.compile(node)
        self._outputs = [compiler.slots[node] for node in outputs]
        self._changing = [compiler.slot(name, changes=True) for name in changing]
        self._initial = compiler.initial
        self._fixed = {name: compiler.slot(name) for name in compiler.names - set(changing)}
        steps = _needed(compiler.steps, self._outputs)
        repeated = [step for step in steps if compiler.changes[step.result]]
        kept = {*self._outputs, *(slot for step in repeated for slot in step.operands)}
        self._once = _plan([step for step in steps if not compiler.changes[step.result]], kept)
        self._repeated = _plan(repeated, set(self._outputs))
        self.operations = [step.operation for step in repeated]

    def bind(self, look_up: Callable[[str], Any] = _NO_VARIABLES.__getitem__) -> Callable[..., list[Any]]:
        """A function from the changing variables to the outputs: numbers or arrays, not to be modified."""
        return self.bind_apart(look_up)[1]

    def bind_apart(self, look_up: Callable[[str], Any]) -> tuple[list[Any], Callable[..., list[Any]]]:
        """The outputs that never change (None for the others), and the function that `bind` gives."""
        bound = list(self._initial)
        for name, slot in self._fixed.items():
            bound[slot] = look_up(name)
        _run(self._once, bound)
        kept = {*self._outputs, *(slot for step in self._repeated for slot in step.operands)}
        bound = [value if slot in kept else None for slot, value in enumerate(bound)]

        def evaluate(*changing: Any) -> list[Any]:
            values = bound.copy()
            for slot, value in zip(self._changing, changing, strict=True):
                values[slot] = value
            _run(self._repeated, values)
            return [values[slot] for slot in self._outputs]

        return [bound[slot] for slot in self._outputs], evaluate


def _run(steps: list[_Instruction], values: list[Any]) -> None:
    with np.errstate(all="ignore"):
        for operation, operands, result, expiring, reusable in steps:
            arguments = [values[slot] for slot in operands]
            if reusable is not None and _can_hold(values[reusable], arguments):
                values[result] = operation(*arguments, out=values[reusable])
            else:
                values[result] = operation(*arguments)
            for slot in expiring:
                values[slot] = None


def _can_hold(target: Any, arguments: list[Any]) -> bool:
    return type(target) is np.ndarray and all(
        argument.shape == target.shape for argument in arguments if type(argument) is np.ndarray
    )


def _needed(steps: list[_Instruction], outputs: list[int]) -> list[_Instruction]:
    slots = set(outputs)
    for step in reversed(steps):
        if step.result in slots:
            slots.update(step.operands)
    return [step for step in steps if step.result in slots]


def _plan(steps: list[_Instruction], kept: set[int]) -> list[_Instruction]:
    """Marks the last use of each intermediate value."""
    last_use = {slot: step.result for step in steps for slot in step.operands}
    made = {step.result for step in steps} - kept
    # Other operations may return, or keep, an array that is not ours to overwrite.
    others = (step for step in steps if not isinstance(step.operation, np.ufunc))
    foreign = {slot for step in others for slot in (step.result, *step.operands)}
    planned = []
    for step in steps:
        expiring = tuple(slot for slot in step.operands if slot in made and last_use[slot] == step.result)
        reusable = next((slot for slot in expiring if slot not in foreign), None)
        planned.append(step._replace(expiring=expiring, reusable=reusable))
    return planned


class _Compiler:
    """Breaks sums and products into operations on two values, sharing those that repeat."""

    def __init__(self, changing: frozenset[str]) -> None:
        self.changing = changing
        self.slots: dict[Node, int] = {}
        self.names: set[str] = set()
        self.initial: list[Any] = []
        self.changes: list[bool] = []
        self.steps: list[_Instruction] = []
        self._known: dict[Any, int] = {}

    def slot(self, key: Any, changes: bool = False) -> int:
        if key not in self._known:
            self._known[key] = len(self.initial)
            self.initial.append(np.float64(key) if isinstance(key, float) else None)
            self.changes.append(changes)
        return self._known[key]

    def compile(self, node: Node) -> None:
        if node.kind == "constant":
            slot = self.slot(node.detail)
        elif node.kind == "variable":
            self.names.add(node.detail)
            slot = self.slot(node.detail, node.detail in self.changing)
        elif node.kind == "call":
            slot = self._apply(node.detail.evaluate, *(self.slots[argument] for argument in node.arguments))
        else:
            slot = self._sum(node) if node.kind == "sum" else self._product(node, 1.0)
        self.slots[node] = slot

    def _apply(self, operation: Callable[..., Any], *operands: int) -> int:
        new = len(self.initial)
        slot = self.slot((operation, operands), any(self.changes[operand] for operand in operands))
        if slot == new:
            self.steps.append(_Instruction(operation, operands, slot))
        return slot

    def _cost(self, node: Node) -> int:
        """0 for what never changes, 1 for a number that changes, 2 for an array that does."""
        return 0 if not node.variables & self.changing else 1 if node.variables == {"t"} else 2

    def _cheapest_first(self, node: Node) -> list[tuple[Node, float]]:
        pairs = zip(node.arguments, node.detail, strict=False)
        return sorted(pairs, key=lambda pair: (self._cost(pair[0]), -len(pair[0].variables)))

    def _sum(self, node: Node) -> int:
        terms = self._cheapest_first(node)
        slot = self.slot(node.detail[-1]) if node.detail[-1] else self._scaled(*terms.pop(0))
        for term, weight in terms:
            slot = self._apply(np.add if weight > 0 else np.subtract, slot, self._scaled(term, abs(weight)))
        return slot

    def _scaled(self, node: Node, weight: float) -> int:
        if weight == 1:
            return self.slots[node]
        if node.kind == "product":
            return self._product(node, weight)
        return self._apply(np.multiply, self.slot(weight), self.slots[node])

    def _product(self, node: Node, weight: float) -> int:
        slot = None if weight == 1 else self.slot(weight)
        for cost, group in groupby(self._cheapest_first(node), key=lambda pair: self._cost(pair[0])):
            if cost == 1 and slot is not None:
                slot = self._apply(np.multiply, slot, self._multiply(None, list(group)))
            else:
                slot = self._multiply(slot, list(group))
        assert slot is not None
        return slot

    def _multiply(self, slot: int | None, factors: list[tuple[Node, float]]) -> int:
        for base, exponent in sorted(factors, key=lambda pair: pair[1] < 0):
            factor = self._power(self.slots[base], abs(exponent))
            if exponent < 0:
                slot = self._apply(np.divide, self.slot(1.0) if slot is None else slot, factor)
            else:
                slot = factor if slot is None else self._apply(np.multiply, slot, factor)
        assert slot is not None
        return slot

    def _power(self, base: int, exponent: float) -> int:
        """`np.power` is an order of magnitude slower than the few products that most powers need."""
        if exponent == 1:
            return base
        if exponent == 0.5:
            return self._apply(np.sqrt, base)
        if exponent > 16 or exponent % 0.5:
            return self._apply(np.power, base, self.slot(exponent))
        if exponent % 2 == 0:
            return self._apply(np.square, self._power(base, exponent / 2))
        part = exponent % 1 or 1.0
        return self._apply(np.multiply, self._power(base, exponent - part), self._power(base, part))
