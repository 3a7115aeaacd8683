"""A nonlinear law on triangles of high degree, whose faces carry its own stress and not its projection.

The forces of a_h are those of the traction (π σ) n, with π the projection on P^k. A nonlinear law makes σ far
rougher than the strain, and at high degree σ - π σ then sets the error. So this adds

    Σ_F ((σ - π σ) n, v_F - v_T)_F,    with σ = σ(G u),

which vanishes for a linear law, and leaves an error that depends on the strain alone. A stiff stabilisation
makes v_F - v_T the trace of the top modes of r v. Those follow from G v, so the term is one more stress.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.expressions.field import Site
from parporo.geometry.basis import Basis, exponents
from parporo.geometry.products import multiply, pick
from parporo.geometry.quadrature import gauss, simplex_rule
from parporo.materials.formula_laws import FormulaLaw
from parporo.materials.law import tensor_basis
from parporo.terms.solid import Solid

# Below this degree the projection's error is no larger than the strain's.
LEAST_DEGREE = 4
# Gauss points each way beyond the degree, within the cell and on a face.
INNER_POINTS, FACE_POINTS = 4, 3
# The stabilisation's weight, in 2μ k² over the cell's thickness.
STIFFNESS = 3.0
# Few enough for the law's arrays to stay in cache.
POINTS_AT_ONCE = 12_000

# Face j of a triangle lies opposite its corner j.
_CORNERS = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
_ENDS = np.array([[1, 2], [2, 0], [0, 1]])


class Reference(NamedTuple):
    """The tables that all triangles share, for modes whose mean square is one.

    values: (modes, points), within the triangle and then on its faces.
    tests: (points, modes + 3 * face modes), to the projection π σ, and then that of σ - π σ on each face.
    traces: (3, modes, face modes). nodes, weighted: a rule's barycentric points, and its projection.
    """

    values: Floats
    tests: Floats
    traces: Floats
    nodes: Floats
    weighted: Floats


@cache
def _reference(degree: int) -> Reference:
    nodes, weights = simplex_rule(2, degree + INNER_POINTS)
    basis = Basis.build((_CORNERS @ nodes)[None], weights[None], degree)
    along, shares = gauss(degree + FACE_POINTS)
    on_faces = [_CORNERS[:, ends] @ np.array([1 - along, along]) for ends in _ENDS]
    values = basis(np.hstack([_CORNERS @ nodes, *on_faces])[None])[0]
    inner, outer = np.split(values, [len(weights)], axis=1)
    legendre = np.polynomial.legendre.legvander(2 * along - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    of_cell, of_faces = (inner * weights).T, np.kron(np.eye(3), legendre * shares[:, None])
    traces = outer @ of_faces
    tests = np.block([[of_cell, -of_cell @ traces], [np.zeros(outer.T.shape), of_faces]])
    nodes, weights = simplex_rule(2, degree + 1)
    weighted = (basis((_CORNERS @ nodes)[None])[0] * weights).T
    return Reference(values, tests, traces.reshape(len(values), 3, -1).swapaxes(0, 1), nodes, weighted)


def takes_face_stress(solid: Solid) -> bool:
    """Whether the law is nonlinear, has no history and is the same everywhere, and the cells are suitable."""
    law, shapes = solid.kind, solid.batch.shapes
    plane = shapes.normals.shape[1:] == (3, 2) and shapes.radii is None
    uniform = isinstance(law, FormulaLaw) and law.uniform
    return plane and uniform and not law.linear and shapes.basis.degree > LEAST_DEGREE


class FaceStress:
    """The law works on the modes of one reference triangle, so all cells share its dense products.

    Building it stiffens the solid's stabilisation. Nothing is collective.
    """

    def __init__(self, solid: Solid) -> None:
        batch, shapes = solid.batch, solid.batch.shapes
        degree, modes, count = shapes.basis.degree - 1, shapes.modes, len(shapes.normals)
        self._reference = reference = _reference(degree)
        self._elastic, self.tests = batch.elastic, reference.tests.shape[1]
        self._law = solid.kind.sample(Site(lambda: np.zeros((2, 1, 1)), batch.cells[:1], {}, batch.material))
        self._step = max(1, POINTS_AT_ONCE // reference.values.shape[1])

        ends = batch.mesh.faces.padded(batch.facet_sides[:count].ravel() // 2).reshape(count, 3, 2)
        opposite = ends.sum(axis=(1, 2))[:, None] // 2 - ends.sum(axis=2)
        corners = (batch.mesh.points[opposite] - batch.origins[:count, None]).swapaxes(1, 2)
        # Both bases are orthonormal and ordered by degree, so one is the other turned within each degree.
        degrees = np.sum(exponents(2, degree), axis=1)
        self._turns = shapes.basis(corners @ reference.nodes, degree) @ reference.weighted
        self._turns *= degrees[:, None] == degrees
        self._areas = shapes.weights.sum(axis=1)[:, None, None]

        # A face's modes are the reference's, but for their signs and size.
        traces = shapes.traces.swapaxes(1, 2)
        turned = self._turns[:, None] @ reference.traces
        scales = (traces[:, :, :modes] * turned).sum(axis=2) / np.square(turned).sum(axis=2)
        self._top_traces = (traces[:, :, modes:] * scales[:, :, None]).swapaxes(2, 3).copy()
        self._normals = np.einsum("sij,nfj->nfis", tensor_basis(2), shapes.normals)

        least = STIFFNESS * degree**2 * solid.shear[:, None] / shapes.thickness
        solid.stabilization = np.maximum(solid.stabilization, np.repeat(least, degree + 1, axis=1)[:, None])

    def to_reference(self, strain: Floats) -> Floats:
        """From (cells, 1, 3 * modes) to the reference's modes, (cells, 3, modes). A sweep can record it."""
        return multiply(strain.reshape(len(strain), 3, -1), self._turns)

    def moments(self, strain: Floats) -> Floats:
        """From those, as (3, cells, modes), to the stress's `Reference.tests`, (3, cells, tests)."""
        values, tests = self._reference[:2]
        result = np.empty((*strain.shape[:2], tests.shape[1]))
        for start in range(0, strain.shape[1], self._step):
            part = slice(start, start + self._step)
            stress = self._law.respond(strain[:, part] @ values, strain[:0])[0]
            np.matmul(stress[:3], tests, out=result[:, part])
        return result

    def stress(self, moments: Floats) -> Floats:
        """From those, as (cells, 3, tests), to what works on G v, (cells, 1, 3 * modes). For a sweep."""
        count, modes = len(moments), self._elastic.modes
        on_faces, top = moments[..., modes:].reshape(count, 3, 3, -1), None
        for face in range(3):
            tractions = multiply(on_faces[:, :, face].swapaxes(1, 2), self._normals[:, face].swapaxes(1, 2))
            forces = multiply(tractions.swapaxes(1, 2), self._top_traces[:, face])
            top = forces if top is None else top + forces
        assert top is not None
        inner = multiply(moments[..., :modes], self._turns.swapaxes(1, 2)) * self._areas
        added = multiply(top.reshape(count, 1, -1), self._elastic.leading.swapaxes(1, 2))
        return inner.reshape(count, 1, -1) + added

    def tangent(self, strain: Floats) -> Floats:
        """The derivative of `stress` by a strain (cells, 3, modes), shaped like `Solid.stiffness`."""
        values, tests = self._reference[:2]
        modes = len(values)
        products = (tests[:, :, None] * values.T[:, None]).reshape(len(tests), -1)
        result = np.empty((len(strain), 3 * modes, 3 * modes))
        for start in range(0, len(strain), self._step // 2 + 1):
            part = slice(start, start + self._step // 2 + 1)
            turns, areas = pick(self._turns, part), pick(self._areas, part)
            sampled = multiply(strain[part], turns).swapaxes(0, 1) @ values
            slopes = np.broadcast_to(self._law.tangent(sampled, sampled[:0]), (3, *sampled.shape))
            count = sampled.shape[1]
            # (cells, stress, strain, tests, the cell's own modes)
            moments = multiply(np.moveaxis(slopes, 2, 0), products[None]).reshape(count, -1, modes)
            moments = multiply(moments, turns.swapaxes(1, 2)).reshape(count, 3, 3, -1, modes)
            on_faces = moments[..., modes:, :].transpose(0, 1, 3, 2, 4).reshape(count, -1, 3 * modes)
            lifts = np.einsum("nfis,nfat->nitsfa", pick(self._normals, part), pick(self._top_traces, part))
            top = lifts.reshape(len(lifts), -1, on_faces.shape[1]) @ on_faces
            np.matmul(pick(self._elastic.leading, part), top, out=result[part])
            inner = (turns * areas)[:, None, None] @ moments[..., :modes, :]
            result[part].reshape(count, 3, modes, 3, modes)[:] += inner.swapaxes(2, 3)
        return result
