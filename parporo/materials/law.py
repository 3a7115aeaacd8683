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


class SampledLaw(ABC):
    """A law with its parameters evaluated on a site. Strains are (components, rows, points)."""

    @abstractmethod
    def stress(self, strain: Floats) -> Floats:
        """Effective stress in Pa, (components, rows, points)."""

    @abstractmethod
    def tangent(self, strain: Floats) -> Floats:
        """d stress[i] / d strain[j], (components, components, rows or 1, points or 1).

        Finite at zero strain, which may be passed as (components, 1, 1).
        """

    @property
    @abstractmethod
    def has_outputs(self) -> bool: ...

    @abstractmethod
    def outputs(self, strain: Floats) -> dict[str, Floats]:
        """Scalars for results, each (rows, points): `stress_zz` in plane strain, `damage`."""


class Law(ABC):
    linear: bool

    @abstractmethod
    def sample(self, site: Site) -> SampledLaw:
        """Not collective. Raises `InputError`, naming the key, where a parameter is inadmissible."""
