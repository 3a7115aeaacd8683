"""The points at which a law keeps its history."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.geometry.basis import monomials
from parporo.geometry.inner_rules import inner_rules
from parporo.geometry.surfaces import Surfaces
from parporo.spaces.batch import Batch
from parporo.spelling import describe_point


def law_points(batch: Batch) -> Batch:
    """The batch under another rule, with which it samples, evaluates and projects. Not collective.

    The points are inside the cells and the weights positive. The rule is exact to degree 2k under the space's
    `Weight`, so a solid that stays elastic has the elastic scheme. A cell with fewer points than the others
    ends with copies of its first, of no weight. Raises InputError for a cell that has no such rule.
    """
    shapes, basis, origins = batch.shapes, batch.shapes.basis, batch.origins
    degree, centres = basis.degree - 1, basis.centres[..., None]
    measures = shapes.weights.sum(axis=1, keepdims=True)
    values = monomials(basis.whitening @ (shapes.points - centres), 2 * degree)
    moments = (values @ shapes.weights[..., None])[..., 0] / measures
    places, shares, found = inner_rules(_surfaces(batch), moments, degree)
    if not found.all():
        row = int(found.argmin())
        raise InputError(
            f"mesh: the cell at {describe_point(origins[row] + basis.centres[row])} is too thin and crooked "
            f"for a law with a history, or its faces cross: no points inside it integrate degree "
            f"{2 * degree}. Mend or split it, lower discretization.degree, or give it an elastic material"
        )
    points, weights = centres + np.linalg.solve(basis.whitening, places), shares * measures

    def locate() -> Floats:
        return np.ascontiguousarray((origins[..., None] + points).swapaxes(0, 1))

    twin = copy(batch)
    twin.weights = weights
    twin.site, twin.values = replace(batch.site, locate=locate), basis(points, degree)
    return twin


def _surfaces(batch: Batch) -> Surfaces:
    """Of the batch's distinct shapes, in the coordinates of their bases."""
    basis, mesh = batch.shapes.basis, batch.mesh
    sides, origins = batch.facet_sides[: len(basis.centres)], batch.origins[: len(basis.centres)]
    loops = mesh.faces.padded(sides // 2)
    arms = (mesh.points[loops] - origins[:, None, None]) - basis.centres[:, None, None]
    corners = (arms.reshape(len(sides), -1, mesh.dimension) @ basis.whitening.swapaxes(1, 2)).reshape(
        arms.shape
    )
    return Surfaces(loops, corners, (1.0 - 2 * (sides % 2)) * (np.diff(sides, axis=1, prepend=-1) != 0))
