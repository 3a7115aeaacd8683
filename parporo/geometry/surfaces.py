"""The surfaces of a batch of cells, and what lies inside them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.geometry.faces import GENERIC_DIRECTION

# A facet below this part of its cell's surface has no normal to speak of.
NO_AREA = 1e-9


@dataclass(frozen=True)
class Surfaces:
    """loops: (shapes, facets, corners), point numbers. Short facets repeat their last corner.

    corners: (shapes, facets, corners, dimension).
    signs: (shapes, facets), 1 where the corners turn outward, -1 where inward, and 0 on padding.
    """

    loops: Integers
    corners: Floats
    signs: Floats

    def __len__(self) -> int:
        return len(self.signs)

    @property
    def dimension(self) -> int:
        return int(self.corners.shape[-1])

    def take(self, rows: Integers) -> Surfaces:
        return Surfaces(self.loops[rows], self.corners[rows], self.signs[rows])

    def vertices_of(self, facets: int, count: int) -> tuple[Integers, Floats, Booleans]:
        """The rows with so many facets, and `count` vertices at each of which `dimension` facets meet.

        Also their vertices, (rows, count, dimension), and which facets have which, (rows, facets, count).
        """
        dimension = self.dimension
        real = (np.diff(self.loops, axis=2, prepend=-1) != 0) & (self.signs != 0)[..., None]
        like = (np.count_nonzero(self.signs, axis=1) == facets) & (real.sum(axis=(1, 2)) == count * dimension)
        if not len(rows := np.flatnonzero(like)):
            return rows, np.zeros((0, count, dimension)), np.zeros((0, facets, count), dtype=bool)
        listed = self.loops[rows][real[rows]].reshape(len(rows), -1)
        corners = self.corners[rows][real[rows]].reshape(len(rows), -1, dimension)
        firsts = np.argsort(listed, axis=1)[:, ::dimension]
        numbers = np.take_along_axis(listed, firsts, axis=1)
        incidence = (self.loops[rows, :facets, :, None] == numbers[:, None, None]).any(axis=2)
        like = (incidence.sum(axis=1) == dimension).all(axis=1)
        return rows[like], np.take_along_axis(corners, firsts[..., None], axis=1)[like], incidence[like]

    def planes(self) -> tuple[Floats, Floats, Floats]:
        """Outward normals (shapes, facets, dimension), heights over the origin, and shares of the area."""
        arms = self.corners[:, :, 1:] - self.corners[:, :, :1]
        if self.dimension == 2:
            vectors = arms[:, :, 0, ::-1] * [1.0, -1.0]
        else:
            vectors = np.cross(arms[:, :, :-1], arms[:, :, 1:]).sum(axis=2)
        vectors *= self.signs[..., None]
        areas = np.linalg.norm(vectors, axis=-1)
        shares = areas / areas.sum(axis=1, keepdims=True)
        normals = vectors / np.where(shares > NO_AREA, areas, np.inf)[..., None]
        heights = np.where(shares > NO_AREA, (normals * self.corners[:, :, 0]).sum(axis=-1), np.inf)
        return normals, heights, shares

    def hold(self, points: Floats, margin: float) -> Booleans:
        """The shapes whose (shapes, dimension, points) are all inside, and `margin` from the surface.

        Unless they are behind the planes of all facets, that distance is taken along one oblique line.
        """
        normals, heights, _ = self.planes()
        result = np.asarray((heights[..., None] - normals @ points > margin).all(axis=(1, 2)))
        if len(rest := np.flatnonzero(~result)):
            places = points[rest].swapaxes(1, 2) @ oblique_axes(self.dimension).T
            starts, lengths = self.take(rest).chords(places[..., 1:])
            depths = places[..., :1] - starts
            result[rest] = ((depths > margin) & (depths < lengths - margin)).any(axis=2).all(axis=1)
        return result

    def chords(self, lines: Floats) -> tuple[Floats, Floats]:
        """The parts of parallel lines that are inside, whatever the shape.

        lines: (shapes, lines, dimension - 1), their other coordinates in the `oblique_axes`.
        Returns where the parts start along the first of those axes, and their lengths, both
        (shapes, lines, most parts). A line with fewer has lengths of zero.
        """
        corners = self.corners @ oblique_axes(self.dimension).T
        # A crossing's share of each corner of a segment or a triangle is affine in the line's place.
        if self.dimension == 2:
            pieces = corners[:, :, None]
            slopes = np.broadcast_to([[-1.0], [1.0]], (*pieces.shape[:-1], 1))
            constants = pieces[..., ::-1, 1] * [1.0, -1.0]
        else:
            pieces = corners[:, :, [[0, first, first + 1] for first in range(1, corners.shape[2] - 1)]]
            after, before = pieces[..., [1, 2, 0], 1:], pieces[..., [2, 0, 1], 1:]
            slopes = (after - before)[..., ::-1] * [1.0, -1.0]
            constants = after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]
        flat = np.moveaxis(slopes, 3, 1).reshape(len(self), -1, self.dimension - 1)
        shares = (flat @ lines.swapaxes(1, 2)).reshape(len(self), self.dimension, *pieces.shape[1:3], -1)
        shares += np.moveaxis(constants, 3, 1)[..., None]
        ways = (shares.min(axis=1) > 0).astype(np.int8) - (shares.max(axis=1) < 0)
        depths = np.einsum("sfpc,scfpl->sfpl", pieces[..., 0], shares)
        depths /= np.where(ways == 0, np.inf, shares.sum(axis=1))
        # The triangles of a facet that is not convex cancel where they stick out of it.
        crossed = ways.sum(axis=2) * (self.signs != 0)[..., None]
        depths = np.where(crossed == 0, np.inf, (depths * ways).sum(axis=2) * crossed).swapaxes(1, 2)
        most = max(int(np.count_nonzero(crossed, axis=1).max()) // 2, 1)
        depths = np.sort(depths, axis=2)[..., : 2 * most]
        whole = np.isfinite(depths[..., 1::2])
        starts = np.where(whole, depths[..., ::2], 0.0)
        return starts, np.where(whole, depths[..., 1::2], 0.0) - starts


def oblique_axes(dimension: int) -> Floats:
    """Orthonormal rows, the first of which no edge or facet is expected to follow."""
    first = GENERIC_DIRECTION[:dimension] / np.linalg.norm(GENERIC_DIRECTION[:dimension])
    mirror = first + np.eye(dimension)[0]
    return np.asarray(2 * np.outer(mirror, mirror) / (mirror @ mirror) - np.eye(dimension))
