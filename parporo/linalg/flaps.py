"""Flaps: thin columns with nothing above or below them, as beside inactive cells or an eroded top.

They bend and turn as plates do, several columns together, which neither a column's solve nor the vertex
space can follow. So the smoother solves them in patches, and in double precision.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers, lowest_connected
from parporo.geometry.grouping import equal_rows
from parporo.linalg.columns import Columns, extents
from parporo.linalg.smoother import scaled_pairs
from parporo.linalg.strong_couplings import bisect
from parporo.mesh.components import Bodies
from parporo.spaces.batch import Batch
from parporo.spaces.space import Space
from parporo.spaces.supports import Supports

# A column that no support holds on a broad face is a flap if it is this many times wider than high.
FLAP_ASPECT = 6.0
# Bending is of fourth order, so a cut through a flap costs many iterations. This bounds the factors.
FLAP_CELLS, STRONG_FLAP_CELLS = 512, 3000
# A flap can be so thin that round-off decides the sign of its bending stiffness. This keeps it positive.
SHIFT = 1e-12


def find_flaps(space: Space, supports: Supports, columns: Columns, strong: bool = False) -> Integers:
    """(cells,): a label for each patch of flaps, and -1 elsewhere. Not collective.

    With `strong`, a patch also holds the columns that its flaps hang from, which give way as those turn.
    """
    count, sizes, geometry = space.cell_count, extents(space), space.mesh.geometry
    heights = geometry.cell_measures / sizes[:, 1:].prod(axis=1) / sizes[:, 1]
    for batch in space.batches:
        broad = batch.shapes.thickness < 2 * batch.shapes.thickness.min(axis=1, keepdims=True)
        heights[batch.cells[(broad & (supports.rows[batch.faces] >= 0)).any(axis=1)]] = np.inf
    thin = columns.members & (FLAP_ASPECT * np.bincount(columns.labels, heights, count)[columns.labels] < 1)
    pairs = space.faces.topology.face_cells
    pairs = pairs[((pairs >= 0) & (pairs < count)).all(axis=1)]
    most = STRONG_FLAP_CELLS if strong else FLAP_CELLS
    if strong:
        thin |= np.isin(columns.labels, columns.labels[pairs[thin[pairs].any(axis=1)]])
    labels = np.where(thin, lowest_connected(count, *pairs[thin[pairs].all(axis=1)].T), -1)
    large = np.flatnonzero(thin & (np.bincount(labels + 1)[labels + 1] > most))
    for rows in equal_rows(labels[large]):
        for cells in bisect(geometry.cell_centres[columns.labels], large[rows], most):
            labels[cells] = cells.min()
    return labels


def pressure_groups(space: Space, columns: Columns, flaps: Integers, flow: Bodies) -> Integers:
    """(cells,): labels of the cells whose pressures the smoother solves together. Collective.

    Those are columns, patches of flaps, and small separate bodies. The last two may fill or drain on their
    own while they share vertices with the rest, which the vertex space cannot follow.
    """
    bodies, sizes = flow.labels, flow.sum(np.ones(space.cell_count)) * flow.real
    islands = flow.real & (sizes <= FLAP_CELLS) & (sizes < sizes.max())
    labels = np.where(flaps < 0, columns.labels, space.cell_count + flaps)
    return np.where(islands[bodies], 2 * space.cell_count + bodies, labels)


class FlapSolver:
    """Exact solves on all the faces of each patch, added up. Nothing here is collective.

    faces: the local face of each row of blocks; one between two patches has a row in each.
    """

    def __init__(self, space: Space, factors: Floats, labels: Integers) -> None:
        self._factors, self._labels, self._count = factors, labels, space.faces.numbering.count
        cells = np.flatnonzero(labels >= 0)
        sides = space.faces.topology.cell_sides.take(cells)
        self._keys = np.unique(labels[cells][sides.rows] * self._count + sides.values // 2)
        self.faces = self._keys % max(self._count, 1)
        self.clear()

    def clear(self) -> None:
        self._entries: list[tuple[Integers, Integers, Floats]] = []

    def add(self, batch: Batch, rows: Integers, matrices: Floats) -> None:
        """From the supported, unscaled face matrices of some cells of a batch."""
        labels, size = self._labels[batch.cells[rows]], batch.faces.shape[1]
        members = np.flatnonzero(labels >= 0)
        if len(members):
            faces, (first, second) = batch.faces[rows[members]], np.nonzero(~np.eye(size, dtype=bool))
            places = np.searchsorted(self._keys, labels[members, None] * self._count + faces)
            blocks = scaled_pairs(self._factors[batch.faces[rows]], matrices, members[:, None], first, second)
            entry = places[:, first].ravel(), places[:, second].ravel(), np.concatenate(blocks)
            self._entries.append(entry)

    def factorize(self, own: Floats) -> None:
        """With each local face's whole, scaled block. Raises LinAlgError."""
        if not len(self.faces):
            return
        from scipy.sparse import bsr_matrix
        from scipy.sparse.linalg import splu

        diagonal, shifted = np.arange(len(self.faces)), own[self.faces] * (1 + SHIFT * np.eye(own.shape[1]))
        rows, columns, blocks = map(np.concatenate, zip(*self._entries, (diagonal, diagonal, shifted)))
        self.clear()
        order = np.argsort(rows, kind="stable")
        offsets = np.append(0, np.cumsum(np.bincount(rows)))
        matrix = bsr_matrix((blocks[order], columns[order], offsets)).tocsc()
        try:
            self._factors_of_patches = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def __call__(self, given: Floats, sums: Floats) -> None:
        """Add the solutions to `sums`. Both are (local faces, face block)."""
        if len(self.faces):
            solution = self._factors_of_patches.solve(given[self.faces].ravel())
            np.add.at(sums, self.faces, solution.reshape(len(self.faces), -1))
