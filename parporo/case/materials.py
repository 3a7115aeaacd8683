"""A `[[material]]` table as a `PorousMaterial`."""

from __future__ import annotations

from parporo.case.axes import read_axes, read_net_to_gross, thinned
from parporo.case.biot import read_biot
from parporo.case.laws import read_law
from parporo.case.notes import note
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader, rows_of
from parporo.errors import InputError
from parporo.expressions.formula import Formula
from parporo.expressions.graph import ZERO
from parporo.expressions.sampling import non_negative
from parporo.materials.axes import from_axes
from parporo.materials.semidefinite import positive_or_zero, semidefinite
from parporo.problem.mobility import STATE_NAMES, mobility_field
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
        biot_coefficient=read_biot(section, data) if porous else none,
        storage=non_negative_field(section, "storage", data) if porous else none,
        mobility=_mobility(section, fluid, data) if porous else no_tensor,
        density=non_negative_field(section, "density", data) if "density" in section else None,
    )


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
    key, given = f"{section.key}.{name}", data.nodes(section, name, STATE_NAMES)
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
    origin = "" if "net_to_gross" in section else "is the grid's NTG, which "
    thinning = positive_or_zero(f"{section.key}.net_to_gross", share, origin)
    requirements = [*semidefinite(key, rows_of(given)), thinning]
    return mobility_field(key, nodes, data.dimension, requirements)
