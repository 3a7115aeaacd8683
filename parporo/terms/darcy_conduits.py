"""Flow along faults: the interior penalty form of -div T ∇p on planar facets, any number to an edge."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.hho.swip import PENALTY_MARGIN
from parporo.spaces.space import Space

# A corner this near to an edge, in lengths of the edge, lies on it.
ON_EDGE = 1e-6


class Patch(NamedTuple):
    """A facet, with its modes as polynomials of `frame @ (x - centre)`. `row` numbers its coefficients."""

    row: int
    corners: Floats
    centre: Floats
    frame: Floats
    powers: Integers
    coefficients: Floats
    points: Floats
    weights: Floats

    def values(self, points: Floats) -> Floats:
        """From (points, dimension) to (points, modes)."""
        return self._monomials(points, self.powers) @ self.coefficients

    def gradients(self, points: Floats) -> Floats:
        """(points, dimension, modes), within the facet's plane."""
        slopes = [
            self._monomials(points, np.maximum(self.powers - step, 0)) * (self.powers @ step)
            for step in np.eye(len(self.frame), dtype=int)
        ]
        return np.asarray(np.einsum("ad,apm->pdm", self.frame, slopes @ self.coefficients))

    def _monomials(self, points: Floats, powers: Integers) -> Floats:
        return np.asarray((((points - self.centre) @ self.frame.T)[:, None] ** powers).prod(axis=2))


def patches_of(space: Space, faces: Integers, rows: Integers) -> Iterator[Patch]:
    """Of some rising local faces, with the row of each."""
    local, sizes = space.mesh.local, product(range(space.degree + 1), repeat=space.dimension - 1)
    powers = np.array([power for power in sizes if sum(power) <= space.degree])
    for place in space.patches(faces) if len(faces) else ():
        points = place.site.locate().swapaxes(0, 1)
        modes = place.modes_at(np.arange(len(points)), points)
        for face, at, weights, values in zip(place.faces, points, place.weights, modes, strict=True):
            corners = local.points[local.faces.take(np.array([face])).values] + 0.0
            centre, real = corners.mean(axis=0), weights != 0
            _, lengths, axes = np.linalg.svd(corners - centre)
            frame = axes[: space.dimension - 1] / lengths[: space.dimension - 1, None]
            row, identity = int(rows[np.searchsorted(faces, face)]), np.eye(len(powers))
            patch = Patch(row, corners, centre, frame, powers, identity, at.T[real], weights[real])
            fit = np.linalg.lstsq(patch.values(patch.points), values.T[real], rcond=None)[0]
            yield patch._replace(coefficients=fit)


def _edges(patches: Sequence[Patch], corners: Floats) -> Iterator[tuple[Patch, Floats, Floats]]:
    """Each patch's edges, cut at any of the given corners, with their ends and outward directions."""
    from scipy.spatial import KDTree

    tree = KDTree(corners)
    for patch in patches:
        loop = patch.corners
        if loop.shape[1] == 2:
            for end, other in (loop, loop[::-1]):
                yield patch, end[None], (end - other) / np.linalg.norm(end - other)
            continue
        following = np.roll(loop, -1, axis=0)
        normal = np.cross(loop - patch.centre, following - patch.centre).sum(axis=0)
        for start, end, outward in zip(loop, following, np.cross(following - loop, normal), strict=True):
            length = np.linalg.norm(end - start)
            near = corners[tree.query_ball_point((start + end) / 2, length / 2 * (1 - ON_EDGE))]
            along = (near - start) @ (end - start) / length**2
            on = np.linalg.norm(near - start - along[:, None] * (end - start), axis=1) < ON_EDGE * length
            for ends in pairwise([start, *near[on][np.argsort(along[on])], end]):
                yield patch, np.array(sorted(map(tuple, ends))), outward / np.linalg.norm(outward)


def _rule(space: Space, ends: Floats) -> tuple[Floats, Floats]:
    if len(ends) == 1:
        return ends, space.weight.times(np.ones(1), ends)
    nodes, weights = np.polynomial.legendre.leggauss(space.degree + 1)
    span = (ends[1] - ends[0]) / 2
    return ends[0] + (1 + nodes[:, None]) * span, weights * np.linalg.norm(span)


def conduit_matrix(
    space: Space, conduits: Sequence[Patch], conductivity: Floats, outlets: Sequence[Patch], rows: int
) -> Any:
    """The form's sparse matrix over `rows` facets. `conductivity` is by row.

    An edge's pressure is that of the `outlets`, boundary facets, that it lies on. Elsewhere it is the mean of
    its facets', weighted by their penalties, which closes an edge that has only one.
    """
    from scipy.sparse import coo_matrix

    modes, corners = space.facet_modes, np.unique(np.concatenate([part.corners for part in conduits]), axis=0)
    energies, blocks = {}, []
    for patch in conduits:
        slopes = patch.gradients(patch.points)
        energies[patch.row] = conductivity[patch.row] * np.einsum(
            "p,pdm,pdn->mn", patch.weights, slopes, slopes
        )
        blocks.append(([patch.row], energies[patch.row]))
    meeting, held, counts = defaultdict(list), defaultdict(list), np.zeros(rows)
    for patch, ends, outward in _edges(conduits, corners):
        meeting[ends.tobytes()].append((patch, ends, outward))
        counts[patch.row] += 1
    for patch, ends, _ in _edges(outlets, corners):
        held[ends.tobytes()].append(patch)
    for key, sides in meeting.items():
        (points, weights), members = _rule(space, sides[0][1]), [side[0] for side in sides] + held[key]
        if len(members) == 1 or not weights.any():
            continue
        values, fluxes = np.zeros((2, len(members), len(points), len(members), modes))
        penalties = np.zeros(len(members))
        for number, patch in enumerate(members):
            values[number, :, number] = patch.values(points)
        for number, (patch, _, outward) in enumerate(sides):
            fluxes[number, :, number] = flux = conductivity[patch.row] * outward @ patch.gradients(points)
            # The facet's own trace inequality, as in `darcy_operators`.
            ratios = np.linalg.solve(energies[patch.row][1:, 1:], (flux.T * weights @ flux)[1:, 1:])
            penalties[number] = PENALTY_MARGIN * counts[patch.row] * np.trace(ratios)
        shares = 1.0 * (penalties == 0) if held[key] else penalties
        jumps = values - np.tensordot(shares / shares.sum(), values, 1)
        jumps, fluxes = (part.reshape(len(members) * len(points), -1) for part in (jumps, fluxes))
        half = (np.repeat(penalties / 2, len(points))[:, None] * jumps - fluxes).T * np.tile(
            weights, len(members)
        )
        blocks.append(([patch.row for patch in members], half @ jumps + (half @ jumps).T))
    places = [(np.array(members)[:, None] * modes + np.arange(modes)).ravel() for members, _ in blocks]
    first = np.concatenate([np.repeat(part, len(part)) for part in places])
    second = np.concatenate([np.tile(part, len(part)) for part in places])
    entries = np.concatenate([block.ravel() for _, block in blocks])
    return coo_matrix((entries, (first, second)), shape=(rows * modes,) * 2).tocsr()
