"""The condensed matrix between face displacements, scaled, with held directions made identity rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats, Integers
from parporo.assembly.batch import Batch
from parporo.assembly.sparse import CHUNK_ENTRIES, BlockMatrix, Kind, scale_matrix
from parporo.assembly.system import System
from parporo.local.products import multiply, pick


def free_rows(system: System, faces: Integers, matrices: Floats) -> Floats:
    """Zero the held directions in the rows of (cells or 1, faces * face block, columns)."""
    supports, dimension = system.supports, system.space.dimension
    cells, places = np.nonzero(supports.rows[faces] >= 0)
    if not len(cells):
        return matrices
    result = np.broadcast_to(matrices, (len(faces), *matrices.shape[1:])).copy()
    by_face = result.reshape(*faces.shape, dimension, -1)
    by_face[cells, places] = supports.free[supports.rows[faces[cells, places]]] @ by_face[cells, places]
    return result


def supported_blocks(
    system: System, factors: Floats, faces: Integers, matrices: Floats
) -> Iterator[tuple[Integers, Floats]]:
    """Rows of cells and their matrices with the supports applied; the matrices of free cells stay shared."""
    supports, space = system.supports, system.space
    touched = (supports.rows[faces] >= 0).any(axis=1)
    if not touched.all():
        rows = np.flatnonzero(~touched)
        yield rows, pick(matrices, rows) if touched.any() else matrices
    step = max(1, CHUNK_ENTRIES // matrices[0].size)
    for start in range(0, touched.sum(), step):
        rows = np.flatnonzero(touched)[start : start + step]
        blocks = free_rows(system, faces[rows], pick(matrices, rows).swapaxes(1, 2))
        blocks = free_rows(system, faces[rows], blocks.swapaxes(1, 2))
        cells, places = np.nonzero(supports.rows[faces[rows]] >= 0)
        held_faces = faces[rows][cells, places]
        held = (np.eye(space.dimension) - supports.free[supports.rows[held_faces]]) / factors[
            held_faces, None, None
        ] ** 2
        by_face = blocks.reshape(
            len(rows), faces.shape[1], space.face_block, faces.shape[1], space.face_block
        )
        by_face[cells, places, :, places] += np.kron(held, np.eye(space.face_modes))
        yield rows, blocks


class AssembledFaceBlock:
    """The matrix with all its entries. Collective but for `add`."""

    def __init__(self, system: System, factors: Floats, kind: Kind) -> None:
        self._space = space = system.space
        self._factors = factors
        pattern = [(batch.faces, batch.faces) for batch in space.batches]
        self._matrix = BlockMatrix(space.mesh.faces, space.mesh.faces, (space.face_block,) * 2, pattern, kind)
        self.mat = self._matrix.mat

    def clear(self) -> None:
        self._matrix.clear()

    def add(self, batch: Batch, rows: Integers, matrices: Floats) -> None:
        """The supported, unscaled face matrices of some cells of a batch."""
        self._matrix.add(batch.faces[rows], batch.faces[rows], matrices)

    def finish(self) -> None:
        factors = np.repeat(self._factors[: self._space.mesh.faces.owned], self._space.face_block)
        self.mat.assemble()
        scale_matrix(self.mat, factors, factors)


class CellwiseFaceBlock:
    """The same matrix, applied from the cells' blocks, of which congruent cells share one.

    That turns a product limited by memory bandwidth into a dense one that runs from cache.
    """

    def __init__(self, system: System, factors: Floats) -> None:
        self._system = system
        space = system.space
        self._numbering = faces = space.mesh.faces
        self._column_factors = np.repeat(factors[: faces.owned], space.face_block)
        self.mat = PETSc.Mat().create(space.comm)
        self.mat.setSizes(
            ((faces.owned * space.face_block, faces.total * space.face_block),) * 2, space.face_block
        )
        self.mat.setType("python")
        self.mat.setPythonContext(self)
        self.mat.setUp()
        self._ghosted = np.empty((faces.count, space.face_block))

    def clear(self) -> None:
        self._blocks: list[tuple[Integers, Floats]] = []

    def add_unsupported(self, faces: Integers, matrices: Floats) -> None:
        """The unscaled face matrices of cells with the given faces; the supports act on the vectors."""
        self._blocks.append((faces, np.ascontiguousarray(matrices.swapaxes(1, 2))))

    def finish(self) -> None:
        faces, block = self._numbering, self._system.space.face_block
        # A face sums two rows of `_products`; the last row, which stays zero, stands in for a missing cell.
        listed = np.concatenate([np.zeros(0, dtype=int), *(cells.ravel() for cells, _ in self._blocks)])
        self._products = np.zeros((len(listed) + 1, block))
        order = np.argsort(listed, kind="stable")
        second = np.concatenate([[False], np.diff(listed[order]) == 0])[: len(listed)]
        self._terms = np.full((2, faces.count), len(listed))
        self._terms[second.astype(int), listed[order]] = order
        self.mat.assemble()

    def mult(self, _: Any, argument: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's entry point."""
        supports, faces, ghosted = self._system.supports, self._numbering, self._ghosted
        shape = -1, self._system.space.dimension, self._system.space.face_modes
        values = argument.array_r
        np.multiply(values, self._column_factors, out=ghosted[: faces.owned].reshape(-1))
        supports.project(ghosted.reshape(shape))
        faces.update(ghosted)
        start = 0
        for cells, matrices in self._blocks:
            local = ghosted.take(cells, axis=0, mode="clip").reshape(len(cells), 1, -1)
            products = self._products[start : start + cells.size].reshape(local.shape)
            if len(matrices) == 1:
                np.matmul(local[:, 0], matrices[0], out=products[:, 0])
            else:
                products[:] = multiply(local, matrices)
            start += cells.size
        self._products.take(self._terms[0], axis=0, out=ghosted, mode="clip")
        ghosted += self._products.take(self._terms[1], axis=0, mode="clip")
        faces.accumulate(ghosted)
        output = result.array_w
        np.multiply(ghosted[: faces.owned].reshape(-1), self._column_factors, out=output)
        output, given = output.reshape(shape), values.reshape(shape)[supports.faces]
        output[supports.faces] = given + supports.free @ (output[supports.faces] - given)
