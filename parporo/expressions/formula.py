"""Fields given by expressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.expressions.calculus import breakpoints
from parporo.expressions.field import Field, Sampled, Site
from parporo.expressions.functions import TIME
from parporo.expressions.graph import ONE, ZERO, Node
from parporo.expressions.program import Program
from parporo.expressions.sampling import Requirement, Variables, first_failure, pending, place, stack
from parporo.expressions.separation import separate


class Formula(Field):
    """`nodes` are the components, row after row."""

    def __init__(
        self,
        key: str,
        nodes: Sequence[Node],
        shape: tuple[int, ...] = (),
        requirements: Iterable[Requirement] = (),
    ) -> None:
        assert len(nodes) == math.prod(shape)
        self.key, self.nodes, self.shape = key, tuple(nodes), shape
        self.varies_in_time = any("t" in node.variables for node in nodes)
        self.breakpoints = breakpoints(nodes) if self.varies_in_time else ()
        self._requirements = pending(requirements)

    @cached_property
    def _programs(self) -> tuple[list[Callable[[float], float]], Program, bool]:
        """The factors in time; one program for their factors in space, then the remainder; if any remains."""
        terms, remainder = separate(self.nodes)
        remains = any(node is not ZERO for node in remainder)
        if not terms and not remains:
            terms = {ONE: remainder}
        spaces = [node for nodes in terms.values() for node in nodes]
        return [self._factor(node) for node in terms], Program([*spaces, *remainder], ["t"]), remains

    def sample(self, site: Site) -> Sampled:
        for requirement in self._requirements:
            requirement.enforce(site)
        factors, program, remains = self._programs
        count = len(self.nodes)
        spaces, evaluate = program.bind_apart(Variables(site))
        terms = [
            (factor, self._finite(stack(spaces[index * count : (index + 1) * count], self.shape), site, None))
            for index, factor in enumerate(factors)
        ]

        def remainder(time: float) -> Floats:
            return self._finite(stack(evaluate(np.float64(time))[-count:], self.shape), site, time)

        return Sampled(terms, remainder if remains else None)

    def _factor(self, node: Node) -> Callable[[float], float]:
        if node is ONE:
            return lambda time: 1.0
        if node is TIME:
            return float
        evaluate = Program([node], ["t"]).bind()

        def factor(time: float) -> float:
            value = float(evaluate(np.float64(time))[0])
            if not math.isfinite(value):
                raise InputError(f"{self.key}: is not finite at t = {time:.9g}, at any point")
            return value

        return factor

    def _finite(self, values: Floats, site: Site, time: float | None) -> Floats:
        finite = np.isfinite(values)
        if finite.all() or not len(site.cells):
            return values
        when = "" if not self.varies_in_time else ", at any time" if time is None else f", t = {time:.9g}"
        raise InputError(f"{self.key}: is not finite at {place(site, *first_failure(finite))}{when}")


class ByMaterial(Field):
    """One field for each of `Problem.materials`."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self._fields = fields
        self.key, self.shape = fields[0].key, fields[0].shape
        self.varies_in_time = any(field.varies_in_time for field in fields)
        self.breakpoints = tuple(sorted({time for field in fields for time in field.breakpoints}))

    def sample(self, site: Site) -> Sampled:
        return self._fields[site.material].sample(site)
