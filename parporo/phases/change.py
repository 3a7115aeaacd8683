"""A run's snapshot, carried from the end of one phase to the start of the next. All is collective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.mesh.active import place_in_whole
from parporo.model.offsets import Offsets
from parporo.model.state import DRAINED, INITIAL, INJECTED, LEDGER, State
from parporo.model.system import System
from parporo.phases.placing import PLACED, Placing, record_placing
from parporo.phases.plan import ABSENT, Phase
from parporo.phases.rows import on_part, on_whole
from parporo.results.fields import Fields
from parporo.resume import continuity
from parporo.resume.faults import keep_standing_walls
from parporo.resume.resuming import CASE, Background, describe_case
from parporo.resume.snapshot import FORCES, Snapshot
from parporo.terms.equilibrium import Equilibrium


class PhaseChange:
    """Made with the old phase's system, which may then be freed before the new one is built.

    snapshot: of `state`, on the old phase's mesh.
    """

    def __init__(
        self,
        old: Phase,
        new: Phase,
        system: System,
        state: State,
        snapshot: Snapshot,
        placing: Placing | None,
    ) -> None:
        assert old.materials is not None and new.materials is not None
        space, kept = system.space, (old.materials == new.materials) & (new.materials != ABSENT)
        self._placed = ~kept[new.materials != ABSENT]
        self._state = replace(state, history={})
        # The schemes restart, since the rates jump.
        cells = {
            name: rows for name, rows in snapshot.cells.items() if name not in ("fluid_rate", "earlier_fluid")
        }
        snapshot = Snapshot(cells, dict(snapshot.faces), snapshot.scalars)
        if placing is not None:  # Each cell's share is added again, if the cell stays.
            snapshot.put_vector(space, FORCES, _vector(snapshot, FORCES, system) - placing.forces(system))
        dug = ~kept[place_in_whole(old.mesh)[1]]
        keep_standing_walls(snapshot, old.mesh, dug)
        books = cells["fluid"][:, -LEDGER:].copy()
        books[:, INITIAL] -= cells["content"][:, 0] * space.cell_roots[: space.cell_count]
        self._books = space.sum(books[dug].sum(axis=0))
        self._snapshot = on_part(on_whole(snapshot, old.mesh), new.mesh, kept)

    def arrive(self, system: System, first_release: bool) -> Snapshot:
        """The snapshot on the new phase's mesh, in which `resume` finds no change of material."""
        snapshot, space = self._snapshot, system.space
        if space.sum([self._placed.any()])[0] or PLACED in snapshot.cells:
            self._place(system)
        # What dug cells have stored, been given and lost stays in the books, shared among all cells.
        measures = space.cell_measures[: space.cell_count]
        shares = measures / space.sum([measures.sum()])[0]
        snapshot.cells["fluid"][:, [INITIAL, INJECTED, DRAINED]] += np.outer(shares, self._books)
        snapshot.scalars[CASE] = snapshot.scalars[CASE] | {"solid": {}, "last_step": {}}
        snapshot.scalars[continuity.RECORD] = continuity.record_of(system, first_release)
        return snapshot

    def _place(self, system: System) -> None:
        """Give the new cells no stress, no history, and a fluid content that counts from now."""
        snapshot, space, placed = self._snapshot, system.space, self._placed
        vector, at_rest = _vector(snapshot, "", system), Snapshot({}, {}, {})
        state = replace(self._state, vector=space.zeros(), history=system.unstrained)
        describe_case(at_rest, system, state, Background(None, Offsets(), None, {}, {}, []))
        strains = system.term(Equilibrium).strains(vector)
        components = int(space.max([strain.shape[1] for strain in strains]))
        undoing = Offsets(strain=None if system.linear else -space.per_cell(strains, components, space.modes))
        stress, content = undoing.effective_stress(system, vector), system.content(vector)
        fluid = np.pad(content, ((0, 0), (0, LEDGER)))
        fluid[:, INITIAL] = content[:, 0] * space.cell_roots[: space.cell_count]
        rows = at_rest.cells | {"effective_stress": np.zeros_like(stress), "stress_offset": -stress}
        rows |= {"fluid": fluid, "content": content, "content_offset": -content}
        if undoing.strain is not None:
            linear = space.per_cell([np.array([solid.linear]) for solid in system.solids.values()])
            rows["strain_offset"] = undoing.strain * (1 - linear)[:, None, None]
        for name, values in rows.items():
            snapshot.cells[name] = _merged(snapshot.cells.get(name), values, placed)
        state = replace(
            state, vector=vector, sides=space.zeros(), loads=system.loads(state.rule), remainder=None
        )
        fields = Fields(system, state, snapshot.get_vector("origin_", space), Offsets())
        record_placing(snapshot, space, placed, fields)
        placing = Placing.read(snapshot, space)
        assert placing is not None
        snapshot.put_vector(space, FORCES, _vector(snapshot, FORCES, system) + placing.forces(system))


def _vector(snapshot: Snapshot, prefix: str, system: System) -> Floats:
    vector = snapshot.get_vector(prefix, system.space)
    return system.space.zeros() if vector is None else vector


def _merged(old: Floats | None, new: Floats, chosen: Booleans) -> Floats:
    """`new` in the chosen rows. A history's rows are as long as the longest, and end in zeros."""
    result = np.zeros(new.shape if old is None else np.maximum(old.shape, new.shape))
    if old is not None:
        result[tuple(map(slice, old.shape))] = old
    result[(chosen, *map(slice, new.shape[1:]))] = new[chosen]
    return result
