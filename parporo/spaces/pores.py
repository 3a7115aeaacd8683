"""Where the fluid is, and where it can go."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.expressions.field import Field, Sampled
from parporo.hho.swip import NEXT_TO_NONE
from parporo.materials.semidefinite import is_singular, normal_mobilities
from parporo.mesh.components import Bodies, bodies_of, lowest_connected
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

    singular, tight: (cells,), those with no mobility in some direction, and in any.
    biot, empty: (cells,), the mean of α, and whether both α and C0 are zero. Only found if `obstructed`.
    fluidless: (cells,), the tight and empty ones, such as a solid that is not porous. Their pressure is zero.
    crossing: for the facets of singular cells, the share of the cell's mobility that acts across each.
    blocked: what `reached` took from the conditions on porous rock.
    passable: (local faces,), whether fluid can cross each, or on the boundary reach it.
    obstructed: whether a barrier seals, or a mobility is zero in some direction. flowing: if any is not.
    notes: on fluid data that have nothing to act on.
    """

    def __init__(self, problem: Problem, space: Space, sealed: Booleans | None = None) -> None:
        """`sealed` are the local faces that barriers close."""
        self._problem, self._space, mesh = problem, space, space.mesh
        self.singular, self.tight, self.empty = np.zeros((3, space.cell_count), dtype=bool)
        self.crossing: list[Floats] = []
        self.blocked: list[Placed] = []
        self.biot, closed = np.ones(space.cell_count), np.zeros(mesh.faces.count)
        with collective(space.comm):
            for batch in space.batches:
                mobility = _means(batch, problem.materials[batch.material].mobility)
                if (singular := is_singular(mobility)).any():
                    sizes = np.trace(mobility, axis1=1, axis2=2)
                    self.singular[batch.cells], self.tight[batch.cells] = singular, sizes == 0
                    across = normal_mobilities(batch.shapes.facets.normals, mobility)
                    closed[batch.facet_sides[np.broadcast_to(across == 0, batch.facet_sides.shape)] // 2] = 1
                    self.crossing.append(across * (singular / np.maximum(sizes, NEXT_TO_NONE))[:, None])
        self.obstructed, self.flowing = map(bool, space.sum([self.singular.any(), not self.tight.all()]))
        if sealed is not None and space.max(sealed.any()):
            self.obstructed, closed[sealed] = True, 1
        self.notes: list[str] = []
        self._links: tuple[Integers, Integers] | None = None
        if self.obstructed:
            mesh.faces.accumulate(closed)
            mesh.faces.update(closed)
            self._find_empty()
        self.passable, self.fluidless = closed == 0, self.tight & self.empty

    def _find_empty(self) -> None:
        space = self._space
        with collective(space.comm):
            for batch in space.batches:
                material = self._problem.materials[batch.material]
                biot, storage = _means(batch, material.biot_coefficient), _means(batch, material.storage)
                self.biot[batch.cells] = abs(biot).reshape(len(biot), -1).sum(axis=1)
                self.empty[batch.cells] = (self.biot[batch.cells] == 0) & (storage == 0)

    @cached_property
    def flow_bodies(self) -> Bodies:
        """The pieces within which fluid can move. The tight cells are the `rest`."""
        return self._linked(self._bodies(self.passable, ~self.tight))

    @cached_property
    def porous_bodies(self) -> Bodies:
        """The pieces that cells with no fluid part."""
        return self._linked(self._bodies(self._between(~self.fluidless), ~self.fluidless))

    @cached_property
    def pressure_bodies(self) -> Bodies:
        """The pieces that may share a level of pressure, by flow or by pressing on each other."""
        joining = self.passable | self._between(self.biot > 0)
        return self._linked(self._bodies(joining, ~self.tight | (self.biot > 0)))

    def link(self, cells: Integers, networks: Integers) -> None:
        """Have conduits join the cells of each network, bar -1. Call it before asking for any bodies."""
        self._links = cells[networks >= 0], networks[networks >= 0]

    def _linked(self, bodies: Bodies) -> Bodies:
        if self._links is None or not self.obstructed:
            return bodies
        cells, networks = self._links
        mine = np.column_stack([bodies.labels[cells], bodies.count + networks])
        pairs = np.concatenate(bodies.comm.allgather(mine))
        lowest = lowest_connected(int(pairs.max(initial=bodies.count)) + 1, *pairs.T)[: bodies.count]
        kept, labels = np.unique(lowest, return_inverse=True)
        return Bodies(bodies.comm, labels[bodies.labels], len(kept), bodies.rest)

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
            self.blocked.append((condition, faces[porous & ~passable]))
            if condition.faces.key == "exact":
                continue
            key = f"{condition.faces.key}.{condition.kind}"
            if blocked:
                self.notes.append(
                    f"{key} has no effect on the flow through {counted(blocked, 'face')} of "
                    f"{acting + blocked}, where the mobility across the boundary is zero."
                )
            elif not acting:
                self.notes.append(f"{key} has no effect, since it lies on a solid with no fluid.")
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
