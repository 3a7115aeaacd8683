"""A `[[material]]` table as a `Material`."""

from __future__ import annotations

from parporo.case.data import DataReader, rows_of
from parporo.case.sections import Section
from parporo.errors import InputError
from parporo.problem.elasticity import MODULI, Elasticity, anisotropic, isotropic
from parporo.problem.expression.graph import Node
from parporo.problem.formula import Formula
from parporo.problem.laws import FormulaLaw, damage_law, elastic_law, invariants, user_law
from parporo.problem.problem import Material, Selection
from parporo.problem.sampling import definite, non_negative


def read_material(section: Section, fluid: Section, data: DataReader) -> Material:
    return Material(
        cells=Selection(section.key, section["region"] or (), data.optional(section, "where")),
        law=read_law(section, data),
        biot_coefficient=non_negative_field(section, "biot_coefficient", data),
        storage=non_negative_field(section, "storage", data),
        mobility=_mobility(section, fluid, data),
        density=non_negative_field(section, "density", data) if "density" in section else None,
    )


def non_negative_field(section: Section, name: str, data: DataReader) -> Formula:
    key, nodes = f"{section.key}.{name}", data.nodes(section, name)
    return Formula(key, nodes, (), [non_negative(key, nodes[0])])


def read_law(section: Section, data: DataReader) -> FormulaLaw:
    law, dimension = section["law"], data.dimension
    if "damage" in section and law != "damage":
        raise section.error("damage", 'needs law = "damage"')
    if callable(law):
        for name in (*MODULI, "stiffness"):
            if name in section:
                raise section.error(name, "is not used when the law is a Python function")
        return user_law(f"{section.key}.law", dimension, law)
    elasticity = _elasticity(section, data)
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


def _mobility(section: Section, fluid: Section, data: DataReader) -> Formula:
    name = "permeability" if "permeability" in section else "mobility"
    if name not in section:
        raise InputError(f"{section.key}: needs mobility, or permeability with fluid.viscosity")
    if name == "permeability" and "viscosity" not in fluid:
        raise fluid.error("viscosity", f"is missing, and {section.key}.permeability needs it")
    key, given = f"{section.key}.{name}", data.nodes(section, name)
    nodes = [node / fluid["viscosity"] for node in given] if name == "permeability" else given
    return Formula(key, nodes, (data.dimension,) * 2, definite(key, rows_of(given)))
