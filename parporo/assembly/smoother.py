"""The part of the face matrix that the smoother inverts."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.assembly.batch import Batch
from parporo.assembly.space import Space
from parporo.assembly.sparse import BlockMatrix
from parporo.local.products import pick

# A cell is flat if it is this many times wider than thick.
FLATNESS = 5.0


def broad_faces(batch: Batch) -> Booleans:
    """(cells or 1, faces): the faces across which a cell is thin."""
    shapes = batch.shapes
    count, _, _, dimension = shapes.tangents.shape
    widths = shapes.basis.thickness(shapes.tangents.reshape(count, -1, dimension)).max(axis=1, keepdims=True)
    return FLATNESS * shapes.thickness < widths


def has_flat_cells(space: Space) -> bool:
    """Collective."""
    return bool(space.sum([any((broad_faces(batch).sum(axis=1) > 1).any() for batch in space.batches)])[0])


class SmootherMatrix:
    """Each face's own block, and the blocks between the broad faces of a flat cell.

    Those chain the faces of a column of flat cells, which a point smoother cannot relax. Every
    cell contributes diagonal blocks of its matrix, so the sum is definite. Building it is collective.
    """

    def __init__(self, space: Space, factors: Floats) -> None:
        self._space, self._factors = space, factors
        faces = space.mesh.faces
        owned = np.arange(faces.owned)[:, None]
        pattern = [(owned, owned)]
        for batch in space.batches:
            cells, rows, columns = _pairs(broad_faces(batch), len(batch))
            pattern.append((batch.faces[cells, rows, None], batch.faces[cells, columns, None]))
        self._matrix = BlockMatrix(faces, faces, (space.face_block,) * 2, pattern, blocked=True)
        self.mat = self._matrix.mat

    def clear(self) -> None:
        self._matrix.clear()
        self._sides = np.zeros(
            (2 * self._space.mesh.faces.count, self._space.face_block, self._space.face_block)
        )

    def add(self, batch: Batch, rows: Integers, matrices: Floats) -> None:
        """From the supported, unscaled face matrices of some cells of a batch."""
        faces, block = batch.faces[rows], self._space.face_block
        blocks = matrices.reshape(len(matrices), faces.shape[1], block, faces.shape[1], block).swapaxes(2, 3)
        places = np.arange(faces.shape[1])
        self._sides[batch.sides[rows]] = blocks[:, places, places]
        cells, first, second = _pairs(pick(broad_faces(batch), rows), len(rows))
        tests, trials = faces[cells, first, None], faces[cells, second, None]
        factors = (self._factors[tests] * self._factors[trials])[..., None]
        self._matrix.add(tests, trials, blocks[cells % len(blocks), first, second] * factors)

    def finish(self) -> None:
        faces = self._space.mesh.faces
        blocks = self._sides[::2] + self._sides[1::2]
        del self._sides
        faces.accumulate(blocks)
        owned = np.arange(faces.owned)[:, None]
        self._matrix.add(owned, owned, blocks[: faces.owned] * self._factors[owned, None] ** 2)
        self.mat.assemble()


def _pairs(broad: Booleans, cells: int) -> tuple[Integers, ...]:
    linked = broad[:, :, None] & broad[:, None] & ~np.eye(broad.shape[1], dtype=bool)
    return np.nonzero(np.broadcast_to(linked, (cells, *linked.shape[1:])))
