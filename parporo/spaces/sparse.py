"""PETSc matrices over the blocks of mesh entities."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Any, Literal

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats, Integers
from parporo.errors import InputError
from parporo.parallel.numbering import Numbering

# Entries handed to PETSc, or held as dense local matrices, at a time: about the size of a core's cache.
CHUNK_ENTRIES = 200_000

Kind = Literal["aij", "baij", "sbaij"]


class BlockMatrix:
    """A preallocated matrix, `mat`, with a block of `shape` for each pair of entities that meet.

    `pattern` lists (rows (items, a), columns (items, b)) in local numbers, ghosts included: all rows
    of an item meet all its columns. Building it is collective.
    """

    def __init__(
        self,
        rows: Numbering,
        columns: Numbering,
        shape: tuple[int, int],
        pattern: Sequence[tuple[Integers, Integers]],
        kind: Kind = "aij",
    ) -> None:
        near, far = _count_blocks(rows, columns, pattern, upper=kind == "sbaij")
        entries = (int(near.sum()) + int(far.sum())) * (shape[0] * shape[1] if kind == "aij" else 1)
        largest = max(rows.comm.allreduce(entries, max), rows.total * shape[0], columns.total * shape[1])
        check_index_range(largest)
        owned = rows.owned * shape[0], columns.owned * shape[1]
        self.mat = _create(rows.comm, kind, owned, shape)
        if kind == "aij":
            near, far = (np.repeat(blocks * shape[1], shape[0]) for blocks in (near, far))
        self.mat.setPreallocationNNZ((_indices(near), _indices(far)))
        # Empty counts are taken as no preallocation, which would put a rank with no rows out of step.
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        self._upper = kind == "sbaij"
        self._rows, self._columns = _indices(rows.indices), _indices(columns.indices)

    def add(self, rows: Integers, columns: Integers, values: Floats) -> None:
        """Add (items or 1, a * block rows, b * block columns). Not collective."""
        step = max(1, CHUNK_ENTRIES // max(1, values.shape[1] * values.shape[2]))
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            count = len(rows[part])
            blocks = values[part] if len(values) > 1 else np.broadcast_to(values, (count, *values.shape[1:]))
            row_indices, column_indices = self._rows[rows[part]], self._columns[columns[part]]
            if self._upper:
                # PETSc skips negative columns; releases differ on whether it skips the lower triangle itself.
                row_indices = row_indices.reshape(-1, 1)
                column_indices = np.repeat(column_indices, rows.shape[1], axis=0)
                column_indices[column_indices < row_indices] = -1
            blocks = np.ascontiguousarray(blocks).reshape(len(row_indices), -1)
            self.mat.setValuesBlockedRCV(row_indices, column_indices, blocks, addv=PETSc.InsertMode.ADD)

    def duplicate(self) -> BlockMatrix:
        """Zeros in the pattern of this assembled matrix. Collective."""
        twin = copy(self)
        twin.mat = self.mat.duplicate()
        return twin

    def clear(self) -> None:
        """Collective."""
        if self.mat.isAssembled():
            self.mat.zeroEntries()


class DiagonalBlocks:
    """`mat` has the entries of an AIJ matrix between this rank's unknowns of equal label."""

    def __init__(self, labels: Integers) -> None:
        self._labels, self.mat = labels, PETSc.Mat()

    def update(self, matrix: PETSc.Mat) -> None:
        """For new values in one pattern. Collective."""
        offsets, columns, values = matrix.getValuesCSR()
        count, first = len(self._labels), matrix.getOwnershipRange()[0]
        # These arrays are as long as the matrix, so they are narrow and few. Other ranks' columns get -1.
        labels = np.pad(_indices(self._labels), 1, constant_values=-1)
        own = labels[np.clip(columns - (first - 1), 0, count + 1)]
        kept = np.flatnonzero(own == np.repeat(labels[1:-1], np.diff(offsets)))
        entries = _indices(np.searchsorted(kept, offsets)), columns[kept], values[kept]
        if not self.mat:
            self.mat.create(matrix.comm).setType("aij")
            self.mat.setSizes(matrix.getSizes())
            self.mat.setPreallocationCSR(entries)
        else:
            self.mat.setValuesCSR(*entries)
        self.mat.assemble()


def galerkin(
    matrix: PETSc.Mat, prolongation: PETSc.Mat, result: PETSc.Mat, added: PETSc.Mat | None = None
) -> PETSc.Mat:
    """Pᵀ A P plus `added`, in `result` if that is one made by an earlier call. Collective."""
    product = matrix.ptap(prolongation)
    if added:
        product.axpy(1.0, added, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    if not result:
        return product
    product.copy(result, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    product.destroy()
    return result


def smallest_cut(matrix: PETSc.Mat, points: Floats) -> int:
    """The fewest unknowns that a plane through their middle meets, of those square to their principal axes.

    `points` are where the owned blocks of unknowns stand. Collective.
    """
    comm = matrix.comm.tompi4py()
    arms = points - comm.allreduce(points.sum(axis=0)) / comm.allreduce(len(points))
    (given, result), block = matrix.createVecs(), matrix.getSize()[0] // comm.allreduce(len(points))
    cuts = []
    for axis in np.linalg.eigh(comm.bcast(comm.allreduce(arms.T @ arms)))[1].T:
        beyond = np.repeat(arms @ axis > 0, block)
        given.array[:] = beyond * np.random.default_rng(0).uniform(1, 2, len(beyond))
        matrix.mult(given, result)
        cuts.append(comm.allreduce(np.count_nonzero(result.array_r[~beyond])))
    given.destroy()
    result.destroy()
    return int(min(cuts))


def check_index_range(largest: int) -> None:
    if largest > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"mesh: this problem needs indices up to {largest:,}, past the 32-bit ones of this PETSc. "
            "Use a PETSc configured with --with-64-bit-indices, or, if only a rank's share is too "
            "large, more ranks"
        )


def _create(comm: PETSc.Comm, kind: Kind, sizes: tuple[int, int], blocks: tuple[int, int]) -> PETSc.Mat:
    matrix = PETSc.Mat().create(comm)
    matrix.setType(kind)
    matrix.setSizes(((sizes[0], None), (sizes[1], None)))
    matrix.setBlockSizes(*blocks)
    return matrix


def matrix_from_entries(
    comm: PETSc.Comm, sizes: tuple[int, int], blocks: tuple[int, int], *entries: Floats
) -> PETSc.Mat:
    """From distinct entries: their local rows, global columns and values. `sizes` are local. Collective."""
    rows, columns, values = map(np.ravel, entries)
    order = np.argsort(rows, kind="stable")
    offsets = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=sizes[0]))])
    matrix = _create(comm, "aij", sizes, blocks)
    matrix.setPreallocationCSR((_indices(offsets), _indices(columns[order]), values[order]))
    matrix.assemble()
    return matrix


def scale_matrix(matrix: PETSc.Mat, left: Floats | None, right: Floats | None) -> None:
    """Multiply rows and columns by this rank's factors. Collective."""
    columns, rows = matrix.createVecs()
    rows.array[:] = 1.0 if left is None else left
    columns.array[:] = 1.0 if right is None else right
    # Given two vectors, even equal ones, recent releases turn a symmetric matrix into a general one.
    matrix.diagonalScale(rows, rows if left is right else columns)
    rows.destroy()
    columns.destroy()


def _indices(values: Integers) -> Integers:
    return values.astype(PETSc.IntType)


def _count_blocks(
    rows: Numbering, columns: Numbering, pattern: Sequence[tuple[Integers, Integers]], upper: bool
) -> tuple[Integers, Integers]:
    """Upper bounds on each owned row's blocks in its owner's columns, and in the others.

    A block that several ranks add to is counted by each.
    """
    # Narrow keys sort twice as fast.
    kind: Any = np.int32 if rows.count * columns.count <= np.iinfo(np.int32).max else np.int64
    keys = [
        ((item_rows * columns.count).astype(kind)[:, :, None] + item_columns.astype(kind)[:, None]).ravel()
        for item_rows, item_columns in pattern
    ]
    pairs = np.concatenate([np.zeros(0, dtype=kind), *keys])
    pairs.sort()
    fresh = np.ones(len(pairs), dtype=bool)
    np.not_equal(pairs[1:], pairs[:-1], out=fresh[1:])
    first, second = np.divmod(pairs[fresh], max(columns.count, 1))
    if upper:
        stored = rows.indices[first] <= columns.indices[second]
        first, second = first[stored], second[stored]
    far = rows.owners[first] != columns.owners[second]
    counts = np.bincount(2 * first + far, minlength=2 * rows.count).reshape(-1, 2)
    rows.accumulate(counts)
    counts = np.minimum(counts[: rows.owned], [columns.owned, columns.total - columns.owned])
    return counts[:, 0], counts[:, 1]
