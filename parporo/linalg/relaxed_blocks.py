"""The blocks that involve face displacements, for a symmetric law, in the layout of Gauss-Seidel's sweeps."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats, Integers
from parporo.kernels.blocks import WideRows
from parporo.linalg.face_matrices import free_rows
from parporo.linalg.gauss_seidel import BlockProduct, SymmetricBlocks
from parporo.linalg.shell import Side, shell_matrix
from parporo.model.system import System
from parporo.spaces.batch import Batch
from parporo.terms.solid import Solid


class CouplingShell(NamedTuple):
    mat: PETSc.Mat


class RelaxedBlocks:
    """As `AssembledBlocks`. The upper block is minus the transpose of the lower, and is not stored."""

    def __init__(self, system: System, factors: Floats, block: int) -> None:
        self._system, self._block, space = system, block, system.space
        self._factors = factors
        # A face that is held in every direction meets no other.
        meeting = np.arange(space.faces.numbering.count)
        meeting[system.supports.faces[~system.supports.free.any(axis=(1, 2))]] = -1
        faces = [meeting[batch.faces] for batch in space.batches]
        self.faces = SymmetricBlocks(space.faces.numbering, space.face_block, list(zip(faces, faces)))
        pattern = [(batch.cells, batch.faces) for batch in space.batches]
        self._rows = WideRows(space.cell_count, block, space.face_block, pattern)
        self._coupling = coupling = _Coupling(self.faces.product, self._rows, space.cell_count * block)
        side = Side(space.mesh.cells, block, ghosted=False)
        upper, upper_shell = shell_matrix(self.faces, side)
        lower, lower_shell = shell_matrix(side, self.faces)
        upper_shell.product = lambda pressure, forces: coupling(None, pressure, forces, None)
        lower_shell.product = lambda motion, content: coupling(motion, None, None, content)
        self.upper, self.lower = CouplingShell(upper), CouplingShell(lower)
        self.product = partial(coupling, whole=True)

    def clear(self) -> None:
        self.faces.clear()
        self._spread = np.repeat(self._factors[:, None], self.faces.block, axis=1)

    def open_batch(self, solid: Solid, stiffness: Floats | None) -> None:
        self._batch = solid.batch

    def add(self, batch: Batch, rows: Integers, matrices: Floats) -> None:
        self.faces.add(self._spread, batch.faces[rows], batch.faces[rows], matrices)

    def add_springs(self, pairs: Integers, springs: Floats) -> None:
        raise NotImplementedError("the walls of a fault that slips are not relaxed by rows")

    def add_condensed(self, part: slice, matrices: Floats) -> None:
        faces, split = self._batch.faces[part], -self._block
        upper = free_rows(self._system, faces, matrices[:, split:, :split].swapaxes(1, 2))
        self._rows.set(self._batch.cells[part], upper * self._spread[faces].reshape(len(faces), -1, 1))

    def close_batch(self, elimination: object) -> None:
        """Nothing is left to do."""

    def finish(self) -> None:
        self.faces.finish()
        del self._spread

    def scale_pressure(self, factors: Floats) -> None:
        self._coupling.scale(factors)


class _Coupling:
    """The products, on the arrays of PETSc's vectors. It holds no PETSc object, so it forms no cycle."""

    def __init__(self, faces: BlockProduct, rows: WideRows, size: int) -> None:
        self._faces, self._rows = faces, rows
        self._factors, self._sums = np.ones(size), np.zeros(size)

    def scale(self, factors: Floats) -> None:
        # The kernels subtract.
        self._factors = -factors

    def __call__(
        self,
        motion: Floats | None,
        pressure: Floats | None,
        forces: Floats | None,
        content: Floats | None,
        whole: bool = False,
    ) -> None:
        """Set `forces` from a pressure, and from the motion too if `whole`; and `content` from a motion."""
        faces, sums = self._faces, self._sums
        if content is not None:
            sums.fill(0.0)
        given = None if motion is None else faces.spread(motion)
        weights = None if pressure is None else pressure * self._factors
        self._rows.subtract(given, sums, weights, faces.start(whole))
        if forces is not None:
            faces.collect(forces)
        if content is not None:
            np.multiply(sums, self._factors, out=content)
