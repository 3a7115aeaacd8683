"""The laws of the paper's section 2.2 as expressions of the strain, with exact tangents."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from parporo.arrays import Floats
from parporo.expressions.calculus import differentiate, substitute
from parporo.expressions.field import Site
from parporo.expressions.graph import ZERO, Node, constant, total, variable
from parporo.expressions.program import Program
from parporo.expressions.sampling import Requirement, Variables, pending, stack, symmetric
from parporo.materials.axes import Axes, from_axes, to_axes
from parporo.materials.law import COMPONENTS, Law, SampledLaw, stress_components
from parporo.materials.moduli import Elasticity
from parporo.materials.rings import RING_COMPONENTS

# Independent of units, and bounded below 1 as the paper's coercivity needs.
DEFAULT_DAMAGE = "0.5 * strain_norm / (1 + strain_norm)"


def strain_variables(dimension: int) -> list[Node]:
    return [variable(f"strain_{index}") for index in range(len(COMPONENTS[dimension]))]


def invariants(dimension: int, elasticity: Elasticity | None = None) -> dict[str, Node]:
    """What the expressions of a nonlinear law may use. All are of the d by d tensors, as in the paper."""
    strain = strain_variables(dimension)
    # As a sum of squares, tr(ε²) - tr(ε)²/d cannot round to a negative number.
    spread = total((strain[i] - strain[j]) ** 2 for i in range(dimension) for j in range(i)) / dimension
    names = {
        "dev": spread + total(part**2 for part in strain[dimension:]),
        "trace": total(strain[:dimension]),
        "strain_norm": _norm(strain),
    }
    if elasticity:
        names["stress_norm"] = _norm(elasticity.stress(strain)[0])
    return names


def to_tensor(components: Sequence[Node], dimension: int) -> list[list[Node]]:
    tensor = [[ZERO] * dimension for _ in range(dimension)]
    for part, (row, column) in zip(components, COMPONENTS[dimension], strict=True):
        tensor[row][column] = tensor[column][row] = part if row == column else part * 0.5**0.5
    return tensor


def to_components(tensor: Sequence[Sequence[Node]]) -> list[Node]:
    """Mandel's components of the symmetric part."""
    return [
        tensor[row][row] if row == column else (tensor[row][column] + tensor[column][row]) * 0.5**0.5
        for row, column in COMPONENTS[len(tensor)]
    ]


class FormulaLaw(Law):
    """A law with no history. `stress`, σ_zz in 2D, and `outputs` are expressions of `strain_variables`.

    `requirements` hold at zero strain.

    Where one of `reserves` is not positive the material has failed, and its stress is NaN. Otherwise
    Newton's method could settle on a state of negative stiffness.
    """

    def __init__(
        self,
        key: str,
        dimension: int,
        stress: Sequence[Node],
        lateral: Node | None,
        outputs: Mapping[str, Node],
        requirements: Iterable[Requirement] = (),
        reserves: Iterable[Node] = (),
    ) -> None:
        self.key, self.dimension = key, dimension
        self._strain, whole = strain_variables(3)[: len(stress)], len(stress) == stress_components(dimension)
        self._stress, self._outputs, self.fields = list(stress), dict(outputs), tuple(outputs)
        self.whole_stress = whole or lateral is not None
        self._lateral = [] if whole else [ZERO if lateral is None else lateral]
        columns = [differentiate(stress, part, guard_roots=True) for part in self._strain]
        self._tangent = [column[row] for row in range(len(stress)) for column in columns]
        self._names = [part.detail for part in self._strain]
        self._reserves = [node for node in reserves if node.variables.intersection(self._names)]
        at_rest = self.stress_at([ZERO] * len(stress))
        constant_slope = all(node.variables.isdisjoint(self._names) for node in self._tangent)
        self.linear = constant_slope and all(part is ZERO for part in at_rest)
        # Whether it is the same everywhere.
        self.uniform = all(node.variables <= set(self._names) for node in (*stress, *self._reserves))
        self._requirements = pending(self._unstrained(requirement) for requirement in requirements)
        # Those that vary from place to place, at zero strain, by their keys; derived ones have the law's.
        given = {each.key: each.nodes for each in self._requirements}
        self.parameters = {name: nodes for name, nodes in given.items() if name != key} or given
        if not self.linear:
            demand = "the stress and its derivative must be finite at zero strain"
            finite = Requirement(key, demand, (*stress, *self._tangent), np.isfinite)
            self._requirements += pending([self._unstrained(finite)])

    def stress_at(self, strain: Sequence[Node]) -> list[Node]:
        return substitute(self._stress, dict(zip(self._strain, strain, strict=True)))

    def revolved(self) -> FormulaLaw:
        """This 3D law on the four strains of a ring."""
        own = dict(zip(RING_COMPONENTS, self._strain, strict=False))
        strain = {part: own.get(place, ZERO) for place, part in enumerate(self._strain)}
        stress = substitute([self._stress[place] for place in RING_COMPONENTS], strain)
        outputs = dict(zip(self._outputs, substitute(list(self._outputs.values()), strain), strict=True))
        law = FormulaLaw(self.key, 2, stress, None, outputs, (), substitute(self._reserves, strain))
        law._requirements, law.parameters = self._requirements, self.parameters
        return law

    def mean_stress_at(self, strain: Sequence[Node]) -> Node:
        mean = (
            total(
                [*self._stress[: self.dimension], *self._lateral, *self._stress[3:] * (self.dimension == 2)]
            )
            / 3
        )
        return substitute([mean], dict(zip(self._strain, strain, strict=True)))[0]

    def _unstrained(self, requirement: Requirement) -> Requirement:
        nodes = substitute(requirement.nodes, dict.fromkeys(self._strain, ZERO))
        return replace(requirement, nodes=tuple(nodes))

    @cached_property
    def _programs(self) -> list[Program]:
        parts = (self._stress + self._lateral + self._reserves, self._tangent, list(self._outputs.values()))
        return [Program(nodes, self._names) for nodes in parts]

    @cached_property
    def plain_program(self) -> Program:
        """The stress that works on the strain, and then the reserves."""
        return Program(self._stress + self._reserves, self._names)

    def plain_stress(self, strain: Floats) -> Floats:
        """Of a `uniform` law, in a way that a sweep can record. Both are (cells, components, points)."""
        parts = [strain[:, row : row + 1] for row in range(strain.shape[1])]
        values, failed = self.plain_program.bind()(*parts), parts[0] - parts[0]
        with np.errstate(all="ignore"):
            for reserve in values[len(parts) :]:
                failed = np.divide(failed, np.sqrt(reserve))  # Zero if it is positive, and else NaN.
        return np.concatenate([np.add(failed, part) for part in values[: len(parts)]], axis=1)

    def sample(self, site: Site) -> SampledLaw:
        for requirement in self._requirements:
            requirement.enforce(site)
        return _SampledFormula(self, self._programs, Variables(site))


class _SampledFormula(SampledLaw):
    """Values that are not finite are returned as they are, for the solver to cut its step."""

    def __init__(self, law: FormulaLaw, programs: list[Program], variables: Variables) -> None:
        self._stress, self._tangent, self._outputs = (program.bind(variables) for program in programs)
        self._names, self._rows = law.fields, stress_components(law.dimension)

    def respond(self, strain: Floats, history: Floats) -> tuple[Floats, Floats]:
        values = self._stress(*strain)
        stress = stack(values[: self._rows], (self._rows,), strain.shape[1:])
        for reserve in values[self._rows :]:
            if reserve.size and reserve.min() <= 0:
                np.copyto(stress, np.nan, where=reserve <= 0)
        return stress, history

    def tangent(self, strain: Floats, history: Floats) -> Floats:
        return stack(self._tangent(*strain), strain.shape[:1] * 2)

    def outputs(self, strain: Floats, history: Floats) -> dict[str, Floats]:
        if not self._names:
            return {}
        values = stack(self._outputs(*strain), (len(self._names),), strain.shape[1:])
        return dict(zip(self._names, values, strict=True))


def turned(elasticity: Elasticity, axes: Axes) -> Elasticity:
    """The elasticity in x, y and z of one that is given along `axes`."""
    dimension = len(axes)

    def stress(strain: Sequence[Node]) -> tuple[list[Node], Node | None]:
        own, lateral = elasticity.stress(to_components(to_axes(to_tensor(strain, dimension), axes)))
        return to_components(from_axes(to_tensor(own, dimension), axes)), lateral

    return replace(elasticity, stress=stress)


def elastic_law(key: str, dimension: int, elasticity: Elasticity) -> FormulaLaw:
    """Hooke's law (3), or Hencky-Mises' (4) where the moduli depend on the strain."""
    stress, lateral = elasticity.stress(strain_variables(dimension))
    return FormulaLaw(key, dimension, stress, lateral, {}, elasticity.requirements, elasticity.moduli)


def damage_law(key: str, dimension: int, elasticity: Elasticity, damage: Node) -> FormulaLaw:
    """The paper's reversible damage, (5)."""
    stress, lateral = elasticity.stress(strain_variables(dimension))
    intact = 1 - damage
    stress, lateral = [intact * part for part in stress], None if lateral is None else intact * lateral
    demand = "must be at least 0 and below 1 at zero strain"
    bounded = Requirement(f"{key}.damage", demand, (damage,), lambda value: (value >= 0) & (value < 1))
    requirements = [*elasticity.requirements, bounded]
    return FormulaLaw(key, dimension, stress, lateral, {"damage": damage}, requirements, [intact])


def user_law(
    key: str, dimension: int, function: Callable[[Any], Any], axes: Axes | None = None
) -> FormulaLaw:
    """`function` maps one (dimension, dimension) strain to the stress with NumPy, both along `axes`.

    It is called once.
    """
    from parporo.expressions.numpy_functions import trace

    strain = to_tensor(strain_variables(dimension), dimension)
    entries = trace(key, function, [strain], (dimension, dimension))
    rows = [entries[start : start + dimension] for start in range(0, len(entries), dimension)]
    # The discretisation has no place for a skew part, so one is refused rather than dropped.
    trial = dict(zip(strain_variables(dimension), map(constant, np.sqrt([2, 3, 5, 7, 11, 13]) / 1e3)))
    probed = [substitute(row, trial) for row in rows]
    if all(np.isfinite(node.detail) for row in probed for node in row):
        replace(symmetric(key, probed), demand="must return a symmetric stress").enforce(None)
    if axes:
        own = dict(zip(strain_variables(dimension), to_components(to_axes(strain, axes)), strict=True))
        rows = from_axes([substitute(row, own) for row in rows], axes)
    return FormulaLaw(key, dimension, to_components(rows), None, {})


def _norm(components: Sequence[Node]) -> Node:
    return total(part**2 for part in components) ** 0.5
