"""Seepage faces: p ≤ 0, outflow ≥ 0, and one of them zero.

By Nitsche's method, the outflow at each quadrature point is the positive part of what a drained face would
pass there. That is the gradient of a convex energy, so the pressure alone says which points are wet.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.hho.leakage import LeakTerms
from parporo.spaces.space import Space


class Seepage:
    """Arrays over the points of this rank's seepage faces are flat. Nothing here is collective.

    faces: the local faces. rows: (points,), each point's row in them.
    areas: (points,). ids: (points,), the same on any partition. cells: (points,).
    """

    def __init__(self, space: Space, faces: Integers) -> None:
        self._places = list(space.patches(faces))
        none = np.zeros(0, dtype=int)
        self.faces = np.concatenate([none, *(place.faces for place in self._places)])
        self._kept = [place.weights != 0 for place in self._places]
        self.rows = np.repeat(
            np.arange(len(self.faces)), np.concatenate([none, *(kept.sum(axis=1) for kept in self._kept)])
        )
        modes, areas = [np.zeros((0, space.facet_modes))], [np.zeros(0)]
        for place, kept in zip(self._places, self._kept, strict=True):
            values = place.modes_at(np.arange(len(kept)), place.site.locate().swapaxes(0, 1))
            modes.append(values.swapaxes(1, 2)[kept])
            areas.append(place.weights[kept])
        self._modes, self.areas = np.concatenate(modes), np.concatenate(areas)
        order = np.arange(len(self.rows)) - np.searchsorted(self.rows, self.rows)
        self.ids = space.mesh.faces.ids[self.faces][self.rows] + order / (order + 1.0)
        self.cells = space.mesh.local.cells_beside(self.faces)[self.rows]

    def at_points(self, coefficients: Floats) -> Floats:
        """From (faces, face modes)."""
        return (coefficients[self.rows] * self._modes).sum(axis=1)

    def terms(self, wet: Booleans, penalties: Floats) -> LeakTerms:
        """With the (faces,) penalties of drained faces."""
        size = self._modes.shape[1]
        share, modes = np.zeros((len(self.faces), size, size)), self._modes[wet]
        np.add.at(share, self.rows[wet], self.areas[wet, None, None] * modes[:, None] * modes[..., None])
        penalties = penalties[:, None, None]
        slack = np.divide(np.eye(size) - share, penalties, out=np.zeros_like(share), where=penalties > 0)
        return LeakTerms(penalties * share, share, slack)
