"""Which faces the smoother must relax together, because neither it nor the vertex space can do so apart.

- A prism that is flat links its broad faces, which chains the faces of a column.
- Any other flat cell links all its faces, and so do the prisms if such cells are common.
- Stiff bodies that touch only at a vertex or an edge can turn about it, while the vertex space welds
  them. Where that happens, stiff cells link all their faces.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from parporo.arrays import Booleans, Floats, Integers
from parporo.assembly.batch import Batch
from parporo.assembly.space import Space
from parporo.assembly.system import System

# A cell is flat if it is this many times wider than thick, and stiff if this many times stiffer than another.
FLATNESS = 6.0
CONTRAST = 50.0
# Each hinge costs a few iterations, so a handful are not worth a dearer smoother.
FEWEST_HINGES = 4
PATCH_CELLS = 128
# The share of flat cells that are not prisms from which columns no longer help.
COMMON = 0.2


class Links:
    """Building it is collective.

    faces: for each batch, (cells, faces), the faces of a cell that are linked with each other.
    any: whether there are links on any rank; spread: whether they form more than chains.
    flat, hinged: whether flat cells, and hinges, are their cause.
    unknowns: the most face unknowns that any rank has in cells that link all their faces.
    """

    def __init__(self, system: System) -> None:
        self._space = space = system.space
        stiff = _hinged_cells(system)
        flat = _across_flat_cells(space)
        self.faces = [
            linked | stiff[batch.cells, None] for batch, linked in zip(space.batches, flat, strict=True)
        ]
        whole = sum(int(linked[linked.all(axis=1)].size) for linked in self.faces)
        thin, hinged, most = space.sum(
            [any(linked.any() for linked in flat), bool(stiff.any()), whole], MPI.MAX
        )
        self.flat, self.hinged, self.any = bool(thin), bool(hinged), bool(thin or hinged)
        self.spread, self.unknowns = bool(most), int(most) * space.face_block // 2

    def patches(self) -> list[Integers]:
        """The faces, by solver index, of groups of cells compact in space, which hold whole columns."""
        mesh, faces = self._space.mesh, self._space.faces
        groups = _bisect(mesh.geometry.cell_centres, np.arange(mesh.cells.owned))
        return [
            np.unique(faces.numbering.indices[faces.topology.cell_sides.take(cells).values // 2]) for cells in groups
        ]


def _bisect(centres: Floats, cells: Integers) -> list[Integers]:
    if len(cells) <= PATCH_CELLS:
        return [cells]
    order = np.argsort(centres[cells, np.ptp(centres[cells], axis=0).argmax()], kind="stable")
    return [group for half in np.array_split(cells[order], 2) for group in _bisect(centres, half)]


def _across_flat_cells(space: Space) -> list[Booleans]:
    kinds = [_classify(space, batch) for batch in space.batches]
    flat = sum(int(broad.any(axis=1).sum()) for broad, _ in kinds)
    prisms = sum(int((broad.any(axis=1) & prism).sum()) for broad, prism in kinds)
    flat, prisms = space.sum([flat, prisms])
    columns = flat - prisms <= COMMON * flat
    return [
        np.where((prism & columns)[:, None], broad, broad.any(axis=1, keepdims=True))
        for broad, prism in kinds
    ]


def _classify(space: Space, batch: Batch) -> tuple[Booleans, Booleans]:
    """The faces across which each cell is thin, and whether it is an upright prism in a column."""
    shapes = batch.shapes
    count, _, _, dimension = shapes.tangents.shape
    widths = shapes.basis.thickness(shapes.tangents.reshape(count, -1, dimension)).max(axis=1, keepdims=True)
    broad = np.broadcast_to(FLATNESS * shapes.thickness < widths, batch.faces.shape)
    upright = 3 * shapes.thickness > widths
    neighbours = np.sort(np.where(broad, space.faces.topology.face_cells.ravel()[batch.sides ^ 1], -1), axis=1)
    stacked = (np.diff(neighbours, axis=1, prepend=-1) != 0).sum(axis=1) <= 2
    return broad, stacked & (upright.sum(axis=1) >= dimension) & (upright | broad).all(axis=1)


def _hinged_cells(system: System) -> Booleans:
    """The stiff cells, if enough vertices have more of them around than their shared faces can join."""
    space, mesh = system.space, system.space.mesh
    softest = space.sum([system.shear.min(initial=np.inf)], MPI.MIN)[0]
    stiff = np.zeros(mesh.cells.count + 1, dtype=bool)
    stiff[: space.cell_count] = system.shear > CONTRAST * softest
    if not space.sum([stiff.any()])[0]:
        return stiff[: space.cell_count]
    mesh.cells.update(stiff[:-1])
    pieces = np.zeros(mesh.points.count, dtype=int)
    for batch in space.batches:
        pieces += np.bincount(batch.vertices[stiff[batch.cells]].ravel(), minlength=len(pieces))
    joining = np.flatnonzero(stiff[mesh.local.face_cells[: mesh.faces.owned]].all(axis=1))
    pieces -= np.bincount(mesh.local.faces.take(joining).values, minlength=len(pieces))
    mesh.points.accumulate(pieces)
    hinges = space.sum([(pieces[: mesh.points.owned] > 1).sum()])[0]
    return stiff[: space.cell_count] & (hinges >= FEWEST_HINGES)
