"""What the faces' polynomials miss of the boundary data, for the error estimate."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.basis import mode_count
from parporo.geometry.faces import face_rule
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.problem.problem import Condition
from parporo.spaces.facet_sets import FacetSet
from parporo.spaces.projection import ProjectedData, TimeRule
from parporo.spaces.supports import FLUID, LOADING, held_directions


class Missed(NamedTuple):
    """(boundary facets,), the integral of the square of what is missed of each kind of datum."""

    displacement: Floats
    traction: Floats
    pressure: Floats
    outflow: Floats


class DataRemainders:
    """Each datum less its projection. Building it and calling it are collective.

    A displacement is projected on degree k + 1, which its reconstruction has, and the others on degree k.
    """

    def __init__(self, system: System) -> None:
        self._system, self._boundary = system, system.space.mesh.local.boundary_faces
        self._parts: list[tuple[str, Integers, ProjectedData]] = []
        with collective(system.space.comm):
            for condition, facets in system.conditions:
                # A plate's force has no distribution, and a seepage face is wet only in part.
                if condition.kind not in ("plate_force", "seepage"):
                    for place in system.space.patches(facets):
                        self._add(condition, place)

    def _add(self, condition: Condition, coarse: FacetSet) -> None:
        space, supports, kind = self._system.space, self._system.supports, condition.kind
        corners = coarse.corners(slice(None))
        rule = face_rule(corners, space.degree + 1, space.weight)
        place = FacetSet(space.mesh, coarse.faces, coarse.site.material, corners, rule)
        sampled = condition.value.sample(place.site)
        if sampled.remainder is None and all(values.shape[-1] == 1 for _, values in sampled.terms):
            return
        name = "traction" if kind in LOADING else "displacement"
        if kind in FLUID:
            name = "outflow" if kind == "outflow" else "pressure"
        directions = np.ones((1, 1, 1))
        if kind == "traction":
            free = np.concatenate([supports.free, np.eye(space.dimension)[None]])
            directions = free[supports.rows[space.faces.of(place.faces)]]
        elif condition.value.shape:
            directions = held_directions(kind, place.normals)
        count = mode_count(space.dimension - 1, space.degree + (name == "displacement"))
        rows = np.arange(len(corners))
        modes = place.modes_at(rows, place.site.locate().swapaxes(0, 1))[:, :count]
        data = ProjectedData(len(rows), directions.shape[1], modes.shape[2])
        data.add(rows, sampled, partial(_remainder, directions, modes, place.weights[:, None]))
        self._parts.append((name, np.searchsorted(self._boundary, place.faces), data))

    def __call__(self, rule: TimeRule, from_start: bool) -> Missed:
        """With `from_start`, what was missed at t = 0 already is left out."""
        missed = Missed(*np.zeros((4, len(self._boundary))))
        with collective(self._system.space.comm):
            for name, rows, data in self._parts:
                now = data(rule)
                choices = [now, now - data(TimeRule.at(0.0))] if from_start else [now]
                getattr(missed, name)[rows] += np.square(choices).sum(axis=(2, 3)).min(axis=0)
        return missed


def _remainder(directions: Floats, modes: Floats, weights: Floats, values: Floats) -> Floats:
    """From sampled values to (facets, components, points), whose squares add up to an integral."""
    values = np.broadcast_to(values, (directions.shape[1], len(modes), modes.shape[2])).swapaxes(0, 1)
    values = directions @ values
    return (values - (values * weights) @ modes.swapaxes(1, 2) @ modes) * np.sqrt(abs(weights))
