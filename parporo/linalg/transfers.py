"""Between the arrays of a smoother, in either precision, and the vectors of the vertices.

`restrict` sets a vector from a residual, and `prolong` adds a vector to a solution. Both are collective.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats
from parporo.geometry.products import join
from parporo.kernels.calls import Numbers
from parporo.kernels.fits import Fits
from parporo.spaces.space import Space
from parporo.spaces.supports import Supports


class MatrixTransfer:
    """By a matrix that leads to the first unknowns of each of `rows` owned blocks, `total` on all ranks."""

    def __init__(self, matrix: PETSc.Mat, rows: int, total: int) -> None:
        self._matrix, self._fine = matrix, matrix.createVecLeft()
        self._shape = rows, matrix.getSize()[0] // total
        self._part = slice(rows), slice(self._shape[1])

    def restrict(self, residual: Numbers, coarse: PETSc.Vec) -> None:
        self._fine.array_w.reshape(self._shape)[:] = residual[self._part]
        self._matrix.multTranspose(self._fine, coarse)

    def prolong(self, coarse: PETSc.Vec, solution: Numbers) -> None:
        self._matrix.mult(coarse, self._fine)
        solution[self._part] += self._fine.array_r.reshape(self._shape)

    def hold(self, right: Floats, result: Floats) -> None:
        """Nothing is held."""

    def release(self) -> None:
        self._fine.destroy()


class FaceTransfer:
    """Each face takes the affine fit of its vertices, times its entry of `factors`.

    It passes over the supports, since the held directions meet no others. `hold` puts them right at the end.
    """

    def __init__(self, space: Space, supports: Supports, factors: Floats) -> None:
        self._supports, self._vertices = supports, space.faces.vertices
        owned = space.faces.numbering.owned
        modes = max((batch.shapes.corner_fit.shape[2] for batch in space.batches), default=1)
        # Both cells of a face give it the same fit, so one side of it will do.
        chosen = np.full(space.faces.numbering.count, -1)
        for batch in space.batches:
            chosen[batch.faces] = batch.sides
        chosen[owned:] = -1
        parts = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros((0, modes)))]
        for batch in space.batches:
            fits = batch.shapes.corner_fit
            wanted = (chosen[batch.faces] == batch.sides)[..., None] & fits.any(axis=2)
            cells, places, corners = np.nonzero(wanted)
            faces, fits = batch.faces[cells, places], fits[cells % len(fits), places, :, corners]
            fits = np.pad(fits * factors[faces, None], ((0, 0), (0, modes - fits.shape[1])))
            parts.append((faces, batch.vertices[cells, corners], fits))
        self._fits = Fits(owned, space.dimension, space.face_modes, *map(join, zip(*parts)))
        self._values = np.zeros((self._vertices.count, space.dimension))
        self._owned, self._block = self._values[: self._vertices.owned].reshape(-1), space.face_block

    def restrict(self, residual: Numbers, coarse: PETSc.Vec) -> None:
        self._values.fill(0.0)
        self._fits.add(residual, self._values, transposed=True)
        self._vertices.accumulate(self._values)
        coarse.array_w[:] = self._owned

    def prolong(self, coarse: PETSc.Vec, solution: Numbers) -> None:
        self._owned[:] = coarse.array_r
        self._vertices.update(self._values)
        self._fits.add(solution, self._values, transposed=False)

    def hold(self, right: Floats, result: Floats) -> None:
        """Give the held directions of a result their exact value, which is the right side's."""
        self._supports.project(result)
        self._supports.add_held(right, result)

    def release(self) -> None:
        """It has no PETSc object."""
