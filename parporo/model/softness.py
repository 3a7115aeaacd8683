"""How much stiffness a yielding solid has left along a motion, and what provides it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import multiply
from parporo.model.system import System
from parporo.terms.term import CellTangent


class Softness(NamedTuple):
    """Twice the energies of a motion, in J, and its sizes, in m.

    elastic, tangent: under the laws' first stiffness and under their present one.
    stabilization: that of s_T, which is elastic, and so resists even where the laws no longer do.
    largest, prescribed: the largest mean displacement of any face, and of what the supports hold.
    """

    elastic: float
    tangent: float
    stabilization: float
    largest: float
    prescribed: float


def softness(system: System, motion: Floats, tangents: Sequence[CellTangent]) -> Softness:
    """Along an unscaled vector. Collective."""
    space, energies = system.space, np.zeros(3)
    for solid, local, tangent in zip(system.solids.values(), space.localize(motion), tangents, strict=True):
        strain = solid.batch.elastic.strain(local)
        residuals = solid.batch.elastic.face_residuals(local, strain)
        energies[:2] += [
            np.vdot(multiply(strain, matrix), strain) for matrix in (solid.stiffness, tangent.stiffness)
        ]
        energies[2] += (solid.stabilization * residuals**2).sum()
    faces = space.split(motion).faces
    held = np.zeros_like(faces)
    system.supports.add_held(faces, held)
    roots = np.sqrt(space.faces.measures[: len(faces)]).clip(1e-300)
    sizes = [space.max(np.linalg.norm(part[..., 0], axis=1) / roots) for part in (faces, held)]
    return Softness(*space.sum(energies).tolist(), *sizes)
