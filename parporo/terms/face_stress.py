"""A nonlinear law on triangles of high degree, whose faces carry its own stress and not the projection.

The forces of a_h are those of the traction (π σ) n, with π the projection on P^k. A nonlinear law can make σ
far rougher than the strain, and at high degree σ - π σ then sets the error. So this adds

    Σ_F (t, v_F - v_T)_F,    with t = (σ - π σ) n and σ = σ(G u),

which vanishes for a linear law, and leaves an error that depends on the strain alone. On a face, v_F - v_T is
the top modes of r v less Δ v. The first follow from G v, so their part is one more stress. The Jacobian
leaves out the second, which a stiff stabilisation keeps small.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import multiply, pick
from parporo.materials.law import tensor_basis
from parporo.spaces.triangles import Triangles
from parporo.terms.solid import Solid

# The least weight of the stabilisation, in 2μ k² over the cell's thickness. A trace grows as k.
STIFFNESS = 2.0


class FaceStress:
    """The law works on the modes of the reference triangle, so all cells share its dense products.

    Building it stiffens the solid's stabilisation. Nothing is collective.
    """

    def __init__(self, solid: Solid, triangles: Triangles) -> None:
        shapes, self._elastic, self._triangles = solid.batch.shapes, solid.batch.elastic, triangles
        degree, stretches = shapes.basis.degree - 1, triangles.stretches
        self._law, self.reference = solid.kind.sample(triangles.site(slice(1))), triangles.reference
        self.tests = self.reference.tests.shape[1]
        least = STIFFNESS * degree**2 * solid.shear[:, None] / shapes.thickness
        solid.stabilization = np.maximum(solid.stabilization, np.repeat(least, degree + 1, axis=1)[:, None])
        self._compliances = stretches.reshape(len(stretches), 1, -1) / solid.stabilization
        # (cells or 1, faces, axis, component) and (cells or 1, faces, face modes, top modes).
        self._normals = np.einsum("sij,nfj->nfis", tensor_basis(2), shapes.normals)
        self._top_traces = np.moveaxis(shapes.traces[:, shapes.modes :], 1, 3) * stretches[..., None]

    def to_reference(self, strain: Floats) -> Floats:
        """From (cells, 1, 3 * modes) to the reference's modes, (cells, 3, modes). A sweep can record it."""
        return multiply(strain.reshape(len(strain), 3, -1), self._triangles.turns)

    def moments(self, strain: Floats) -> Floats:
        """From those, as (3, cells, modes), to the stress's `Reference.tests`, (3, cells, tests)."""
        reference, result = self.reference, np.empty((*strain.shape[:2], self.tests))
        for rows in self._triangles.runs():
            stress = self._law.respond(strain[:, rows] @ reference.values, strain[:0])[0]
            np.matmul(stress[:3], reference.tests, out=result[:, rows])
        return result

    def respond(self, displacement: Floats, strain: Floats, moments: Floats) -> tuple[Floats, Floats]:
        """From those, as (cells, 3, tests), to what the stabilisation sees and what works on G v.

        The first is the displacement with its faces moved so far that the stabilisation adds t.
        A sweep can record it.
        """
        count, modes, triangles = len(moments), self._elastic.modes, self._triangles
        on_faces = moments[..., modes:].reshape(count, 3, 3, -1)
        tractions = [
            multiply(on_faces[:, :, face].swapaxes(1, 2), self._normals[:, face].swapaxes(1, 2)).swapaxes(
                1, 2
            )
            for face in range(3)
        ]
        traction = np.concatenate(tractions, axis=2)
        top = multiply(traction, self._top_traces.reshape(len(self._top_traces), traction.shape[2], -1))
        inner = multiply(moments[..., :modes], triangles.turns.swapaxes(1, 2)) * triangles.areas
        added = multiply(top.reshape(count, 1, -1), self._elastic.leading.swapaxes(1, 2))
        rows = displacement.reshape(count, 2, -1)
        moved = np.concatenate([rows[..., :modes], rows[..., modes:] + traction * self._compliances], axis=2)
        return moved.reshape(displacement.shape), inner.reshape(strain.shape) + added

    def tangent(self, strain: Floats) -> Floats:
        """The derivative of that stress by a strain (cells, 3, modes), shaped like `Solid.stiffness`."""
        triangles, modes = self._triangles, strain.shape[2]
        values, tests = triangles.reference.values, triangles.reference.tests
        products = (tests[:, :, None] * values.T[:, None]).reshape(1, len(tests), -1)
        result = np.empty((len(strain), 3 * modes, 3 * modes))
        for rows in triangles.runs():
            turns, areas = pick(triangles.turns, rows), pick(triangles.areas, rows)
            sampled = multiply(strain[rows], turns).swapaxes(0, 1) @ values
            slopes = np.broadcast_to(self._law.tangent(sampled, strain[:0]), (3, *sampled.shape))
            count = sampled.shape[1]
            moments = multiply(np.moveaxis(slopes, 2, 0), products).reshape(count, -1, modes)
            # (cells, the stress's component, the strain's, tests, the cell's own modes)
            moments = multiply(moments, turns.swapaxes(1, 2)).reshape(count, 3, 3, -1, modes)
            on_faces = moments[..., modes:, :].swapaxes(2, 3).reshape(count, -1, 3 * modes)
            lifts = np.einsum("nfis,nfat->nitsfa", pick(self._normals, rows), pick(self._top_traces, rows))
            top = lifts.reshape(len(lifts), -1, on_faces.shape[1]) @ on_faces
            np.matmul(pick(self._elastic.leading, rows), top, out=result[rows])
            inner = (turns * areas)[:, None, None] @ moments[..., :modes, :]
            result[rows].reshape(count, 3, modes, 3, modes)[:] += inner.swapaxes(2, 3)
        return result
