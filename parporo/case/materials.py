"""A `[[material]]` table as a `PorousMaterial`."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.case.axes import read_axes, read_net_to_gross, thinned
from parporo.case.laws import read_law
from parporo.case.notes import note
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader, rows_of
from parporo.errors import InputError
from parporo.expressions.formula import Formula
from parporo.expressions.graph import ZERO, Node
from parporo.expressions.sampling import Requirement, non_negative, symmetric
from parporo.hho.swip import NO_MOBILITY, least_eigenvalues
from parporo.materials.axes import from_axes
from parporo.problem.problem import PorousMaterial, Selection

FLUID_KEYS = ("mobility", "permeability", "net_to_gross", "storage", "biot_coefficient")


def read_material(section: Section, fluid: Section, data: DataReader) -> PorousMaterial:
    porous = section["porous"]
    for name in FLUID_KEYS:
        if name in section and not porous:
            note(f"{section.key}.{name}", f"{name} has no effect, since {section.key}.porous is false.")
    key, size = f"{section.key}.porous", data.dimension
    none, no_tensor = Formula(key, [ZERO], ()), Formula(key, [ZERO] * size**2, (size, size))
    return PorousMaterial(
        cells=Selection(section.key, section["region"] or (), data.optional(section, "where")),
        law=read_law(section, data),
        biot_coefficient=non_negative_field(section, "biot_coefficient", data) if porous else none,
        storage=non_negative_field(section, "storage", data) if porous else none,
        mobility=_mobility(section, fluid, data) if porous else no_tensor,
        density=non_negative_field(section, "density", data) if "density" in section else None,
    )


def semidefinite(key: str, matrix: list[list[Node]]) -> list[Requirement]:
    """That a matrix be symmetric, with no negative principal value."""
    size, nodes = len(matrix), tuple(node for row in matrix for node in row)
    if all(node is ZERO for place, node in enumerate(nodes) if place % (size + 1)):
        return [non_negative(key, node) for node in dict.fromkeys(nodes[:: size + 1])]

    def holds(values: Floats) -> Booleans:
        tensors = np.moveaxis(values, 0, -1).reshape(*values.shape[1:], size, size)
        # Nothing can flow along an axis that has no mobility.
        idle = np.diagonal(tensors, axis1=-2, axis2=-1) == 0
        stray = (idle & tensors.any(axis=-1)).any(axis=-1)
        return is_symmetric(values).all(axis=(0, 1)) & (least_eigenvalues(tensors) >= -NO_MOBILITY) & ~stray

    is_symmetric = symmetric(key, matrix).holds
    return [Requirement(key, "must be symmetric and positive definite or semi-definite", nodes, holds)]


def non_negative_field(section: Section, name: str, data: DataReader) -> Formula:
    key, nodes = f"{section.key}.{name}", data.nodes(section, name)
    return Formula(key, nodes, (), [non_negative(key, nodes[0])])


def _mobility(section: Section, fluid: Section, data: DataReader) -> Formula:
    name = "permeability" if "permeability" in section else "mobility"
    if name not in section:
        raise InputError(
            f"{section.key}: needs mobility, or permeability with fluid.viscosity, or else porous = false"
        )
    if name == "permeability" and "viscosity" not in fluid:
        raise fluid.error("viscosity", f"is missing, and {section.key}.permeability needs it")
    key, given = f"{section.key}.{name}", data.nodes(section, name)
    from_the_grid = data.took_grid_permeability(key)
    share = read_net_to_gross(section, data, from_the_grid)
    tensor = thinned(rows_of(given), share)
    # Turning an isotropic tensor would only round it, and make it differ from cell to cell.
    spherical = all(
        entry is (tensor[0][0] if i == j else ZERO)
        for i, row in enumerate(tensor)
        for j, entry in enumerate(row)
    )
    axes = read_axes(section, data, "grid" if from_the_grid and not spherical else "xyz")
    nodes = [node for row in (from_axes(tensor, axes) if axes and not spherical else tensor) for node in row]
    if name == "permeability":
        nodes = [node / fluid["viscosity"] for node in nodes]
    demand = ("" if "net_to_gross" in section else "is the grid's NTG, which ") + "must not be negative"
    thinning = Requirement(f"{section.key}.net_to_gross", demand, (share,), lambda values: values >= 0)
    requirements = [*semidefinite(key, rows_of(given)), thinning]
    return Formula(key, nodes, (data.dimension,) * 2, requirements)
