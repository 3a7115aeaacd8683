"""What acts on the faults, and how they have moved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.products import pick
from parporo.model.offsets import side_signs
from parporo.model.state import State
from parporo.model.system import System
from parporo.results.fault_motion import with_motion
from parporo.results.fields import Fields
from parporo.spaces.fault_facets import FaultFacets
from parporo.terms.friction import OPEN, SLIDING, STUCK

# A Coulomb stress within this share of the largest traction on the faults is zero but for round-off.
ROUND_OFF = 1e-9


@dataclass(frozen=True)
class FaultState:
    """At the points of `facets`, ghosts included, in SI units. Tension is positive.

    traction: (points, dimension), the total σn. pressure: p_f.
    jump: (points, dimension), u⁺ − u⁻ since the initial state.
    status: `STUCK`, `SLIDING` or `OPEN`. A glued fault counts as sliding where it would: where F >= 0.
    """

    facets: FaultFacets
    traction: Floats
    pressure: Floats
    jump: Floats
    status: Integers

    def _split(self, vectors: Floats) -> tuple[Floats, Floats]:
        normals = self.facets.normals[self.facets.rows]
        across = (vectors * normals).sum(axis=1)
        return across, vectors - across[:, None] * normals

    @property
    def opening(self) -> Floats:
        return self._split(self.jump)[0]

    @property
    def slip(self) -> Floats:
        return self._split(self.jump)[1]

    @property
    def normal_traction(self) -> Floats:
        return self._split(self.traction)[0]

    @property
    def shear_traction(self) -> Floats:
        return self._split(self.traction)[1]

    @property
    def effective_normal_traction(self) -> Floats:
        """λ = n·σn + p_f, with no Biot coefficient."""
        return self.normal_traction + self.pressure

    @property
    def coulomb_stress(self) -> Floats:
        """F = |τ| + fλ − c, and zero where the fault is open."""
        strength: Floats = self.facets.cohesion - self.facets.friction * self.effective_normal_traction
        return np.where(self.status == OPEN, 0.0, np.linalg.norm(self.shear_traction, axis=1) - strength)


def fault_state(system: System, state: State, fields: Fields) -> FaultState:
    """Of a system with faults. Collective."""
    glued = glued_state(system, state, fields)
    return glued if system.contact is None else with_motion(system.contact, state, glued)


def glued_state(system: System, state: State, fields: Fields) -> FaultState:
    """With no jump. Collective."""
    facets, pressures = system.fault_facets, system.fault_pressure
    assert facets is not None and pressures is not None
    traction = facets.evaluate(balancing_tractions(system, state.vector, fields).mean(axis=1))
    pressure = pressures(system.space.split(state.vector).pressure, state.rule, state.loads.drawn)
    glued = FaultState(facets, traction, pressure, np.zeros_like(traction), np.full(len(pressure), STUCK))
    glued.status[glued.coulomb_stress >= -ROUND_OFF * system.space.max(abs(traction))] = SLIDING
    return glued


def balancing_tractions(system: System, vector: Floats, fields: Fields) -> Floats:
    """(facets, 2, dimension, facet modes): the σn that balances the equations of side − and of side +.

    It is the trace of the cell's total stress, plus the stabilisation's forces. On a whole warped face only
    its moments balance, but taking the stress facet by facet keeps a uniform one exact. Collective.
    """
    facets, dimension = system.fault_facets, system.space.dimension
    assert facets is not None
    stress = facets.of_cells(fields.coefficients("total_stress")[:, :dimension, :dimension])
    tractions = np.einsum("fsijm,fj->fsim", stress, facets.normals) @ facets.traces
    local = system.space.localize(vector)
    if fields.unloaded is not None:
        local = [now - then for now, then in zip(local, fields.unloaded(), strict=True)]
    forces = _stabilization(system, facets, local, fields.offsets.differences)
    # The normal points out of side −, and into side +.
    return np.asarray(tractions + forces * [[[1.0]], [[-1.0]]])


def _stabilization(
    system: System, facets: FaultFacets, displacements: Sequence[Floats], differences: Floats | None
) -> Floats:
    """Its forces on each side's face, found in the cells next to faults alone. See `Offsets.differences`."""
    space, faces = system.space, system.space.faces
    kept = None if differences is None else space.split(space.ghosted(differences)).faces / 2
    near = np.isin(np.arange(space.cell_count), facets.cells)
    by_side = np.zeros((2, faces.numbering.count, space.dimension, space.face_modes))
    for (batch, solid), displacement in zip(system.solids.items(), displacements, strict=True):
        if len(rows := np.flatnonzero(near[batch.cells])):
            elastic, displacement = batch.elastic.take(rows), displacement[rows]
            strain = elastic.strain(displacement)
            forces = elastic.forces(
                displacement, strain, np.zeros_like(strain), pick(solid.stabilization, rows)
            )
            forces = elastic.split(forces, batch.faces.shape[1])[1]
            if kept is not None:
                forces = forces + kept[batch.faces[rows]] * side_signs(space, batch)[rows]
            by_side[batch.sides[rows] % 2, batch.faces[rows]] = forces
    both = np.stack([faces.restrict(side, facets.facets) for side in by_side], axis=1)
    turned = faces.topology.face_cells[faces.of(facets.facets), 0] != facets.cells[:, 0]
    both[turned] = both[turned, ::-1]
    return facets.share(both)
