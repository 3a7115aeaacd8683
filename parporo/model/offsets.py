"""What a run holds beside its unknowns, so that a material need not start from zero strain and stress."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.errors import InputError
from parporo.geometry.products import multiply
from parporo.materials.law import COMPONENTS
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.spelling import describe_point
from parporo.terms.equilibrium import Medium

PER_CELL = ("strain", "stress", "pore", "content")


class ExcessiveStress(InputError):
    """A law cannot carry the stress that it is to start from."""


@dataclass(frozen=True)
class Offsets:
    """The effective stress is `law(G u + strain) + stress`, and the total one `(α p + pore) I` less.

    None is zero, and is so on all ranks or on none.

    strain: (cells, components, modes), for nonlinear laws alone.
    stress: (cells, rows, modes). The rows are Mandel's components, and in 2D then σ_zz.
    pore: (cells, modes).
    content: (cells, modes), what is added to α tr G u + C0 p in the reported fluid content.
    forces: a vector, added to the stabilisation's forces.
    """

    strain: Floats | None = None
    stress: Floats | None = None
    pore: Floats | None = None
    content: Floats | None = None
    forces: Floats | None = None

    def response(self, medium: Medium, strain: Floats) -> tuple[Floats, dict[str, Floats]]:
        """From a batch's G u, its effective stress, (cells, rows, modes), and the law's own fields."""
        batch = medium.batch
        if (prestrain := self._prestrain(medium)) is not None:
            strain = strain + prestrain
        stress = medium.stress(strain).reshape(len(batch), -1, batch.shapes.modes)
        # Evaluating keeps the modes at every quadrature point, which is large on general cells.
        sampled = medium.law.outputs(batch.evaluate(strain)) if medium.law.has_outputs else {}
        outputs = {name: batch.project(values) for name, values in sampled.items()}
        if batch.elastic.dimension == 2:
            stress = np.pad(stress, ((0, 0), (0, 1), (0, 0)))
            stress[:, -1] = outputs.pop("stress_zz", 0.0)
        return (stress if self.stress is None else stress + self.stress[batch.cells]), outputs

    def pore_stress(self, medium: Medium, pressure: Floats) -> Floats:
        """α p + `pore` on a batch, (cells, modes), from the pressure of all cells."""
        cells = medium.batch.cells
        own = multiply(pressure[cells, None], medium.biot)[:, 0]
        return own if self.pore is None else own + self.pore[cells]

    def effective_stress(self, system: System, vector: Floats) -> Floats:
        """(cells, rows, modes). Collective."""
        space, strains = system.space, system.strains(vector)
        with collective(space.comm), np.errstate(all="ignore"):
            stresses = [self.response(*pair)[0] for pair in zip(system.media, strains, strict=True)]
        rows = len(COMPONENTS[space.dimension]) + (space.dimension == 2)
        return system.per_cell(stresses, rows, space.modes)

    def carrying(self, system: System, vector: Floats, stress: Floats, chosen: Booleans) -> Offsets:
        """Those with which `vector` has this effective stress. Collective.

        In the `chosen` cells, a nonlinear law is moved to the strain at which it gives that stress itself.
        """
        space, components = system.space, len(COMPONENTS[system.space.dimension])
        shifts = None
        if not system.linear:
            shifts = np.zeros_like(stress[:, :components]) if self.strain is None else self.strain.copy()
            strains = system.strains(vector)
            with collective(space.comm), np.errstate(all="ignore"):
                for medium, strain in zip(system.media, strains, strict=True):
                    cells = medium.batch.cells
                    if medium.linear or not (mine := chosen[cells]).any():
                        continue
                    target = (stress[cells, :components] * mine[:, None, None]).reshape(strain.shape)
                    found, failed = medium.strain_for(target, np.zeros_like(strain))
                    if (failed & mine).any():
                        raise _excessive(system, medium, stress, cells[failed & mine][0])
                    shifts[cells[mine]] = (found - strain)[mine].reshape(-1, components, space.modes)
        bare = replace(self, strain=shifts, stress=None)
        return replace(bare, stress=stress - bare.effective_stress(system, vector))

    def impose(self, system: System) -> None:
        """Put them into the equations. Collective."""
        space, forces = system.space, self.forces
        for medium in system.media:
            medium.start_from(self._prestrain(medium))
        if self.stress is not None:
            total = self.stress[:, : len(COMPONENTS[space.dimension])].copy()
            if self.pore is not None:
                total[:, : space.dimension] -= self.pore[:, None]
            local = [
                batch.elastic.stress_forces(total[batch.cells].reshape(len(batch), 1, -1))
                for batch in space.batches
            ]
            forces = space.assemble(local) + (0.0 if forces is None else forces)
        system.loads.initial_forces = forces

    def prestress(self, system: System) -> float:
        """The root of the energy of `strain`, in the units of scaled forces. Collective."""
        if self.strain is None:
            return 0.0
        return system.space.norm(self.strain * np.sqrt(system.shear)[:, None, None])

    def _prestrain(self, medium: Medium) -> Floats | None:
        if self.strain is None or medium.linear:
            return None
        return self.strain[medium.batch.cells].reshape(len(medium.batch), 1, -1)


def _excessive(system: System, medium: Medium, stress: Floats, cell: int) -> ExcessiveStress:
    geometry = system.space.mesh.geometry
    normal = stress[cell, : system.space.dimension, 0] / system.space.cell_roots[cell]
    return ExcessiveStress(
        f"the law of {medium.key} cannot carry the effective stress at "
        f"{describe_point(geometry.cell_centres[cell])}, whose normal components are "
        f"{', '.join(f'{value:.4g}' for value in normal)} Pa: no strain that loading reaches gives it"
    )
