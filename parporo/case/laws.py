"""The stress-strain law of a `[[material]]` table."""

from __future__ import annotations

from parporo.case.axes import read_axes
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader, rows_of
from parporo.expressions.graph import Node
from parporo.materials.damage import IrreversibleDamage
from parporo.materials.formula_laws import FormulaLaw, damage_law, elastic_law, invariants, turned, user_law
from parporo.materials.law import Law
from parporo.materials.moduli import MODULI, Elasticity, anisotropic, isotropic

_ELASTIC = (*MODULI, "stiffness")
_FRICTIONAL = (*MODULI, "cohesion", "friction_angle", "dilation_angle", "tensile_strength")
_CLAY = ("critical_slope", "virgin_slope", "swelling_slope", "void_ratio")
_PLASTIC_KEYS = {
    "von-mises": (*MODULI, "yield_stress", "hardening_modulus"),
    "mohr-coulomb": _FRICTIONAL,
    "drucker-prager": (*_FRICTIONAL, "fit"),
    "cam-clay": ("poisson_ratio", "shear_modulus", *_CLAY, "preconsolidation", "overconsolidation_ratio"),
}
# The keys that each law reads.
LAW_KEYS = {
    "linear": _ELASTIC,
    "hencky-mises": MODULI,
    "damage": (*_ELASTIC, "damage", "irreversible"),
    **_PLASTIC_KEYS,
}


def read_law(section: Section, data: DataReader) -> Law:
    law = section["law"]
    _refuse_unused_keys(section)
    if not callable(law) and law in _PLASTIC_KEYS:
        from parporo.case.plastic_laws import read_plastic_law

        return read_plastic_law(section, data, _moduli(section, data, data.dimension))
    if callable(law):
        from parporo.materials.history_function import HistoryFunction, takes_history

        if takes_history(law):
            return HistoryFunction(f"{section.key}.law", data.dimension, law, read_axes(section, data))
    laws = _formulas(section, data, data.dimension)
    return IrreversibleDamage(*laws) if section["irreversible"] else laws[0]


def _formulas(section: Section, data: DataReader, dimension: int) -> list[FormulaLaw]:
    """The law of the strain alone, and after it the intact elasticity if its damage is irreversible."""
    law = section["law"]
    axes = read_axes(section, data) if callable(law) or "stiffness" in section else None
    if callable(law):
        return [user_law(f"{section.key}.law", dimension, law, axes)]
    elasticity = _elasticity(section, data, dimension)
    if axes:
        elasticity = turned(elasticity, axes)
    if law != "damage":
        return [elastic_law(section.key, dimension, elasticity)]
    [damage] = data.nodes(section, "damage", invariants(dimension, elasticity))
    intact = [elastic_law(section.key, dimension, elasticity)] if section["irreversible"] else []
    return [damage_law(section.key, dimension, elasticity, damage), *intact]


def _refuse_unused_keys(section: Section) -> None:
    law = section["law"]
    for name in section.table.keys:
        users = [f'"{user}"' for user, names in LAW_KEYS.items() if name in names]
        if name not in section or not users or (not callable(law) and name in LAW_KEYS[law]):
            continue
        if name not in _ELASTIC:
            raise section.error(name, f"needs law = {' or '.join(users)}")
        if callable(law):
            raise section.error(name, "is not used when the law is a Python function")
        if law == "cam-clay":
            reason = "swelling_slope sets its bulk modulus; give only poisson_ratio or shear_modulus"
            raise section.error(name, f"is not used by the cam-clay law, since {reason}")
        raise section.error(name, f"the {law} law is isotropic; give two moduli")


def _elasticity(section: Section, data: DataReader, dimension: int) -> Elasticity:
    if "stiffness" in section:
        return anisotropic(f"{section.key}.stiffness", rows_of(data.nodes(section, "stiffness")), dimension)
    return isotropic(section.key, _moduli(section, data, dimension), dimension)


def _moduli(section: Section, data: DataReader, dimension: int) -> dict[str, Node]:
    names = invariants(dimension)
    strain = frozenset().union(*(node.variables for node in names.values()))
    moduli: dict[str, Node] = {}
    for name in MODULI:
        if name in section:
            [moduli[name]] = data.nodes(section, name, names)
            if moduli[name].variables & strain and section["law"] != "hencky-mises":
                raise section.error(name, 'depends on the strain, which needs law = "hencky-mises"')
    return moduli
