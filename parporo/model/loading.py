"""The right-hand sides at any time: what the terms load the equations with, and what the supports hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from parporo.arrays import Floats
from parporo.parallel.collective import collective
from parporo.spaces.facet_sets import FacetSet
from parporo.spaces.projection import ProjectedData, TimeRule
from parporo.spaces.supports import AXES, FLUID, LOADING, held_directions
from parporo.terms.contact import Contact
from parporo.terms.darcy_form import DarcyForm
from parporo.terms.setting import Setting, along
from parporo.terms.term import LoadCase, Term
from parporo.terms.wells import PRESSURE


class Loading:
    """Building it and calling it are collective.

    breakpoints: the rising times of the tables.
    initial_forces, held_offset: what the run's `Offsets` take from the forces, and add to what is held.
    """

    def __init__(
        self, setting: Setting, terms: Sequence[Term], darcy: DarcyForm, contact: Contact | None = None
    ) -> None:
        self._contact = contact
        self._space, self._supports, self._terms, self.darcy = setting.space, setting.supports, terms, darcy
        self.initial_forces: Floats | None = None
        self.held_offset: Floats | float = 0.0
        space, supports, problem = setting.space, setting.supports, setting.problem
        self._held = ProjectedData(len(supports.facets), space.dimension, space.facet_modes)
        for condition, faces in setting.conditions:
            if condition.kind not in (*FLUID, *LOADING):
                for place, sampled in setting.on_faces(condition, faces, loading=False):
                    combine = supports.combine[supports.rows[space.faces.of(place.faces)]]
                    rows = np.searchsorted(supports.facets, place.faces)
                    self._held.add(rows, sampled, partial(_held_value, condition.kind, place, combine))
        fields = [problem.force, problem.source, *(well.rate for well in problem.wells)]
        fields += [condition.value for condition in problem.conditions]
        fields += [well.pressure for well in problem.wells] + [fault.pressure for fault in problem.faults]
        times = {time for field in fields if field for time in field.breakpoints}
        windows = [problem.windows.get(well.key, ()) for well in problem.wells if well.radius]
        self.breakpoints = sorted(
            times | {time for window in windows for time in window if 0 < time < np.inf}
        )
        self._well_count = len(problem.wells)

    def __call__(self, rule: TimeRule) -> LoadCase:
        force = self._space.zeros()
        with collective(self._space.comm):
            for term in self._terms:
                term.add_forces(rule, force)
            loads = replace(self.fluid(rule), force=force, held=self.held(rule))
        if self.initial_forces is not None:
            force -= self.initial_forces
        return self._supplied(self._contact.loaded(loads, rule) if self._contact else loads)

    def with_fluid(self, loads: LoadCase, rule: TimeRule) -> LoadCase:
        """With the sources and outflows of other times."""
        fluid = self.fluid(rule)
        fluid.wells[PRESSURE] = loads.wells[PRESSURE]
        return self._supplied(replace(loads, sources=fluid.sources, outflow=fluid.outflow, wells=fluid.wells))

    def _supplied(self, loads: LoadCase) -> LoadCase:
        supply = loads.sources + self.darcy.boundary_supply(loads.outside, loads.outflow)
        if self.darcy.walls and loads.inner is not None:
            supply += self.darcy.walls.supply(loads.inner)
        return replace(loads, supply=supply)

    def fluid(self, rule: TimeRule) -> LoadCase:
        """With the `sources`, `outside` and `outflow` alone."""
        space, nothing = self._space, np.zeros(0)
        outside, outflow = np.zeros((2, len(space.mesh.local.boundary_faces), space.facet_modes))
        sources = np.zeros((space.cell_count, space.modes))
        inner = np.zeros((self.darcy.walls.size, space.facet_modes)) if self.darcy.walls else None
        wells = np.zeros((4, self._well_count))
        loads = LoadCase(nothing, nothing, sources, outside, outflow, nothing, wells=wells, inner=inner)
        with collective(space.comm):
            for term in self._terms:
                term.add_fluid(rule, loads)
        return loads

    def held(self, rule: TimeRule) -> Floats:
        """The `held` of a load case alone."""
        supports = self._supports
        with collective(self._space.comm):
            held = supports.fit(self._space.faces.project(supports.facets, self._held(rule), supports.faces))
        return held + self.held_offset


def _held_value(kind: str, place: FacetSet, combine: Floats, values: Floats) -> Floats:
    if kind in AXES:
        return combine @ along(place.project, np.eye(combine.shape[1])[None, AXES[kind]], values)
    if kind == "normal_displacement":
        return combine @ along(place.project, place.normals, values)
    return combine @ held_directions(kind, place.normals) @ place.project(values)
