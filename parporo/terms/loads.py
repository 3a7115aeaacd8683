"""Forces on the solid: (f, v) in equation (31a), in section 4.4, with its weight and tractions."""

from __future__ import annotations

from functools import partial

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.errors import InputError
from parporo.expressions.formula import Formula
from parporo.expressions.graph import ZERO
from parporo.parallel.collective import collective
from parporo.problem.problem import Condition
from parporo.spaces.projection import ProjectedData, TimeRule
from parporo.spaces.supports import LOADING
from parporo.terms.setting import Setting, along
from parporo.terms.term import Term
from parporo.terms.totals import integrals


class Loads(Term):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        space, problem = self.space, setting.problem
        self._body = setting.in_cells(problem.force, space.dimension)
        if problem.gravity and any(material.density for material in problem.materials):
            self._add_weight(setting)
        boundary, plates = space.mesh.local.boundary_faces, iter(setting.supports.plates)
        self._tractions = ProjectedData(len(boundary), space.dimension, space.facet_modes)
        for condition, faces in setting.conditions:
            if condition.kind not in LOADING:
                continue
            area = next(plates).measure if condition.kind == "plate_force" else 1.0
            share = 1.0 if condition.per_area else 1 / area
            for place, sampled in setting.on_faces(condition, faces, loading=True, share=share):
                normal = partial(along, place.project, share * place.normals)
                project = place.project if condition.kind == "traction" else normal
                self._tractions.add(np.searchsorted(boundary, place.faces), sampled, project)
            # An exact solution's traction goes with any support, be its free part zero or not.
            if condition.kind == "traction" and problem.exact is None:
                _check_traction(setting, condition, faces)

    def _add_weight(self, setting: Setting) -> None:
        gravity, shares = np.array([setting.problem.gravity]), []
        for number, material in enumerate(setting.problem.materials):
            if material.density is not None:
                batches = [batch for batch in self.space.batches if batch.material == number]
                samples = setting.resolve(material.density, batches)
                for batch, sampled in zip(batches, samples, strict=True):
                    self._body.add(batch.cells, sampled, partial(along, batch.project, gravity))
                shares += integrals(batches, samples, gravity[0])
        setting.totals.add(Formula("weight", [ZERO] * gravity.size, (gravity.size,)), False, shares)

    def add_forces(self, rule: TimeRule, force: Floats) -> None:
        space, parts = self.space, self.space.split(force)
        facets, faces = space.mesh.local.boundary_faces, space.faces.topology.boundary_faces
        parts.cells[:] += self._body(rule)
        parts.faces[faces] += space.faces.project(facets, self._tractions(rule), faces)


def _check_traction(setting: Setting, condition: Condition, faces: Integers) -> None:
    """Refuse a traction that the supports would take whole. Collective."""
    space, supports = setting.space, setting.supports
    if space.sum([(supports.rows[space.faces.of(faces)] < 0).sum()])[0]:
        return
    times = TimeRule.average(0.0, setting.problem.time.end, condition.value.breakpoints).times
    squares = np.zeros(2)
    with collective(space.comm):
        for place in space.patches(faces):
            sampled = condition.value.sample(place.site)
            parts = [values for _, values in sampled.terms]
            parts += map(sampled.remainder, times) if sampled.remainder else []
            for traction in map(place.project, parts):
                free = supports.free[supports.rows[space.faces.of(place.faces)]] @ traction
                squares += np.vdot(traction, traction), np.vdot(free, free)
    whole, acting = space.sum(squares)
    if acting < 1e-20 * whole:
        raise InputError(
            f"{condition.value.key} conflicts with the displacement given on the same faces: "
            "it loads only directions that are held"
        )
