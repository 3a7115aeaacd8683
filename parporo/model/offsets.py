"""What a run holds beside its unknowns, so that a material need not start from zero strain and stress."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.errors import InputError
from parporo.materials.law import stress_components
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.spaces.batch import Batch
from parporo.spaces.space import Space
from parporo.spelling import describe_point
from parporo.terms.coupling import as_stress
from parporo.terms.equilibrium import Equilibrium
from parporo.terms.solid import Solid
from parporo.terms.term import History

PER_CELL = ("strain", "stress", "pore", "content")
# Inverting a law aims at round-off, and has failed if more than this part of the stress is left.
INVERTED, CARRIED = 1e-13, 1e-8
# Enough for the slow approach to a law's peak, and for a first step a million times too long.
MOST_ITERATIONS, MOST_HALVINGS = 50, 20
# This part of the stiffness keeps a tangent with a plateau invertible.
REGULAR = 1e-12


class ExcessiveStress(InputError):
    """A law cannot carry the stress that it is to start from."""


@dataclass(frozen=True)
class Offsets:
    """The effective stress is `law(G u + strain) + stress`, and the total one `α p + pore` less.

    None is zero, and is so on all ranks or on none.

    strain: (cells, components, modes), for nonlinear laws alone.
    stress: (cells, rows, modes). The rows are Mandel's components, and in 2D then σ_zz.
    pore: (cells, modes), a multiple of I; or, after a Biot tensor, shaped like `stress`.
    content: (cells, modes), what is added to α tr G u + C0 p in the reported fluid content.
    forces: a vector, added to the stabilisation's forces.
    differences: the same on faces, times each cell's `side_signs`, for the traction on a glued fault.
    """

    strain: Floats | None = None
    stress: Floats | None = None
    pore: Floats | None = None
    content: Floats | None = None
    forces: Floats | None = None
    differences: Floats | None = None

    def effective_stress(self, system: System, vector: Floats, history: History | None = None) -> Floats:
        """(cells, rows, modes). The laws go on from `history`, or else from `unstrained`. Collective."""
        space, strains, stresses = system.space, system.term(Equilibrium).strains(vector), []
        with collective(space.comm), np.errstate(all="ignore"):
            for solid, strain in zip(system.solids.values(), strains, strict=True):
                whole = strain if (prestrain := self._prestrain(solid)) is None else strain + prestrain
                stresses.append(solid.response(whole, (history or system.unstrained)[solid.batch])[0])
        stress = space.per_cell(stresses, stress_components(space.dimension), space.modes)
        return stress if self.stress is None else stress + self.stress

    def carrying(self, system: System, vector: Floats, stress: Floats, chosen: Booleans) -> Offsets:
        """Those with which `vector` has this effective stress. Collective.

        In the `chosen` cells, a nonlinear law is moved to the strain at which it gives that stress itself.
        """
        space, components = system.space, system.space.components
        shifts = None
        if not system.linear:
            shifts = np.zeros_like(stress[:, :components]) if self.strain is None else self.strain.copy()
            strains = system.term(Equilibrium).strains(vector)
            with collective(space.comm), np.errstate(all="ignore"):
                for (batch, solid), strain in zip(system.solids.items(), strains, strict=True):
                    if solid.linear or not (mine := chosen[batch.cells]).any():
                        continue
                    found, failed = _strain_for(solid, stress[batch.cells, :components] * mine[:, None, None])
                    if (failed & mine).any():
                        raise _excessive(system, solid, stress, batch.cells[failed & mine][0])
                    shifts[batch.cells[mine]] = (found - strain)[mine]
        bare = replace(self, strain=shifts, stress=None)
        return replace(bare, stress=stress - bare.effective_stress(system, vector))

    def impose(self, system: System) -> None:
        """Put them into the equations. Collective."""
        space, forces = system.space, self.forces
        for solid in system.solids.values():
            solid.start_from(self._prestrain(solid))
        if self.stress is not None:
            total = self.stress[:, : space.components].copy()
            if self.pore is not None:
                total -= as_stress(space, self.pore)[:, : space.components]
            rows = total.reshape(len(total), 1, total.shape[1] * space.modes)
            local = [batch.elastic.stress_forces(rows[batch.cells]) for batch in space.batches]
            forces = space.assemble(local) + (0.0 if forces is None else forces)
        system.loads.initial_forces = forces
        if system.changing_flow:
            system.changing_flow.stress = self.stress

    def prestress(self, system: System, vector: Floats, history: History) -> float:
        """The root of the energy that the laws start from, in the units of scaled forces. Collective."""
        roots = np.sqrt(system.shear)[:, None, None]
        if system.yields:
            return system.space.norm(self.effective_stress(system, vector, history) / roots)
        return 0.0 if self.strain is None else system.space.norm(self.strain * roots)

    def _prestrain(self, solid: Solid) -> Floats | None:
        return None if self.strain is None or solid.linear else self.strain[solid.batch.cells]


def side_signs(space: Space, batch: Batch) -> Floats:
    """(cells, faces, 1, 1): 1 for the cell of a face with the lower id, and -1 for the other."""
    ids = space.mesh.cells.ids[space.faces.topology.face_cells[batch.faces]]
    return np.where(ids.min(axis=2) == space.mesh.cells.ids[batch.cells, None], 1.0, -1.0)[..., None, None]


def _strain_for(solid: Solid, stress: Floats) -> tuple[Floats, Booleans]:
    """The inverse of a law, by Newton's method in each cell, and the cells where it has none.

    From zero it finds the branch that loading from rest would follow.
    """
    cells, components, modes = stress.shape

    def excess(strain: Floats) -> Floats:
        return solid.response(strain, solid.unstrained)[0][:, :components] - stress

    def sizes(values: Floats) -> Floats:
        return np.asarray(np.linalg.norm(values, axis=(1, 2)))

    strain = np.zeros_like(stress)
    defect = excess(strain)
    scale = sizes(stress) + sizes(defect)
    active = moved = sizes(defect) > INVERTED * scale
    for _ in range(MOST_ITERATIONS):
        if not active.any():
            break
        slope = solid.tangent(strain, solid.unstrained) + REGULAR * solid.stiffness
        step = np.linalg.solve(slope, defect.reshape(cells, -1, 1)).reshape(stress.shape)
        pending = active.copy()
        for halvings in range(MOST_HALVINGS):
            trial = strain - step / 2**halvings
            left = excess(trial)
            better = pending & (sizes(left) < sizes(defect))
            strain[better], defect[better] = trial[better], left[better]
            pending &= ~better
            if not pending.any():
                break
        active = active & ~pending & (sizes(defect) > INVERTED * scale)
    stable = np.linalg.slogdet(solid.tangent(strain, solid.unstrained)[:, ::modes, ::modes])[0] > 0
    return strain, ~(sizes(defect) <= CARRIED * scale) | (moved & ~stable)


def _excessive(system: System, solid: Solid, stress: Floats, cell: int) -> ExcessiveStress:
    geometry = system.space.mesh.geometry
    normal = stress[cell, : system.space.dimension, 0] / system.space.cell_roots[cell]
    return ExcessiveStress(
        f"the law of {solid.key} cannot carry the effective stress at "
        f"{describe_point(geometry.cell_centres[cell])}, whose normal components are "
        f"{', '.join(f'{value:.4g}' for value in normal)} Pa: no strain that loading reaches gives it"
    )
