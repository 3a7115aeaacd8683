"""The solid's part of the error estimate: how far its total stress is from equilibrium.

The scheme balances whatever the stress leaves over with the stabilisation's forces. So on a cell those are
f + div σ, and added up on a face they are the jump of σ n, whatever the stabilisation's weights. Reading them
there needs no law, and leaves out what supports and faults carry.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import multiply
from parporo.model.system import System
from parporo.results.estimate_data import Missed

# The weights of squares over 2μ. With these, scripts/studies/effectivity.py finds the true error or a little
# more. A jump in the normal traction is mostly one of the mean stress, which strains the solid little.
SHEAR_JUMP, NORMAL_JUMP = 1.0, 0.05
# Of (h / (k + 1))² |f + div σ|², over 2μ and again over λ + 2μ, since it may shear the cell or squeeze it.
IMBALANCE = 0.02
# Of 2μ |Δ|² / h, the gap between a cell and its faces. It tells only where the stabilisation is very weak.
GAP = 0.01


def solid_squares(system: System, moved: list[Floats], missed: Missed) -> tuple[Floats, float]:
    """The squared error, (cells,), and this rank's ε : C : ε, of each batch's displacement. Collective."""
    space, order = system.space, system.space.degree + 1
    faces, squares, energy = space.faces.numbering, np.empty(space.cell_count), 0.0
    jumps, stiffness = np.zeros((faces.count, space.dimension, space.face_modes)), np.zeros(faces.count)
    for (batch, solid), local in zip(system.solids.items(), moved, strict=True):
        elastic, thickness, shear = batch.elastic, batch.shapes.thickness, system.shear[batch.cells]
        strain = elastic.strain(local)
        energy += float(np.vdot(strain, multiply(strain, solid.stiffness)))
        forces = elastic.forces(local, strain, np.zeros_like(strain), solid.stabilization)
        inside, on_faces = elastic.split(forces, batch.faces.shape[1])
        np.add.at(jumps, batch.faces, on_faces)
        np.add.at(stiffness, batch.faces, shear[:, None] / thickness)
        gaps = elastic.face_residuals(local, strain).reshape(
            len(batch), space.dimension, *on_faces.shape[1::2]
        )
        apart = (np.einsum("cifm,cifm->cf", gaps, gaps) / thickness).sum(axis=1)
        imbalance = np.square(inside).sum(axis=(1, 2, 3)) * (thickness.min(axis=1) / order) ** 2
        compliance = 1 / shear + 1 / system.confined[batch.cells]
        squares[batch.cells] = IMBALANCE * imbalance * compliance + GAP * shear * apart
    for array in (jumps, stiffness):
        faces.accumulate(array)
        faces.update(array)
    system.supports.remove_reactions(jumps)
    normal = np.square(np.einsum("fi,fim->fm", space.faces.normals, jumps)).sum(axis=1)
    shearing = np.maximum(np.square(jumps).sum(axis=(1, 2)) - normal, 0.0)
    on_faces = (SHEAR_JUMP * shearing + NORMAL_JUMP * normal) / stiffness**2
    # Beyond degree k, a traction dies away within about h / (k + 1), and so does a displacement.
    outer = space.faces.of(space.mesh.local.boundary_faces)
    np.add.at(
        on_faces, outer, missed.traction / (order * stiffness[outer] ** 2) + order * missed.displacement
    )
    # The two cells of a face carry its jump as springs side by side do.
    for batch in space.batches:
        shares = (on_faces[batch.faces] / batch.shapes.thickness).sum(axis=1)
        squares[batch.cells] += system.shear[batch.cells] * shares
    return squares, energy
