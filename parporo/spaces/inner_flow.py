"""The inner faces at which flow is not that of plain rock: barriers, drains and conduits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.mesh.repair.axes import GRID_CENTRES, MULTIPLIERS
from parporo.problem.problem import Condition, Fault, Problem
from parporo.spaces.fault_facets import FaultFacets
from parporo.spaces.selection import DRAINING, drain_faces
from parporo.spaces.space import Space
from parporo.spaces.supports import Placed
from parporo.spelling import counted


class InnerFlow:
    """Building it is collective. Arrays are by local face, ghosts included, and exist only if `present`.

    faults: their facets, or None. drains: inner conditions and faults' pressures, with their local faces.
    barred: where a fault gives a conductance. conductivity: each face's mean.
    multipliers: a deck's, at most one, and one where a fault's conductance replaces them.
    walled: where the face has a pressure of its own. sealed: where nothing crosses.
    pressures: the boundary's `pressure` conditions, which the edges of conduits take.
    wall_keys, barrier_keys: what asks for each, for messages.
    """

    def __init__(
        self,
        problem: Problem,
        space: Space,
        conditions: Sequence[Placed],
        faults: Sequence[tuple[Fault, Integers]],
    ) -> None:
        self._space, mesh = space, space.mesh
        self.faults = FaultFacets(space, faults) if faults else None
        self.notes: list[str] = []
        self.pressures = [placed for placed in conditions if placed[0].kind == "pressure"]
        drains = [(Condition(f.faces, "pressure", f.pressure), faces) for f, faces in faults if f.pressure]
        drains += [(c, drain_faces(mesh, c.faces)) for c in problem.conditions if c.kind in DRAINING]
        self.drains = [placed for placed in drains if mesh.comm.allreduce(len(placed[1]))]
        self.wall_keys = [condition.value.key for condition, _ in self.drains]
        self.barrier_keys = [fault.conductance.key for fault, _ in faults if fault.conductance]
        self.barrier_keys += ["the mesh's transmissibility multipliers"] * (
            MULTIPLIERS in mesh.local.cell_data
        )
        self.present = bool(self.drains or self.barrier_keys or any(f.conductivity for f, _ in faults))
        if not self.present:
            return
        self.barred, self.sealed, self.walled = np.zeros((3, mesh.faces.count), dtype=bool)
        self.conductivity = np.zeros(mesh.faces.count)
        self._place_drains()
        if self.faults:
            self._place_faults(self.faults)
        self.multipliers = self._multipliers()
        self.sealed |= self.multipliers == 0
        slipping = np.concatenate([np.zeros(0, dtype=int), *(faces for f, faces in faults if f.slips)])
        for condition, faces in self.drains:
            if condition not in problem.conditions:
                continue
            if space.max(self.barriers[np.intersect1d(faces, slipping)].any()):
                raise InputError(
                    f"{condition.value.key}: a drain cannot lie in a barrier that slips. Give the fault a "
                    "`pressure` instead"
                )
            count = int(space.sum([self.sealed[faces[faces < mesh.faces.owned]].sum()])[0])
            if count:
                self.notes.append(
                    f"{condition.value.key} does not reach the rock on {counted(count, 'face')} inside the "
                    "mesh, which a fault's conductance or a deck's multiplier of 0 seals."
                )

    def _place_drains(self) -> None:
        for number, (condition, faces) in enumerate(self.drains):
            if self._space.max(self.walled[faces].any()):
                shared = self._space.sum([np.isin(faces, other).any() for _, other in self.drains[:number]])
                rival = self.drains[int(np.argmax(shared))][0].value.key
                raise InputError(f"{condition.value.key}: conflicts with {rival} on faces inside the mesh")
            self.walled[faces] = True

    def _place_faults(self, facets: FaultFacets) -> None:
        faults, count = facets.faults, len(facets.facets)
        self._conductances = facets.sample([fault.conductance for fault in faults])
        along = facets.sample([fault.conductivity for fault in faults])
        for number, fault in enumerate(faults):
            mine = facets.numbers[facets.rows] == number
            for field, values in ((fault.conductance, self._conductances), (fault.conductivity, along)):
                if field and self._space.max((values[mine] < 0).any()):
                    raise InputError(f"{field.key} must not be negative")
            if not fault.conductivity or not self._space.max(along[mine]):
                continue
            key = fault.conductivity.key
            if fault.pressure:
                self.notes.append(f"{key} has no effect, since {fault.pressure.key} holds that fluid.")
                along[mine] = 0.0
            else:
                self.wall_keys.append(key)
        barred = np.array([fault.conductance is not None for fault in faults])[facets.numbers]
        self.barred[facets.facets] = barred
        self.sealed[facets.facets] = barred & (np.bincount(facets.rows, self._conductances, count) == 0)
        areas = np.bincount(facets.rows, facets.weights, count)
        self.conductivity[facets.facets] = np.bincount(facets.rows, along * facets.weights, count) / areas
        self.walled |= self.conductivity > 0

    def _multipliers(self) -> Floats:
        """Cells that differ in I meet across X, whatever their layers. A burden's cells have no indices."""
        mesh = self._space.mesh
        result = np.ones(mesh.faces.count)
        if MULTIPLIERS not in mesh.local.cell_data:
            return result
        table = np.full((mesh.cells.count + 1, 9), np.nan)
        table[: mesh.cells.owned] = mesh.local.cell_data[MULTIPLIERS][: mesh.cells.owned]
        mesh.cells.update(table[:-1])
        in_grid = np.isfinite(table[:, 0])[mesh.local.face_cells].all(axis=1)
        # The parts of one refined cell have the same indices, and no barrier between them.
        between = np.diff(table[mesh.local.face_cells, :3], axis=1).any(axis=(1, 2))
        faces = np.flatnonzero(in_grid & between & ~self.barred)
        first, second = mesh.local.face_cells[faces].T
        axis = (table[first, :3] != table[second, :3]).argmax(axis=1)
        lower, upper = np.where(table[first, axis] < table[second, axis], [first, second], [second, first])
        result[faces] = table[lower, 3 + axis] * table[upper, 6 + axis]
        if count := int(self._space.sum([(result[: mesh.faces.owned] > 1).sum()])[0]):
            self.notes.append(
                f"The transmissibility multiplier is above 1 on {counted(count, 'face')}, and is taken as 1 "
                "there: a face cannot conduct better than no barrier. Raise the cells' permeability instead."
            )
        return np.minimum(result, 1.0)

    @property
    def barriers(self) -> Booleans:
        """Where a face resists flow."""
        return self.barred | (self.multipliers < 1)

    def conductances(self, faces: Integers, mobilities: Floats, most: Floats) -> Floats:
        """The mass matrices of C on some `barriers`, with C cut off at `most`, (local faces,).

        `mobilities` are the sides' n · κ n, (local faces, 2). A multiplier m puts R (1 - m) / m in series
        with the resistance R between the two cells' centres. Collective.
        """
        space, mesh = self._space, self._space.mesh
        sides, geometry = mesh.local.cell_sides, mesh.geometry
        centres = mesh.local.cell_data.get(GRID_CENTRES, geometry.cell_centres)
        arms = geometry.face_centres[sides.values // 2] - centres[sides.rows]
        depths = np.zeros((mesh.faces.count, 2))
        depths.ravel()[sides.values] = abs((arms * geometry.face_normals[sides.values // 2]).sum(axis=1))
        mesh.faces.accumulate(depths)
        mesh.faces.update(depths)
        factors = self.multipliers[faces]
        with np.errstate(all="ignore"):
            values = factors / (1 - factors) / (depths[faces] / mobilities[faces]).sum(axis=1)
        result = np.minimum(np.nan_to_num(values), most[faces])[:, None, None] * np.eye(space.facet_modes)
        if facets := self.faults:
            sampled = np.minimum(self._conductances, most[facets.facets][facets.rows])
            matrices, barred = facets.project(sampled[:, None] * facets.modes), self.barred[faces]
            result[barred] = matrices[np.searchsorted(facets.facets, faces[barred])]
        return result
