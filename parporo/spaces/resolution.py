"""Loads that the quadrature points would miss or misjudge, sampled so that they integrate properly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parporo.arrays import Floats
from parporo.expressions.field import Field, Sampled
from parporo.expressions.formula import Formula
from parporo.expressions.functions import not_equal, where
from parporo.expressions.graph import Node, rebuild, walk
from parporo.expressions.program import Program
from parporo.expressions.separation import separate
from parporo.expressions.survey import is_opaque, varies_in_space
from parporo.geometry.simplices import Simplices
from parporo.parallel.collective import collective
from parporo.spaces.places import Place
from parporo.spaces.space import Space
from parporo.spaces.subdivision import TOLERANCE, Integrand, Refined
from parporo.spaces.unresolved import sampling_note

# With more than this share of an integral in doubt, the user is told.
MOST_DOUBT = 0.05
# Shares of the run at which a datum that moves is looked at beforehand; irregular, lest a period hide it.
MOMENTS = (0.13, 0.59, 1.0)


class Resolver:
    """Samples loads, with `notes` on those that defeat it. Collective.

    Where the quadrature points are not enough, their values are replaced by those of the true projection
    on P^k, which the ordinary rule then reproduces. Everywhere else nothing changes.
    """

    def __init__(self, space: Space, end: float) -> None:
        self._space, self._end = space, end
        self.notes: list[str] = []

    def __call__(
        self, field: Field, places: Sequence[Place], on_faces: bool = False, may_vanish: bool = False
    ) -> list[Sampled]:
        """`field.sample` on each place. Unless it `may_vanish`, a function that does is suspect."""
        space = self._space
        with collective(space.comm):
            samples = [field.sample(place.site) for place in places]
        # What is derived from an exact solution is no `Formula`, and its error is measured anyway.
        if not isinstance(field, Formula) or not any(map(varies_in_space, field.nodes)):
            return samples
        if is_opaque(field.nodes):
            self.notes += sampling_note(space, field.key, places, samples, self._end, may_vanish)
            return samples
        nodes = _with_regions_factored(field.nodes)
        if nodes != field.nodes:
            with collective(space.comm):
                samples = [Formula(field.key, nodes, field.shape).sample(place.site) for place in places]
        terms, remainder = separate(nodes)
        doubts = []
        for index, parts in enumerate(terms.values()):
            integrand = Integrand(space, parts, on_faces)
            if not integrand.is_linear:
                values = [sampled.terms[index][1] for sampled in samples]
                owners = integrand.rough(places, integrand.span(values), (0.0, 0.0))
                refined = integrand.refine(owners, 0.0, together=True)
                for place, sampled, plain in zip(places, samples, values, strict=True):
                    corrected = _corrected(integrand, refined.pieces, 0.0, place, plain)
                    sampled.terms[index] = sampled.terms[index][0], corrected
                doubts.append(_doubt(space, refined))
        if any(map(varies_in_space, remainder)):
            moving = _Moving(Integrand(space, remainder, on_faces), remainder, places)
            doubts.append(moving.prepare(space, self._end))
            samples = [moving.correct(index, sampled) for index, sampled in enumerate(samples)]
        if max(doubts, default=0.0) > MOST_DOUBT:
            self.notes.append(
                f"{field.key}: the mesh does not resolve it, and it varies too finely or steeply to be "
                f"integrated with certainty within the {'faces' if on_faces else 'cells'}. Check its total; "
                "if that is wrong, refine the mesh there or give its local mean."
            )
        return samples


class _Moving:
    """The part of a datum that does not separate into time and space, which is cut anew at each time."""

    def __init__(self, integrand: Integrand, nodes: Sequence[Node], places: Sequence[Place]) -> None:
        self._integrand, self._places = integrand, places
        mixed = [node for node in walk(nodes, varies_in_space) if varies_in_space(node)]
        clocks = [part for node in mixed for part in node.arguments if part.variables == {"t"}]
        self._clocks = Program([*clocks, *(node for node in nodes if node.variables == {"t"})], ["t"]).bind()
        timed = (node for node in walk(nodes) if "t" in node.variables and len(node.variables) > 1)
        self._through_cells = not all(map(varies_in_space, timed))

    def prepare(self, space: Space, end: float) -> float:
        """Find the owners that are ever rough, and return the doubt. Collective."""
        integrand, places, times = self._integrand, self._places, [share * end for share in MOMENTS]
        self._span = max(integrand.span(integrand.at_sites(places, time)) for time in times)
        self._rough = [place.find(integrand.rough([place], self._span, (0.0, end)))[1] for place in places]
        doubts = []
        for time in times:
            with collective(space.comm):
                parts = [self._refine(index, time) for index in range(len(places))]
            doubts.append(_doubt(space, *parts))
        return max(doubts)

    def _refine(self, index: int, time: float) -> Refined:
        owners = self._integrand.rough([self._places[index]], self._span, (time, time), self._rough[index])
        return self._integrand.refine(owners, time, together=False)

    def correct(self, index: int, sampled: Sampled) -> Sampled:
        """The sample on one of the places. Times that the datum cannot tell apart share their work."""
        plain, place = sampled.remainder, self._places[index]
        if plain is None or not len(self._rough[index]):
            return sampled
        last: dict[tuple[float, ...], Floats] = {}

        def remainder(time: float) -> Floats:
            key = (time,) if self._through_cells else tuple(self._clocks(np.float64(time)))
            if key not in last:
                last.clear()
                pieces = self._refine(index, time).pieces
                last[key] = _corrected(self._integrand, pieces, time, place, plain(time))
            return last[key]

        return Sampled(sampled.terms, remainder)


def _doubt(space: Space, *parts: Refined) -> float:
    error, size = space.sum([sum(part.error for part in parts), sum(part.size for part in parts)])
    return float(error / max(size, error)) if error else 0.0


def _corrected(integrand: Integrand, pieces: Simplices, time: float, place: Place, values: Floats) -> Floats:
    """The sampled values, with those of the projection in the rows that the pieces belong to."""
    found, rows = place.find(pieces.owners)
    if not len(found):
        return values
    rows = np.unique(rows)
    plain, modes = place.fit(rows, values)
    exact = np.zeros(plain.shape)
    for here, tests, weights, samples in integrand.samples(place, pieces.take(found), time):
        weighted = (samples * weights).swapaxes(0, 1)
        np.add.at(exact, np.searchsorted(rows, here), weighted @ tests.swapaxes(1, 2))
    changes, sizes = (np.linalg.norm(array, axis=(1, 2)) for array in (exact - plain, exact))
    # Smooth data on which the ordinary rule was good enough keep its result.
    crossed = integrand.survey(place.owners[rows], place.corners(rows), (time, time)).crossed
    wrong = changes > np.where(crossed, 1e-12, TOLERANCE) * sizes
    result = place.spread(values).copy()
    result[:, rows[wrong]] = (exact @ modes)[wrong].swapaxes(0, 1)
    return result.reshape(*values.shape[:-2], *result.shape[1:])


def _with_regions_factored(roots: Sequence[Node]) -> tuple[Node, ...]:
    """`where(region, f(t), g(t))` as a sum of products, so that the region is cut once for all times."""
    new: dict[Node, Node] = {}
    for node in walk(roots):
        arguments = [new[argument] for argument in node.arguments]
        new[node] = node if tuple(arguments) == node.arguments else rebuild(node, arguments)
        if node.detail is where and varies_in_space(node) and "t" in node.variables:
            region, *branches = arguments
            if "t" not in region.variables and all(branch.variables <= {"t"} for branch in branches):
                inside = not_equal(region, 0)
                new[node] = inside * branches[0] + (1 - inside) * branches[1]
    return tuple(new[root] for root in roots)
