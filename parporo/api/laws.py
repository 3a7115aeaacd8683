"""`parporo.check_law`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

from mpi4py import MPI

from parporo.api.tables import Material
from parporo.api.values import taken
from parporo.case.laws import read_law
from parporo.case.meshing import MeshSource
from parporo.case.schema import SCHEMA
from parporo.case.sections import Section, Sections
from parporo.case.value_types import Integer, Number
from parporo.case.varying_values import DataReader
from parporo.errors import InputError

if TYPE_CHECKING:
    from parporo.materials.assumptions import LawReport


class _NoMesh(MeshSource):
    """Knows the dimension, which is all that a law needs unless it varies from cell to cell."""

    @property
    def mesh(self) -> NoReturn:
        raise InputError(
            "material: has values by cell, so check it on its mesh, with `Simulation.check`, "
            "or give it one cell's values"
        )


def check_law(
    law: Callable[..., Any] | Material, dimension: int = 3, *, largest_strain: float = 1e6
) -> LawReport:
    """Sample a function of the strain, or a material's law at the origin, for the theory's assumptions.

    The report prints as text. It has `growth`, `coercivity` and `monotonicity` in Pa, and `violations`,
    each with its `assumption`, its `reason` and the smallest `strain` that showed it. Not collective.

    >>> report = check_law(lambda strain: 2e7 * strain, dimension=2)
    >>> round(report.monotonicity), report.violations
    (20000000, ())
    """
    from parporo.materials import assumptions

    dimension = Integer(2, 3).read("dimension", dimension)
    largest_strain = Number("", "positive").read("largest_strain", largest_strain)
    read = read_law(*material_without_mesh("material", law, dimension))
    if read.needs_stress:
        raise InputError("material.law: has no stiffness without a stress; try it with `element_test`")
    return assumptions.check_law(read, dimension, largest_strain=largest_strain)


def material_without_mesh(
    key: str, given: Callable[..., Any] | Material, dimension: int
) -> tuple[Section, DataReader]:
    """A material's table, or that of a function, and what reads its values."""
    section = Section(
        key, SCHEMA["material"], {"law": given} if callable(given) else taken(given, "material")
    )
    source = _NoMesh(MPI.COMM_SELF, Sections({"mesh": {"cells": [1] * dimension}})["mesh"], None)
    return section, DataReader(source, symbolic=False)
