"""Forces and flows through the boundary, and the books on the fluid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats
from parporo.assembly.system import System
from parporo.stepping.state import DRAINED, INITIAL, INJECTED, State


@dataclass(frozen=True)
class BoundaryTotals:
    """Over one named boundary, in SI units, per metre of depth in 2D.

    force: all that the surroundings exert on the body there; reaction: the supports' part of it.
    """

    force: list[float]
    reaction: list[float]
    outflow: float


@dataclass(frozen=True)
class MassBalance:
    """Volumes since the start. `defect` is `stored - injected + drained` over the size of the terms.

    cell_defect: the same for each cell's own books, added up without sign.
    """

    stored: float
    injected: float
    drained: float
    defect: float
    cell_defect: float


class Balances:
    """Every method is collective and gives the same on all ranks."""

    def __init__(self, system: System) -> None:
        self._system = system
        local = system.space.mesh.local
        self._faces = faces = local.boundary_faces
        groups = {
            name: np.flatnonzero(np.isin(faces, local.boundaries[name])) for name in sorted(local.boundaries)
        }
        groups["all"] = np.arange(len(faces))
        counts = system.space.sum([len(rows) for rows in groups.values()])
        self._groups = {
            name: rows for (name, rows), count in zip(groups.items(), counts, strict=True) if count
        }

    def boundaries(self, state: State) -> dict[str, BoundaryTotals]:
        system, faces = self._system, self._faces
        space, dimension = system.space, system.space.dimension
        roots = np.sqrt(space.mesh.geometry.face_measures[faces])[:, None]

        def resultants(vector: Floats) -> Floats:
            return space.faces.restrict(space.split(vector).faces, faces)[..., 0] * roots

        forces = resultants(state.sides)
        reactions = forces - resultants(state.loads.force)
        reactions[system.supports.rows[space.faces.of(faces)] < 0] = 0.0
        if system.loads.initial_forces is not None:
            forces += resultants(system.loads.initial_forces)
        pressure = space.split(state.vector).pressure
        outflow = system.flux.outflow(pressure, state.loads, state.remainder)
        table = np.column_stack([forces, reactions, outflow])
        sums = space.sum(np.array([table[rows].sum(axis=0) for rows in self._groups.values()])).tolist()
        return {
            name: BoundaryTotals(row[:dimension], row[dimension:-1], row[-1])
            for name, row in zip(self._groups, sums, strict=True)
        }

    def mass(self, state: State) -> MassBalance:
        """The stored volume is that of the solution itself, so the defect shows what the solver left."""
        system = self._system
        space, roots = system.space, np.sqrt(system.space.mesh.geometry.cell_measures)
        stored = space.split(state.sides).pressure[:, 0] * roots - state.fluid[:, INITIAL]
        terms = np.column_stack([stored, state.fluid[:, INJECTED], state.fluid[:, DRAINED]])
        # An undrained body moves no fluid at all; what its pressure would expel still gives a scale.
        latent = system.capacity * abs(space.split(state.vector).pressure[:, 0]) * roots
        unaccounted = abs(space.split(state.sides).pressure[:, 0] - state.fluid[:, 0]) @ roots
        stored, injected, drained, in_cells, size = space.sum(
            [*terms.sum(axis=0), unaccounted, abs(terms).sum() / 2 + latent.sum()]
        ).tolist()
        defects = (abs(stored - injected + drained) / size, in_cells / size) if size else (0.0, 0.0)
        return MassBalance(stored, injected, drained, *defects)
