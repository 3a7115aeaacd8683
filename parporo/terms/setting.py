"""The problem on its mesh, from which every term is built, and the ways in which terms sample it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from parporo.arrays import Floats, Integers
from parporo.expressions.field import Field, Sampled
from parporo.expressions.formula import ByMaterial
from parporo.parallel.collective import collective
from parporo.problem.problem import Condition, Fault, Problem
from parporo.spaces.batch import Batch
from parporo.spaces.facet_sets import FacetSet
from parporo.spaces.inner_flow import InnerFlow
from parporo.spaces.pores import Pores
from parporo.spaces.projection import ProjectedData
from parporo.spaces.resolution import Resolver
from parporo.spaces.space import Space
from parporo.spaces.supports import Placed, Supports
from parporo.terms.smooth_triangles import add_derived_force, smooth_triangles
from parporo.terms.totals import Totals, integrals


class Setting:
    """Everything is collective.

    conditions: each boundary condition with its local faces; the fluid's only where it can pass.
    first_release: whether to discretise as the runs of version 1 checkpoints did.
    resolve: samples a load, and integrates it within the cells if it is finer than they are.
    notes, totals: terms add warnings to the first, and what their loads give to the second.
    """

    def __init__(
        self,
        problem: Problem,
        space: Space,
        conditions: Sequence[Placed],
        first_release: bool,
        faults: Sequence[tuple[Fault, Integers]] = (),
    ) -> None:
        self.inner = inner = InnerFlow(problem, space, conditions, faults)
        self.pores = Pores(problem, space, inner.sealed if inner.present else None)
        self.problem, self.space, self.conditions = problem, space, self.pores.reached(conditions)
        self.first_release, self.supports = first_release, Supports(space, conditions)
        self.resolve, self.totals = Resolver(space, problem.time.end), Totals(space, problem.time.end)
        self.notes = self.resolve.notes
        self.triangles = smooth_triangles(problem, space, first_release)

    def mass_matrices(self, coefficients: Sequence[Field]) -> dict[Batch, Floats]:
        """For each batch, those of its material's coefficient: (cells or 1, *shape, modes, modes)."""
        with collective(self.space.comm):
            return {
                batch: batch.mass_matrices(coefficients[batch.material].sample(batch.site)(0.0))
                for batch in self.space.batches
            }

    def in_cells(self, load: Field | None, *shape: int) -> ProjectedData:
        """A force, or without a shape a source of fluid, as (cells, *shape, modes). Its total is noted."""
        space = self.space
        data = ProjectedData(space.cell_count, *shape, space.modes)
        if load is None or isinstance(load, ByMaterial):
            # One batch at a time, since what an exact solution implies has many terms.
            with collective(space.comm):
                if load is None or not shape:
                    return data.add_in_cells(space, load)
                add_derived_force(data, space, load, self.triangles)
                return data
        samples = self.resolve(load, space.batches)
        samples = samples if shape else self.pores.supplied(load, samples)
        for batch, sampled in zip(space.batches, samples, strict=True):
            data.add(batch.cells, sampled, batch.project_by_cell)
        self.totals.add(load, not shape, integrals(space.batches, samples))
        return data

    def on_faces(
        self, condition: Condition, faces: Integers, loading: bool, share: float = 1.0
    ) -> list[tuple[FacetSet, Sampled]]:
        """A condition's value on its faces. If it is `loading`, `share` of its integral is its total."""
        places = list(self.space.patches(faces))
        samples = self.resolve(condition.value, places, on_faces=True, may_vanish=not loading)
        # Nobody gave what is derived from an exact solution, and it is costly to sample.
        if loading and not isinstance(condition.value, ByMaterial):
            area = float(self.space.sum([self.space.facet_measures[faces].sum()])[0])
            shares = integrals(places, samples, share)
            self.totals.add(condition.value, condition.kind == "outflow", shares, area)
        return list(zip(places, samples, strict=True))


def along(project: Callable[[Floats], Floats], directions: Floats, values: Floats) -> Floats:
    """A scalar's projection, times (rows or 1, dimension)."""
    return directions[:, :, None] * project(values)[:, None]
