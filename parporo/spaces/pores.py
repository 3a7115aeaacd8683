"""Where the fluid is, and where it can go."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.expressions.field import Field, Sampled
from parporo.hho.swip import is_singular, normal_mobilities
from parporo.mesh.components import Bodies, bodies_of
from parporo.parallel.collective import collective
from parporo.problem.problem import Problem
from parporo.spaces.batch import Batch
from parporo.spaces.space import Space
from parporo.spaces.supports import FLUID, Placed
from parporo.spelling import counted

# The storage, in 1/Pa, that gives a cell with no fluid the equation p = 0. It is far below any rock's, so
# that such cells count for nothing in norms and coarse spaces.
STAND_IN = 1e-24
# A well with less than this share of its length in permeable rock has only round-off there.
ONLY_GRAZES = 1e-6
# The parts of the run at which a source is tried, if it does not separate into time and space.
TIMES_LOOKED_AT = np.linspace(1.0, 0.0, 8, endpoint=False)


class Pores:
    """Everything is collective, but `only` and `with_stand_in`.

    tight: (cells,), those with no mobility in any direction.
    fluidless: (cells,), tight cells with neither storage nor a Biot coefficient, such as a solid that is not
        porous. They hold no fluid, and their pressure is zero.
    biot: (cells,), the mean of α. It is only sampled if some mobility is zero, and else is one.
    passable: (local faces,), whether fluid can cross each, or on the boundary reach it.
    obstructed: whether any mobility is zero in any direction. flowing: whether any is not.
    notes: on fluid data that have nothing to act on.
    """

    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem, self._space, mesh = problem, space, space.mesh
        self.tight, self.fluidless = np.zeros((2, space.cell_count), dtype=bool)
        self.biot, closed, singular = np.ones(space.cell_count), np.zeros(mesh.faces.count), False
        with collective(space.comm):
            for batch in space.batches:
                mobility = _means(batch, problem.materials[batch.material].mobility)
                if is_singular(mobility).any():
                    singular, self.tight[batch.cells] = True, ~mobility.any(axis=(1, 2))
                    shut = normal_mobilities(batch.shapes.facets.normals, mobility) == 0
                    closed[batch.facet_sides[np.broadcast_to(shut, batch.facet_sides.shape)] // 2] = 1.0
        self.obstructed, self.flowing = map(bool, space.sum([singular, not self.tight.all()]))
        self.notes: list[str] = []
        if self.obstructed:
            mesh.faces.accumulate(closed)
            mesh.faces.update(closed)
            self._find_fluidless()
        self.passable = closed == 0

    def _find_fluidless(self) -> None:
        space, initial = self._space, self._problem.initial
        with collective(space.comm):
            for batch in space.batches:
                material = self._problem.materials[batch.material]
                biot, storage = (_means(batch, part) for part in (material.biot_coefficient, material.storage))
                self.biot[batch.cells] = abs(biot).reshape(len(biot), -1).sum(axis=1)
                empty = (self.biot[batch.cells] == 0) & (storage == 0)
                self.fluidless[batch.cells] = self.tight[batch.cells] & empty
        if not space.max(~self.fluidless) and self._problem.exact is None:
            given = filter(None, (initial.pressure, initial.fluid_content))
            self.notes += [f"{field.key} has no effect, since no cell holds any fluid." for field in given]

    @cached_property
    def flow_bodies(self) -> Bodies:
        """The pieces within which fluid can move. The tight cells are the `rest`."""
        return self._bodies(self.passable, ~self.tight)

    @cached_property
    def porous_bodies(self) -> Bodies:
        """The pieces that cells with no fluid part."""
        return self._bodies(self._between(~self.fluidless), ~self.fluidless)

    @cached_property
    def pressure_bodies(self) -> Bodies:
        """The pieces that may share a level of pressure, by flow or by pressing on each other."""
        return self._bodies(self.passable | self._between(self.biot > 0), ~self.tight | (self.biot > 0))

    def _bodies(self, joining: Booleans, cells: Booleans) -> Bodies:
        space = self._space
        if self.obstructed:
            return bodies_of(space.mesh, joining, cells)
        return Bodies(space.comm, space.bodies, space.body_count)

    def _between(self, chosen: Booleans) -> Booleans:
        """(local faces,): those with a chosen cell on both sides."""
        mesh = self._space.mesh
        ghosted = np.zeros(mesh.cells.count + 1, dtype=bool)
        ghosted[: len(chosen)] = chosen
        mesh.cells.update(ghosted[:-1])
        return np.asarray(ghosted[mesh.local.face_cells].all(axis=1))

    def only(self, values: Floats) -> Floats:
        """(cells, modes), made zero in place where there is no fluid."""
        if self.obstructed:
            values[self.fluidless] = 0.0
        return values

    def with_stand_in(self, storage: dict[Batch, Floats]) -> dict[Batch, Floats]:
        """The mass matrices of C0, with `STAND_IN` where there is no fluid."""
        for batch, matrices in storage.items():
            if (empty := self.fluidless[batch.cells]).any():
                chosen = empty[:1] if empty.all() else empty
                storage[batch] = matrices + STAND_IN * chosen[:, None, None] * np.eye(self._space.modes)
        return storage

    def reached(self, conditions: Sequence[Placed]) -> list[Placed]:
        """The conditions, with the fluid's kept only on the faces that it can cross."""
        if not self.obstructed:
            return list(conditions)
        space, kept = self._space, []
        for condition, faces in conditions:
            if condition.kind not in FLUID:
                kept.append((condition, faces))
                continue
            passable, porous = self.passable[faces], ~self.fluidless[space.mesh.local.cells_beside(faces)]
            acting, blocked = space.sum([passable.sum(), (porous & ~passable).sum()]).astype(int)
            if acting:
                kept.append((condition, faces[passable]))
            if condition.faces.key != "exact" and (blocked or not acting):
                place = f" on {counted(blocked, 'face')}" if acting else ""
                cause = "the mobility across them is zero" if blocked else "they are on a solid with no fluid"
                self.notes.append(
                    f"{condition.faces.key}.{condition.kind} has no effect{place}. Its faces"
                    f"{' there' if acting else ''} are sealed, since {cause}."
                )
        return kept

    def well_weights(self, key: str, cells: Integers, weights: Floats, whole: float) -> Floats:
        """Those of a well's pieces, made zero in tight rock. `whole` is what they could add up to.

        A well would have to force its rate into one cell's volume there, at a pressure set by the mesh.
        """
        if not self.obstructed:
            return weights
        weights = weights * ~self.tight[cells]
        if not self._space.sum([weights.sum()])[0] > ONLY_GRAZES * whole:
            raise InputError(
                f"{key}: no fluid can flow to or from the well, since the rock around it is not porous or "
                "has no mobility. Move the well or give the rock a mobility; load.source fills a volume"
            )
        return weights

    def supplied(self, source: Field, samples: Sequence[Sampled]) -> list[Sampled]:
        """The batches' samples of a source, made zero where there is no fluid."""
        space = self._space
        if not self.obstructed:
            return list(samples)
        pairs = zip(samples, space.batches, strict=True)
        kept = [_masked(sampled, ~self.fluidless[batch.cells, None]) for sampled, batch in pairs]
        given, acting = space.sum([any(map(self._acts, part)) for part in (samples, kept)])
        if given and not acting:
            self.notes.append(f"{source.key} has no effect, since it lies in a solid with no fluid.")
        return kept

    def _acts(self, sampled: Sampled) -> bool:
        if sampled.remainder:
            # What is wrong at some time is for the step that reaches it to say.
            with suppress(InputError):
                times = TIMES_LOOKED_AT * self._problem.time.end
                return any(sampled(time).any() for time in times)
        return any(values.any() for _, values in sampled.terms)


def _means(batch: Batch, field: Field) -> Floats:
    """(cells or 1, *field.shape)."""
    values = field.sample(batch.site)(0.0)
    if values.shape[-1] > 1:
        values = values * (batch.weights / batch.weights.sum(axis=1, keepdims=True))
    return np.moveaxis(values.sum(axis=-1), -1, 0)


def _masked(sampled: Sampled, mask: Booleans) -> Sampled:
    if mask.all():
        return sampled
    terms, rest = [(factor, values * mask) for factor, values in sampled.terms], sampled.remainder
    return Sampled(terms, (lambda time: rest(time) * mask) if rest else None)
