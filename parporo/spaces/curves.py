"""Telling the facets of a smoothly curved wall from flat ones and corners, and finding the wall's normal."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged, lowest_connected
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.geometry import sum_by

# Facets that turn by more, in degrees, meet at a corner: a circle needs 12 sides.
SMOOTH_TURN = 32
# Up to here they might still be meant as a curve, as an octagon's; a hexagon is taken at its word.
DOUBTFUL_TURN = 50
# Turns below this, in radians, come from the rounding of coordinates, and hold nothing back.
LEAST_TURN = 1e-4
# A quadric leaves this share of a curve's departure from a plane at most. Beside a lone kink it leaves 0.7.
MISFIT = 0.25
# A chamfer has three directions, and is meant as it is drawn.
LEAST_DIRECTIONS = 4
# The least turn of a whole curve, in degrees. Less holds little back, and is found on any twisted grid.
LEAST_SWEEP = 25
# Each fit is corrected by the one before, towards a circle, a cylinder or a sphere.
FITS = 3
# Makes a facet's quadric pass through its own corners.
OWN_WEIGHT = 1e6


@dataclass(frozen=True)
class Curves:
    """Rising local facets. On each the wall's normal is the facet's, plus `tilts + bends @ (x - centre)`.

    tilts: (facets, dimension). bends: (facets, dimension, dimension), in 1/m.
    """

    facets: Integers
    tilts: Floats
    bends: Floats

    def take(self, chosen: Booleans) -> Curves:
        return Curves(self.facets[chosen], self.tilts[chosen], self.bends[chosen])


def find_curves(mesh: DistributedMesh, facets: Integers) -> tuple[Curves | None, Booleans]:
    """Those of some rising boundary facets that are curved, and whether each of the rest might be.

    There are no `Curves` if no rank has any. Collective.
    """
    if not _has_gentle_turns(mesh, facets):
        return None, np.zeros(len(facets), dtype=bool)
    wall = _Wall(mesh, facets)
    first, second = wall.neighbours(DOUBTFUL_TURN)
    tilts, bends, *verdicts = wall.fit(first, second)
    # A face between two pillars that lean apart is twisted: it bends both ways, and is no drawn curve.
    verdicts[1] &= abs(np.trace(bends, axis1=1, axis2=2)) > np.linalg.norm(bends, axis=(1, 2)) / 2
    bent, fitting = np.concatenate(mesh.comm.allgather(verdicts), axis=1)
    curved = bent & fitting
    curved &= wall.stretches(curved, *wall.neighbours(SMOOTH_TURN), LEAST_SWEEP)[1]
    # On a wall that is mostly rough, a stretch that fits does so by chance.
    labels = lowest_connected(len(curved), first, second)
    curved &= (np.bincount(labels, curved) >= np.bincount(labels, bent & ~fitting))[labels]

    labels, varied = wall.stretches(~curved, first, second, 3 * LEAST_SWEEP)
    turns = (wall.normals[first] - wall.normals[second]) * (labels[first] == labels[second])[:, None]
    outward = np.sign((turns * (wall.centres[first] - wall.centres[second])).sum(axis=1))
    angles = np.linalg.norm(turns, axis=1)
    net, gross = (np.bincount(labels[first], part, len(labels)) for part in (angles * outward, angles))
    # A rough wall turns both ways alike.
    doubtful = varied & (abs(net) > 0.9 * gross)[labels]
    curves = Curves(facets, tilts, bends).take(curved[wall.mine])
    return curves if curved.any() else None, doubtful[wall.mine]


def _directions(normals: Floats) -> Floats:
    return np.round(normals / LEAST_TURN) * LEAST_TURN + 0.0


def _has_gentle_turns(mesh: DistributedMesh, facets: Integers) -> bool:
    # Of any 32 directions, two are closer than DOUBTFUL_TURN.
    mine = np.unique(_directions(mesh.geometry.face_normals[facets]), axis=0)[:32]
    normals = np.unique(np.concatenate(mesh.comm.allgather(mine)), axis=0)[:32]
    return bool(np.triu(normals @ normals.T > np.cos(np.radians(DOUBTFUL_TURN)), 1).any())


class _Wall:
    """The facets of all ranks, of which this one's are `mine`. Building it is collective."""

    def __init__(self, mesh: DistributedMesh, facets: Integers) -> None:
        from scipy.sparse import csr_array

        loops, geometry = mesh.local.faces.take(facets), mesh.geometry
        own = loops.counts, mesh.points.ids[loops.values], mesh.local.points[loops.values]
        parts = mesh.comm.allgather((*own, geometry.face_normals[facets], geometry.face_centres[facets]))
        counts, ids, points, self.normals, self.centres = map(np.concatenate, zip(*parts, strict=True))
        start = sum(len(part[0]) for part in parts[: mesh.comm.rank])
        self.mine = slice(start, start + len(facets))
        _, first, corners = np.unique(ids, return_index=True, return_inverse=True)
        self._points = points[first]
        self._corners = csr_array((np.ones(len(ids)), corners, Ragged.from_counts(counts, corners).offsets))
        self._touching = (self._corners @ self._corners.T).nonzero()

    def neighbours(self, turn: float) -> tuple[Integers, Integers]:
        """The pairs of facets with a common corner that turn by less, both ways and each with itself."""
        first, second = self._touching
        near = (self.normals[first] * self.normals[second]).sum(axis=1) > np.cos(np.radians(turn))
        return first[near], second[near]

    def stretches(
        self, chosen: Booleans, first: Integers, second: Integers, sweep: float
    ) -> tuple[Integers, Booleans]:
        """For each facet, its connected stretch of chosen ones, and whether that turns often and so far."""
        linked = chosen[first] & chosen[second]
        labels = lowest_connected(len(chosen), first[linked], second[linked])
        distinct = np.unique(np.column_stack([labels, _directions(self.normals)]), axis=0)[:, 0]
        often = np.bincount(distinct.astype(int), minlength=len(labels)) >= LEAST_DIRECTIONS
        # A rough stretch has stray normals, so the sweep is that of an arc with the same spread.
        means = sum_by(labels, self.normals, len(labels))
        means /= np.maximum(np.bincount(labels, minlength=len(labels)), 1)[:, None]
        far = np.linalg.norm(means, axis=1) < np.sinc(sweep / 360)
        return labels, (often & far)[labels]

    def fit(self, first: Integers, second: Integers) -> tuple[Floats, Floats, Booleans, Booleans]:
        """For each of `mine`, a quadric's tilt and bend; whether the wall leaves its plane, and fits it."""
        from scipy.sparse import csr_array

        around = csr_array((np.where(first == second, OWN_WEIGHT, 1.0), (first, second)))
        reach = (around[self.mine] @ self._corners).tocoo()
        rows, weights = reach.row, np.where(reach.data >= OWN_WEIGHT, OWN_WEIGHT, 1.0)
        normals, arms = self.normals[self.mine], self._points[reach.col] - self.centres[self.mine][rows]
        count, plane = len(normals), normals.shape[1] - 1

        def moments(left: Floats, right: Floats) -> Floats:
            return np.stack([sum_by(rows, column[:, None] * right, count) for column in left.T], axis=1)

        # Coordinates in the facet's plane, in which the corners spread alike in all directions.
        axes = np.linalg.svd(normals[:, None])[2][:, 1:]
        spreads = axes @ moments(arms, arms) @ axes.swapaxes(1, 2)
        axes = np.linalg.solve(np.linalg.cholesky(spreads), axes)
        places, heights = np.einsum("pai,pi->pa", axes[rows], arms), (arms * normals[rows]).sum(axis=1)
        pairs = list(combinations_with_replacement(range(plane), 2))
        squares = [places[:, a] * places[:, b] * (1 if a == b else 2**0.5) for a, b in pairs]
        terms = np.column_stack([np.ones(len(rows)), places, *squares])
        weighted = terms * weights[:, None]
        # The ridge leaves a direction straight if the corners cannot tell, as along a single layer of cells.
        matrices = moments(weighted, terms) + np.diag([0.0] * (1 + plane) + [1e-7] * len(pairs))
        curvatures, flattened = np.zeros((count, plane, plane)), heights
        for _ in range(FITS):
            fits = np.linalg.solve(matrices, moments(weighted, flattened[:, None]))[..., 0]
            misfits = np.bincount(rows, (flattened - (terms * fits[rows]).sum(axis=1)) ** 2, count)
            for column, (a, b) in enumerate(pairs, 1 + plane):
                curvatures[:, a, b] = curvatures[:, b, a] = fits[:, column] * (2 if a == b else 2**0.5)
            bends = -axes.swapaxes(1, 2) @ curvatures @ axes
            # A circle of curvature k rises above its parabola by k h² / 2.
            least, *_, most = np.linalg.eigvalsh(bends).T
            strongest = np.where(most > -least, most, least)[rows]
            flattened = heights * np.clip(1 + strongest * heights / 2, 0.5, 1.0)
        departures = np.bincount(rows, heights**2, count)
        bent = departures > (LEAST_TURN / 4) ** 2 * np.trace(spreads, axis1=1, axis2=2)
        tilts = -np.einsum("fa,fai->fi", fits[:, 1 : 1 + plane], axes)
        return tilts, bends, bent, misfits < MISFIT**2 * departures
