"""What the discretisation needs of a stress-strain law.

Symmetric tensors are vectors in Mandel's orthonormal notation, components first:
(xx, yy, √2 xy) in 2D and (xx, yy, zz, √2 yz, √2 xz, √2 xy) in 3D.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from parporo.arrays import Floats
from parporo.expressions.field import Site

COMPONENTS = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))}


def tensor_basis(dimension: int) -> Floats:
    """The orthonormal basis of symmetric tensors, (components, dimension, dimension)."""
    basis = np.zeros((len(COMPONENTS[dimension]), dimension, dimension))
    for component, (row, column) in enumerate(COMPONENTS[dimension]):
        basis[component, row, column] = basis[component, column, row] = 1.0 if row == column else 0.5**0.5
    return basis


def stress_components(dimension: int) -> int:
    """A stress in 2D has σ_zz after the other three."""
    return 4 if dimension == 2 else 6


class SampledLaw(ABC):
    """A law with its parameters evaluated on a site.

    Strains are (components, rows, points). A history is (variables, rows, points), and is zero before any
    strain. It is never changed in place, since the step may yet be discarded.
    """

    @abstractmethod
    def respond(self, strain: Floats, history: Floats) -> tuple[Floats, Floats]:
        """The effective stress in Pa, (`stress_components`, rows, points), and the history after it."""

    @abstractmethod
    def tangent(self, strain: Floats, history: Floats) -> Floats:
        """d stress[i] / d strain[j] of `respond`, (components, components, rows or 1, points or 1).

        Finite at zero strain, which may be passed as (components, 1, 1).
        """

    def outputs(self, strain: Floats, history: Floats) -> dict[str, Floats]:
        """The fields that `Law.fields` names, each (rows, points)."""
        return {}


class Law(ABC):
    """A law of a material, for any site.

    variables: how many numbers its history has at a point. fields: its own results, such as `damage`.
    whole_stress: false if it leaves σ_zz unknown in 2D, and gives zero for it.
    """

    linear: bool
    variables = 0
    whole_stress = True
    fields: tuple[str, ...] = ()

    @abstractmethod
    def sample(self, site: Site) -> SampledLaw:
        """Not collective. Raises `InputError`, naming the key, where a parameter is inadmissible."""
