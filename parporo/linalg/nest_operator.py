"""The product with the condensed system's four blocks, without a global reduction.

PETSc's own product with a nested matrix takes eight, to check the parts of its vectors.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats

# From the displacement and the pressure to the forces and the content, by all blocks but the pressure's own.
Fused = Callable[[Floats, Floats, Floats, Floats], None]


class _NestProduct:
    """Each rank has its displacements first and then its pressures, so the parts need no copying."""

    def __init__(self, nest: PETSc.Mat, fused: Fused | None) -> None:
        self._fused = fused
        self._blocks = [[nest.getNestSubMatrix(row, column) for column in range(2)] for row in range(2)]
        # They only ever stand for other arrays, so their own, which are never written, take no memory.
        self._parts = [
            PETSc.Vec().createWithArray(np.empty(sizes[0]), sizes, comm=nest.comm)
            for sizes in 2 * self._blocks[0][1].getSizes()
        ]
        self._split = self._parts[0].getLocalSize()

    def mult(self, _: PETSc.Mat, argument: PETSc.Vec, result: PETSc.Vec) -> None:
        split, given, sums = self._split, argument.array_r, result.array_w
        arrays = given[:split], given[split:], sums[:split], sums[split:]
        for part, array in zip(self._parts, arrays, strict=True):
            part.placeArray(array)
        try:
            if self._fused:
                self._fused(*arrays)
                self._blocks[1][1].multAdd(self._parts[1], self._parts[3], self._parts[3])
                return
            for (first, second), part in zip(self._blocks, self._parts[2:], strict=True):
                first.mult(self._parts[0], part)
                second.multAdd(self._parts[1], part, part)
        finally:
            for part in self._parts:
                part.resetArray()

    def destroy(self, _: PETSc.Mat) -> None:
        for item in (*self._blocks[0], *self._blocks[1], *self._parts):
            item.destroy()


def nest_operator(nest: PETSc.Mat, fused: Fused | None = None) -> PETSc.Mat:
    """Collective; destroy it."""
    operator = PETSc.Mat().createPython(nest.getSizes(), _NestProduct(nest, fused), nest.comm)
    operator.setUp()
    return operator
