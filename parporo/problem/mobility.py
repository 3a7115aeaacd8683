"""A mobility that depends on the solution."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from parporo.errors import InputError
from parporo.expressions.calculus import differentiate, substitute
from parporo.expressions.formula import Formula
from parporo.expressions.functions import less, less_equal, not_equal, where
from parporo.expressions.graph import ONE, ZERO, Node, constant, product, total, variable
from parporo.expressions.program import Program
from parporo.expressions.sampling import Requirement

PRESSURE, TRACE, MEAN_STRESS = "pressure", "trace", "mean_effective_stress"
STATE_NAMES = {name: variable(name) for name in (PRESSURE, TRACE, MEAN_STRESS)}
# Values of those in lightly loaded ground, for a law that has none at rest, such as a power of the stress.
LOADED = 1e5, -1e-4, -1e5
# In m²/(Pa s), for a law that has no value there either. It only starts the iterations.
LAST_RESORT = 1e-12
FINITE = 1e300


class DependentMobility(Formula):
    """As a `Formula` it is a nominal mobility, for what must be settled before there is a solution.

    That is the law's value with no pressure, strain or stress, wherever this is positive.

    law: the components, in terms of `STATE_NAMES`. names: those that it uses.
    """

    def __init__(self, key: str, law: Sequence[Node], size: int, requirements: Sequence[Requirement]) -> None:
        self.law, self.names = tuple(law), _names_in(law)
        nominal = [ZERO] * size**2
        nominal[:: size + 1] = [LAST_RESORT * _may_open(node) for node in law[:: size + 1]]
        for state in (LOADED, (0.0, 0.0, 0.0)):
            nodes = self.at(*map(constant, state))
            whole = total(diagonal := nodes[:: size + 1])
            tests = [less(ZERO, whole), less(whole, FINITE), *(less_equal(ZERO, node) for node in diagonal)]
            usable = product((test, 1.0) for test in tests)
            nominal = [where(usable, node, other) for node, other in zip(nodes, nominal, strict=True)]
        # The others are checked on the solution.
        fixed = [each for each in requirements if not _names_in(each.nodes)]
        super().__init__(key, nominal, (size, size), fixed)
        try:
            self._slopes = {
                name: differentiate(law, STATE_NAMES[name], guard_roots=True) for name in self.names
            }
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    def at(self, pressure: Node, trace: Node, mean_stress: Node) -> list[Node]:
        return substitute(self.law, dict(zip(STATE_NAMES.values(), (pressure, trace, mean_stress))))

    @cached_property
    def programs(self) -> dict[str | None, Program]:
        """The law under None, and its derivative by each of `names`. All take the values of `names`."""
        return {by: Program(nodes, self.names) for by, nodes in [(None, self.law), *self._slopes.items()]}


def mobility_field(
    key: str, nodes: Sequence[Node], size: int, requirements: Sequence[Requirement]
) -> Formula:
    if _names_in(nodes):
        return DependentMobility(key, nodes, size, requirements)
    return Formula(key, nodes, (size, size), requirements)


def _names_in(nodes: Sequence[Node]) -> tuple[str, ...]:
    return tuple(name for name in STATE_NAMES if any(name in node.variables for node in nodes))


def _may_open(node: Node) -> Node:
    """One, but zero where a factor that does not depend on the solution is."""
    if not _names_in([node]):
        return not_equal(node, ZERO)
    if node.kind == "product" or (node.kind == "sum" and node.detail[1:] == (0,)):
        return product((_may_open(factor), 1.0) for factor in node.arguments)
    return ONE
