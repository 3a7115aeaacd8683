"""Stiffness tensors from the moduli or the Voigt matrix that a user gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from parporo.errors import InputError
from parporo.expressions.graph import Node, total
from parporo.expressions.sampling import Requirement, definite, positive
from parporo.materials.law import COMPONENTS

MODULI = ("young_modulus", "poisson_ratio", "lame_lambda", "shear_modulus", "bulk_modulus")


def _from_young_and_lambda(young: Node, lame: Node) -> tuple[Node, Node]:
    return lame, (young - 3 * lame + (young**2 + 9 * lame**2 + 2 * young * lame) ** 0.5) / 4


# Lamé's two parameters, from the two moduli at these places in MODULI.
_LAME: dict[tuple[int, ...], Callable[[Node, Node], tuple[Node, Node]]] = {
    (0, 1): lambda young, nu: (young * nu / ((1 + nu) * (1 - 2 * nu)), young / (2 * (1 + nu))),
    (0, 2): _from_young_and_lambda,
    (0, 3): lambda young, shear: (shear * (young - 2 * shear) / (3 * shear - young), shear),
    (0, 4): lambda young, bulk: (
        3 * bulk * (3 * bulk - young) / (9 * bulk - young),
        3 * bulk * young / (9 * bulk - young),
    ),
    (1, 2): lambda nu, lame: (lame, lame * (1 - 2 * nu) / (2 * nu)),
    (1, 3): lambda nu, shear: (2 * shear * nu / (1 - 2 * nu), shear),
    (1, 4): lambda nu, bulk: (3 * bulk * nu / (1 + nu), 3 * bulk * (1 - 2 * nu) / (2 * (1 + nu))),
    (2, 3): lambda lame, shear: (lame, shear),
    (2, 4): lambda lame, bulk: (lame, 1.5 * (bulk - lame)),
    (3, 4): lambda shear, bulk: (bulk - 2 * shear / 3, shear),
}


@dataclass(frozen=True)
class Elasticity:
    """`stress` maps a strain to the stress, in Mandel's notation, and to the plane-strain `stress_zz`.

    moduli: the shear and bulk moduli, if it is isotropic.
    """

    stress: Callable[[Sequence[Node]], tuple[list[Node], Node | None]]
    requirements: list[Requirement]
    moduli: tuple[Node, ...] = ()


def isotropic(key: str, moduli: Mapping[str, Node], dimension: int) -> Elasticity:
    """From two of `MODULI`. The bulk modulus is the three-dimensional one in plane strain too."""
    names = [name for name in MODULI if name in moduli]
    if len(names) != 2:
        given = f"it has {', '.join(names)}" if names else "it has none"
        raise InputError(f"{key}: needs stiffness or exactly two of {', '.join(MODULI)}; {given}")
    lame, shear = _LAME[tuple(map(MODULI.index, names))](*(moduli[name] for name in names))
    requirements = [admissible(f"{key}.{name}", moduli[name]) for name in names if name != "lame_lambda"]
    bulk = lame + 2 * shear / 3
    for name, modulus in (("shear", shear), ("bulk", bulk)):
        demand = f"{' and '.join(names)} must give a positive, finite {name} modulus"
        requirements.append(positive(key, modulus, demand))

    def stress(strain: Sequence[Node]) -> tuple[list[Node], Node | None]:
        lateral = lame * total(strain[:dimension])
        components = [2 * shear * part + (lateral if i < dimension else 0) for i, part in enumerate(strain)]
        return components, lateral if dimension == 2 else None

    return Elasticity(stress, requirements, (shear, bulk))


def anisotropic(key: str, voigt: Sequence[Sequence[Node]], dimension: int) -> Elasticity:
    """From the 6 by 6 matrix on (xx, yy, zz, yz, xz, xy) with engineering shears, or in 2D the 3 by 3."""
    order = COMPONENTS[3 if len(voigt) == 6 else 2]
    places = [order.index(component) for component in COMPONENTS[dimension]]
    sheared = [int(row != column) for row, column in order]

    def row_times(row: int, strain: Sequence[Node]) -> Node:
        weights = [2 ** ((sheared[row] + sheared[column]) / 2) for column in places]
        return total(w * voigt[row][c] * part for w, c, part in zip(weights, places, strain, strict=True))

    def stress(strain: Sequence[Node]) -> tuple[list[Node], Node | None]:
        lateral = row_times(2, strain) if len(order) > len(places) else None
        return [row_times(row, strain) for row in places], lateral

    return Elasticity(stress, definite(key, voigt))


def admissible(key: str, modulus: Node) -> Requirement:
    if key.endswith("poisson_ratio"):
        demand = "must lie strictly between -1 and 0.5"
        return Requirement(key, demand, (modulus,), lambda ratio: (ratio > -1) & (ratio < 0.5))
    return positive(key, modulus)
