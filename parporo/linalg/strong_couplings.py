"""Which faces the smoother must relax together, because neither it nor the vertex space can do so apart.

- Flat cells that stack are relaxed column by column.
- Other flat cells link all their faces, and are relaxed in overlapping patches.
- Stiff bodies that touch only at a vertex or an edge can turn about it, while the vertex space welds
  them. Where that happens, stiff cells link all their faces too.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.linalg.columns import extents, stacking
from parporo.model.system import System

# A cell is flat if it is this many times wider than thick, and stiff if this many times stiffer than another.
FLATNESS = 6.0
CONTRAST = 50.0
# Each hinge costs a few iterations, so a handful are not worth a dearer smoother.
FEWEST_HINGES = 4
PATCH_CELLS = 128
# Unknowns a rank up to which a stall puts every cell in a patch, at some 5 kB each.
MOST_PATCHED = 500_000
# The share of flat cells that do not stack from which columns no longer help.
COMMON = 0.2
# Gauss-Seidel takes the flat cells of a mesh generator in its stride: this share of all, of which so many may
# be slivers, flatter than this.
FEW_FLAT, FEW_SLIVERS, SLIVER = 0.05, 8, 20.0
# The share of cells with a contrast in mobility from which the pressure gets a dearer cycle.
ROUGH_SHARE = 0.005


class StrongCouplings:
    """Building it is collective. With `strong`, a solve has stalled, and no cheap smoother is chosen.

    flat, hinged: whether any rank has flat cells, and hinges. slender: whether most of them are needles.
    stacked: whether the smoother works on columns; spread: whether on patches.
    mild: whether Gauss-Seidel needs no help. If the caller is `relaxing`, flat cells then count as none.
    rough: whether the mobility jumps in many places.
    cells: (cells,), those that link all their faces within a patch.
    unknowns: the most face unknowns that any rank has in such cells.
    """

    def __init__(self, system: System, strong: bool = False, relaxing: bool = False) -> None:
        self._space = space = system.space
        self.strong = strong
        sizes, stiff = extents(space), _hinged_cells(system)
        flat, needle = sizes[:, -1] > FLATNESS * sizes[:, :2].T
        flats, stiffs, needles = space.sum([flat.sum(), stiff.sum(), needle.sum()])
        self.flat, self.hinged, self.slender = bool(flats), bool(stiffs), bool(2 * needles > flats)
        self.stacked = self.flat and space.sum([(flat & ~stacking(space)).sum()])[0] <= COMMON * flats
        # Patches everywhere would cost a field grid several times the memory.
        self.stacked &= not self.hinged or 2 * flats > space.mesh.cells.total
        affordable = space.condensed_total <= MOST_PATCHED * space.comm.size
        self.spread = not self.stacked and (self.flat or self.hinged or (strong and affordable))
        rough = space.sum([(system.darcy.contrasts > CONTRAST).sum()])[0]
        self.rough = bool(rough > ROUGH_SHARE * space.mesh.cells.total)
        slivers = space.sum([(sizes[:, -1] > SLIVER * sizes[:, 0]).sum()])[0]
        few = flats <= FEW_FLAT * space.mesh.cells.total and slivers <= FEW_SLIVERS
        self.mild = bool(few and not (strong or self.hinged))
        if relaxing and self.mild:
            self.flat = self.stacked = self.spread = False
        self.cells = flat | stiff | strong
        sides = space.faces.topology.cell_sides.counts[self.cells].sum() if self.spread else 0
        self.unknowns = int(space.max(sides)) * space.face_block // 2

    def patches(self) -> list[Integers]:
        """The faces, by solver index, of groups of cells compact in space, which hold whole columns."""
        mesh, faces = self._space.mesh, self._space.faces
        groups = bisect(mesh.geometry.cell_centres, np.arange(mesh.cells.owned), PATCH_CELLS)
        sides = (faces.topology.cell_sides.take(cells).values for cells in groups)
        return [np.unique(faces.numbering.indices[each // 2]) for each in sides]


def bisect(centres: Floats, cells: Integers, most: int) -> list[Integers]:
    """Compact groups of at most so many of the cells."""
    if len(cells) <= most:
        return [cells]
    order = np.argsort(centres[cells, np.ptp(centres[cells], axis=0).argmax()], kind="stable")
    return [group for half in np.array_split(cells[order], 2) for group in bisect(centres, half, most)]


def _hinged_cells(system: System) -> Booleans:
    """The stiff cells, if enough vertices have more of them around than their shared faces can join."""
    space, mesh = system.space, system.space.mesh
    softest = -space.max(-system.shear, -np.inf)
    stiff = np.zeros(mesh.cells.count + 1, dtype=bool)
    stiff[: space.cell_count] = system.shear > CONTRAST * softest
    if not space.sum([stiff.any()])[0]:
        return stiff[: space.cell_count]
    mesh.cells.update(stiff[:-1])
    pieces = np.zeros(mesh.points.count, dtype=int)
    for batch in space.batches:
        vertices = space.faces.uncut_vertices(batch.vertices[stiff[batch.cells]])
        pieces += np.bincount(vertices.ravel(), minlength=len(pieces))
    joining = np.flatnonzero(stiff[mesh.local.face_cells[: mesh.faces.owned]].all(axis=1))
    pieces -= np.bincount(mesh.local.faces.take(joining).values, minlength=len(pieces))
    mesh.points.accumulate(pieces)
    hinges = space.sum([(pieces[: mesh.points.owned] > 1).sum()])[0]
    return stiff[: space.cell_count] & (hinges >= FEWEST_HINGES)
