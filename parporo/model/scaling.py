"""Factors that make every unknown and equation of order one, whatever the units."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.hho.stabilization import stabilization_weights
from parporo.model.system import System

# The diagonal of a_h on a square or cube at degree 1, roughly, in units of 2μ/h on a face.
DIAGONAL = 8.0


class Scaling:
    """Residuals are multiplied by `factors` and unknowns divided, which gives both the root of an energy.

    The factors stand for the inverse roots of the diagonal of a_h without λ, and of the pressure's
    Schur complement. They are constant on a face or cell, so they commute with the supports.

    faces: (local faces,). conduction: (cells,), the mean of the diagonal of c_h. Building it is collective.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        space = system.space
        on_faces = np.zeros(space.faces.numbering.count)
        self._cells = np.empty(space.cell_count)
        for batch in space.batches:
            stiffness = DIAGONAL * system.shear[batch.cells, None] / batch.shapes.thickness
            # The narrow faces of flat, warped cells are held far more stiffly than their thickness says.
            weights = stabilization_weights(batch.shapes)[..., 0]
            np.maximum.at(on_faces, batch.faces, DIAGONAL * system.shear[batch.cells, None] * weights)
            in_cells = (stiffness / batch.shapes.thickness).mean(axis=1)
            self._cells[batch.cells] = in_cells**-0.5 / space.dimension
        space.faces.numbering.accumulate(on_faces, np.maximum)
        space.faces.numbering.update(on_faces)
        self.faces = on_faces**-0.5
        self.conduction = abs(np.trace(system.darcy.diagonal, axis1=1, axis2=2)) / space.modes

    def pressure(self, weight: float) -> Floats:
        """(cells,)."""
        return (self._system.capacity + weight * self.conduction) ** -0.5

    def factors(self, weight: float) -> Floats:
        vector = self._system.space.zeros()
        parts = self._system.space.split(vector)
        parts.pressure[:] = self.pressure(weight)[:, None]
        parts.cells[:] = self._cells[:, None, None]
        parts.faces[:] = self.faces[: len(parts.faces), None, None]
        return vector
