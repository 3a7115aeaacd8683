"""The loads and boundary data that make a given displacement and pressure the exact solution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from parporo.errors import InputError
from parporo.expressions.calculus import differentiate, substitute
from parporo.expressions.field import Field
from parporo.expressions.formula import ByMaterial, Formula
from parporo.expressions.functions import COORDINATES, TIME
from parporo.expressions.graph import ZERO, Node, total
from parporo.expressions.sampling import NORMAL
from parporo.materials.formula_laws import FormulaLaw, to_components, to_tensor
from parporo.materials.rings import RING_COMPONENTS
from parporo.problem.mobility import DependentMobility
from parporo.problem.problem import PorousMaterial


@dataclass(frozen=True)
class _MaterialSolution:
    """The solution in one material: the rows of the total stress, a ring's hoop stress, and so on."""

    stress: list[list[Node]]
    hoop: Node
    flux: list[Node]
    fluid_content: Node
    weight: list[Node]


class Manufactured:
    """Derived within each material: no load is added where the traction or the flux jumps between two."""

    def __init__(
        self,
        displacement: Formula,
        pressure: Formula,
        materials: Sequence[PorousMaterial],
        gravity: Sequence[float] | None,
        fluid_density: float,
        axisymmetric: bool = False,
    ) -> None:
        self._axisymmetric = axisymmetric
        self._displacement, self._pressure = list(displacement.nodes), pressure.nodes[0]
        self._dimension = len(self._displacement)
        self._axes, self._normal = COORDINATES[: self._dimension], NORMAL[: self._dimension]
        gravity = gravity or [0.0] * self._dimension
        gradient = [_derivative([*self._displacement, self._pressure], axis) for axis in self._axes]
        strain = to_components([row[:-1] for row in gradient])
        if axisymmetric:
            strain.append(self._displacement[0] / self._axes[0])
        drive = [fluid_density * pull - row[-1] for row, pull in zip(gradient, gravity, strict=True)]
        self._states = [self._state(material, strain, drive, gravity) for material in materials]

    def _state(
        self, material: PorousMaterial, strain: list[Node], drive: list[Node], gravity: Sequence[float]
    ) -> _MaterialSolution:
        assert isinstance(material.law, FormulaLaw)
        size = self._dimension
        alpha, [storage] = _nodes(material.biot_coefficient), _nodes(material.storage)
        [density] = _nodes(material.density) if material.density else [ZERO]
        mobility: Sequence[Node] = _nodes(material.mobility)
        if isinstance(material.mobility, DependentMobility):
            mobility = material.mobility.at(
                self._pressure,
                total(strain[:size] + strain[3:] * self._axisymmetric),
                material.law.mean_stress_at(strain),
            )
        parts = material.law.stress_at(strain)
        if len(alpha) == 1:
            normal = [*range(size), 3] if self._axisymmetric else range(size)
            biot = dict.fromkeys(normal, alpha[0])
            room = alpha[0] * total(strain[component] for component in normal)
        else:
            whole = to_components([alpha[:3], alpha[3:6], alpha[6:]])
            biot = dict(enumerate(whole if size == 3 else [whole[i] for i in RING_COMPONENTS[: len(strain)]]))
            room = _dot(list(biot.values()), strain)
        for component, share in biot.items():
            parts[component] -= share * self._pressure
        hoop = parts.pop() if self._axisymmetric else ZERO
        flux = [_dot(mobility[row * size : (row + 1) * size], drive) for row in range(size)]
        content = storage * self._pressure + room
        weight = [density * pull for pull in gravity]
        return _MaterialSolution(to_tensor(parts, size), hoop, flux, content, weight)

    def force(self) -> Field:
        def force(state: _MaterialSolution) -> list[Node]:
            slopes = [
                _derivative(row, axis, True) for row, axis in zip(state.stress, self._axes, strict=True)
            ]
            if self._axisymmetric:
                (radial, shear), radius = state.stress[0], self._axes[0]
                slopes.append([(radial - state.hoop) / radius, shear / radius])
            return [-total(parts) for parts in zip(*slopes, state.weight, strict=True)]

        return self._field("exact (the derived force)", force, vector=True)

    def source(self) -> Field:
        def source(state: _MaterialSolution) -> list[Node]:
            pairs = zip([*state.flux, state.fluid_content], [*self._axes, TIME], strict=True)
            spreading = [state.flux[0] / self._axes[0]] if self._axisymmetric else []
            return [total([*(_derivative([node], by)[0] for node, by in pairs), *spreading])]

        return self._field("exact (the derived source)", source)

    def fluid_content(self) -> Field:
        key = "exact (the derived initial fluid content)"
        return self._field(key, lambda state: substitute([state.fluid_content], {TIME: ZERO}))

    def boundary(self, key: str, kind: str, conductance: Field | None = None) -> Field:
        """The value of a `Condition` of that kind."""
        vector = kind in ("displacement", "tangential_displacement", "traction")

        def value(state: _MaterialSolution) -> list[Node]:
            traction = [_dot(row, self._normal) for row in state.stress]
            outflow = _dot(state.flux, self._normal)
            if conductance:
                return [self._pressure - outflow / _nodes(conductance)[0]]
            return {
                "displacement": self._displacement,
                **{f"displacement_{a}": [part] for a, part in zip("xyz", self._displacement, strict=False)},
                "normal_displacement": [_dot(self._displacement, self._normal)],
                "tangential_displacement": self._displacement,
                "traction": traction,
                "normal_stress": [_dot(traction, self._normal)],
                "plate_force": [_dot(traction, self._normal)],
                "pressure": [self._pressure],
                "outflow": [outflow],
            }[kind]

        return self._field(key, value, vector)

    def _field(
        self, key: str, derive: Callable[[_MaterialSolution], list[Node]], vector: bool = False
    ) -> Field:
        shape = (self._dimension,) if vector else ()
        return ByMaterial([Formula(key, derive(state), shape) for state in self._states])


def _derivative(nodes: Sequence[Node], by: Node, guard_roots: bool = False) -> list[Node]:
    try:
        return differentiate(nodes, by, guard_roots=guard_roots)
    except InputError as error:
        raise InputError(f"exact: {error}") from None


def _dot(left: Sequence[Node], right: Sequence[Node]) -> Node:
    return total(a * b for a, b in zip(left, right, strict=True))


def _nodes(field: Field) -> tuple[Node, ...]:
    assert isinstance(field, Formula)
    return field.nodes
