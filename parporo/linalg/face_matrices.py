"""The blocks of the condensed matrix that involve face displacements, assembled or applied cell by cell.

They are scaled, and held directions are made identity rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.products import join, multiply
from parporo.linalg.condensation import Elimination, FactoredElimination
from parporo.linalg.factored import FactoredFaceMatrix, factoring_pays
from parporo.linalg.shell import Side, SweptMatrix
from parporo.linalg.wall_links import spring_matrices
from parporo.model.system import System
from parporo.spaces.batch import Batch
from parporo.spaces.sparse import CHUNK_ENTRIES, BlockMatrix, Kind, scale_matrix
from parporo.terms.solid import Solid


def wall_pairs(system: System) -> Integers:
    """(pairs, 2), the owned faces that a slipping fault links."""
    walls = system.contact and system.contact.walls
    return walls.faces[: walls.owned] if walls else np.zeros((0, 2), dtype=int)


def free_rows(system: System, faces: Integers, matrices: Floats) -> Floats:
    """Zero the held directions in the rows of (cells or 1, faces * face block, columns)."""
    supports, block = system.supports, system.space.face_block
    cells, places = np.nonzero(supports.rows[faces] >= 0)
    if not len(cells):
        return matrices
    result = np.broadcast_to(matrices, (len(faces), *matrices.shape[1:])).copy()
    by_face = result.reshape(*faces.shape, block, -1)
    free = supports.free_blocks(supports.rows[faces[cells, places]])
    by_face[cells, places] = free @ by_face[cells, places]
    return result


def supported_blocks(
    system: System, factors: Floats, faces: Integers, matrices: Floats
) -> Iterator[tuple[Integers, Floats]]:
    """Rows of cells and their matrices with the supports applied; the matrices of free cells stay shared."""
    supports, block = system.supports, system.space.face_block
    touched = (supports.rows[faces] >= 0).any(axis=1)
    if not touched.any():
        yield np.arange(len(faces)), matrices
        return
    if len(matrices) > 1:
        touched[:] = True
    elif not touched.all():
        yield np.flatnonzero(~touched), matrices
    step = len(matrices) + CHUNK_ENTRIES // matrices[0].size
    for start in range(0, touched.sum(), step):
        rows = np.flatnonzero(touched)[start : start + step]
        blocks = matrices[rows % len(matrices)]
        cells, places = np.nonzero(supports.rows[faces[rows]] >= 0)
        held_faces = faces[rows][cells, places]
        free = supports.free_blocks(supports.rows[held_faces])
        by_row, by_column = (
            blocks.reshape(len(rows), -1, block, blocks.shape[2]),
            blocks.reshape(*blocks.shape[:2], -1, block),
        )
        by_row[cells, places] = free @ by_row[cells, places]
        by_column[cells, :, places] = by_column[cells, :, places] @ free.swapaxes(1, 2)
        by_face = blocks.reshape(len(rows), faces.shape[1], block, faces.shape[1], block)
        by_face[cells, places, :, places] += (np.eye(block) - free) / factors[held_faces, None, None] ** 2
        yield rows, blocks


class AssembledBlocks:
    """`faces`, `upper` and `lower` with all their entries; the first as a PETSc matrix of the given kind.

    A cell has `block` pressure unknowns. All is collective but what comes between `clear` and `finish`.
    """

    product = None  # PETSc applies each.

    def __init__(self, system: System, factors: Floats, block: int, kind: Kind) -> None:
        self._system, self._block, space = system, block, system.space
        faces, cells, size = space.faces.numbering, space.mesh.cells, space.face_block
        self._factors = np.repeat(factors[: faces.owned], size)
        square = [(batch.faces, batch.faces) for batch in space.batches] + [(wall_pairs(system),) * 2]
        coupling = [(batch.faces, batch.cells[:, None]) for batch in space.batches]
        self.faces = BlockMatrix(faces, faces, (size, size), square, kind)
        self.upper = BlockMatrix(faces, cells, (size, block), coupling)
        self.lower = BlockMatrix(cells, faces, (block, size), [pair[::-1] for pair in coupling])

    def clear(self) -> None:
        for matrix in (self.faces, self.upper, self.lower):
            matrix.clear()

    def open_batch(self, solid: Solid, stiffness: Floats | None) -> None:
        """`stiffness` is the tangent in the batch's face matrices, if they have nothing else."""
        self._batch = solid.batch

    def add(self, batch: Batch, rows: Integers, matrices: Floats) -> None:
        """The supported, unscaled face matrices of some cells of a batch."""
        self.faces.add(batch.faces[rows], batch.faces[rows], matrices)

    def add_springs(self, pairs: Integers, springs: Floats) -> None:
        """Unscaled, (pairs, face block, face block), between the `wall_pairs`."""
        self.faces.add(pairs, pairs, spring_matrices(springs))

    def add_condensed(self, part: slice, matrices: Floats) -> None:
        """The whole condensed matrices of the next cells of the open batch."""
        faces, cells, split = self._batch.faces[part], self._batch.cells[part, None], -self._block
        self.upper.add(faces, cells, free_rows(self._system, faces, matrices[:, :split, split:]))
        lower = free_rows(self._system, faces, matrices[:, split:, :split].swapaxes(1, 2))
        self.lower.add(cells, faces, lower.swapaxes(1, 2))

    def close_batch(self, elimination: Elimination | FactoredElimination) -> None:
        """Nothing is left to do."""

    def finish(self) -> None:
        for matrix in (self.faces, self.upper, self.lower):
            matrix.mat.assemble()
        scale_matrix(self.faces.mat, self._factors, self._factors)
        scale_matrix(self.upper.mat, self._factors, None)
        scale_matrix(self.lower.mat, None, self._factors)
        self._pressure_factors: Floats | float = 1.0

    def scale_pressure(self, factors: Floats) -> None:
        change, self._pressure_factors = factors / self._pressure_factors, factors
        scale_matrix(self.upper.mat, None, change)
        scale_matrix(self.lower.mat, change, None)


class SweptBlocks:
    """The same, applied from the cells' matrices. Congruent cells share one, which then stays in cache."""

    def __init__(self, system: System, factors: Floats, block: int) -> None:
        space, mesh = system.space, system.space.mesh
        factors = np.repeat(factors[: space.faces.numbering.owned], space.face_block)
        faces = Side(space.faces.numbering, space.face_block, factors, system.supports)
        self._faces, self._pressure = faces, Side(mesh.cells, block, ghosted=False)
        self._supports = system.supports
        self._pieces: list[list[Floats]] = []
        self._symmetric = system.symmetric
        self.faces = SweptMatrix(faces, faces)
        self.upper, self.lower = SweptMatrix(faces, self._pressure), SweptMatrix(self._pressure, faces)

    def clear(self) -> None:
        for matrix in (self.faces, self.upper, self.lower):
            matrix.clear()

    def open_batch(self, solid: Solid, stiffness: Floats | None) -> None:
        self._solid, self._pieces = solid, []
        elastic, alone = solid.batch.elastic, len(solid.batch) == 1
        # The factors know no hoop strain, and gain little on the few faces of a polygon.
        pays = stiffness is not None and elastic.hoop is None and factoring_pays(elastic, stiffness, alone)
        self._factored_with = stiffness if pays else None

    def add(self, batch: Batch, rows: Integers, matrices: Floats) -> None:
        """The supports act on the vectors, so supported matrices are of no use."""

    def add_springs(self, pairs: Integers, springs: Floats) -> None:
        if len(pairs):
            self.faces.add(pairs, pairs, spring_matrices(springs))

    def add_condensed(self, part: slice, matrices: Floats) -> None:
        split = -self._pressure.block
        square = [matrices[:, :split, :split]] if self._factored_with is None else []
        lower = matrices[:, split:, : 0 if self._symmetric else split]
        self._pieces.append([matrices[:, :split, split:].copy(), lower.copy(), *square])

    def close_batch(self, elimination: Elimination | FactoredElimination) -> None:
        solid, batch, stiffness = self._solid, self._solid.batch, self._factored_with
        upper, lower, *square = (join(pieces) for pieces in zip(*self._pieces, strict=True))
        self._pieces = []
        self.upper.add(batch.faces, batch.cells, upper)
        if self._symmetric:
            self.lower.sweep.add(partial(_negated_product, upper), batch.faces, batch.cells)
        else:
            self.lower.add(batch.cells, batch.faces, lower)
        if stiffness is None:
            self.faces.add(batch.faces, batch.faces, *square)
        else:
            forces = FactoredFaceMatrix(batch.elastic, solid.stabilization, stiffness, elimination.inverse)
            self.faces.sweep.add(forces, batch.faces, batch.faces)

    def finish(self) -> None:
        # It tells PETSc that the values have changed.
        self.faces.mat.assemble()

    def scale_pressure(self, factors: Floats) -> None:
        self._pressure.scale(factors)

    def product(self, motion: Floats, pressure: Floats, forces: Floats, content: Floats) -> None:
        """With all three blocks, on the arrays of PETSc's vectors. The faces cross the ranks only once."""
        given, sums = self._faces.spread(motion), self._faces.zeros()
        self.faces.sweep(given, sums)
        self.upper.sweep(self._pressure.spread(pressure), sums)
        self.lower.sweep(given, self._pressure.zeros())
        self._faces.collect(forces)
        self._pressure.collect(content)
        self._supports.add_held(motion, forces)


def _negated_product(upper: Floats, faces: Floats) -> list[Floats]:
    """With a symmetric law the lower block is -upperᵀ, and shares its table."""
    return [-multiply(faces.reshape(len(faces), 1, -1), upper)]
