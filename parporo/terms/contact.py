"""The forces between the walls of faults that open, stick and slip.

With t the effective traction that balances the walls' equations, and P the law of `Friction`, they carry

    T = π_F P(t + γ([u] - s_old)).

Where P is the identity, the equations become those of the glued face and `[u] = s_old`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.spaces.batch import Batch
from parporo.spaces.projection import TimeRule
from parporo.spaces.space import Parts
from parporo.spaces.walls import WallPairs
from parporo.terms.conduit_openings import ConduitOpenings
from parporo.terms.fault_pressure import FaultPressure
from parporo.terms.friction import Friction
from parporo.terms.solid import Solid
from parporo.terms.term import CellTangent, History, LoadCase

# This share of γ stays in the Jacobian wherever walls move freely, so a loose block leaves it regular.
KEPT_STIFFNESS = 1e-7


@dataclass(frozen=True)
class Slip:
    """What the faults remember, as coefficients on the owned pairs of walls.

    jump, earlier: [u] now, and at the start of the step that led here.
    load: a stage's `LoadCase.walls`. Without it the faults are glued as they are.
    law: as it was last applied, if it was.
    rate: that of the jump in conduits. A stage's is `pace` times the jump's change less the `lead`, which
        the time scheme makes of earlier rates.
    """

    jump: Floats
    earlier: Floats
    load: Floats | None = None
    law: Friction | None = None
    rate: Floats | float = 0.0
    lead: Floats | float = 0.0
    pace: float = 0.0


class FaultedHistory(dict[Batch, Floats]):
    """The laws' history, with the faults'. A plain one stands for faults that have never moved."""

    def __init__(self, laws: History, slip: Slip) -> None:
        super().__init__(laws)
        self.slip = slip

    def __bool__(self) -> bool:
        """On a rank with no cells too."""
        return True


class Slopes(NamedTuple):
    """The derivative of π_F P, (pairs, face block, face block), its part without friction, and the status."""

    whole: Floats
    symmetric: Floats
    status: Integers


class FaultedTangents(list[CellTangent]):
    """The cells' tangents, with the faults'. A plain list stands for glued faults."""

    def __init__(self, cells: list[CellTangent], slopes: Slopes) -> None:
        super().__init__(cells)
        self.slopes = slopes


def slopes_of(tangents: Sequence[CellTangent] | None) -> Slopes | None:
    return tangents.slopes if isinstance(tangents, FaultedTangents) else None


class Contact:
    """Building it, and every method that is given a vector, loads or solids, is collective.

    penalty: (pairs, 1, 1), γ in Pa/m. stiffness: (pairs, face modes), the stabilisation's weights beside it.
    pushes: (local pairs, 2, modes, face block), the moments of p_f n by each wall's cell's pressure. The same
        lead from a jump to the volume that its opening draws from that cell.
    cohesion: (points,), what is left of it in the present solve.
    weakening: what divides the strength.
    conduits: None, unless some slip. They are not in `pushes`. pace: the present stage's `Slip.pace`.
    """

    def __init__(self, pressure: FaultPressure, weakening: float) -> None:
        facets, self._pressure, self.weakening = pressure.facets, pressure, weakening
        self.walls, self._space = WallPairs(facets), facets.space
        along = [
            fault.conductivity if fault.slips and not fault.pressure else None for fault in facets.faults
        ]
        conducting = np.bincount(facets.rows, facets.sample(along) * facets.weights, len(facets.facets)) > 0
        self.conduits: ConduitOpenings | None = None
        maps, self.pace = pressure.maps, 0.0
        if pressure.walls and self._space.max(conducting.any()):
            self.conduits, maps[conducting] = ConduitOpenings(self.walls, pressure.walls, conducting), 0.0
        self.pushes = self.walls.along_normal(self.walls.in_order(maps))
        self._friction = facets.friction[self.walls.points]
        self.heal()

    def heal(self) -> None:
        self.cohesion = self.walls.facets.cohesion[self.walls.points]

    def take_solids(self, solids: list[Solid]) -> None:
        walls, modes = self.walls, self._space.face_modes
        compliances = walls.of_sides(
            [solid.batch.shapes.thickness / solid.shear[:, None] for solid in solids]
        )
        self.penalty = 1 / compliances.mean(axis=1)[:, None, None]
        weights = [solid.stabilization.reshape(len(solid.stabilization), -1, modes) for solid in solids]
        self.stiffness = 1 / (1 / walls.of_sides(weights, modes)).mean(axis=1)

    def loaded(self, loads: LoadCase, rule: TimeRule) -> LoadCase:
        """With what the forces and the held pressure add to the traction set apart, as its `walls`."""
        walls, forces = self.walls, self._space.split(loads.force).faces
        traction = walls.jump(forces) / 2
        walls.push(-traction, forces)
        given = walls.along_normal(self._pressure.given(rule))[: walls.owned]
        if self.conduits:
            traction += self.conduits.given(rule)
        return replace(loads, walls=traction + given.reshape(traction.shape))

    def slip_of(self, history: History) -> Slip:
        if isinstance(history, FaultedHistory):
            return history.slip
        return Slip(*np.zeros((2, self.walls.owned, self._space.dimension, self._space.face_modes)))

    def led(self, history: History, lead: Floats | float) -> History:
        """With that `Slip.lead`."""
        return FaultedHistory(history, replace(self.slip_of(history), lead=lead))

    def released(self, history: History, loads: LoadCase, weight: float = 0.0) -> History:
        """That from which the faults move under these loads, in a stage of that weight. It sets `pace`."""
        self.pace = 1 / weight if weight else 0.0
        return FaultedHistory(history, replace(self.slip_of(history), load=loads.walls, pace=self.pace))

    def solved(self, loads: LoadCase, history: History) -> LoadCase:
        """With the `drawn` of a solved stage."""
        if not self.conduits:
            return loads
        slip = self.slip_of(history)
        return replace(loads, drawn=self.conduits.opening(np.broadcast_to(slip.rate, slip.jump.shape)))

    def couple(self, given: Parts, sums: Parts) -> None:
        """The push of the fault's fluid, and the room that an opening makes. `given` has ghost faces."""
        walls, cells = self.walls, self._space.mesh.cells
        pressure = np.zeros((cells.count, self._space.modes))
        pressure[: cells.owned] = given.pressure
        cells.update(pressure)
        owned = slice(walls.owned)
        walls.push(-np.einsum("psmb,psm->pb", self.pushes[owned], pressure[walls.cells[owned]]), sums.faces)
        jumps = np.diff(given.faces[walls.faces], axis=1).reshape(len(walls.faces), self._space.face_block)
        mine = walls.cells < cells.owned
        np.add.at(sums.pressure, walls.cells[mine], np.einsum("psmb,pb->psm", self.pushes, jumps)[mine])
        if self.conduits:
            traction, content = self.conduits.couple(given.pressure, walls.jump(given.faces))
            walls.push(-traction, sums.faces)
            sums.pressure[:] += content

    def openings(self, vector: Floats) -> Floats:
        """The moments of w on all fault facets, (facets, facet modes). They are linear in the vector."""
        facets, space = self.walls.facets, self._space
        faces = space.split(space.ghosted(vector)).faces
        jumps = np.zeros_like(faces)
        jumps[self.walls.faces[:, 0]] = np.diff(faces[self.walls.faces], axis=1)[:, 0]
        normals = self.walls.in_order(np.stack([facets.normals, -facets.normals], axis=1))[:, 0]
        return np.asarray(np.einsum("fim,fi->fm", space.faces.restrict(jumps, facets.facets), normals))

    def respond(self, faces: Floats, forces: Floats, slip: Slip) -> Slip:
        """Add T to the cells' forces on the owned faces, in place. Returns what would be remembered."""
        walls = self.walls
        jump, traction = walls.jump(faces), -walls.jump(forces) / 2
        if slip.load is None:
            walls.push(traction + self.penalty * (jump - slip.jump), forces)
            return Slip(jump, slip.jump)
        last = walls.evaluate(self.penalty * slip.jump)
        last -= (last * walls.normals).sum(axis=1, keepdims=True) * walls.normals
        load, rate = slip.load, slip.pace * (jump - slip.jump - slip.lead)
        if self.conduits:
            load = load - self.conduits.suction(rate)
        trial = walls.evaluate(traction + load + self.penalty * jump) - last
        law = Friction(trial, walls.normals, self._friction / self.weakening, self.cohesion / self.weakening)
        walls.push(walls.project(law.traction) - load, forces)
        return Slip(jump, slip.jump, law=law, rate=rate)

    def slopes(self, law: Friction | None) -> Slopes:
        """Of a law, or of glued faults."""
        walls, identity = self.walls, np.eye(self._space.face_block)
        if law is None:
            glued = np.tile(identity, (walls.owned, 1, 1))
            return Slopes(glued, glued, np.zeros_like(walls.rows))
        symmetric, rubbing = map(walls.matrices, law.slopes())
        symmetric += KEPT_STIFFNESS * (identity - symmetric)
        return Slopes(symmetric + rubbing, symmetric, law.status)

    def add_product(self, faces: Floats, forces: Floats, slopes: Slopes | None) -> None:
        """The derivative of `respond`."""
        trial = self.penalty * self.walls.jump(faces) - self.walls.jump(forces) / 2
        if slopes is not None:
            if self.conduits:
                suction = self.conduits.suction(self.pace * self.walls.jump(faces))
                self.walls.push(suction, forces)
                trial -= suction
            trial = slopes.whole @ trial.reshape(len(trial), self._space.face_block, 1)
        self.walls.push(trial, forces)
