"""The scaled pressure block of the condensed matrix, `mat`, and its Schur complement's estimate, `schur`.

Each is the weight times c_h, plus a block within each cell. A cell has `block` unknowns. All is collective.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.linalg.gauss_seidel import SymmetricBlocks
from parporo.model.system import System
from parporo.problem.mobility import PRESSURE
from parporo.spaces.sparse import BlockMatrix, scale_matrix


class AssembledPressures:
    """With all their entries. Without `multilevel` there is no `schur`.

    coarsened: the matrix from which the vertices get theirs, with `coarsened_block` unknowns a cell.
    """

    def __init__(self, system: System, block: int, multilevel: bool) -> None:
        self._system, self.coarsened_block = system, block
        self._matrices = [system.darcy.matrix(block).duplicate() for _ in range(1 + multilevel)]
        self.mat, self.schur = self._matrices[0].mat, self._matrices[-1].mat
        self.coarsened = self.schur

    def update(self, weight: float, cell_blocks: Floats, factors: Floats) -> None:
        """`cell_blocks` is (2, cells, block, block), of `mat` and of `schur`; `factors` is (cells, block)."""
        cells = np.arange(len(factors))[:, None]
        # The cycles on `schur` need it symmetric.
        for matrix, blocks, slope in zip(self._matrices, cell_blocks, (PRESSURE, None), strict=False):
            self._system.darcy.copy_into(matrix, self.coarsened_block, slope)
            matrix.mat.scale(weight)
            matrix.add(cells, cells, blocks)
            matrix.mat.assemble()
            scale_matrix(matrix.mat, factors.ravel(), factors.ravel())

    def release(self) -> None:
        for matrix in self._matrices:
            matrix.mat.destroy()


class RelaxedPressures:
    """The same as `SymmetricBlocks`, those of `schur` being `relaxed`. Only affine modes are `coarsened`."""

    def __init__(self, system: System, block: int) -> None:
        self._system, cells = system, system.space.mesh.cells
        _, rows, columns = system.darcy.neighbours()
        own = np.arange(cells.owned)[:, None]
        self._exact = SymmetricBlocks(cells, block, [(np.maximum(rows, columns), np.minimum(rows, columns))])
        self.relaxed = self._exact.twin()
        self.coarsened_block = affine = system.space.dimension + 1
        self._affine = BlockMatrix(cells, cells, (affine, affine), [(own, own), (rows, columns)])
        self.mat, self.schur, self.coarsened = self._exact.mat, self.relaxed.mat, self._affine.mat

    def update(self, weight: float, cell_blocks: Floats, factors: Floats) -> None:
        """It changes `cell_blocks`."""
        darcy, cells, affine = self._system.darcy, self._system.space.mesh.cells, self.coarsened_block
        scales, own = np.empty((cells.count, factors.shape[1])), np.arange(cells.owned)[:, None]
        scales[: cells.owned] = factors
        cells.update(scales)
        extra = factors.shape[1] - self._system.space.modes
        padding = (0, 0), (0, extra), (0, extra)
        for matrix in (self._exact, self.relaxed, self._affine):
            matrix.clear()
        for rows, columns, blocks in darcy.blocks_across():
            blocks *= weight
            self._affine.add(rows, columns, blocks[:, :affine, :affine])
            # The rank across a border has the transpose of its block, so each adds half.
            border = columns[:, 0] >= cells.owned
            blocks = np.pad(blocks, padding) if extra else blocks
            self._exact.add(scales, rows, columns, blocks)
            self._exact.add(scales, columns[border], rows[border], blocks[border].swapaxes(1, 2) / 2)
        modes = self._system.space.modes
        cell_blocks[:, :, :modes, :modes] += weight * darcy.diagonal
        for matrix, blocks in zip((self._exact, self.relaxed), cell_blocks, strict=True):
            matrix.add(scales, own, own, blocks)
            matrix.finish()
        self._affine.add(own, own, cell_blocks[1, :, :affine, :affine])
        self.coarsened.assemble()
        scale_matrix(self.coarsened, factors[:, :affine].ravel(), factors[:, :affine].ravel())

    def release(self) -> None:
        for matrix in (self.mat, self.schur, self.coarsened):
            matrix.destroy()
