"""The blocks of c_h, as a PETSc matrix or as a product. Making either is collective, as is the product."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats, Integers
from parporo.geometry.products import multiply
from parporo.kernels.sweep import Sweep
from parporo.spaces.space import Space
from parporo.spaces.sparse import CHUNK_ENTRIES, BlockMatrix
from parporo.terms.darcy_faces import FaceTerms

# Faces are taken in multiples of this, which fill a sweep's lanes on any processor.
FACES_AT_ONCE = 64


class Across(NamedTuple):
    """Inner faces, their two `cells`, and the `blocks` that lead from the second's pressure to the first."""

    faces: Integers
    cells: Integers
    blocks: Floats

    def each_way(self, owned: int) -> Iterator[tuple[Integers, Integers, Integers, Floats]]:
        """The owned cells' sides; those cells and the ones opposite, each (sides, 1); and their blocks."""
        for side, blocks in enumerate((self.blocks, self.blocks.swapaxes(1, 2))):
            rows = np.flatnonzero(self.cells[:, side] < owned)
            cells = self.cells[rows]
            yield 2 * self.faces[rows] + side, cells[:, side, None], cells[:, 1 - side, None], blocks[rows]


def neighbours(space: Space) -> tuple[Integers, Integers]:
    """The owned cells of all inner faces, and those opposite, each (sides, 1)."""
    pairs = space.mesh.local.face_cells
    pairs = np.concatenate([pairs, pairs[:, ::-1]])
    pairs = pairs[(pairs >= 0).all(axis=1) & (pairs[:, 0] < space.cell_count)]
    return pairs[:, :1], pairs[:, 1:]


def blocks_across(space: Space, form: FaceTerms) -> Iterator[Across]:
    """Some of the local inner faces at a time. They lack what `walls` add."""
    pairs = space.mesh.local.face_cells
    inner = np.flatnonzero(pairs[:, 1] >= 0)
    step = FACES_AT_ONCE * (1 + CHUNK_ENTRIES // (FACES_AT_ONCE * space.modes**2))
    for start in range(0, len(inner), step):
        faces = inner[start : start + step]
        yield Across(faces, pairs[faces], form.blocks(2 * faces, 2 * faces + 1))


def cell_matrix(space: Space, block: int) -> BlockMatrix:
    """With room for a block within each cell, and for one across each face."""
    cells, own = space.mesh.cells, np.arange(space.cell_count)[:, None]
    return BlockMatrix(cells, cells, (block, block), [(own, own), neighbours(space)])


def assemble(space: Space, form: FaceTerms, block: int) -> BlockMatrix:
    """Each cell's block is padded by zeros to the given size."""
    matrix, walls = cell_matrix(space, block), form.walls
    add_blocks(space, form, matrix, block, -walls.diagonal().swapaxes(1, 2) if walls else None)
    if walls:
        added = walls.matrix(matrix.mat, block)
        matrix.mat.axpy(1.0, added, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        added.destroy()
    return matrix


def add_blocks(
    space: Space,
    form: FaceTerms,
    matrix: BlockMatrix,
    block: int,
    own: Floats | None = None,
    across: Floats | None = None,
) -> None:
    """With the two parts of a `CellBlocks`, if given."""
    cells = np.arange(space.cell_count)[:, None]
    matrix.add(
        cells, cells, widened(form.diagonal if own is None else form.diagonal + own.swapaxes(1, 2), block)
    )
    for part in blocks_across(space, form):
        for sides, rows, columns, blocks in part.each_way(space.cell_count):
            if across is not None:
                blocks += across[divmod(sides ^ 1, 2)].swapaxes(1, 2)
            matrix.add(rows, columns, widened(blocks, block))
    matrix.mat.assemble()


def widened(blocks: Floats, size: int) -> Floats:
    """Padded by zeros."""
    extra = size - blocks.shape[1]
    return np.pad(blocks, ((0, 0), (0, extra), (0, extra))) if extra else blocks


class FlowProduct:
    """From half the blocks and no indices, which is a third of the matrix's memory. It knows no `walls`."""

    def __init__(self, space: Space, form: FaceTerms) -> None:
        self._cells, cells = space.mesh.cells, np.arange(space.cell_count)
        self._sweep = Sweep([space.modes], [space.modes])
        self._sweep.add(partial(_within, form.diagonal), cells, cells)
        for _, pairs, blocks in blocks_across(space, form):
            self._sweep.add(partial(_both_ways, blocks), pairs, pairs)

    def __call__(self, pressure: Floats) -> Floats:
        given, flow = (np.zeros((self._cells.count, pressure.shape[1])) for _ in range(2))
        given[: len(pressure)] = pressure
        self._cells.update(given)
        self._sweep(given, flow)
        return flow[: len(pressure)]


def _within(blocks: Floats, pressure: Floats) -> list[Floats]:
    return [multiply(pressure, blocks.swapaxes(1, 2))]


def _both_ways(blocks: Floats, pressures: Floats) -> list[Floats]:
    parts = multiply(pressures[:, 1:], blocks.swapaxes(1, 2)), multiply(pressures[:, :1], blocks)
    return [np.concatenate(parts, axis=1)]
