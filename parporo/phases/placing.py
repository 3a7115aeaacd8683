"""What placed cells count from.

A new cell is built on faces that have moved already, so its unknowns show a strain that it has not had.
Offsets cancel the stress of that strain, and results subtract it. Everything is collective.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.mesh.active import place_in_whole
from parporo.model.offsets import Offsets
from parporo.model.state import State
from parporo.model.system import System
from parporo.results.fields import Fields
from parporo.results.probes import PointSampler
from parporo.resume.resuming import Background
from parporo.resume.snapshot import Snapshot
from parporo.spaces.points import by_batch, locate, modes_at
from parporo.spaces.space import Space

PLACED = "placed"
# The fields that count from a cell's placing. A snapshot holds their values then, after `placed_`.
_COUNTED = ("displacement", "strain")


@dataclass(frozen=True)
class Placing:
    """cells: (cells,), those that were placed after the start.
    fields: the coefficients of the `_COUNTED` fields at each cell's placing.
    faces: (local facets, 2, dimension, facet modes), the displacement at the placing of the cell on each
        side, the sides being those of the whole mesh.
    """

    space: Space
    cells: Booleans
    fields: dict[str, Floats]
    faces: Floats
    _sampled: WeakKeyDictionary[PointSampler, Floats]

    @classmethod
    def read(cls, snapshot: Snapshot, space: Space) -> Placing | None:
        """From a snapshot on the space's own mesh. None if no cell has ever been placed."""
        if PLACED not in snapshot.cells:
            return None
        facets, stored = space.mesh.faces, snapshot.faces[PLACED]
        faces = np.zeros((facets.count, *stored.shape[1:]))
        faces[: facets.owned] = stored
        facets.update(faces)
        fields = {name: snapshot.cells[f"{PLACED}_{name}"] for name in _COUNTED}
        return cls(space, snapshot.cells[PLACED] > 0, fields, faces, WeakKeyDictionary())

    def write(self, snapshot: Snapshot) -> None:
        snapshot.cells[PLACED] = self.cells.astype(float)
        snapshot.cells.update({f"{PLACED}_{name}": values for name, values in self.fields.items()})
        snapshot.faces[PLACED] = self.faces[: self.space.mesh.faces.owned]

    def unloaded(self) -> list[Floats]:
        """Each batch's displacement at its cells' placing."""
        by_side, shape = self._by_side(), (self.space.dimension, self.space.modes)
        return [
            batch.elastic.join(np.zeros((len(batch), *shape)), by_side[batch.sides % 2, batch.faces])
            for batch in self.space.batches
        ]

    def forces(self, system: System) -> Floats:
        """The vector that cancels the stabilisation's forces in each cell as it was placed."""
        local = []
        for (batch, solid), displacement in zip(system.solids.items(), self.unloaded(), strict=True):
            strain = batch.elastic.strain(displacement)
            local.append(
                batch.elastic.forces(displacement, strain, np.zeros_like(strain), solid.stabilization)
            )
        return -self.space.assemble(local)

    def hold(self, system: System, background: Background) -> None:
        """Let the supports of placed cells prescribe the displacement since their placing."""
        space, supports = self.space, system.supports
        faces = supports.faces[self.cells[space.faces.topology.face_cells[supports.faces, 0]]]
        then, offset = space.split(space.zeros()).faces, space.split(space.zeros()).faces
        then[faces] = self._by_side()[0, faces]
        if background.origin is not None and background.held is not None:  # They count from that already.
            then[faces] -= space.split(background.origin - background.held).faces[faces]
        supports.add_held(then, offset)
        system.loads.held_offset = system.loads.held_offset + offset[supports.faces]

    def at(self, sampler: PointSampler) -> Floats:
        """What to take from the sampler's displacement, (points, dimension)."""
        if sampler not in self._sampled:
            space, points = self.space, sampler.points
            located, sums = locate(space, points), np.zeros(points.shape)
            for number, places, rows in by_batch(space, located.cells):
                which, polynomials = (
                    located.points[places],
                    self.fields["displacement"][located.cells[places]],
                )
                modes = modes_at(space.batches[number], rows, points[which, :, None])
                np.add.at(sums, which, (polynomials @ modes)[..., 0])
            self._sampled[sampler] = space.sum(sums) / np.maximum(located.counts, 1)[:, None]
        return self._sampled[sampler]

    def _by_side(self) -> Floats:
        """`faces` on those that carry unknowns, (2, local faces, dimension, face modes), for owned cells."""
        space, faces = self.space, self.space.faces
        cells, facets, in_whole = _sides(space)
        values = np.zeros((2, len(self.faces), *self.faces.shape[2:]))
        second = faces.topology.face_cells[faces.of(facets), 0] != cells
        values[second.astype(int), facets] = self.faces[facets, in_whole]
        every = np.arange(len(self.faces)), np.arange(faces.numbering.count)
        return np.array([faces.project(every[0], side, every[1]) for side in values])


class PlacedFields(Fields):
    """In which displacement and strain count from each cell's placing."""

    def __init__(
        self, system: System, state: State, origin: Floats | None, offsets: Offsets, placing: Placing
    ) -> None:
        super().__init__(system, state, origin, offsets)
        self.unloaded = placing.unloaded
        for name, then in placing.fields.items():
            self._recipes[name] = partial(_since, then, self._recipes[name])


def _since(then: Floats, recipe: Callable[[], Floats]) -> Floats:
    return recipe() - then


def record_placing(snapshot: Snapshot, space: Space, placed: Booleans, fields: Fields) -> None:
    """Add some cells to the snapshot's `Placing`, as they are in it now, with these `fields`.

    Also forget the sides of cells that have gone.
    """
    cells, facets = snapshot.cells, space.mesh.faces
    cells[PLACED] = np.maximum(cells.get(PLACED, 0.0), placed)
    for name in _COUNTED:
        now = fields.coefficients(name)
        cells.setdefault(f"{PLACED}_{name}", np.zeros_like(now))[placed] = now[placed]
    # The two sides so far, and then the displacement now.
    moved = np.zeros((facets.count, 3, space.dimension, space.facet_modes))
    moved[: facets.owned, :2] = snapshot.faces.get(PLACED, 0.0)
    moved[: facets.owned, 2] = snapshot.faces["displacement"]
    facets.update(moved)
    owners, beside, in_whole = _sides(space)
    faces = np.zeros_like(moved[:, :2])
    faces[beside, in_whole] = moved[beside, np.where(placed[owners], 2, in_whole)]
    facets.accumulate(faces)
    snapshot.faces[PLACED] = faces[: facets.owned]


def _sides(space: Space) -> tuple[Integers, Integers, Integers]:
    """Each pair of an owned cell and one of its facets, and the cell's side of it in the whole mesh."""
    whole, whole_cells, whole_facets = place_in_whole(space.mesh)
    sides = space.mesh.local.cell_sides
    cells, facets = sides.rows, sides.values // 2
    return cells, facets, (whole.local.face_cells[whole_facets[facets], 1] == whole_cells[cells]).astype(int)
