"""The scaled pressure block of the condensed matrix, `mat`, and its Schur complement's estimate, `schur`.

Each is the weight times c_h, plus a block within each cell. A cell has `block` unknowns. All is collective.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats
from parporo.linalg.coarse import VertexPressures
from parporo.linalg.gauss_seidel import SymmetricBlocks
from parporo.model.system import System
from parporo.problem.mobility import PRESSURE
from parporo.spaces.sparse import scale_matrix
from parporo.terms.darcy_matrix import blocks_across, cell_matrix, neighbours, widened


class AssembledPressures:
    """With all their entries. Without `multilevel`, `schur` is an empty handle."""

    def __init__(self, system: System, block: int, multilevel: bool) -> None:
        self._system, self.coarsened_block = system, block
        self._matrices = [system.darcy.matrix(block).duplicate() for _ in range(1 + multilevel)]
        self.mat, self.schur = self._matrices[0].mat, self._matrices[1].mat if multilevel else PETSc.Mat()

    def update(
        self, weight: float, cell_blocks: Floats, factors: Floats, coarse: VertexPressures | None
    ) -> None:
        """`cell_blocks` is (2, cells, block, block), of `mat` and of `schur`; `factors` is (cells, block).

        The `coarse` level follows `schur`, of whose unknowns it sees `coarsened_block` in each cell.
        """
        cells = np.arange(len(factors))[:, None]
        # The cycles on `schur` need it symmetric.
        for matrix, blocks, slope in zip(self._matrices, cell_blocks, (PRESSURE, None), strict=False):
            self._system.darcy.copy_into(matrix, self.coarsened_block, slope)
            matrix.mat.scale(weight)
            matrix.add(cells, cells, blocks)
            matrix.mat.assemble()
            scale_matrix(matrix.mat, factors.ravel(), factors.ravel())
        if coarse:
            coarse.update(self.schur, factors[:, 0])

    def release(self) -> None:
        for matrix in self._matrices:
            matrix.mat.destroy()


class RelaxedPressures:
    """The same as `SymmetricBlocks`, those of `schur` being `relaxed`. Only affine modes are coarsened."""

    def __init__(self, system: System, block: int) -> None:
        self._system, cells, (rows, columns) = system, system.space.mesh.cells, neighbours(system.space)
        # Of two ranks that have the same block, the lower keeps it.
        self._kept = cells.owners >= cells.comm.rank
        pairs = np.sort(np.hstack([rows, columns])[self._kept[columns[:, 0]]], axis=1)
        self._exact = SymmetricBlocks(cells, block, [(pairs[:, 1:], pairs[:, :1])])
        self.relaxed = self._exact.twin()
        self.coarsened_block = system.space.dimension + 1
        self.mat, self.schur = self._exact.mat, self.relaxed.mat

    def update(
        self, weight: float, cell_blocks: Floats, factors: Floats, coarse: VertexPressures | None
    ) -> None:
        """It changes `cell_blocks`."""
        darcy, space, affine = self._system.darcy, self._system.space, self.coarsened_block
        cells, block = space.mesh.cells, factors.shape[1]
        scales, own = np.empty((cells.count, block)), np.arange(cells.owned)[:, None]
        scales[: cells.owned] = factors
        cells.update(scales)
        coarsened = cell_matrix(space, affine)
        for matrix in (self._exact, self.relaxed):
            matrix.clear()
        for part in blocks_across(space, darcy):
            part.blocks[:] *= weight
            for _, rows, columns, blocks in part._replace(blocks=part.blocks[:, :affine, :affine]).each_way(
                cells.owned
            ):
                coarsened.add(rows, columns, blocks)
            kept = self._kept[part.cells].all(axis=1)
            blocks, (first, second) = widened(part.blocks[kept], block), np.hsplit(part.cells[kept], 2)
            self._exact.add(scales, first, second, blocks)
            self._exact.add(scales, second, first, blocks.swapaxes(1, 2))
        cell_blocks[:, :, : space.modes, : space.modes] += weight * darcy.diagonal
        for matrix, blocks in zip((self._exact, self.relaxed), cell_blocks, strict=True):
            matrix.add(scales, own, own, blocks)
            matrix.finish()
        coarsened.add(own, own, cell_blocks[1, :, :affine, :affine])
        coarsened.mat.assemble()
        scale_matrix(coarsened.mat, factors[:, :affine].ravel(), factors[:, :affine].ravel())
        if coarse:
            coarse.update(coarsened.mat, factors[:, 0])
        coarsened.mat.destroy()

    def release(self) -> None:
        self.mat.destroy()
        self.schur.destroy()
