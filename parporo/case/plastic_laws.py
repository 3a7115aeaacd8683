"""The parameters of the plastic laws, from a `[[material]]` table."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.case.notes import note
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader
from parporo.errors import InputError
from parporo.expressions.functions import FUNCTIONS
from parporo.expressions.graph import Node, constant
from parporo.expressions.sampling import Requirement, non_negative, positive
from parporo.materials.cam_clay import CamClay
from parporo.materials.cones import FIT_NAMES, FITS, DruckerPrager, VonMises
from parporo.materials.mohr_coulomb import MohrCoulomb
from parporo.materials.moduli import admissible, isotropic
from parporo.materials.plastic import PlasticLaw, SampledPlastic

# In radians: one angle given in two units may round differently.
SAME_ANGLE = 1e-12


class _Parameters:
    """Reads a law's keys, and gathers what is required of them."""

    def __init__(self, section: Section, data: DataReader) -> None:
        self.section, self._data = section, data
        self.requirements: list[Requirement] = []

    def read(self, name: str, check: Callable[[str, Node], Requirement] = positive) -> Node:
        section = self.section
        if section[name] is None:
            raise section.error(name, f'is missing, and law = "{section["law"]}" needs it')
        [node] = self._data.nodes(section, name)
        self.requirements.append(check(f"{section.key}.{name}", node))
        return node

    def require(self, name: str, demand: str, node: Node, holds: Callable[[Floats], Booleans]) -> None:
        """Of several keys at once, so the message gives no value."""
        self.requirements.append(Requirement(f"{self.section.key}.{name}", demand, (node, node), holds))

    def one_of(self, first: str, second: str) -> str:
        if (first in self.section) == (second in self.section):
            law = self.section["law"]
            raise InputError(f'{self.section.key}: law = "{law}" needs exactly one of {first} and {second}')
        return first if first in self.section else second


def read_plastic_law(section: Section, data: DataReader, moduli: Mapping[str, Node]) -> PlasticLaw:
    """`moduli` are the elastic constants that the table gives."""
    law, given = section["law"], _Parameters(section, data)
    kind: type[SampledPlastic]
    if law == "cam-clay":
        kind, nodes = CamClay, _clay(given, moduli)
    else:
        elasticity = isotropic(section.key, moduli, data.dimension)
        given.requirements += elasticity.requirements
        nodes = dict(zip(("shear", "bulk"), elasticity.moduli, strict=True))
        if law == "von-mises":
            kind, nodes["yield_stress"] = VonMises, given.read("yield_stress")
            nodes["hardening"] = given.read("hardening_modulus", non_negative)
        elif law == "mohr-coulomb":
            kind, nodes = MohrCoulomb, nodes | _frictional(given)
        else:
            fit = dict(zip(FIT_NAMES, map(constant, FITS[section["fit"]]), strict=True))
            kind, nodes = DruckerPrager, nodes | _frictional(given) | fit
    return PlasticLaw(section.key, data.dimension, kind, nodes, given.requirements)


def _angle(key: str, node: Node) -> Requirement:
    demand = 'must be at least 0 and below 90 degrees (a bare number is in radians; write "30 deg")'
    return Requirement(key, demand, (node,), lambda angle: (angle >= 0) & (angle < np.pi / 2 - SAME_ANGLE))


def _frictional(given: _Parameters) -> dict[str, Node]:
    section, tangent = given.section, FUNCTIONS["tan"][1]
    cohesion, friction = given.read("cohesion", non_negative), given.read("friction_angle", _angle)
    dilation = given.read("dilation_angle", _angle) if "dilation_angle" in section else friction
    given.require(
        "dilation_angle", "must be at most friction_angle", dilation - friction, lambda v: v <= SAME_ANGLE
    )
    given.require(
        "cohesion", "must be positive where friction_angle is 0", cohesion + friction, lambda v: v > 0
    )
    nodes = {"cohesion": cohesion, "friction": tangent(friction), "dilation": tangent(dilation)}
    if "tensile_strength" in section:
        nodes["tension"] = given.read("tensile_strength", non_negative)
        if not any(nodes[name].variables for name in ("cohesion", "friction", "tension")):
            slope = nodes["friction"].detail
            if nodes["tension"].detail * slope > cohesion.detail * (1 + SAME_ANGLE) and cohesion.detail >= 0:
                note(
                    f"{section.key}.tensile_strength",
                    f"It has no effect, since the cohesion and the friction angle already limit tension to "
                    f"{cohesion.detail / slope:.4g} Pa. Lower it or leave it out.",
                )
    return nodes


def _clay(given: _Parameters, moduli: Mapping[str, Node]) -> dict[str, Node]:
    virgin, swelling = given.read("virgin_slope"), given.read("swelling_slope")
    given.require("swelling_slope", "must be below virgin_slope", virgin - swelling, lambda gap: gap > 0)
    volume = 1 + given.read("void_ratio")
    nodes = {
        "slope": given.read("critical_slope"),
        "swelling": volume / swelling,
        "hardening": volume / (virgin - swelling),
    }
    if (name := given.one_of("preconsolidation", "overconsolidation_ratio")) == "preconsolidation":
        nodes[name] = given.read(
            name, lambda key, node: positive(key, node, "must be positive, as a pressure")
        )
    else:
        nodes[name] = given.read(
            name, lambda key, node: Requirement(key, "must be at least 1", (node,), lambda v: v >= 1)
        )
    name = given.one_of("poisson_ratio", "shear_modulus")
    given.requirements.append(admissible(f"{given.section.key}.{name}", moduli[name]))
    if name == "shear_modulus":
        return nodes | {"shear": moduli[name]}
    return nodes | {"shear_ratio": 1.5 * (1 - 2 * moduli[name]) / (1 + moduli[name])}
