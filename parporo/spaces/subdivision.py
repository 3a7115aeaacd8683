"""Cutting cells or faces into pieces on which an expression is smooth enough for a Gauss rule."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parporo.arrays import Booleans, Floats, Integers
from parporo.expressions.bounds import Interval
from parporo.expressions.field import Site
from parporo.expressions.graph import Node
from parporo.expressions.program import Program
from parporo.expressions.sampling import CELLS, Variables, stack
from parporo.expressions.survey import SHRINKING, Findings, Survey, Switch
from parporo.geometry.simplices import Simplices, cell_simplices, face_simplices
from parporo.spaces.places import Place
from parporo.spaces.space import Space

# The ordinary rule is trusted where a datum is linear to within this share of its range over the mesh.
# On a Gaussian that is so once the cells are as small as its width, and the error is then under 1e-4.
SMOOTH = 0.25
# The estimated error to reach, as a share of the integral of the magnitude. The true one is far smaller.
TOLERANCE = 1e-3
# A flat jump is followed exactly, until less than this share is at stake.
NEGLIGIBLE = 1e-10
# Work stops at so many pieces for a datum, and so many more for each cell or face that needs any.
MOST_PIECES, MOST_PIECES_EACH = 40_000, 100
# A datum that moves is cut anew at every time, so each cell or face gets fewer.
MOST_MOVING_PIECES = 4000
# Enough to halve each side of a tetrahedron 30 times.
MOST_ROUNDS = 100
# What a length counts along an axis on which nothing curves, as that of a wellbore.
STRAIGHT = 1e-4


class Refined(NamedTuple):
    """A rank's pieces, with estimates of the error and of the integral of the magnitude on them."""

    pieces: Simplices
    error: float
    size: float


class Integrand:
    """Expressions on the owned cells, or on boundary faces. Methods are collective only if they say so."""

    def __init__(self, space: Space, nodes: Sequence[Node], on_faces: bool) -> None:
        self._space, self._on_faces, self._count = space, on_faces, len(nodes)
        self._survey, self._program = Survey(nodes, space.dimension), Program(nodes, ["t"])
        self.is_linear = self._survey.is_linear

    def _site(self, owners: Integers, locate: Callable[[], Floats]) -> Site:
        local = self._space.mesh.local
        return Site(locate, local.cells_beside(owners) if self._on_faces else owners, local.cell_data)

    def values(self, owners: Integers, points: Floats, time: float) -> Floats:
        """From (dimension, owners, points) to (components, owners, points); zero where not finite."""
        values = self._program.bind(Variables(self._site(owners, lambda: points)))(np.float64(time))
        return np.nan_to_num(stack(values, (self._count,), points.shape[1:]), False, 0.0, 0.0, 0.0)

    def at_sites(self, places: Sequence[Place], time: float) -> Iterator[Floats]:
        return (self.values(place.owners, place.site.locate(), time) for place in places)

    def survey(self, owners: Integers, corners: Floats, times: Interval) -> Findings:
        site = self._site(owners, corners.transpose)
        return self._survey(corners, {"t": times, CELLS.detail: (site, site)})

    def extremes(self, values: Iterable[Floats]) -> tuple[Floats, Floats]:
        """The least and the greatest of each component, among the samples of all ranks. Collective."""
        ends = np.full((2, self._count), -np.inf)
        for part in values:
            part = part.reshape(self._count, -1)
            ends = np.maximum(ends, [-part.min(axis=1), part.max(axis=1)])
        ends = self._space.sum(ends, MPI.MAX)
        return -ends[0], ends[1]

    def span(self, values: Iterable[Floats]) -> float:
        """The widest range of a component. Collective."""
        low, high = self.extremes(values)
        return float((high - low).max())

    def rough(
        self, places: Sequence[Place], span: float, times: Interval, rows: Integers | slice = slice(None)
    ) -> Integers:
        """The rising owners, among those rows of each place, on which the ordinary rule is in doubt."""
        chosen = [np.zeros(0, dtype=int)]
        for place in places:
            owners = place.owners[rows]
            if len(owners):
                found = self.survey(owners, place.corners(rows), times)
                chosen.append(owners[found.crossed | (found.slack > SMOOTH * span)])
        return np.sort(np.concatenate(chosen))

    def samples(self, place: Place, pieces: Simplices, time: float) -> Iterator[tuple[Any, ...]]:
        """A rule on some pieces of a place, a few at a time: their rows, its modes, weights and values."""
        for some in pieces.chunks():
            points, weights = some.rule(max(3, self._space.degree + 1))
            weights = self._space.weight.times(weights, np.moveaxis(points, 0, 2))
            rows = place.find(some.owners)[1]
            modes = place.modes_at(rows, points.swapaxes(0, 1))
            yield rows, modes, weights, self.values(some.owners, points, time)

    def refine(self, owners: Integers, time: float, together: bool) -> Refined:
        """Each owner has its own tolerance; or `together` all ranks share one, which is collective."""
        space, mesh = self._space, self._space.mesh
        fresh = (face_simplices if self._on_faces else cell_simplices)(mesh.local, mesh.geometry, owners)
        pieces, table = fresh.take(slice(0)), np.zeros((0, 4 + space.dimension))
        most = MOST_MOVING_PIECES
        if together:
            most = MOST_PIECES + MOST_PIECES_EACH * int(space.sum([len(owners)])[0])

        def pooled(*columns: Floats) -> Any:
            if together:
                return space.sum([column.sum() for column in columns])
            rows = np.searchsorted(owners, pieces.owners)
            return [np.bincount(rows, column)[rows] for column in columns]

        for rounds_left in range(MOST_ROUNDS, -1, -1):
            table = np.concatenate([table, *(self._assess(chunk, time) for chunk in fresh.chunks())])
            pieces += fresh
            errors, sizes, flat, crossed = table.T[:4]
            error, size, count = pooled(errors, sizes, np.ones(len(pieces)))
            to_cut = (flat > 0) & (errors > NEGLIGIBLE * size)
            # The worst go first, since what they hide may make the rest negligible.
            to_halve = ~to_cut & (error > TOLERANCE * size) & (errors * count > 0.49 * error)
            chosen = (to_cut | to_halve) & (count < most)
            if not rounds_left or not np.any(pooled(chosen)):
                break
            halves = pieces.take(chosen & to_halve).halved(table[chosen & to_halve, 4:] + STRAIGHT)
            fresh = self._cut(pieces.take(chosen & to_cut), time) + halves
            pieces, table = pieces.take(~chosen), table[~chosen]
        curved = pieces.take(crossed > 0)
        for switch in range(self._survey.switch_count):
            curved = self._cut(curved, time, switch)
        return Refined(pieces.take(crossed == 0) + curved, errors.sum(), sizes.sum())

    def _assess(self, pieces: Simplices, time: float) -> Floats:
        """Columns: the error, the size, whether a flat switch crosses, whether any, and the curved axes."""
        found, measures = self.survey(pieces.owners, pieces.corners, (time, time)), abs(pieces.measures)
        middles = pieces.corners.mean(axis=1).T[..., None]
        sizes = abs(self.values(pieces.owners, middles, time)).max(axis=(0, 2))
        # Beside a singularity there is no bound, but the samples grow.
        widths = np.where(np.isfinite(found.widths), found.widths, sizes)
        shares, flat = np.zeros(len(pieces)), np.zeros(len(pieces), dtype=bool)
        for switch in found.switches:
            with np.errstate(all="ignore"):
                share = np.fmin(switch.slack / np.ptp(switch.gaps, axis=1), 1.0)
            flat |= _is_flat(switch)
            # The closest plane errs to both sides alike, which gains about half an order.
            shares += switch.crosses * share**1.5
        errors = widths * np.where(flat, 1.0, np.minimum(shares, 1.0))
        smooth = np.flatnonzero(~flat & (found.slack > 0))
        means = []
        for count in (3, 4):
            points, weights = pieces.take(smooth).rule(count)
            values = self.values(pieces.owners[smooth], points, time)
            means.append((values * weights).sum(axis=2) / pieces.measures[smooth])
        slack = np.minimum(found.slack, widths)[smooth]
        # Two rules that agree prove nothing while the bounds leave room for a peak between their points.
        hiding = slack > 4 * np.ptp(values, axis=2).max(axis=0)
        differences = abs(means[1] - means[0]).max(axis=0) * ~found.crossed[smooth]
        errors[smooth] += np.where(hiding, slack, differences)
        return np.column_stack([errors * measures, sizes * measures, flat, found.crossed, found.curved_axes])

    def _cut(self, pieces: Simplices, time: float, only: int | None = None) -> Simplices:
        """Along the first switch that is flat in each piece, or along the plane closest to `only` that."""
        result = pieces.take(slice(0))
        for some in pieces.chunks():
            gaps = np.zeros(some.corners.shape[:2])
            switches = self.survey(some.owners, some.corners, (time, time)).switches
            for switch in switches[::-1] if only is None else [switches[only]]:
                chosen = _is_flat(switch) if only is None else switch.crosses & np.isfinite(switch.slack)
                gaps[chosen] = _closest_plane(switch.gaps[chosen])
            result += some.cut(gaps)
        return result


def _closest_plane(gaps: Floats) -> Floats:
    """At the corners, the linear function with the slope and the mean of a `Switch`'s gap."""
    corners, middles = gaps[:, :-1], gaps[:, -1:]
    count, means = corners.shape[1], corners.mean(axis=1, keepdims=True)
    plane = (corners - means) / (1 - SHRINKING) + (means + count * middles) / (count + 1)
    return np.nan_to_num(plane * (abs(plane) > SHRINKING * np.ptp(plane, axis=1, keepdims=True)))


def _is_flat(switch: Switch) -> Booleans:
    """Whether it is a plane that truly divides the piece."""
    flat = switch.crosses & (switch.slack == 0)
    plane = _closest_plane(switch.gaps[flat])
    flat[flat] = (plane.min(axis=1) < 0) & (plane.max(axis=1) > 0)
    return flat
