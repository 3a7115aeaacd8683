"""`parporo.check_law`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from parporo.api.mesh import Mesh
from parporo.api.tables import Material
from parporo.api.team import team_of
from parporo.api.values import taken
from parporo.case.data import DataReader
from parporo.case.kinds import Integer, Number
from parporo.case.materials import read_law
from parporo.case.schema import SCHEMA
from parporo.case.sections import Section
from parporo.errors import InputError

if TYPE_CHECKING:
    from parporo.problem.assumptions import LawReport


def check_law(
    law: Callable[[Any], Any] | Material, dimension: int = 3, *, largest_strain: float = 1e6
) -> LawReport:
    """Sample a function of the strain, or a material's law at the origin, for the theory's assumptions.

    The report prints as text. It has `growth`, `coercivity` and `monotonicity` in Pa, and `violations`,
    each with its `assumption`, its `reason` and the smallest `strain` that showed it. Not collective.
    """
    from parporo.problem import assumptions

    dimension = Integer(2, 3).read("dimension", dimension)
    largest_strain = Number("", "positive").read("largest_strain", largest_strain)
    section = Section(
        "material", SCHEMA["material"], {"law": law} if callable(law) else taken(law, "material")
    )
    source = Mesh.box([1] * dimension)._source(team_of(None))
    sampled = read_law(section, DataReader(source, symbolic=False))
    if source.mesh.local.cell_data:
        raise InputError("material: has values by cell, so check it on its mesh, with `Simulation.check`")
    return assumptions.check_law(sampled, dimension, largest_strain=largest_strain)
