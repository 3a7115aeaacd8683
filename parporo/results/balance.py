"""Forces and flows through the boundary, and the books on the fluid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats
from parporo.model.state import DRAINED, INITIAL, INJECTED, State
from parporo.model.system import System
from parporo.spaces.selection import INNER

# Where nothing flows or no force is left, a balance is all noise. It is held against this share of what the
# body's strain would expel, or of the largest forces so far, which is what the solver's tolerance refers to.
LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class BoundaryTotals:
    """Over one named boundary, in SI units, per metre of depth in plane strain.

    force: all that the surroundings exert on the body there; reaction: the supports' part of it.
    On a ring, the radial component is added up round the circle.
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
        self._face_roots = np.sqrt(system.space.faces.measures[: system.space.faces.numbering.owned])
        self._latest: tuple[State, MassBalance] | None = None
        self._largest_forces = 0.0
        local, geometry = system.space.mesh.local, system.space.mesh.geometry
        self._extent = system.space.sum([geometry.cell_measures.sum()])[0] ** (1 / system.space.dimension)
        self._faces = faces = local.boundary_faces
        drains = [drained for _, drained in system.inner.drains]
        # The rows of inner drains follow those of the boundary. A conduit's outlets have a row in each.
        if walls := system.darcy.walls:
            outlets = local.face_cells[walls.faces, 1] < 0
            self._taking = outlets | np.isin(walls.faces, np.concatenate([faces[:0], *drains]))
            faces = np.concatenate([faces, walls.faces[self._taking]])
        groups = {
            name: np.flatnonzero(np.isin(faces, local.boundaries[name])) for name in sorted(local.boundaries)
        }
        groups["all"] = np.flatnonzero(local.face_cells[faces, 1] < 0)
        if system.inner.drains:
            groups.setdefault(INNER, np.flatnonzero(local.face_cells[faces, 1] >= 0))
        counts = system.space.sum([len(rows) for rows in groups.values()])
        self._groups = {
            name: rows for (name, rows), count in zip(groups.items(), counts, strict=True) if count
        }

    def boundaries(self, state: State) -> dict[str, BoundaryTotals]:
        system, faces = self._system, self._faces
        space, dimension = system.space, system.space.dimension
        roots = (space.facet_roots[faces] * ~np.isin(faces, space.axis))[:, None]

        def resultants(vector: Floats) -> Floats:
            return space.faces.restrict(space.split(vector).faces, faces)[..., 0] * roots

        forces = resultants(state.sides)
        reactions = forces - resultants(state.loads.force)
        reactions[system.supports.rows[space.faces.of(faces)] < 0] = 0.0
        if system.loads.initial_forces is not None:
            forces += resultants(system.loads.initial_forces)
        pressure = space.split(state.vector).pressure
        outflow = system.flux_of(state).outflow(pressure, state.loads, state.remainder)
        table = np.column_stack([forces, reactions, outflow])
        if system.darcy.walls:
            rates = system.flux.wall_outflow(pressure, state.loads, state.remainder)[1][self._taking]
            table = np.vstack([table, np.pad(rates[:, None], ((0, 0), (2 * dimension, 0)))])
        sums = space.sum(np.array([table[rows].sum(axis=0) for rows in self._groups.values()])).tolist()
        return {
            name: BoundaryTotals(row[:dimension], row[dimension:-1], row[-1])
            for name, row in zip(self._groups, sums, strict=True)
        }

    def wet_areas(self, state: State) -> dict[str, float]:
        """Of the named boundaries that have seepage faces."""
        flow = self._system.changing_flow
        if flow is None or not flow.seeps:
            return {}
        form = flow.of_solution(state.vector, state.history, state.loads, state.remainder)
        areas = form.wet_areas(
            form.flux.differences(flow.space.split(state.vector).pressure, state.loads, state.remainder)
        )
        chosen = [np.isin(flow.seepage.faces, self._faces[rows]) for rows in self._groups.values()]
        sums = flow.space.sum([[part.sum(), areas[part].sum()] for part in chosen])
        return {name: area for name, (count, area) in zip(self._groups, sums.tolist(), strict=True) if count}

    def force_defect(self, state: State) -> float:
        """The resultant of what no support takes up, over the size of the forces at play."""
        system, space, held = self._system, self._system.space, self._system.supports.faces
        sides, loads, fields = (space.split(part) for part in (state.sides, state.loads.force, state.vector))
        faces, roots = space.faces.topology.boundary_faces, self._face_roots
        excess = sides.faces[..., 0] - loads.faces[..., 0]
        reactions, excess[held] = roots[held] @ abs(excess[held]), 0.0
        resultant = roots @ excess + space.cell_roots @ (sides.cells[..., 0] - loads.cells[..., 0])
        applied = space.cell_roots @ abs(loads.cells[..., 0]) + roots[faces] @ abs(loads.faces[faces, :, 0])
        # A body that only swells, or moves rigidly, has no force on it but round-off.
        cells = space.faces.topology.face_cells[faces, 0]
        strains = abs(fields.faces[faces, :, 0]).sum(axis=1) / roots[faces] / self._extent
        stresses = abs(fields.pressure[cells, 0]) / space.cell_roots[cells] + system.shear[cells] * strains
        stresses[np.isin(faces, space.axis)] = 0.0
        *resultant, size = space.sum([*resultant, (applied + reactions).sum() + stresses @ roots[faces] ** 2])
        self._largest_forces = max(self._largest_forces, size)
        size = max(size, LEAST_SHARE * self._largest_forces)
        return float(np.linalg.norm(resultant) / size) if size else 0.0

    def mass(self, state: State) -> MassBalance:
        """The stored volume is that of the solution itself, so the defect shows what the solver left."""
        if self._latest is None or self._latest[0] is not state:
            self._latest = state, self._mass(state)
        return self._latest[1]

    def _mass(self, state: State) -> MassBalance:
        system = self._system
        space, roots = system.space, system.space.cell_roots
        stored = space.split(state.sides).pressure[:, 0] * roots - state.fluid[:, INITIAL]
        terms = np.array([stored, state.fluid[:, INJECTED], state.fluid[:, DRAINED]])
        # An undrained body moves no fluid at all; what its pressure would expel still gives a scale.
        latent = system.capacity * abs(space.split(state.vector).pressure[:, 0]) * roots
        unaccounted = abs(space.split(state.sides).pressure[:, 0] - state.fluid[:, 0]) @ roots
        strained = (roots @ abs(space.split(state.vector).cells[..., 0])).sum() / self._extent
        stored, injected, drained, in_cells, size, strained = space.sum(
            [*terms.sum(axis=1), unaccounted, abs(terms).sum() / 2 + latent.sum(), strained]
        ).tolist()
        size = max(size, LEAST_SHARE * strained)
        if (contact := system.contact) and contact.conduits and not system.problem.time.steady:
            # The ledger leaves out what goes from the outlets straight into an opening.
            volume = contact.conduits.from_outlets(contact.walls.jump(space.split(state.vector).faces))
            stored, drained = stored + volume, drained - volume
        defects = (abs(stored - injected + drained) / size, in_cells / size) if size else (0.0, 0.0)
        return MassBalance(stored, injected, drained, *defects)
