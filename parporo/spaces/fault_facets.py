"""The facets of all faults, with their two sides and their quadrature points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from parporo.arrays import Floats, Integers, Ragged, ranges
from parporo.expressions.field import Field, Sampled, Site
from parporo.parallel.collective import collective
from parporo.parallel.numbering import Numbering
from parporo.problem.problem import Fault
from parporo.spaces.orientation import orient
from parporo.spaces.space import Space

# No facet has this many quadrature points, so a point's id can be made of its facet's.
MOST_POINTS = 2**16


class FaultFacets:
    """A rank holds each fault facet that touches one of its cells; it owns the first `numbering.owned`.

    Nothing here depends on the number of ranks, but the order of the facets. Building it, `share`, `sample`
    and `sampler` are collective.

    By facet:
        facets: the rising local numbers in the mesh. numbers: of their faults, in `faults`.
        normals: (facets, dimension), from side − to side +. signs: +1 where that is the mesh's own normal.
        cells: (facets, 2), on side − and side +. One may be a ghost, from `space.cell_count` up.
        traces: (facets, 2, modes, facet modes), from each cell's polynomial to its trace, ghosts included.
        offsets: (facets + 1,), where each one's points start.
    By quadrature point, those of a facet in a run; this rank owns the first `point_numbering.owned`:
        rows: the facet of each, as an index into the arrays above.
        points: (points, dimension). weights: with a ring's 2πx. modes: (points, facet modes), orthonormal.
        friction, cohesion: f, which is zero if none is given, and c.
    """

    def __init__(self, space: Space, placed: Sequence[tuple[Fault, Integers]]) -> None:
        self.space, self.faults, mesh = space, [fault for fault, _ in placed], space.mesh
        numbers = np.full(mesh.faces.count, -1)
        for number, (_, facets) in enumerate(placed):
            numbers[facets] = number
        self.facets = facets = np.flatnonzero(numbers >= 0)
        self.numbers, self.numbering = numbers[facets], mesh.faces.subset(numbers >= 0)
        self.signs = orient(mesh, facets, self.numbers)
        self.normals = mesh.geometry.face_normals[facets] * self.signs[:, None]
        cells = mesh.local.face_cells[facets]
        self.cells = np.where(self.signs[:, None] > 0, cells, cells[:, ::-1])
        self._integrate()
        self.traces = self.of_sides(
            [batch.shapes.facets.traces for batch in space.batches], space.modes, space.facet_modes
        )
        self.friction = self.sample([fault.friction for fault in self.faults])
        self.cohesion = self.sample([fault.cohesion for fault in self.faults])

    def _integrate(self) -> None:
        space, numbering = self.space, self.numbering
        # A polygon's rule is a fan of quadrilaterals.
        pieces = np.maximum((space.mesh.local.faces.counts[self.facets] - 1) // 2, 1)
        counts = pieces * (space.degree + 2) ** (space.dimension - 1)
        runs = Ragged.from_counts(counts, ranges(0, counts))
        self.offsets, self.rows = runs.offsets, runs.rows
        self.points, self.weights = np.empty((counts.sum(), space.dimension)), np.empty(counts.sum())
        self.modes = np.empty((counts.sum(), space.facet_modes))
        for patch in space.patches(self.facets) if len(self.facets) else ():
            rows, points = np.searchsorted(self.facets, patch.faces), patch.site.locate().swapaxes(0, 1)
            real, places = np.arange(points.shape[2]) < counts[rows, None], runs.positions(rows)
            self.points[places], self.weights[places] = points.swapaxes(1, 2)[real], patch.weights[real]
            self.modes[places] = patch.modes_at(np.arange(len(rows)), points).swapaxes(1, 2)[real]
        ids = numbering.ids[self.rows] * MOST_POINTS + runs.values
        owners = np.repeat(numbering.ghost_owners, counts[numbering.owned :])
        self.point_numbering = Numbering(space.comm, ids, owners)

    def evaluate(self, coefficients: Floats) -> Floats:
        """From (facets, *shape, facet modes) to (points, *shape)."""
        return np.asarray(np.einsum("p...m,pm->p...", coefficients[self.rows], self.modes))

    def project(self, values: Floats) -> Floats:
        """The L² projection, from (points, *shape) to (facets, *shape, facet modes)."""
        moments = np.einsum("p...,pm->p...m", values, self.modes * self.weights[:, None])
        return np.add.reduceat(moments, self.offsets[:-1]) if len(moments) else moments

    def share(self, values: Floats) -> Floats:
        """(facets, ...), added up in place over the ranks that hold each facet."""
        self.numbering.accumulate(values)
        self.numbering.update(values)
        return values

    def of_cells(self, values: Floats) -> Floats:
        """From (owned cells, *shape) to (facets, 2, *shape), on side − and side +. Collective."""
        sides, mine = np.zeros((*self.cells.shape, *values.shape[1:])), self.cells < self.space.cell_count
        sides[mine] = values[self.cells[mine]]
        return self.share(sides)

    def of_sides(self, values: Sequence[Floats], *shape: int) -> Floats:
        """The same from each batch's (cells or 1, facets, *shape), in order of `facet_sides`. Collective."""
        sides, rows = np.zeros((*self.cells.shape, *shape)), np.full(self.space.mesh.faces.count, -1)
        rows[self.facets] = np.arange(len(self.facets))
        for batch, array in zip(self.space.batches, values, strict=True):
            cells, places = np.nonzero((rows[batch.facet_sides // 2] >= 0) & batch.shapes.facets.present)
            mine = rows[batch.facet_sides[cells, places] // 2]
            side = (self.cells[mine, 1] == batch.cells[cells]).astype(int)
            sides[mine, side] = array[cells if len(array) > 1 else 0, places]
        return self.share(sides)

    def sample(self, fields: Sequence[Field | None]) -> Floats:
        """(points,), from a scalar for each fault; None is zero. Cell arrays give the mean of the sides."""
        return self.sampler(fields)(0.0)

    def sampler(self, fields: Sequence[Field | None]) -> Callable[[float], Floats]:
        """`sample` as a function of time. Calling that is collective."""
        space, parts = self.space, []
        with collective(space.comm):
            for number, field in enumerate(fields):
                cells = self.cells[self.rows]
                places, sides = np.nonzero(
                    (cells < space.cell_count) & (self.numbers[self.rows, None] == number)
                )
                if field is not None and len(places):
                    locate = partial(np.asarray, self.points[places].T[..., None])
                    normals = self.normals[self.rows[places]].T[..., None]
                    site = Site(locate, cells[places, sides], space.mesh.local.cell_data, 0, normals)
                    parts.append((places, field.sample(site)))
        return partial(self._at, parts)

    def _at(self, parts: list[tuple[Integers, Sampled]], time: float) -> Floats:
        values = np.zeros(len(self.rows))
        with collective(self.space.comm):
            for places, sampled in parts:
                np.add.at(values, places, sampled(time)[:, 0] / 2 + np.zeros(len(places)))
        self.point_numbering.accumulate(values)
        self.point_numbering.update(values)
        return values
