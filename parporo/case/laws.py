"""The stress-strain law of a `[[material]]` table."""

from __future__ import annotations

from parporo.case.axes import read_axes
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader, rows_of
from parporo.expressions.graph import Node
from parporo.materials.formula_laws import FormulaLaw, damage_law, elastic_law, invariants, turned, user_law
from parporo.materials.moduli import MODULI, Elasticity, anisotropic, isotropic


def read_law(section: Section, data: DataReader) -> FormulaLaw:
    law, dimension = section["law"], data.dimension
    axes = read_axes(section, data) if callable(law) or "stiffness" in section else None
    if "damage" in section and law != "damage":
        raise section.error("damage", 'needs law = "damage"')
    if callable(law):
        for name in (*MODULI, "stiffness"):
            if name in section:
                raise section.error(name, "is not used when the law is a Python function")
        return user_law(f"{section.key}.law", dimension, law, axes)
    elasticity = _elasticity(section, data)
    if axes:
        elasticity = turned(elasticity, axes)
    if law != "damage":
        return elastic_law(section.key, dimension, elasticity)
    [damage] = data.nodes(section, "damage", invariants(dimension, elasticity))
    return damage_law(section.key, dimension, elasticity, damage)


def _elasticity(section: Section, data: DataReader) -> Elasticity:
    nonlinear = section["law"] == "hencky-mises"
    if "stiffness" in section:
        if nonlinear:
            raise section.error("stiffness", "the hencky-mises law is isotropic; give two moduli")
        return anisotropic(
            f"{section.key}.stiffness", rows_of(data.nodes(section, "stiffness")), data.dimension
        )
    names = invariants(data.dimension)
    strain = frozenset().union(*(node.variables for node in names.values()))
    moduli: dict[str, Node] = {}
    for name in MODULI:
        if name in section:
            [moduli[name]] = data.nodes(section, name, names)
            if moduli[name].variables & strain and not nonlinear:
                raise section.error(name, 'depends on the strain, which needs law = "hencky-mises"')
    return isotropic(section.key, moduli, data.dimension)
