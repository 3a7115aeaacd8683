"""The regular simplex of unit inertia, of which every simplex is an affine image.

In the coordinates of its `Basis` a simplex is this one, turned. So its modes of each degree are an orthogonal
combination of the reference's modes of that degree.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property
from itertools import pairwise
from math import factorial

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.basis import Basis, lowerings, mode_count
from parporo.geometry.products import inverse_factor, times_transpose
from parporo.geometry.quadrature import cone_rule, polygon_rule, simplex_rule

# Of a table's largest entry: what is smaller is the round-off of a zero, which sweeps then skip.
NOISE = 1e-12


class ReferenceSimplex:
    """Its tables are means, over the cell or a face. Face j is opposite to vertex j.

    vertices: (vertices, dimension).
    to_jacobian: (vertices, dimension); a simplex's (dimension, vertices) times this is its Jacobian.
    others: (faces, dimension), the vertices of each face, in the order of those of `face`.
    basis: spans the polynomials up to `degree`.
    """

    def __init__(self, dimension: int, degree: int) -> None:
        self.dimension, self.degree, every = dimension, degree, np.arange(dimension + 1)
        spread = (dimension + 1) * (dimension + 2)
        axes = np.linalg.qr(np.eye(dimension + 1, dimension) - 1 / (dimension + 1))[0]
        self.vertices, self.to_jacobian = axes * np.sqrt(spread), axes / np.sqrt(spread)
        self.measure = abs(np.linalg.det(self.vertices[1:] - self.vertices[0])) / factorial(dimension)
        self.others = np.array([np.delete(every, vertex) for vertex in every])
        self._nodes, self._shares = simplex_rule(dimension, degree + 1)
        points = (self.vertices.T @ self._nodes)[None]
        basis = Basis.build(points, self._shares[None], degree)
        # A second pass restores the digits that monomials of a high degree cost.
        again = inverse_factor((basis(points) * self._shares) @ basis(points).swapaxes(1, 2))
        self.basis = replace(basis, coefficients=again @ basis.coefficients)
        self._values = self.basis(points)[0]
        # For each degree from 2: a coordinate times the modes of one degree less, as (those, axis * modes).
        self._raisings = []
        for lower, upper in pairwise(self._spans[1:]):
            tests = points[0][:, None] * self._values[upper] * self._shares
            self._raisings.append(self._values[lower] @ tests.reshape(-1, len(self._shares)).T)

    @cached_property
    def _spans(self) -> list[slice]:
        ends = [mode_count(self.dimension, degree) for degree in range(self.degree + 1)]
        return list(map(slice, [0, *ends], ends))

    def turn(self, rotations: Floats) -> tuple[Floats, Floats]:
        """The modes of a `Basis` in the coordinates (shapes, dimension, dimension) @ x, from the reference's.

        Gives the block below the top degree and that of the top degree, each (shapes, modes, modes).
        """
        below, block = np.zeros((len(rotations), *[self._spans[-1].start] * 2)), rotations
        below[:, 0, 0] = 1.0
        for degree, raising in enumerate(self._raisings, 1):
            below[:, self._spans[degree], self._spans[degree]] = block
            # A coordinate times a lower mode has the leading monomial of the next, so the order is kept.
            block = orthonormal_rows(self._raised(block, degree, rotations, raising))
        return below, block

    def substitute(self, maps: Floats) -> Floats:
        """(shapes, monomials, monomials): those of (shapes, dimension, dimension) @ x from those of x."""
        spans, table = self._spans, lowerings(self.dimension, self.degree)
        raising = np.zeros((len(table), self.dimension, len(table)))
        for monomial, factors in enumerate(table):
            for axis, _, cofactor in factors:
                raising[cofactor, axis, monomial] = 1.0
        result = np.zeros((len(maps), len(table), len(table)))
        result[:, 0, 0] = 1.0
        for degree, (lower, upper) in enumerate(pairwise(spans)):
            step = raising[lower, :, upper].reshape(lower.stop - lower.start, -1)
            result[:, upper, upper] = self._raised(result[:, lower, lower], degree, maps, step)
        return result

    def _raised(self, block: Floats, degree: int, maps: Floats, raising: Floats) -> Floats:
        """For each monomial of the next degree, its cofactor's row of `block` times a mapped coordinate."""
        table = lowerings(self.dimension, self.degree)[self._spans[degree + 1]]
        axes, _, parents = np.array([factors[0] for factors in table]).T
        raised = block[:, parents - self._spans[degree].start].reshape(-1, len(raising)) @ raising
        return np.einsum("cma,cman->cmn", maps[:, axes], raised.reshape(len(block), len(axes), -1, len(axes)))

    @property
    def face(self) -> ReferenceSimplex:
        """With the modes of one degree less."""
        return reference_simplex(self.dimension - 1, self.degree - 1)

    @cached_property
    def traces(self) -> Floats:
        """(1, modes, faces * face modes)."""
        face = self.face
        points = self.vertices[self.others].swapaxes(1, 2) @ face._nodes
        traces = self.basis(points) @ (face._values * face._shares).T
        return without_noise(np.concatenate(traces, axis=1))[None]

    @cached_property
    def derivatives(self) -> Floats:
        """As `Basis.derivatives`."""
        return without_noise(self.basis.derivatives())

    def derivative_traces(self, order: int) -> Floats:
        """(sequences of `order` axes, modes, faces * face modes): the `traces` of those derivatives."""
        traces = self.traces
        for _ in range(order):
            lower = traces[:, None, : self.derivatives.shape[3]]
            traces = (self.derivatives @ lower).reshape(-1, *self.traces.shape[1:])
        return traces

    @cached_property
    def corner_fit(self) -> Floats:
        """(faces, P^1 face modes, vertices): gives those modes from values at the vertices."""
        fit = np.linalg.inv(self.face.basis(self.face.vertices.T[None], 1)[0]).T
        return fit @ np.eye(self.dimension + 1)[self.others]

    @cached_property
    def rule(self) -> tuple[Floats, Floats]:
        """That of any other cell, a cone from the last vertex: points (dimension, points) and weights."""
        face, count = self.face, self.degree + 1
        plane, areas = polygon_rule(face.vertices[None], count)
        nodes = face.to_jacobian @ plane[0, :, 0] + 1 / self.dimension
        points, weights = cone_rule(
            self.vertices[-1:], (self.vertices[:-1].T @ nodes)[None, None], areas, count
        )
        return points[0], weights[0] / weights.sum()

    @cached_property
    def values(self) -> Floats:
        """(1, modes below the top degree, points), at the points of `rule`."""
        return self.basis(self.rule[0][None], self.degree - 1)


reference_simplex = cache(ReferenceSimplex)


def orthonormal_rows(matrices: Floats) -> Floats:
    """Gram and Schmidt's, for (count, rows, columns) that are well conditioned."""
    return inverse_factor(times_transpose(matrices)) @ matrices


def without_noise(table: Floats) -> Floats:
    return np.where(abs(table) > NOISE * abs(table).max(), table, 0.0)
