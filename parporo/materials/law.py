"""What the discretisation needs of a stress-strain law.

Symmetric tensors are vectors in Mandel's orthonormal notation, components first:
(xx, yy, √2 xy) in 2D and (xx, yy, zz, √2 yz, √2 xz, √2 xy) in 3D.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from parporo.arrays import Floats
from parporo.expressions.field import Site
from parporo.expressions.graph import Node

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

    Strains are (components, rows, points); that of a ring has the hoop strain as a fourth. A history is
    (variables, rows, points), and is zero in a solid with no stress and no strain. It is never changed in
    place, since the step may yet be discarded. A strain that the law cannot follow gives a stress of NaN.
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
        """The fields that `Law.fields` names, from the history that `respond` gave for this strain.

        Each is (rows, points), or for a tensor shaped like a stress.
        """
        return {}

    def start(self, stress: Floats) -> Floats:
        """The history with which a `prestressed` law gives this stress at zero strain.

        Raises InputError, naming the key and the place, where the law cannot carry it.
        """
        raise NotImplementedError

    def reference_tangent(self, components: int, history: Floats) -> Floats:
        """The elastic `tangent` that the run began with, which any later history must give too.

        It sets the stabilisation and the scaling, so it is positive definite even for a history of zero.
        """
        return self.tangent(np.zeros((components, 1, 1)), history[:, :1, :1])

    def least_stiffness(self) -> Floats:
        """The share of its stiffness that the law keeps however far it yields, (rows or 1, points or 1)."""
        return np.zeros((1, 1))

    def weakened(self, factor: float) -> SampledLaw:
        """With its strength divided by a factor, if the law is `reducible`. Histories carry over."""
        return self


class Law(ABC):
    """A law of a material, for any site.

    variables: how many numbers its history has at a point. fields: its own results, such as `damage`.
    whole_stress: false if it leaves σ_zz unknown in 2D, and gives zero for it.
    prestressed: whether its history holds an initial stress. Other laws are moved to a strain that gives it.
    needs_stress: whether it has no stiffness without one.
    reducible: whether it has a strength that a factor of safety can divide.
    parameters: the expressions of those that vary from place to place, by their keys.
    """

    linear: bool
    variables = 0
    whole_stress = True
    prestressed = needs_stress = reducible = False
    fields: tuple[str, ...] = ()
    parameters: Mapping[str, tuple[Node, ...]] = {}

    @abstractmethod
    def sample(self, site: Site) -> SampledLaw:
        """Not collective. Raises `InputError`, naming the key, where a parameter is inadmissible."""
