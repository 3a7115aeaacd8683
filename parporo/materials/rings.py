"""The strain of a body of revolution: (xx, yy, √2 xy, zz), where zz is the hoop strain."""

from __future__ import annotations

from parporo.arrays import Floats
from parporo.expressions.graph import ONE, ZERO
from parporo.materials.axes import Axes
from parporo.materials.law import tensor_basis

# Where those stand among the six components of 3D. They are also the rows of any stress in 2D.
RING_COMPONENTS = [0, 1, 5, 2]


def strain_basis(dimension: int, axisymmetric: bool) -> Floats:
    """`tensor_basis`, or for a ring (4, 3, 3)."""
    return tensor_basis(3)[RING_COMPONENTS] if axisymmetric else tensor_basis(dimension)


def stress_basis(dimension: int) -> Floats:
    """(rows, 3, 3): the tensors that the rows of a stress stand for."""
    return strain_basis(3, axisymmetric=dimension == 2)


def in_space(axes: Axes) -> Axes:
    """Three axes, of which z is the last if there are only two."""
    return axes if len(axes) == 3 else [*([*axis, ZERO] for axis in axes), [ZERO, ZERO, ONE]]
