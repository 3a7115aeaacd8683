"""Barriers, drains and conduits, as the calibration of a bore beside them takes them.

The exact field is known beside a wall that seals or drains, so each face counts as one of those or as rock.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.terms.darcy_form import DarcyForm
from parporo.terms.setting import Setting

# With C × width / κ below the first, a face counts as sealed. Below the second that costs under 1%.
SEALING, SEALED = 2.0, 0.3
# With C × distance / κ above this, the face's resistance changes the bore's pressure by under 2%.
UNSEEN = 1.5
# The cells resolve what is more than so many widths from the well.
RESOLVED = 0.2
# A conduit with T / (κ × width) below this carries nothing on the scale of a cell.
FAINT = 0.01
# A barrier whose normal makes a larger cosine with the well lies along the flow, and does not disturb it.
CROSSING = 0.5
# Stands for the conductance of plain rock, in mobilities per metre.
UNHINDERED = 1e9


class Obstacles:
    """Arrays are by local face. Building it is collective."""

    def __init__(self, setting: Setting, darcy: DarcyForm) -> None:
        self._mesh, inner = setting.space.mesh, setting.inner
        count, leaking = self._mesh.faces.count, darcy.leaks.faces
        mobilities = np.maximum(darcy.normal_mobilities.max(axis=1), np.finfo(float).tiny ** 0.5)
        # C / κ, and T / κ. An inner leakage is as little known to the exact field as a conduit.
        self._passing, self._carrying = np.full(count, UNHINDERED), np.zeros(count)
        self._passing[leaking] = darcy.penalties[leaking, 0, 0] / mobilities[leaking]
        self._held = np.isin(np.arange(count), darcy.drained)
        if inner.present:
            faces = np.flatnonzero(inner.barriers)
            conductances = inner.conductances(faces, darcy.normal_mobilities, UNHINDERED * mobilities)
            self._passing[faces] = conductances[:, 0, 0] / mobilities[faces]
            self._carrying = inner.conductivity / mobilities
            for condition, faces in inner.drains:
                self._held[faces] = condition.conductance is None
                self._carrying[faces] = np.inf

    def _stretches(self, shape: Floats) -> Floats:
        """The length of a unit of distance along each normal, when the mobility `shape` is the identity."""
        normals = self._mesh.geometry.face_normals
        return np.asarray(np.sqrt(np.einsum("fi,ij,fj->f", normals, shape, normals)))

    def walls(self, shape: Floats, width: float) -> tuple[Booleans, Booleans]:
        """The faces that seal and those that drain, on the scale of a cell's width."""
        sealing = self._passing * self._stretches(shape) * width < SEALING
        return sealing, self._held & ~sealing

    def doubtful(
        self, shape: Floats, width: float, cells: Integers, ends: Floats, rim: Booleans, pierced: Booleans
    ) -> Booleans:
        """Which pieces, with these owned cells and ends, are too near a face that was taken for another kind.

        rim: the faces that bound the calibration's patch. pierced: those with the well on both sides.
        """
        geometry, sides = self._mesh.geometry, self._mesh.local.cell_sides.take(cells)
        faces, ends = sides.values // 2, ends[sides.rows]
        stretches, (sealing, draining) = self._stretches(shape)[faces], self.walls(shape, width)
        heights = np.einsum(
            "pei,pi->pe", ends - geometry.face_centres[faces, None], geometry.face_normals[faces]
        )
        distances, passing = abs(heights).mean(axis=1), self._passing[faces]
        along = abs(heights[:, 1] - heights[:, 0]) <= CROSSING * np.linalg.norm(
            ends[:, 1] - ends[:, 0], axis=1
        )
        sealed, drained = (sealing & rim)[faces], (draining & rim)[faces]
        resisting = np.where(sealed, passing * stretches * width > SEALED, passing * distances < UNSEEN)
        resisting &= along & ~pierced[faces] & (passing < UNHINDERED / 2)
        taking = (self._carrying[faces] > FAINT * width / stretches) & ~sealed & ~drained
        reach = RESOLVED * width * stretches
        near = (resisting & (distances < reach)) | (taking & (abs(heights).min(axis=1) < reach))
        return np.bincount(sides.rows, near, len(cells)) > 0
