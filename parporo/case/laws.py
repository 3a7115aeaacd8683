"""The stress-strain law of a `[[material]]` table."""

from __future__ import annotations

from parporo.case.axes import read_axes
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader, rows_of
from parporo.expressions.graph import Node
from parporo.materials.formula_laws import FormulaLaw, damage_law, elastic_law, invariants, turned, user_law
from parporo.materials.moduli import MODULI, Elasticity, anisotropic, isotropic
from parporo.materials.rings import in_space


def read_law(section: Section, data: DataReader) -> FormulaLaw:
    # A ring strains in all three directions, so its law is that of 3D.
    law = _formula(section, data, 3 if data.axisymmetric else data.dimension)
    return law.revolved() if data.axisymmetric else law


def _formula(section: Section, data: DataReader, dimension: int) -> FormulaLaw:
    law = section["law"]
    axes = read_axes(section, data) if callable(law) or "stiffness" in section else None
    axes = in_space(axes) if axes and dimension == 3 else axes
    if "damage" in section and law != "damage":
        raise section.error("damage", 'needs law = "damage"')
    if callable(law):
        for name in (*MODULI, "stiffness"):
            if name in section:
                raise section.error(name, "is not used when the law is a Python function")
        return user_law(f"{section.key}.law", dimension, law, axes)
    elasticity = _elasticity(section, data, dimension)
    if axes:
        elasticity = turned(elasticity, axes)
    if law != "damage":
        return elastic_law(section.key, dimension, elasticity)
    [damage] = data.nodes(section, "damage", invariants(dimension, elasticity))
    return damage_law(section.key, dimension, elasticity, damage)


def _elasticity(section: Section, data: DataReader, dimension: int) -> Elasticity:
    nonlinear = section["law"] == "hencky-mises"
    if "stiffness" in section:
        if nonlinear:
            raise section.error("stiffness", "the hencky-mises law is isotropic; give two moduli")
        voigt = rows_of(data.nodes(section, "stiffness"))
        if data.axisymmetric and len(voigt) < 6:
            raise section.error("stiffness", "must be 6 by 6 with mesh.axisymmetric, for the hoop stress zz")
        return anisotropic(f"{section.key}.stiffness", voigt, dimension)
    names = invariants(dimension)
    strain = frozenset().union(*(node.variables for node in names.values()))
    moduli: dict[str, Node] = {}
    for name in MODULI:
        if name in section:
            [moduli[name]] = data.nodes(section, name, names)
            if moduli[name].variables & strain and not nonlinear:
                raise section.error(name, 'depends on the strain, which needs law = "hencky-mises"')
    return isotropic(section.key, moduli, dimension)
