"""How much stiffness a yielding solid has left along a motion, and what provides it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import multiply
from parporo.model.system import System
from parporo.spelling import describe_point
from parporo.terms.equilibrium import Equilibrium
from parporo.terms.term import CellTangent

# Under a footing, the laws keep about 1e-2 of their stiffness at 97% of the limit load, and 1e-5 beyond it.
SOFT, LIMP = 3e-3, 1e-5
# The stabilisation then goes from giving a fiftieth of what they do to over a half.
PROPPED = 0.2
# Soil that dilates fails only as fast as it draws water in. It has failed by this share of the body's size.
FAR = 0.05
# A mechanism that the supports drive moves up to five times as far as they do.
DRIVEN = 30.0


class Softness(NamedTuple):
    """Twice the energies of a motion, in J, and its sizes, in m.

    elastic, tangent: under the laws' first stiffness and under their present one.
    stabilization: that of s_T, which is elastic, and so resists even where the laws no longer do.
    largest, prescribed: the largest mean displacement of any face, and of what the supports hold.
    reached: the largest where the motion ends, as a share of the body's size.
    """

    elastic: float
    tangent: float
    stabilization: float
    largest: float
    prescribed: float
    reached: float

    @property
    def kept(self) -> float:
        """The share of their stiffness that the laws have left."""
        return self.tangent / self.elastic if self.elastic else 1.0

    @property
    def flows(self) -> bool:
        """Whether the motion is a mechanism. A law that hardens is soft too, but needs no stabilisation."""
        propped = self.stabilization > PROPPED * self.tangent or self.reached > FAR
        return self.kept < (SOFT if propped else LIMP)

    @property
    def driven(self) -> bool:
        """Whether loads cause it. A solid that follows its supports may flow for as long as they move."""
        return self.largest > DRIVEN * self.prescribed


def softness(system: System, motion: Floats, end: Floats, tangents: Sequence[CellTangent]) -> Softness:
    """Along an unscaled vector, which leads to the vector `end`. Collective."""
    space, energies = system.space, np.zeros(3)
    for solid, local, tangent in zip(system.solids.values(), space.localize(motion), tangents, strict=True):
        strain = solid.batch.elastic.strain(local)
        residuals = solid.batch.elastic.face_residuals(local, strain)
        elastic, damped = (
            (multiply(strain, part.stiffness) * strain).reshape(len(strain), -1).sum(axis=1)
            for part in (solid, tangent)
        )
        own = elastic + (damped - elastic) / (1 - solid.damping * bool(solid.kind.variables))
        # Cells that harden for ever have no limit load, however soft they are.
        own = np.where(solid.law.least_stiffness().min(axis=1) > LIMP, elastic, own)
        energies += elastic.sum(), own.sum(), (solid.stabilization * residuals**2).sum()
    faces = space.split(motion).faces
    held = np.zeros_like(faces)
    system.supports.add_held(faces, held)
    for plate in system.supports.plates:  # A force drives it, so its motion is not prescribed.
        means = held[plate.faces, :, 0]
        held[plate.faces, :, 0] = means - np.outer(means @ plate.normal, plate.normal)
    roots = np.sqrt(space.faces.measures[: len(faces)]).clip(1e-300)
    sizes = [
        space.max(np.linalg.norm(part[..., 0], axis=1) / roots)
        for part in (faces, held, space.split(end).faces)
    ]
    elastic, tangent_energy, stabilization, volume = space.sum(
        [*energies, space.mesh.geometry.cell_measures[: space.cell_count].sum()]
    ).tolist()
    reached = sizes[2] / volume ** (1 / space.dimension)
    return Softness(elastic, tangent_energy, stabilization, sizes[0], sizes[1], reached)


def strain_sizes(system: System, motion: Floats) -> Floats:
    """(cells,), the root mean square of a vector's strain. Collective."""
    strains = system.term(Equilibrium).strains(motion)
    return (
        system.space.per_cell([np.linalg.norm(part, axis=(1, 2)) for part in strains])
        / system.space.cell_roots
    )


def where_largest(system: System, motion: Floats) -> str:
    """The centre of the cell that a vector strains most. Collective."""
    space, sizes = system.space, strain_sizes(system, motion)
    cell = sizes.argmax() if len(sizes) else None
    mine = (-1.0, []) if cell is None else (sizes[cell], space.mesh.geometry.cell_centres[cell].tolist())
    return describe_point(space.comm.allreduce(mine, max)[1])
