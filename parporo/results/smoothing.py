"""From a field of degree k on each cell to one of degree k+1 that is nearly smooth across faces.

Most of the error of a field of degree k lies in the modes of degree k+1 that it lacks, and those show in the
jumps of the field and of its normal derivatives. So a correction δ, with no mean in any cell, minimises

    Σ_T Σ_j trust_j ‖δ's modes of degree j‖²_T + Σ_F Σ_n weight_n ℓ^(2n+1) ‖[∂ⁿ(field + δ)]‖²_F

A fixed number of sweeps gets near enough. It makes δ independent of the partition, and of distant cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.geometry.basis import exponents, mode_count
from parporo.geometry.grouping import FEWEST_COPIES, equal_matrices
from parporo.geometry.products import inverse_factor, multiply
from parporo.parallel.collective import collective
from parporo.spaces.batch import Batch
from parporo.spaces.space import Space
from parporo.spaces.sparse import CHUNK_ENTRIES

# Each reaches one more ring of cells. Twice as many lower the error by under a tenth.
SWEEPS = 6
# Chebyshev's iteration damps the eigenvalues of block Jacobi from this one up to 2, which bounds them.
SLOWEST = 0.15
# A cell is corrected in full while its jumps fall to this share, and while those within a few rings differ by
# no more than this times (k+1)^1.5. At a layer, a kink or a singular point they differ by far more.
LEFT, UNEVEN = 0.6, 1.6
# Layers start at drains, where a cell has neighbours on one side only. Its jumps count this many times.
AT_DRAINS = 4.0
# The correction is gone at this multiple of either bound. A sudden end would put steps in a probe's history.
FADED = 1.5


class Weights(NamedTuple):
    """trust: for the degrees k+1, k and so on down, the last serving the rest. jumps: by derivative."""

    trust: tuple[float, ...]
    jumps: tuple[float, ...]


class _Piece(NamedTuple):
    """Cells that are swept together.

    rows: their places among the smoother's cells. sides: (rows, faces), `2 * face + side` among its faces.
    traces: (rows or 1, modes, faces * jump modes), weighted. inverse: (rows or 1, modes, modes).
    """

    rows: slice
    sides: Integers
    traces: Floats
    inverse: Floats

    def put_traces(self, field: Floats, sides: Floats) -> None:
        values = multiply(field, self.traces)
        sides[self.sides] = values.reshape(*values.shape[:2], self.sides.shape[1], -1).swapaxes(1, 2)


class Smoother:
    """Building and calling one are collective.

    spans: (local faces,), the mean thickness of the cells across each face; zero where the field may jump.
    wanted: the owned cells whose correction is needed, or None for all.
    cells: the owned cells that take part.
    """

    def __init__(self, space: Space, spans: Floats, weights: Weights, wanted: Integers | None = None) -> None:
        self._space, self._weights, self.spans, mesh = space, weights, spans, space.mesh
        pairs, joined = mesh.local.face_cells, spans > 0
        near = np.zeros(mesh.cells.count + 1, dtype=bool)
        if wanted is not None:
            near[wanted] = True
            for _ in range(SWEEPS):
                mesh.cells.update(near[:-1])
                near[pairs[joined & (near[pairs[:, 0]] | near[pairs[:, 1]])]] = True
            mesh.cells.update(near[:-1])
            joined &= near[pairs].all(axis=1)
            near[:] = False
        near[pairs[joined]] = True
        self._faces = mesh.faces.subset(joined)
        self._remote = np.flatnonzero(pairs[joined] >= space.cell_count)
        # Closed faces all read and write one spare face.
        places = np.where(joined, np.cumsum(joined) - 1, self._faces.count)
        top = space.degree + 1
        orders = range(min(len(weights.jumps), top + 1))
        self._counts = [mode_count(space.dimension - 1, min(top - order, space.degree)) for order in orders]
        self._parities = np.repeat([(-1.0) ** order for order in orders], self._counts)
        below = np.array([top - sum(powers) for powers in exponents(space.dimension, top)])
        self._trust = np.take(weights.trust, below, mode="clip")
        self._pieces: list[_Piece] = []
        cells, start = [np.zeros(0, dtype=int)], 0
        step = 2 + CHUNK_ENTRIES // (len(self._trust) * len(self._parities) * (space.dimension + 1))
        with collective(space.comm):
            for batch in space.batches:
                if not len(rows := np.flatnonzero(near[batch.cells])):
                    continue
                faces, sides = np.divmod(batch.facet_sides[rows], 2)
                lengths = spans[faces] * joined[faces]
                congruent = len(batch.shapes.thickness) == 1 and len(rows) >= FEWEST_COPIES
                runs = np.array_split(np.arange(len(rows)), 1 + len(rows) // step)
                sets = equal_matrices(lengths[:, None]) if congruent else [(run, False) for run in runs]
                for some, alike in sets:
                    distinct = some[:1] if alike else some
                    matrices = self._matrices(batch, rows[distinct], lengths[distinct])
                    slots = 2 * places[faces[some]] + sides[some]
                    self._pieces.append(_Piece(slice(start, start + len(some)), slots, *matrices))
                    cells.append(batch.cells[rows[some]])
                    start += len(some)
        self.cells = np.concatenate(cells)
        # Each cell's open sides, one cell after another.
        sides = np.concatenate([cells[0], *(piece.sides.ravel() for piece in self._pieces)])
        rows = np.repeat(np.arange(start), mesh.local.cell_sides.counts[self.cells])
        self._sides, self._rows = sides[kept := sides < 2 * self._faces.count], rows[kept]
        self._starts = np.searchsorted(self._rows, np.arange(start))

    def _matrices(self, batch: Batch, rows: Integers, lengths: Floats) -> tuple[Floats, Floats]:
        top, orders = self._space.degree + 1, np.arange(len(self._counts))
        # Each derivative of a polynomial gains about its degree squared over the cell's thickness.
        scales = np.sqrt(np.take(self._weights.jumps, orders) * lengths[..., None]) / top
        scales *= (lengths[..., None] / top**2) ** orders
        traces = batch.shapes.normal_traces(rows, self._counts) * np.repeat(scales, self._counts, 2)[:, None]
        traces = traces.reshape(*traces.shape[:2], -1)
        factor = inverse_factor(traces[:, 1:] @ traces[:, 1:].swapaxes(1, 2) + np.diag(self._trust[1:]))
        inverse = np.zeros((len(rows), *[len(self._trust)] * 2))
        inverse[:, 1:, 1:] = factor.swapaxes(1, 2) @ factor
        return traces, inverse

    def _across(self, sides: Floats) -> Floats:
        """Fill in the other ranks' rows of (2 * faces + 2, ...), and view it as (faces + 1, 2, ...)."""
        sides[self._remote] = 0.0
        faces = sides.reshape(-1, 2, *sides.shape[1:])
        self._faces.accumulate(faces[:-1])
        self._faces.update(faces[:-1])
        return faces

    def _to_jumps(self, sides: Floats) -> None:
        """From the cells' traces on each side to those less their neighbours'."""
        faces = self._across(sides)
        faces[:, 0] -= faces[:, 1] * self._parities
        np.multiply(faces[:, 0], -self._parities, out=faces[:, 1])
        faces[-1] = 0.0

    def _around(self, values: Floats, operation: np.ufunc) -> Floats:
        """Combine each row of (cells, ...) with those of its neighbours."""
        sides = np.zeros((2 * self._faces.count + 2, *values.shape[1:]))
        sides[self._sides] = values[self._rows]
        self._across(sides)
        return np.asarray(operation(values, operation.reduceat(sides[self._sides ^ 1], self._starts)))

    def _shares(self, before: Floats, after: Floats, drained: Booleans) -> Floats:
        """How much of its correction each cell keeps, from the squares of its jumps."""
        before = np.maximum(before, np.finfo(float).tiny ** 0.5)
        faces = np.diff(self._starts, append=len(self._rows))
        levels = np.log(before / (faces * self._space.cell_measures[self.cells])) / 2
        means = self._around(levels, np.add) / (faces + 1)
        extremes = np.column_stack([levels + np.log(AT_DRAINS) * drained, -means])
        spread = self._around(self._around(extremes, np.maximum), np.maximum).sum(axis=1)
        for _ in range(2 if self._space.degree < 3 else 1):  # Low degrees show a layer less clearly.
            spread = self._around(spread, np.maximum)
        uneven = np.exp(spread) / (UNEVEN * (self._space.degree + 1) ** 1.5)
        return np.clip((FADED - np.maximum(uneven, np.sqrt(after / before) / LEFT)) / (FADED - 1), 0.0, 1.0)

    def __call__(self, coefficients: Floats, drained: Integers) -> Floats:
        """From (owned cells, components, P^k modes), the correction (`cells`, components, P^(k+1) modes).

        `drained` are the owned cells beside a given pressure.
        """
        given = np.zeros((len(self.cells), coefficients.shape[1], len(self._trust)))
        given[..., : coefficients.shape[2]] = coefficients[self.cells]
        sides = np.zeros((2 * self._faces.count + 2, given.shape[1], len(self._parities)))
        change, step, squares = np.zeros_like(given), np.zeros_like(given), np.zeros((2, len(given)))
        centre, radius = 1 + SLOWEST / 2, 1 - SLOWEST / 2
        ratio, momentum, length = radius / centre, 0.0, 1 / centre
        for piece in self._pieces:
            piece.put_traces(given[piece.rows], sides)
        for sweep in range(SWEEPS):
            self._to_jumps(sides)
            # A piece's matrices come from main memory, so one visit serves this sweep and starts the next.
            for piece in self._pieces:
                rows, slots, traces, inverse = piece
                jumps = sides[slots].swapaxes(1, 2).reshape(len(slots), given.shape[1], -1)
                if sweep in (0, SWEEPS - 1):
                    squares[min(sweep, 1), rows] = np.einsum("csj,csj->c", jumps, jumps)
                slope = multiply(jumps, traces.swapaxes(1, 2)) + self._trust * change[rows]
                step[rows] = momentum * step[rows] - length * multiply(slope, inverse)
                change[rows] += step[rows]
                if sweep < SWEEPS - 1:
                    piece.put_traces(given[rows] + change[rows], sides)
                    sides[-2:] = 0.0  # The closed faces have no jumps.
            last, ratio = ratio, 1 / (2 * centre / radius - ratio)
            momentum, length = last * ratio, 2 * ratio / radius
        change *= self._shares(squares[0], squares[1], np.isin(self.cells, drained))[:, None, None]
        return change
