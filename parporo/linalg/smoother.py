"""The part of the face matrix that the smoother inverts."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.geometry.grouping import equal_matrices
from parporo.geometry.products import inverse_factor, is_symmetric, times_transpose
from parporo.kernels.sweep import Sweep
from parporo.linalg.shell import Side, add_blocks, shell_matrix
from parporo.spaces.batch import Batch
from parporo.spaces.space import Space
from parporo.spaces.sparse import BlockMatrix

STRETCH = 6144


class OwnBlocks:
    """Sums each face's own block. Collective but for `add`."""

    def __init__(self, space: Space, factors: Floats) -> None:
        self._space, self._factors = space, factors

    def clear(self) -> None:
        self._sums = np.zeros((self._space.faces.numbering.count, *(self._space.face_block,) * 2))

    def add(self, batch: Batch, rows: Integers, matrices: Floats) -> None:
        """From the supported, unscaled face matrices of some cells of a batch."""
        sides, blocks = batch.sides[rows], by_faces(matrices, batch.faces.shape[1])
        # One side at a time, so that no face comes twice.
        for side in range(2):
            cells, places = np.nonzero(sides % 2 == side)
            self._sums[sides[cells, places] // 2] += blocks[cells % len(blocks), places, places]

    def add_springs(self, pairs: Integers, springs: Floats) -> None:
        """Unscaled, (pairs, face block, face block), between owned faces, (pairs, 2)."""
        self._sums[pairs] += springs[:, None]

    def _scaled_blocks(self, ghosts: bool = False) -> Floats:
        faces, blocks = self._space.faces.numbering, self._sums
        del self._sums
        faces.accumulate(blocks)
        blocks *= self._factors[:, None, None] ** 2
        if not ghosts:
            return blocks[: faces.owned]
        faces.update(blocks)
        return blocks


class FaceJacobi(OwnBlocks):
    """`mat` applies the inverse of each face's own block, as does `sweep` on arrays."""

    def __init__(self, space: Space, factors: Floats) -> None:
        super().__init__(space, factors)
        side = Side(space.faces.numbering, space.face_block)
        self.mat, self._shell = shell_matrix(side, side)

    def finish(self) -> None:
        blocks, size = self._scaled_blocks(), self._space.face_block
        self.sweep = sweep = Sweep([size], [size], overwrite=True)
        # Sets of equal blocks are interleaved, so each stretch of faces is finished while it is in cache.
        for start in range(0, len(blocks), STRETCH):
            for rows, shared in equal_matrices(blocks[start : start + STRETCH]):
                faces = start + rows
                add_blocks(sweep, faces, faces, block_inverses(blocks[faces[:1] if shared else faces]))
        self._shell.product = sweep
        self.mat.assemble()


class SmootherMatrix(OwnBlocks):
    """`mat` has each face's own block, and the blocks between the faces of each `linking` cell.

    Those between pairs of `walls` are there too.
    Every cell contributes diagonal blocks of its matrix, so the sum is definite.
    """

    def __init__(self, space: Space, factors: Floats, linking: Booleans, walls: Integers) -> None:
        super().__init__(space, factors)
        self._linking, faces = linking, space.faces.numbering
        owned = np.arange(faces.owned)[:, None]
        pattern = [(owned, owned), (walls, walls)]
        for batch in space.batches:
            cells, rows, columns = _pairs(linking[batch.cells], batch.faces.shape[1])
            pattern.append((batch.faces[cells, rows, None], batch.faces[cells, columns, None]))
        self._matrix = BlockMatrix(faces, faces, (space.face_block,) * 2, pattern, "baij")
        self.mat = self._matrix.mat

    def clear(self) -> None:
        super().clear()
        self._matrix.clear()

    def add(self, batch: Batch, rows: Integers, matrices: Floats) -> None:
        super().add(batch, rows, matrices)
        faces = batch.faces[rows]
        cells, first, second = _pairs(self._linking[batch.cells[rows]], faces.shape[1])
        blocks = scaled_pairs(self._factors[faces], matrices, cells, first, second)
        self._matrix.add(faces[cells, first, None], faces[cells, second, None], blocks)

    def add_springs(self, pairs: Integers, springs: Floats) -> None:
        super().add_springs(pairs, springs)
        blocks = -springs * self._factors[pairs].prod(axis=1)[:, None, None]
        for first, second in (pairs.T, pairs.T[::-1]):
            self._matrix.add(first[:, None], second[:, None], blocks)

    def finish(self) -> None:
        owned = np.arange(self._space.faces.numbering.owned)[:, None]
        self._matrix.add(owned, owned, self._scaled_blocks())
        self.mat.assemble()


def by_faces(matrices: Floats, faces: int) -> Floats:
    """(cells or 1, faces, faces, block, block)."""
    block = matrices.shape[1] // faces
    return matrices.reshape(len(matrices), faces, block, faces, block).swapaxes(2, 3)


def scaled_pairs(
    factors: Floats, matrices: Floats, cells: Integers, one: Integers, other: Integers
) -> Floats:
    """The blocks between some faces of some cells, scaled by the `factors` of both, (cells, faces)."""
    blocks = by_faces(matrices, factors.shape[1])[cells % len(matrices), one, other]
    blocks *= (factors[cells, one] * factors[cells, other])[..., None, None]
    return blocks


def block_inverses(blocks: Floats) -> Floats:
    """A singular block gives NaN, which fails the solve on every rank."""
    if len(blocks) and is_symmetric(blocks):
        with suppress(np.linalg.LinAlgError):  # Several times faster, where they are definite.
            return times_transpose(inverse_factor(blocks).swapaxes(1, 2))
    try:
        return np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        return np.full_like(blocks, np.nan)


def _pairs(linking: Booleans, faces: int) -> tuple[Integers, ...]:
    return np.nonzero(linking[:, None, None] & ~np.eye(faces, dtype=bool))
