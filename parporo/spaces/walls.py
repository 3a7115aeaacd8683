"""The pairs of walls of slipping faults: their quadrature, and the way between them and a vector."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.spaces.cut_faces import CutFaces
from parporo.spaces.fault_facets import FaultFacets

# A jump is the second wall's value less the first's. A traction σn acts on them with the opposite signs.
SIGNS = np.array([-1.0, 1.0])


class WallPairs:
    """Coefficients are (pairs, dimension, face modes), and values (points, dimension), of the owned pairs.

    The normal leads from a face's first cell to its second, which need not be from side − to side +.

    faces, cells: (local pairs, 2), the walls and their cells. The first `owned` are this rank's.
    points: their numbers among those of `facets`. rows: the pair of each.
    signs: +1 where `normals`, (points, dimension), are along those of `facets`.

    On a warped face the normal is projected as a traction is, so that a uniform pressure gives no shear.
    Building it and `of_sides` are collective.
    """

    def __init__(self, facets: FaultFacets) -> None:
        self.facets, self._space, faces = facets, facets.space, facets.space.faces
        assert isinstance(faces, CutFaces)
        self.numbering, self.faces, self.owned = faces.pairs, faces.walls, faces.pairs.owned
        self.cells = faces.topology.face_cells[self.faces, [0, 1]]
        self.of_faces = np.full(faces.numbering.count, -1)
        self.of_faces[self.faces] = np.arange(len(self.faces))[:, None]
        pairs = self.of_faces[faces.of(facets.facets)]
        self._members = members = np.flatnonzero(pairs >= 0)
        self._pairs, self.turned = pairs[members], facets.cells[members, 0] != self.cells[pairs[members], 0]
        units = np.broadcast_to(np.eye(faces.modes), (len(pairs), faces.modes, faces.modes))
        embedding, signs = faces.on_facets(units, facets.facets), np.ones(len(pairs))
        signs[members] = np.where(self.turned, -1.0, 1.0)
        self._pushes = np.einsum("fi,fmn->fimn", facets.normals * signs[:, None], embedding)[members]
        points = np.flatnonzero((pairs[facets.rows] >= 0) & (pairs[facets.rows] < self.owned))
        self.points = points = points[np.argsort(pairs[facets.rows[points]], kind="stable")]
        on = facets.rows[points]
        self.rows, self.signs, self.weights = pairs[on], signs[on], facets.weights[points]
        self._starts = np.searchsorted(self.rows, np.arange(self.owned))
        self._modes = np.einsum("pmn,pn->pm", embedding[on], facets.modes[points])
        normals = self.evaluate(self.project(facets.normals[on] * self.signs[:, None]))
        self.normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def evaluate(self, coefficients: Floats) -> Floats:
        return np.asarray(np.einsum("pim,pm->pi", coefficients[self.rows], self._modes))

    def project(self, values: Floats) -> Floats:
        return self._sums((values * self.weights[:, None])[..., None] * self._modes[:, None])

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts) if self.owned else values

    def matrices(self, values: Floats) -> Floats:
        """From (points, dimension, dimension) to (pairs, face block, face block)."""
        space, tests = self._space, self._modes * self.weights[:, None]
        products = tests[:, :, None] * self._modes[:, None]
        result = np.empty((self.owned, *(space.dimension, space.face_modes) * 2))
        for row, column in np.ndindex(values.shape[1:]):
            result[:, row, :, column] = self._sums(products * values[:, row, column, None, None])
        return result.reshape(self.owned, space.face_block, space.face_block)

    def jump(self, faces: Floats) -> Floats:
        """Of the faces' displacements. The traction that balances their forces is minus half of theirs."""
        return np.asarray(faces[self.faces[: self.owned, 1]] - faces[self.faces[: self.owned, 0]])

    def push(self, tractions: Floats, faces: Floats) -> None:
        """Add coefficients to the second wall's forces, and take them from the first's."""
        for side, sign in enumerate(SIGNS):
            faces[self.faces[: self.owned, side]] += sign * tractions.reshape(-1, *faces.shape[1:])

    def along_normal(self, values: Floats) -> Floats:
        """The moments of scalars times n, from (facets, ..., facet modes) to (local pairs, ..., block)."""
        moments = np.einsum("fimn,f...n->f...im", self._pushes, values[self._members])
        sums = np.zeros((len(self.faces), *moments.shape[1:]))
        np.add.at(sums, self._pairs, moments)
        return sums.reshape(*sums.shape[:-2], self._space.face_block)

    def by_facet(self) -> tuple[Integers, Integers, Floats]:
        """The facets that slip, the local pair of each, and `along_normal` as (them, block, facet modes)."""
        shape = len(self._members), self._space.face_block, self._space.facet_modes
        return self._members, self._pairs, self._pushes.reshape(shape)

    def in_order(self, sides: Floats) -> Floats:
        """(facets, 2, ...) on side − and side +, as on the first wall and the second."""
        result, turned = sides.copy(), self._members[self.turned]
        result[turned] = sides[turned, ::-1]
        return result

    def of_sides(self, values: list[Floats], *shape: int) -> Floats:
        """From each batch's (cells or 1, faces, *shape) to (pairs, 2, *shape)."""
        sides = np.zeros((len(self.faces), 2, *shape))
        for batch, array in zip(self._space.batches, values, strict=True):
            cells, places = self.beside(batch.faces)
            own = batch.sides[cells, places]
            sides[self.of_faces[own // 2], own % 2] = array[cells % len(array), places]
        self.numbering.accumulate(sides)
        return sides[: self.owned]

    def beside(self, faces: Integers) -> tuple[Integers, ...]:
        """Where the walls stand among a batch's faces."""
        return np.nonzero(self.of_faces[faces] >= 0)
