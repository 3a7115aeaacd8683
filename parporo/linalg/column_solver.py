"""The smoother for flat cells: an exact solve on all the faces of each column."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.geometry.grouping import equal_rows
from parporo.geometry.products import inverse_factor
from parporo.kernels.fronts import Fronts
from parporo.linalg.columns import Columns
from parporo.linalg.flaps import FlapSolver
from parporo.linalg.shell import Side, shell_matrix
from parporo.linalg.smoother import OwnBlocks, by_faces, scaled_pairs
from parporo.spaces.batch import Batch
from parporo.spaces.space import Space
from parporo.spaces.sparse import CHUNK_ENTRIES

# What some fronts leave to those still to come: their parents, the faces, and the matrices on those.
Updates = tuple[Integers, Integers, Floats]


class ColumnSolver(OwnBlocks):
    """`mat` applies the sum of the columns' inverses, which overlap on the faces between them.

    A column's matrix has each face's whole own block, and the blocks between faces that its cells give.
    So it does not depend on the ranks around it. A face of no column is solved alone. Each cell is a
    front, which passes on the faces that it shares with its parent. `flaps` are as `find_flaps` gives them.
    """

    def __init__(self, space: Space, factors: Floats, columns: Columns, flaps: Integers) -> None:
        super().__init__(space, factors)
        numbering, topology = space.faces.numbering, space.faces.topology
        self._side = Side(numbering, space.face_block)
        self.mat, self._shell = shell_matrix(self._side, self._side)
        self._flaps = FlapSolver(space, factors, flaps)
        cells = np.flatnonzero(columns.members & (flaps < 0))
        cells = cells[np.lexsort([columns.levels[cells], columns.labels[cells]])]
        self._fronts = np.full(space.cell_count + 1, -1)
        self._fronts[cells] = np.arange(len(cells))
        self._parents, self._levels = self._fronts[columns.parents[cells]], columns.levels[cells]

        sides, parents = topology.cell_sides.take(cells), columns.parents[cells]
        beyond = topology.face_cells.ravel()[sides.values ^ 1]
        passed = (beyond >= 0) & (beyond == parents[sides.rows])
        faces = sides.values[np.lexsort([passed, sides.rows])] // 2
        self._passed = np.bincount(sides.rows[passed], minlength=len(cells))
        covered = np.bincount(np.append(faces, self._flaps.faces), minlength=numbering.count)
        numbering.accumulate(covered)
        lone = np.flatnonzero(covered[: numbering.owned] == 0)
        self._faces = Ragged.from_counts(np.append(sides.counts, np.ones_like(lone)), np.append(faces, lone))
        self._chains = np.append(columns.labels[cells], space.cell_count + np.arange(len(lone)))
        self._sizes, self._pivots = sides.counts, np.append(sides.counts - self._passed, np.ones_like(lone))
        self._rows = np.empty(len(cells), dtype=np.int64)
        for fronts in equal_rows(self._sizes):
            self._rows[fronts] = np.arange(len(fronts))

    def clear(self) -> None:
        super().clear()
        self._flaps.clear()
        self._shell.product = partial(_apply, [_fail], self._side)
        block, counts = self._space.face_block, np.bincount(self._sizes)
        # By the number of faces: each front's blocks below its diagonal.
        shapes = {size: (counts[size], size * (size - 1) // 2) for size in np.flatnonzero(counts)}
        self._between = {size: np.empty((*shape, block, block)) for size, shape in shapes.items()}

    def add(self, batch: Batch, rows: Integers, matrices: Floats) -> None:
        super().add(batch, rows, matrices)
        self._flaps.add(batch, rows, matrices)
        fronts, size = self._fronts[batch.cells[rows]], batch.faces.shape[1]
        members = np.flatnonzero(fronts >= 0)
        if len(members):
            places = _places(self._faces.padded(fronts[members]), batch.faces[rows[members]])
            first, second = (places[:, each] for each in np.tril_indices(size, -1))
            blocks = scaled_pairs(self._factors[batch.faces[rows]], matrices, members[:, None], first, second)
            self._between[size][self._rows[fronts[members]]] = blocks

    def finish(self) -> None:
        block, own = self._space.face_block, self._scaled_blocks(ghosts=True)
        solver = Fronts(self._faces, self._pivots, self._chains, block)
        with suppress(np.linalg.LinAlgError):
            self._factorize(solver, own)
            self._between = {}
            self._flaps.factorize(own)
            self._shell.product = partial(_apply, [solver, self._flaps], self._side)
        self._between = {}
        self.mat.assemble()

    def _factorize(self, solver: Fronts, own: Floats) -> None:
        block, count = self._space.face_block, len(self._sizes)
        step = CHUNK_ENTRIES // block**2 + 1
        for start in range(count, len(self._faces), step):
            lone = np.arange(start, min(start + step, len(self._faces)))
            solver.set(lone, inverse_factor(own[self._faces.padded(lone)[:, 0]]))
        pending: list[Updates] = []
        for level in equal_rows(self._levels):
            left = []
            for alike in equal_rows(self._sizes[level], self._passed[level]):
                entries = len(alike) * (self._sizes[level[alike[0]]] * block) ** 2
                for fronts in np.array_split(level[alike], min(len(alike), 1 + entries // CHUNK_ENTRIES)):
                    left.append(self._eliminate(solver, fronts, own, pending))
            pending = _merged([*pending, *left], self._levels > self._levels[level[0]])

    def _eliminate(self, solver: Fronts, fronts: Integers, own: Floats, pending: list[Updates]) -> Updates:
        faces, block = self._faces.padded(fronts), self._space.face_block
        count, size = faces.shape
        kept = size - self._passed[fronts[0]]
        matrices = np.zeros((count, size * block, size * block))
        blocks, (first, second), pivots = by_faces(matrices, size), np.tril_indices(size, -1), np.arange(kept)
        blocks[:, first, second] = self._between[size][self._rows[fronts]]
        blocks[:, pivots, pivots] = own[faces[:, :kept]]
        for parents, shared, updates in pending:
            rows = np.minimum(np.searchsorted(fronts, parents), count - 1)
            ours = np.flatnonzero(fronts[rows] == parents)
            places = _places(shared[ours], faces[rows[ours]])
            added = by_faces(updates, shared.shape[1])[ours]
            blocks[rows[ours, None, None], places[..., None], places[:, None]] += added
        split = kept * block
        inverse = inverse_factor(matrices[:, :split, :split])
        reduced, rest = matrices[:, split:, :split] @ inverse.swapaxes(1, 2), matrices[:, split:, split:]
        solver.set(fronts, np.concatenate([inverse, -reduced @ inverse], axis=1))
        update = rest + rest.swapaxes(1, 2) - reduced @ reduced.swapaxes(1, 2)
        return self._parents[fronts], faces[:, kept:], update


def _merged(pending: list[Updates], waiting: Booleans) -> list[Updates]:
    """One entry for each number of faces, with only what goes to a `waiting` front."""
    merged = []
    for width in {faces.shape[1] for _, faces, _ in pending} - {0}:
        parts = zip(*(entry for entry in pending if entry[1].shape[1] == width), strict=True)
        parents, faces, matrices = map(np.concatenate, parts)
        merged.append((parents[waiting[parents]], faces[waiting[parents]], matrices[waiting[parents]]))
    return [entry for entry in merged if len(entry[0])]


def _places(wanted: Integers, table: Integers) -> Integers:
    """The column in each row of `table` of each entry in that row of `wanted`."""
    return (wanted[:, :, None] == table[:, None]).argmax(axis=2)


def _apply(solvers: list[Callable[..., None]], side: Side, argument: Floats, result: Floats) -> None:
    given, sums = side.spread(argument), side.zeros()
    for solver in solvers:
        solver(given, sums)
    side.collect(result)


def _fail(given: Floats, sums: Floats) -> None:
    """A column that is not definite gives NaN, which fails the solve on every rank."""
    sums.fill(np.nan)
