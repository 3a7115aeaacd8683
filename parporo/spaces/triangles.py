"""Triangles as images of one reference triangle, so that a fine rule costs no table for each cell."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.expressions.field import Site
from parporo.geometry.basis import Basis, exponents
from parporo.geometry.products import multiply, multiply_components, pick
from parporo.geometry.quadrature import gauss, simplex_rule
from parporo.spaces.batch import Batch

# Gauss points each way for each degree. A law makes harmonics of the strain, so on a mesh that suits the
# degree, a fixed number beyond it falls behind. More gain under 5% of the error.
POINTS_PER_DEGREE = 2
# Few enough for an expression's arrays to stay in cache.
POINTS_AT_ONCE = 16_000

# Face j of a triangle lies opposite its corner j.
_CORNERS = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
_ENDS = np.array([[1, 2], [2, 0], [0, 1]])


class Reference(NamedTuple):
    """For modes whose mean square is one.

    nodes: (3, inner points), barycentric. values: (modes, points), at those and then on the faces.
    tests: (points, modes + 3 * face modes), from a function to its projection on P^k, and then to the
        projection on each face of what that leaves out.
    traces: (3, modes, face modes).
    """

    basis: Basis
    nodes: Floats
    values: Floats
    tests: Floats
    traces: Floats


@cache
def _reference(degree: int) -> Reference:
    nodes, weights = simplex_rule(2, POINTS_PER_DEGREE * degree)
    basis = Basis.build((_CORNERS @ nodes)[None], weights[None], degree)
    along, shares = gauss(POINTS_PER_DEGREE * degree - 1)
    on_faces = [_CORNERS[:, ends] @ np.array([1 - along, along]) for ends in _ENDS]
    values = basis(np.hstack([_CORNERS @ nodes, *on_faces])[None])[0]
    inner, outer = np.split(values, [len(weights)], axis=1)
    legendre = np.polynomial.legendre.legvander(2 * along - 1, degree) * np.sqrt(
        2 * np.arange(degree + 1) + 1
    )
    of_cell, of_faces = (inner * weights).T, np.kron(np.eye(3), legendre * shares[:, None])
    traces = outer @ of_faces
    tests = np.block([[of_cell, -of_cell @ traces], [np.zeros(outer.T.shape), of_faces]])
    return Reference(basis, nodes, values, tests, traces.reshape(len(values), 3, -1).swapaxes(0, 1))


def are_triangles(batch: Batch) -> bool:
    """Plane ones, and not rings."""
    return batch.shapes.normals.shape[1:] == (3, 2) and batch.shapes.radii is None


class Triangles:
    """Of a batch that `are_triangles`. Arrays have a leading axis of length cells or 1. Not collective.

    turns: (modes, modes), from a cell's modes to the reference's. `areas` times its transpose undoes it.
    stretches: (3, face modes), from the reference's coefficients on the faces to the cell's.
    run: how many cells to take at a time.
    """

    def __init__(self, batch: Batch) -> None:
        shapes, self._batch = batch.shapes, batch
        degree, count = shapes.basis.degree - 1, len(shapes.normals)
        self.reference = reference = _reference(degree)
        self.run = max(1, POINTS_AT_ONCE // len(reference.tests))
        ends = batch.mesh.faces.padded(batch.facet_sides[:count].ravel() // 2).reshape(count, 3, 2)
        opposite = ends.sum(axis=(1, 2))[:, None] // 2 - ends.sum(axis=2)
        self._corners = (batch.mesh.points[opposite] - batch.origins[:count, None]).swapaxes(1, 2)
        nodes, weights = simplex_rule(2, degree + 1)
        weighted = (reference.basis((_CORNERS @ nodes)[None]) * weights).swapaxes(1, 2)
        self.turns = multiply(shapes.basis(self._corners @ nodes, degree), weighted)
        # Both bases are orthonormal and ordered by degree, so only modes of one degree mix.
        degrees = np.sum(exponents(2, degree), axis=1)
        self.turns *= degrees[:, None] == degrees
        self.areas = self.turns[:, :1, :1] ** -2
        traces, turned = (
            shapes.traces[:, : shapes.modes].swapaxes(1, 2),
            self.turns[:, None] @ reference.traces,
        )
        self.stretches = (traces * turned).sum(axis=2) / np.square(turned).sum(axis=2)

    def runs(self) -> Iterator[slice]:
        return (slice(start, start + self.run) for start in range(0, len(self._batch), self.run))

    def site(self, rows: slice) -> Site:
        """The inner points of some cells."""
        batch = self._batch

        def locate() -> Floats:
            points = batch.origins[rows, :, None] + pick(self._corners, rows) @ self.reference.nodes
            return np.ascontiguousarray(points.swapaxes(0, 1))

        return Site(locate, batch.cells[rows], batch.mesh.cell_data, batch.material)

    def project(self, rows: slice, values: Floats) -> Floats:
        """From (components, cells or 1, points or 1) at their `site` to (cells, components, modes)."""
        turns, count = pick(self.turns, rows), len(self._batch.cells[rows])
        tests = self.reference.tests[: self.reference.nodes.shape[1], : turns.shape[1]]
        moments = np.broadcast_to(values, (len(values), count, len(tests))) @ tests
        return multiply_components(moments, turns.swapaxes(1, 2)).swapaxes(0, 1) * pick(self.areas, rows)
