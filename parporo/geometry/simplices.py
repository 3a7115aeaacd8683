"""Cells and faces as simplices that can be halved, and cut along a surface."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import factorial

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.geometry.faces import GENERIC_DIRECTION
from parporo.geometry.quadrature import simplex_rule
from parporo.mesh.geometry import Geometry
from parporo.mesh.mesh import FaceMesh

# Simplices taken at once, which bounds the memory.
CHUNK = 8192
# As a share of their whole, simplices below this are flat.
FLAT = 1e-12


@dataclass(frozen=True)
class Simplices:
    """corners: (simplices, corners, dimension). owners: the cell or face that each is part of.

    The measures are signed, so that shapes that are not convex add up exactly.
    """

    corners: Floats
    measures: Floats
    owners: Integers

    def __len__(self) -> int:
        return len(self.owners)

    def __add__(self, other: Simplices) -> Simplices:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Simplices(*map(np.concatenate, pairs))

    def take(self, rows: Integers | Booleans | slice) -> Simplices:
        return Simplices(self.corners[rows], self.measures[rows], self.owners[rows])

    def chunks(self) -> Iterator[Simplices]:
        return (self.take(slice(start, start + CHUNK)) for start in range(0, len(self), CHUNK))

    def rule(self, count: int) -> tuple[Floats, Floats]:
        """Points (dimension, simplices, points) and weights (simplices, points), exact to 2 count - 1."""
        nodes, weights = simplex_rule(self.corners.shape[1] - 1, count)
        first = self.corners[:, :1]
        points = (self.corners - first).transpose(2, 0, 1) @ nodes + first.transpose(2, 0, 1)
        return points, np.outer(self.measures, weights)

    def halved(self, scales: Floats) -> Simplices:
        """Across the longest edge of each, with the axes scaled by (simplices, dimension)."""
        starts, ends = np.triu_indices(self.corners.shape[1], 1)
        edges = (self.corners[:, ends] - self.corners[:, starts]) * scales[:, None]
        # Round-off must not choose among equal edges.
        longest = (np.linalg.norm(edges, axis=2) * (1 + 1e-5 * np.arange(len(starts)))).argmax(axis=1)
        return self._split(starts[longest], ends[longest], np.full(len(self), 0.5))

    def cut(self, gaps: Floats) -> Simplices:
        """Where the linear function with these values (simplices, corners) is zero."""
        result = self
        for start, end in zip(*np.triu_indices(gaps.shape[1], 1), strict=True):
            chosen = np.sign(gaps[:, start]) * np.sign(gaps[:, end]) < 0
            first, second = gaps[chosen], gaps[chosen]
            shares = first[:, start] / (first[:, start] - first[:, end])
            first[:, end] = second[:, start] = 0.0
            result = result.take(~chosen) + result.take(chosen)._split(start, end, shares)
            gaps = np.concatenate([gaps[~chosen], first, second])
        return result

    def _split(self, starts: Integers, ends: Integers, shares: Floats) -> Simplices:
        """At a share of the way along an edge of each: all the first parts, then all the second."""
        rows, first, second = np.arange(len(self)), self.corners.copy(), self.corners.copy()
        points = first[rows, starts] + shares[:, None] * (first[rows, ends] - first[rows, starts])
        first[rows, ends] = second[rows, starts] = points
        near = Simplices(first, self.measures * shares, self.owners)
        return near + Simplices(second, self.measures * (1 - shares), self.owners)


def face_simplices(mesh: FaceMesh, geometry: Geometry, faces: Integers) -> Simplices:
    """Fans from each face's first corner."""
    corners, rows = _fans(mesh, faces)
    measures = _cones(corners - corners[:, :1], -geometry.face_normals[faces[rows]]) * mesh.dimension
    solid = abs(measures) > FLAT * geometry.face_measures[faces[rows]]
    return Simplices(corners, measures, faces[rows]).take(solid)


def cell_simplices(mesh: FaceMesh, geometry: Geometry, cells: Integers) -> Simplices:
    """Cones from a vertex, which are fewest; or from the centroid if one of those would leave the cell."""
    sides = mesh.cell_sides.take(cells)
    bases, places = _fans(mesh, sides.values // 2)
    rows, signs = sides.rows[places], 1 - 2 * (sides.values[places] % 2)
    centres, least = geometry.cell_centres[cells], FLAT * geometry.cell_measures[cells[rows]]
    points, point_rows = bases.reshape(-1, mesh.dimension), np.repeat(rows, mesh.dimension)
    order = np.lexsort([(points - centres[point_rows]) @ GENERIC_DIRECTION[: mesh.dimension], point_rows])
    apexes = points[order[np.searchsorted(point_rows, np.arange(len(cells)))]]
    leaves = rows[signs * _cones(bases, apexes[rows]) < -least]
    apexes[leaves] = centres[leaves]
    measures = signs * _cones(bases, apexes[rows])
    corners = np.concatenate([bases, apexes[rows, None]], axis=1)
    return Simplices(corners, measures, cells[rows]).take(abs(measures) > least)


def _fans(mesh: FaceMesh, faces: Integers) -> tuple[Floats, Integers]:
    """The faces' segments or triangles, and the place in `faces` of each."""
    counts = mesh.faces.counts[faces] - mesh.dimension + 1
    rows = np.repeat(np.arange(len(faces)), counts)
    steps = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    places = np.column_stack([0 * steps, steps + 1, steps + 2])[:, : mesh.dimension]
    return mesh.points[mesh.faces.values[mesh.faces.offsets[faces[rows], None] + places]], rows


def _cones(bases: Floats, apexes: Floats) -> Floats:
    """Their measures, positive where the base's normal points away from the apex."""
    return np.linalg.det(bases - apexes[:, None]) / factorial(bases.shape[1])
