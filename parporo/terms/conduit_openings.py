"""What joins a conduit's fluid to walls that open.

With S the inverse of the conduits' equations and B what leads from their pressure to the cells,

    p_f = S (Bᵀ p + data − ∂w/∂t).

So an opening w takes B S w from the cells, which counts as their content, and the rest from the outlets.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.errors import InputError
from parporo.parallel.collective import collective
from parporo.spaces.projection import TimeRule
from parporo.spaces.walls import WallPairs
from parporo.terms.darcy_walls import Walls


class ConduitOpenings:
    """Jumps and tractions are those of the owned pairs. Everything is collective.

    maps, springs: with S cut down to each facet's own block, `FaultPressure.maps`, and the traction of a
        unit rate of the jump, (pairs, face block, face block). The matrices hold these.
    """

    def __init__(self, pairs: WallPairs, walls: Walls, conducting: Booleans) -> None:
        """`conducting`: which of the faults' facets are conduits that slip."""
        facets, self._walls = pairs.facets, walls
        self._space = space = facets.space
        dry = conducting & ~walls.solved(facets.facets)
        if (number := int(space.max(facets.numbers[dry], -1))) >= 0:
            raise InputError(
                f"{facets.faults[number].faces.key}.conductivity: this conduit may slip, but nothing fixes "
                "its pressure, since it reaches neither the rock's fluid nor a boundary's pressure. Give it "
                "a conductance above 0 or a pressure, or set slip = false"
            )
        rows, own = walls.rows_of(facets.facets), walls.inverse.own
        self.maps = np.zeros_like(facets.traces)
        self.maps[conducting] = walls.own_maps(rows[conducting])
        turned = facets.cells[:, 0] != space.mesh.local.face_cells[facets.facets, 0]
        self.maps[turned] = self.maps[turned, ::-1]
        members, places, pushes = pairs.by_facet()
        chosen = conducting[members] & (places < pairs.owned)
        self._rows, self._pairs, self._pushes = rows[members[chosen]], places[chosen], pushes[chosen]
        self._shape = pairs.owned, space.dimension, space.face_modes
        self.springs = np.zeros((pairs.owned, space.face_block, space.face_block))
        np.add.at(self.springs, self._pairs, self._pushes @ own[self._rows] @ self._pushes.swapaxes(1, 2))

    def opening(self, jump: Floats) -> Floats:
        """The moments of w, by the rows of `Walls`."""
        result = np.zeros((self._walls.size, self._space.facet_modes))
        jumps = jump.reshape(len(jump), self._space.face_block)[self._pairs]
        np.add.at(result, self._rows, np.einsum("fbn,fb->fn", self._pushes, jumps))
        return self._space.sum(result)

    def _traction(self, pressure: Floats) -> Floats:
        result = np.zeros((self._shape[0], self._space.face_block))
        np.add.at(result, self._pairs, np.einsum("fbn,fn->fb", self._pushes, pressure[self._rows]))
        return result.reshape(self._shape)

    def given(self, rule: TimeRule) -> Floats:
        """The p_f n that the data and gravity make."""
        with collective(self._space.comm):
            data = self._walls.data(rule)
        nothing = np.zeros((self._space.cell_count, self._space.modes))
        return self._traction(self._walls.whole_pressure(nothing, data))

    def couple(self, pressure: Floats, jump: Floats, own: bool = False) -> tuple[Floats, Floats]:
        """The p_f n of the owned cells' pressure, and their content of a jump; with `own`, as `maps` do."""
        walls = self._walls
        drawn = walls.spread(walls.invert(self.opening(jump), own))
        return self._traction(walls.invert(walls.collect(pressure), own)), drawn

    def suction(self, rate: Floats) -> Floats:
        """What the rate of a jump takes from p_f n."""
        return self._traction(self._walls.invert(self.opening(rate)))

    def from_outlets(self, jump: Floats) -> float:
        """The volume of an opening that no cell has given."""
        walls, opening = self._walls, self.opening(jump)
        drawn = walls.spread(walls.invert(opening))[:, 0] @ self._space.cell_roots
        return float(opening[:, 0] @ walls.roots - self._space.sum([drawn])[0])
