"""Forces, sources and boundary values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.errors import InputError
from parporo.expressions.field import Field, Site
from parporo.expressions.formula import ByMaterial, Formula
from parporo.expressions.graph import ZERO
from parporo.parallel.collective import collective
from parporo.problem.problem import Condition, Problem
from parporo.spaces.facet_sets import FacetSet
from parporo.spaces.places import Place
from parporo.spaces.projection import ProjectedData, TimeRule
from parporo.spaces.resolution import Resolver
from parporo.spaces.space import Space
from parporo.spaces.supports import AXES, FLUID, LOADING, Placed, Supports, held_directions
from parporo.terms.darcy import Darcy
from parporo.terms.totals import Shares, Totals, integrals
from parporo.terms.wells import well_shares


@dataclass(frozen=True)
class LoadCase:
    """The data of one solve, as coefficients.

    force: a vector with body forces and tractions, less the forces of the initial stress.
    held: (supported faces, dimension, face modes), the prescribed displacement.
    sources: (cells, modes), distributed sources and wells.
    outside, outflow: (boundary facets, facet modes), the prescribed pressure and flux.
    supply: (cells, modes), the whole right-hand side of the flow equation.
    """

    force: Floats
    held: Floats
    sources: Floats
    outside: Floats
    outflow: Floats
    supply: Floats


class Loads:
    """Building it and calling it are collective. `breakpoints` are the rising times of the tables.

    totals: what each source and load gives. notes: on those that the mesh serves badly.
    """

    def __init__(
        self, space: Space, problem: Problem, conditions: Sequence[Placed], supports: Supports, darcy: Darcy
    ) -> None:
        self._space, self._supports, self._darcy = space, supports, darcy
        self.initial_forces: Floats | None = None
        self.held_offset: Floats | float = 0.0
        boundary = space.mesh.local.boundary_faces
        self._body = ProjectedData(space.cell_count, space.dimension, space.modes)
        self._sources = ProjectedData(space.cell_count, space.modes)
        self._tractions = ProjectedData(len(boundary), space.dimension, space.facet_modes)
        self._held = ProjectedData(len(supports.facets), space.dimension, space.facet_modes)
        self._outside, self._outflow = (ProjectedData(len(boundary), space.facet_modes) for _ in range(2))
        self._resolve, self.totals = Resolver(space, problem.time.end), Totals(space, problem.time.end)
        self.notes = self._resolve.notes
        cells = [Place.of_batch(space, batch) for batch in space.batches]
        for datum, field in ((self._body, problem.force), (self._sources, problem.source)):
            if isinstance(field, ByMaterial):
                # One batch at a time, since what an exact solution implies has many terms.
                with collective(space.comm):
                    datum.add_in_cells(space, field)
            elif field is not None:
                samples = self._resolve(field, cells)
                for batch, sampled in zip(space.batches, samples, strict=True):
                    datum.add(batch.cells, sampled, partial(_cells_first, batch.project))
                self._add_total(field, datum is self._sources, integrals(cells, samples))
        self._add_weight(problem, cells)
        self._add_conditions(conditions)
        self._add_wells(problem)
        # An exact solution's traction goes with any support, be its free part zero or not.
        if problem.exact is None:
            for condition, faces in conditions:
                if condition.kind == "traction":
                    self._check_traction(condition, faces, problem.time.end)
        fields = [problem.force, problem.source, *(well.rate for well in problem.wells)]
        fields += [condition.value for condition, _ in conditions]
        self.breakpoints = sorted(
            {time for field in fields if field is not None for time in field.breakpoints}
        )

    def _add_total(self, field: Field, fluid: bool, parts: Shares, area: float | None = None) -> None:
        # Nobody gave what is derived from an exact solution, and it is costly to sample.
        if not isinstance(field, ByMaterial):
            self.totals.add(field, fluid, parts, area)

    def _add_weight(self, problem: Problem, cells: Sequence[Place]) -> None:
        if not problem.gravity or all(material.density is None for material in problem.materials):
            return
        gravity, parts = np.array([problem.gravity]), []
        for number, material in enumerate(problem.materials):
            if material.density is not None:
                batches = [batch for batch in self._space.batches if batch.material == number]
                places = [place for place in cells if place.site.material == number]
                samples = self._resolve(material.density, places)
                for batch, sampled in zip(batches, samples, strict=True):
                    self._body.add(batch.cells, sampled, partial(_along, batch.project, gravity))
                parts += integrals(places, samples, gravity[0])
        self.totals.add(Formula("weight", [ZERO] * gravity.size, (gravity.size,)), False, parts)

    def _add_wells(self, problem: Problem) -> None:
        space = self._space
        for well in problem.wells:
            cells, source, notes = well_shares(space, problem.materials, well)
            self.notes += notes
            parts: Shares = []
            with collective(space.comm):
                if len(cells):
                    start = partial(np.reshape, np.array(well.path[0], dtype=float), (-1, 1, 1))
                    rate = well.rate.sample(Site(start, cells[:1], space.mesh.local.cell_data))
                    self._sources.add(cells, rate, partial(np.multiply, source))
                    share = source[:, 0] @ space.cell_roots[cells]
                    parts.append((rate, partial(np.dot, [share])))
            self._add_total(well.rate, True, parts)

    def _add_conditions(self, conditions: Sequence[Placed]) -> None:
        space, supports = self._space, self._supports
        boundary, plates = space.mesh.local.boundary_faces, iter(supports.plates)
        for condition, faces in conditions:
            kind = condition.kind
            area = next(plates).measure if kind == "plate_force" else 1.0
            area = 1.0 if condition.per_area else area
            patches = list(space.patches(faces))
            places = [Place.of_patch(patch) for patch in patches]
            loading = kind in (*LOADING, "outflow")
            samples = self._resolve(condition.value, places, on_faces=True, may_vanish=not loading)
            if loading:
                covered = float(space.sum([space.facet_measures[faces].sum()])[0])
                self._add_total(
                    condition.value, kind == "outflow", integrals(places, samples, 1 / area), covered
                )
            for patch, sampled in zip(patches, samples, strict=True):
                rows = np.searchsorted(boundary, patch.faces)
                if kind in FLUID:
                    (self._outflow if kind == "outflow" else self._outside).add(rows, sampled, patch.project)
                elif kind == "traction":
                    self._tractions.add(rows, sampled, patch.project)
                elif kind in LOADING:
                    self._tractions.add(rows, sampled, partial(_along, patch.project, patch.normals / area))
                else:
                    combine = supports.combine[supports.rows[self._space.faces.of(patch.faces)]]
                    rows = np.searchsorted(supports.facets, patch.faces)
                    self._held.add(rows, sampled, partial(_held_value, kind, patch, combine))

    def _check_traction(self, condition: Condition, faces: Integers, end: float) -> None:
        """Refuse a traction that the supports would take whole. Collective."""
        space, supports = self._space, self._supports
        rows = supports.rows[space.faces.of(faces)]
        if space.sum([(rows < 0).sum()])[0]:
            return
        times = TimeRule.average(0.0, end, condition.value.breakpoints).times
        squares = np.zeros(2)
        with collective(space.comm):
            for patch in space.patches(faces):
                sampled = condition.value.sample(patch.site)
                parts = [values for _, values in sampled.terms]
                parts += map(sampled.remainder, times) if sampled.remainder else []
                for traction in map(patch.project, parts):
                    free = supports.free[supports.rows[space.faces.of(patch.faces)]] @ traction
                    squares += np.vdot(traction, traction), np.vdot(free, free)
        whole, acting = space.sum(squares)
        if acting < 1e-20 * whole:
            raise InputError(
                f"{condition.value.key} conflicts with the displacement given on the same faces: "
                "it loads only directions that are held"
            )

    def __call__(self, rule: TimeRule) -> LoadCase:
        space = self._space
        force = space.zeros()
        parts = space.split(force)
        with collective(space.comm):
            parts.cells[:] = self._body(rule)
            facets, faces = space.mesh.local.boundary_faces, space.faces.topology.boundary_faces
            parts.faces[faces] = space.faces.project(facets, self._tractions(rule), faces)
            held, sources = self.held(rule), self._sources(rule)
            outside, outflow = self._outside(rule), self._outflow(rule)
        if self.initial_forces is not None:
            force -= self.initial_forces
        return LoadCase(
            force, held, sources, outside, outflow, sources + self._darcy.boundary_supply(outside, outflow)
        )

    def fluid_data(self, rule: TimeRule) -> tuple[Floats, Floats]:
        """The `sources` and `outflow` of a load case alone."""
        with collective(self._space.comm):
            return self._sources(rule), self._outflow(rule)

    def held(self, rule: TimeRule) -> Floats:
        """The `held` of a load case alone."""
        with collective(self._space.comm):
            supports = self._supports
            held = supports.fit(self._space.faces.project(supports.facets, self._held(rule), supports.faces))
        return held + self.held_offset


def _cells_first(project: Callable[[Floats], Floats], values: Floats) -> Floats:
    return np.moveaxis(project(values), -2, 0)


def _along(project: Callable[[Floats], Floats], directions: Floats, values: Floats) -> Floats:
    return directions[:, :, None] * project(values)[:, None]


def _held_value(kind: str, patch: FacetSet, combine: Floats, values: Floats) -> Floats:
    if kind in AXES:
        return combine @ _along(patch.project, np.eye(combine.shape[1])[None, AXES[kind]], values)
    if kind == "normal_displacement":
        return combine @ _along(patch.project, patch.normals, values)
    return combine @ held_directions(kind, patch.normals) @ patch.project(values)
