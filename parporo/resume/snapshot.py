"""All that a run needs to go on, free of the partition."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.errors import InputError
from parporo.model.state import State
from parporo.model.system import System
from parporo.spaces.projection import TimeRule
from parporo.spaces.space import Space
from parporo.terms.term import History, LoadCase
from parporo.terms.wells import Wells

# Of a `State`, stored under their own names.
_SCALARS = ("time", "step", "last_step", "solved")
# Where faults slip, an array of faces is that on the side of each one's first cell, and has a fellow with
# this suffix for the second. On a glued face the two are equal, or for `FORCES` add up to the face's.
BEYOND, FORCES = "_beyond", "force_offset_"
_WELLS = ("well_volumes", "well_rates", "well_gains")
# Marks between which a rate is integrated, where a checkpoint lacks its volume.
_PIECES = 65


@dataclass(frozen=True)
class Snapshot:
    """Checkpoints store these names and bases, so changing either needs a new version; adding one does not.

    cells, faces: arrays with a row for each owned cell or face; every rank has the same names.
    scalars: fit for JSON, and the same on every rank.
    """

    cells: dict[str, Floats]
    faces: dict[str, Floats]
    scalars: dict[str, Any]

    def put_vector(self, space: Space, prefix: str, vector: Floats) -> None:
        """Collective. A whole face is stored facet by facet, which does not depend on how they are joined."""
        parts = space.split(vector)
        self.cells[prefix + "pressure"], self.cells[prefix + "displacement"] = parts.pressure, parts.cells
        self.put_faces(space, prefix + "displacement", vector)

    def put_faces(self, space: Space, name: str, vector: Floats) -> None:
        """The faces' part alone. Collective."""
        faces, facets = space.split(space.ghosted(vector)).faces, np.arange(space.mesh.faces.owned)
        if space.faces is space.faces.uncut:
            self.faces[name] = space.faces.restrict(faces, facets)
            self.faces.pop(name + BEYOND, None)
            return
        walls = _walls_of(space, facets)
        first, second = (space.faces.on_facets(faces[side], facets) for side in walls)
        if name.startswith(FORCES):
            second[walls[0] == walls[1]] = 0.0
        self.faces[name], self.faces[name + BEYOND] = first, second

    def get_vector(self, prefix: str, space: Space) -> Floats | None:
        """Collective."""
        if prefix + "pressure" not in self.cells:
            return None
        faces = self._on_faces(space, prefix + "displacement")
        parts = self.cells[prefix + "pressure"], self.cells[prefix + "displacement"], faces
        return np.concatenate([part.ravel() for part in parts])

    def get_faces(self, name: str, space: Space) -> Floats | None:
        """A vector that is zero in the cells. Collective."""
        if name not in self.faces:
            return None
        vector = space.zeros()
        space.split(vector).faces[:] = self._on_faces(space, name)
        return vector

    def _on_faces(self, space: Space, name: str) -> Floats:
        """From the owned facets to the owned faces, both (rows, dimension, modes). Collective."""
        facets, faces, forces = space.mesh.faces, space.faces, name.startswith(FORCES)
        every, owned = np.arange(facets.count), faces.numbering.owned
        if faces is faces.uncut and name + BEYOND not in self.faces:
            values = _with_ghosts(space, self.faces[name])
            return faces.project(every, values, np.arange(faces.numbering.count))[:owned]
        stored = self.faces[name], self.faces.get(name + BEYOND, self.faces[name] * (not forces))
        walls, sides = _walls_of(space, every), np.array([_with_ghosts(space, side) for side in stored])
        glued = walls[0] == walls[1]
        sides[:, glued] = sides[:, glued].sum(axis=0) if forces else sides[0, glued]
        turned = walls[0] != faces.of(every)
        sides[:, turned] = sides[::-1, turned]
        first, second = (faces.project(every, side, np.arange(faces.numbering.count)) for side in sides)
        return np.where(faces.topology.face_cells[:, :1, None] < 0, second, first)[:owned]


def _walls_of(space: Space, facets: Integers) -> Integers:
    """(2, facets), the face on the side of each one's first cell, and of its second."""
    uncut = space.faces.uncut
    whole = uncut.of(facets)
    turned = uncut.topology.face_cells[whole, 0] != space.mesh.local.face_cells[facets, 0]
    return space.faces.of_uncut(2 * whole + np.array([turned, ~turned]))


def _with_ghosts(space: Space, stored: Floats) -> Floats:
    facets = space.mesh.faces
    values = np.empty((facets.count, space.dimension, space.facet_modes))
    values[: facets.owned] = stored
    facets.update(values)
    return values


def snapshot_of(space: Space, state: State) -> Snapshot:
    """All but the laws' history, which `describe_case` adds. Collective."""
    histories = {"fluid": state.fluid, "fluid_rate": state.rate, "earlier_fluid": state.earlier}
    histories["pressure_remainder"] = state.remainder
    scalars = {name: getattr(state, name) for name in _SCALARS}
    scalars |= {"data_times": list(state.rule.times), "data_weights": list(state.rule.weights)}
    scalars |= {name: dict(getattr(state, name)) for name in _WELLS}
    snapshot = Snapshot({name: array for name, array in histories.items() if array is not None}, {}, scalars)
    snapshot.put_vector(space, "", state.vector)
    return snapshot


def _unrecorded_wells(system: System, scalars: dict[str, Any], loads: LoadCase) -> dict[str, Any]:
    """Earlier releases kept no volumes of wells, so they come from the rates. Collective."""
    time, wells = scalars["time"], system.term(Wells)
    if not (time and system.problem.wells):
        return {}

    def given(start: float) -> dict[str, float]:
        marks = sorted({*system.loads.breakpoints, *np.linspace(start, time, _PIECES).tolist()})
        means = wells.rates(system.loads.fluid(TimeRule.average(start, time, marks)))
        return {name: (time - start) * mean for name, mean in means.items()}

    try:
        return dict(
            zip(_WELLS, (given(0.0), wells.rates(loads), given(time - scalars["last_step"])), strict=True)
        )
    except InputError:  # The data of a changed case need have no value before it takes over.
        return {}


def state_of(system: System, snapshot: Snapshot, history: History) -> State:
    """Collective."""
    cells, scalars, vector = snapshot.cells, snapshot.scalars, snapshot.get_vector("", system.space)
    assert vector is not None
    rule = TimeRule(tuple(scalars["data_times"]), tuple(scalars["data_weights"]))
    try:
        loads = system.loads(rule)
    except InputError:  # The data of a changed case need have no value before it takes over.
        loads = system.loads(rule := TimeRule.at(scalars["time"]))
    wells = {name: scalars[name] for name in _WELLS if name in scalars}
    return State(
        **(wells or _unrecorded_wells(system, scalars, loads)),
        **{name: scalars[name] for name in _SCALARS},
        vector=vector,
        sides=system.evaluate(vector, 0.0, history),
        fluid=cells["fluid"],
        rule=rule,
        loads=loads,
        history=history,
        rate=cells.get("fluid_rate"),
        earlier=cells.get("earlier_fluid"),
        remainder=cells.get("pressure_remainder"),
    )
