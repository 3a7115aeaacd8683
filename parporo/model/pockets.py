"""Groups of cells that exchange fluid far more freely with each other than with their surroundings."""

from __future__ import annotations

from math import ceil, log

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.components import Bodies, linked_groups
from parporo.model.system import System

# Faces are sorted into classes of conductance this far apart. A pocket is found if its walls are a class
# tighter than its inside.
CLASS_RATIO = 1e3
# Pockets that conduct less than this many times what they leak need no care.
LEAST_CONTRAST = 1e4


class Pockets:
    """A sand lens in clay, or a whole undrained body. Pockets may lie within each other.

    A constant pressure in one meets only its storage and its walls. That is little beside the flow within it,
    so neither the residual's norm nor, at worst, the matrix has a trace of it. Everything here is collective.

    capacities: (pockets,), the volume that each stores at a unit pressure and fixed stress.
    leaks, conductions: (pockets,), the rates through its walls, and through all its cells' faces.
    whole_bodies, whole_flow_bodies: (pockets,), the body of `Pores.pressure_bodies`, and of
        `Pores.flow_bodies`, that each is the whole of, or -1.
    """

    def __init__(self, system: System) -> None:
        self._space = space = system.space
        mesh = space.mesh
        conductances = system.darcy.penalties[:, 0, 0] * space.facet_measures
        inner, flow = (mesh.local.face_cells[:, 1] >= 0) & (conductances > 0), system.pores.flow_bodies
        highest, lowest = space.max(conductances[inner]), -space.max(-conductances[inner], -np.inf)
        classes = ceil(log(highest / lowest, CLASS_RATIO)) if highest > lowest > 0 else 1
        limits = (highest / CLASS_RATIO**level for level in range(1, classes))
        groupings = [linked_groups(mesh, conductances >= limit) for limit in limits]
        # Pairs of a cell and a pocket that holds it.
        self._cells, self._pockets, self.count = np.zeros(0, dtype=int), np.zeros(0, dtype=int), 0
        conduction = system.darcy.diagonal[:, 0, 0] * space.cell_measures
        leaks, inner_sizes = [], np.zeros(space.cell_count)
        # What passes to a conduit leaves a lens, but leaves a whole body only through a given pressure.
        to_walls, to_drains = system.darcy.walls.conductances() if system.darcy.walls else (0.0, 0.0)
        for labels, count in [*groupings, (flow.labels, flow.count)]:
            walls = _walls(system, labels, conductances) + (to_drains if labels is flow.labels else to_walls)
            walls += system.bores.drains() if system.bores else 0.0
            columns = np.ones(len(labels)), inner_sizes, walls, conduction
            sizes, squares, leak, within = space.sum([_sums(labels, column, count) for column in columns])
            # A group is new unless each of its cells was in one of the same size already.
            kept = (squares < sizes**2) & (within > LEAST_CONTRAST * leak)
            inner_sizes = np.append(sizes, 0.0)[labels]
            cells = np.flatnonzero(np.append(kept, False)[labels])
            self._cells = np.append(self._cells, cells)
            self._pockets = np.append(self._pockets, self.count + np.cumsum(kept)[labels[cells]] - 1)
            self.count += int(kept.sum())
            leaks.append(leak[kept])
        self.leaks, self.conductions = np.concatenate(leaks), self._totals(conduction)
        self.capacities = self._totals(system.capacity * space.cell_measures)
        self.whole_bodies = self._whole_of(system.pores.pressure_bodies)
        self.whole_flow_bodies = self._whole_of(flow)

    def _whole_of(self, bodies: Bodies) -> Integers:
        ones = np.ones(self._space.cell_count)
        counts = self._totals(ones)
        labels = np.round(self._totals(bodies.labels.astype(float)) / counts).astype(int)
        return np.where(counts == bodies.sum(ones)[labels], labels, -1)

    def _totals(self, values: Floats) -> Floats:
        return self._space.sum(np.bincount(self._pockets, values[self._cells], self.count))

    def imbalances(self, content: Floats) -> Floats:
        """Each pocket's volume of a content, (cells, modes), or zero where that is all round-off."""
        volumes = content[:, 0] * self._space.cell_roots
        net, gross = self._totals(volumes), self._totals(abs(volumes))
        return np.where(abs(net) > 16 * np.finfo(float).eps * gross, net, 0.0)

    def resistances(self, weight: float) -> Floats:
        """The volume that raises each pocket's pressure by one in a stage of that weight, roughly."""
        return self.capacities + weight * self.leaks

    def spread(self, values: Floats) -> Floats:
        """For each cell, the sum of the values of the pockets that it is in. Not collective."""
        return np.bincount(self._cells, values[self._pockets], self._space.cell_count).astype(float)


def _sums(labels: Integers, values: Floats, count: int) -> Floats:
    return np.bincount(labels + 1, values, count + 1)[1:]


def _walls(system: System, labels: Integers, conductances: Floats) -> Floats:
    """For each cell, the conductance of its faces that lead out of its group."""
    mesh = system.space.mesh
    ghosted = np.full(mesh.cells.count + 1, -2)
    ghosted[: len(labels)] = labels
    mesh.cells.update(ghosted[:-1])
    sides = ghosted[mesh.local.face_cells]
    walls = conductances * (sides[:, 0] != sides[:, 1])
    cell_sides = mesh.local.cell_sides
    return np.bincount(cell_sides.rows, walls[cell_sides.values // 2], len(labels)).astype(float)
