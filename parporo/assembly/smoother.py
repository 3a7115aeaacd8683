"""The part of the face matrix that the smoother inverts."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.assembly.batch import Batch
from parporo.assembly.links import Links
from parporo.assembly.space import Space
from parporo.assembly.sparse import BlockMatrix


class SmootherMatrix:
    """Each face's own block, and the blocks between faces that a cell links.

    Every cell contributes diagonal blocks of its matrix, so the sum is definite. Collective but for `add`.
    """

    def __init__(self, space: Space, factors: Floats, links: Links) -> None:
        self._space, self._factors = space, factors
        self._links = dict(zip(space.batches, links.faces, strict=True))
        faces = space.mesh.faces
        owned = np.arange(faces.owned)[:, None]
        pattern = [(owned, owned)]
        for batch, linked in self._links.items():
            cells, rows, columns = _pairs(linked)
            pattern.append((batch.faces[cells, rows, None], batch.faces[cells, columns, None]))
        self._matrix = BlockMatrix(faces, faces, (space.face_block,) * 2, pattern, "baij")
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
        cells, first, second = _pairs(self._links[batch][rows])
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


def _pairs(linked: Booleans) -> tuple[Integers, ...]:
    return np.nonzero(linked[:, :, None] & linked[:, None] & ~np.eye(linked.shape[1], dtype=bool))
