"""Forces, sources and boundary values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.assembly.darcy import Darcy
from parporo.assembly.data import Datum, TimeRule
from parporo.assembly.patch import Patch
from parporo.assembly.points import well_shares
from parporo.assembly.space import Space
from parporo.assembly.supports import AXES, FLUID, LOADING, Placed, Supports, held_directions
from parporo.errors import InputError
from parporo.parallel.collective import collective
from parporo.problem.field import Site
from parporo.problem.problem import Condition, Problem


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
    """Building it and calling it are collective. `breakpoints` are the rising times of the tables."""

    def __init__(
        self, space: Space, problem: Problem, conditions: Sequence[Placed], supports: Supports, darcy: Darcy
    ) -> None:
        self._space, self._supports, self._darcy = space, supports, darcy
        self.initial_forces: Floats | None = None
        boundary = space.mesh.local.boundary_faces
        self._body = Datum(space.cell_count, space.dimension, space.modes)
        self._sources = Datum(space.cell_count, space.modes)
        self._tractions = Datum(len(boundary), space.dimension, space.facet_modes)
        self._held = Datum(len(supports.facets), space.dimension, space.facet_modes)
        self._outside, self._outflow = (Datum(len(boundary), space.facet_modes) for _ in range(2))
        wells = [(well, *well_shares(space, well)) for well in problem.wells]
        with collective(space.comm):
            self._body.add_in_cells(space, problem.force)
            self._sources.add_in_cells(space, problem.source)
            self._add_weight(problem)
            for well, cells, source in wells:
                if len(cells):
                    start = partial(np.reshape, np.array(well.path[0], dtype=float), (-1, 1, 1))
                    rate = well.rate.sample(Site(start, cells[:1], space.mesh.local.cell_data))
                    self._sources.add(cells, rate, partial(np.multiply, source))
            self._add_conditions(conditions)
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

    def _add_weight(self, problem: Problem) -> None:
        for batch in self._space.batches:
            density = problem.materials[batch.material].density
            if problem.gravity and density is not None:
                weigh = partial(_along, batch.project, np.array([problem.gravity]))
                self._body.add(batch.cells, density.sample(batch.site), weigh)

    def _add_conditions(self, conditions: Sequence[Placed]) -> None:
        boundary, supports = self._space.mesh.local.boundary_faces, self._supports
        plates = iter(supports.plates)
        for condition, faces in conditions:
            kind = condition.kind
            area = next(plates).measure if kind == "plate_force" else 1.0
            area = 1.0 if condition.per_area else area
            for patch in self._space.patches(faces):
                sampled, rows = condition.value.sample(patch.site), np.searchsorted(boundary, patch.faces)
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
            return supports.fit(self._space.faces.project(supports.facets, self._held(rule), supports.faces))


def _along(project: Callable[[Floats], Floats], directions: Floats, values: Floats) -> Floats:
    return directions[:, :, None] * project(values)[:, None]


def _held_value(kind: str, patch: Patch, combine: Floats, values: Floats) -> Floats:
    if kind in AXES:
        return combine @ _along(patch.project, np.eye(combine.shape[1])[None, AXES[kind]], values)
    if kind == "normal_displacement":
        return combine @ _along(patch.project, patch.normals, values)
    return combine @ held_directions(kind, patch.normals) @ patch.project(values)
