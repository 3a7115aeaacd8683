"""PETSc matrices that are applied from the blocks of cells or faces, and never assembled."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats, Integers
from parporo.geometry.products import multiply
from parporo.kernels.sweep import Sweep
from parporo.parallel.numbering import Numbering
from parporo.spaces.supports import Supports


class Blocked(Protocol):
    """`block` unknowns for each entity of a numbering; `sizes` counts this rank's, and all."""

    numbering: Numbering
    block: int
    sizes: tuple[int, int]


class Side:
    """The rows or columns of some matrices: `block` unknowns for each entity.

    factors: what scales the owned unknowns: a number, or one for each.
    supports: those that hold some directions, if the entities are faces.
    ghosted: whether the matrices' blocks reach entities of other ranks.

    Products pass through its two buffers, (entities, block), so they cannot nest.
    """

    def __init__(
        self,
        numbering: Numbering,
        block: int,
        factors: Floats | float = 1.0,
        supports: Supports | None = None,
        ghosted: bool = True,
    ) -> None:
        self.numbering, self.block, self.supports, self._ghosted = numbering, block, supports, ghosted
        self.sizes = numbering.owned * block, numbering.total * block
        self._given, self._sums = np.zeros((2, numbering.count if ghosted else numbering.owned, block))
        self._owned = [buffer.reshape(-1)[: self.sizes[0]] for buffer in (self._given, self._sums)]
        self.scale(factors)

    def scale(self, factors: Floats | float) -> None:
        values = np.ravel(factors)
        uniform = len(values) and np.ptp(values) <= 1e-14 * abs(values[0])
        self.factors = float(values[0]) if uniform else values

    def spread(self, values: Floats) -> Floats:
        """From a PETSc vector's array to what the blocks read. Collective."""
        np.multiply(values, self.factors, out=self._owned[0])
        if self.supports:
            self.supports.project(self._given)
        if self._ghosted:
            self.numbering.update(self._given)
        return self._given

    def zeros(self) -> Floats:
        """For the blocks to add to."""
        self._sums.fill(0.0)
        return self._sums

    def collect(self, values: Floats) -> None:
        """The transpose of `spread`, from what was added to `zeros`. Collective."""
        if self._ghosted:
            self.numbering.accumulate(self._sums)
        if self.supports:
            self.supports.project(self._sums)
        np.multiply(self._owned[1], self.factors, out=values)


def add_blocks(sweep: Sweep, rows: Integers, columns: Integers, matrices: Floats) -> None:
    """Have a sweep apply (items or 1, rows' unknowns, columns' unknowns)."""
    sweep.add(partial(_times, matrices.swapaxes(1, 2)), columns, rows)


def _times(matrices: Floats, values: Floats) -> list[Floats]:
    return [multiply(values.reshape(len(values), 1, -1), matrices)]


class _Shell:
    """What PETSc calls. It holds no PETSc object, so it forms no cycle with its matrix."""

    def __init__(self, size: int) -> None:
        self.product: Callable[[Floats, Floats], None]
        self._term = np.empty(size)
        # PETSc refuses the operation while this is None.
        self.multTranspose: Callable[[Any, PETSc.Vec, PETSc.Vec], None] | None = None

    def mult(self, _: Any, argument: PETSc.Vec, result: PETSc.Vec) -> None:
        self.product(argument.array_r, result.array_w)

    def multAdd(self, _: Any, argument: PETSc.Vec, start: PETSc.Vec, result: PETSc.Vec) -> None:
        self.product(argument.array_r, self._term)
        np.add(start.array_r, self._term, out=result.array_w)


class SweptMatrix:
    """`mat` applies `sweep`, from the columns' unknowns to the rows'.

    With supports on both sides, the held directions get the rows of the identity. All is collective.
    """

    def __init__(self, rows: Side, columns: Side) -> None:
        self.rows, self._columns = rows, columns
        self.mat, self._shell = shell_matrix(rows, columns)
        self.clear()

    def clear(self) -> None:
        self.sweep = Sweep([self._columns.block], [self.rows.block])
        self._shell.product = partial(_apply, self.sweep, self.rows, self._columns)

    def transpose_with(self, sweep: Sweep) -> None:
        product = partial(_apply, sweep, self._columns, self.rows)
        self._shell.multTranspose = lambda _, argument, result: product(argument.array_r, result.array_w)

    def add(self, rows: Integers, columns: Integers, matrices: Floats) -> None:
        """As `BlockMatrix.add`, but unscaled and unsupported. Not collective."""
        add_blocks(self.sweep, rows, columns, matrices)


def _apply(sweep: Sweep, rows: Side, columns: Side, argument: Floats, result: Floats) -> None:
    sweep(columns.spread(argument), rows.zeros())
    rows.collect(result)
    if rows.supports and columns.supports:
        rows.supports.add_held(argument, result)


def shell_matrix(rows: Blocked, columns: Blocked) -> tuple[PETSc.Mat, _Shell]:
    """The matrix, and the object whose `product(argument, result)` it calls on arrays. Collective."""
    shell = _Shell(rows.sizes[0])
    matrix = PETSc.Mat().create(rows.numbering.comm)
    matrix.setSizes((rows.sizes, columns.sizes), (rows.block, columns.block))
    matrix.setType("python")
    matrix.setPythonContext(shell)
    matrix.setUp()
    matrix.assemble()
    return matrix, shell
