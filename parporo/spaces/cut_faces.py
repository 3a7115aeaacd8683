"""The faces that carry the displacement, when those of slipping faults carry one for each side."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from parporo.arrays import Booleans, Floats, Integers, Ragged, look_up
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import FaceMesh
from parporo.parallel.numbering import Numbering
from parporo.spaces.faces import Faces, WholeFaces

# In place of the cell beyond a wall. It is no cell, and yet the wall is not on the boundary.
ACROSS = -2


@dataclass
class _Walls(FaceMesh):
    beside: Integers = field(default_factory=lambda: np.zeros(0, dtype=int))

    def cells_beside(self, faces: Integers) -> Integers:
        """A wall whose cell is a ghost gives that of the other wall."""
        return self.beside[faces]


class CutFaces(Faces):
    """Each of some inner faces has two *walls*, with one basis and one owner. Building it is collective.

    A facet's face is the wall of its face's first cell. Vertices are doubled where walls part their cells.

    walls: (pairs, 2), the wall of the face's first cell, and of its second. `pairs` numbers them.
    sources: (faces,), the uncut face that each stands on.
    """

    def __init__(self, mesh: DistributedMesh, uncut: Faces, facets: Integers) -> None:
        self._uncut, self.modes, old = uncut, uncut.modes, uncut.numbering
        cut = np.zeros(old.count, dtype=bool)
        cut[uncut.of(facets)] = True
        self.pairs, doubled = old.subset(cut), np.flatnonzero(cut)
        sources = np.append(np.arange(old.count), doubled)
        ids = np.append(2 * old.ids, 2 * old.ids[doubled] + 1)
        self.numbering, order = _numbered(mesh.comm, ids, old.owners[sources])
        self.sources, places = sources[order], np.argsort(order)
        self._by_side = np.repeat(places[: old.count, None], 2, axis=1)
        self._by_side[doubled, 1] = places[old.count :]
        self.walls, self.axis = self._by_side[doubled], self.of_uncut(2 * uncut.axis)
        self.measures, self.normals, self.centres = (
            values[self.sources] for values in (uncut.measures, uncut.normals, uncut.centres)
        )
        whole = uncut.topology
        cells = whole.face_cells[self.sources]
        cells[self.walls, [1, 0]] = ACROSS
        loops, beside = whole.faces.take(self.sources), whole.cells_beside(self.sources)
        self.topology = _Walls(whole.points, loops, cells, whole.cell_count, beside=beside)
        self._double_vertices(mesh, cut[uncut.of(np.arange(mesh.faces.count))])

    @property
    def uncut(self) -> Faces:
        return self._uncut

    def of_uncut(self, sides: Integers) -> Integers:
        return self._by_side.ravel()[sides]

    def of(self, facets: Integers) -> Integers:
        return self._by_side[self._uncut.of(facets), 0]

    def facets(self, faces: Integers) -> Integers:
        return self._uncut.facets(np.unique(self.sources[faces]))

    def project(self, facets: Integers, values: Floats, faces: Integers) -> Floats:
        """Both walls get the same."""
        uncut, places = np.unique(self.sources[faces], return_inverse=True)
        return self._uncut.project(facets, values, uncut)[places]

    def on_facets(self, values: Floats, facets: Integers) -> Floats:
        return self._uncut.on_facets(values, facets)

    def vertices_at(self, points: Integers, cells: Integers) -> Integers:
        uncut = self._uncut.vertices_at(points, cells)
        copies = look_up(self._corners, (cells * self._point_count + points).ravel()).reshape(uncut.shape)
        return np.where(copies >= 0, self._copies[copies], self._single[uncut])

    def uncut_vertices(self, vertices: Integers) -> Integers:
        return self._vertex_sources[vertices]

    def _double_vertices(self, mesh: DistributedMesh, cut: Booleans) -> None:
        """A vertex on a fault has a copy for each group of cells around it, which their first one owns."""
        uncut, old, self._point_count = self._uncut, self._uncut.vertices, max(mesh.points.count, 1)
        corners, groups = _groups_around(mesh, cut)
        vertices = uncut.vertices_at(corners % self._point_count, corners // self._point_count)
        self._corners, groups, vertices = (values[vertices >= 0] for values in (corners, groups, vertices))
        total, single = mesh.cells.total, np.setdiff1d(np.arange(old.count), vertices)
        keys, copies = np.unique(vertices * total + groups, return_inverse=True)
        sources = np.append(single, keys // total)
        ids = old.ids[sources] * total + np.append(np.zeros_like(single), keys % total)
        holders = np.searchsorted(mesh.comm.allgather(mesh.cells.start), keys % total, side="right") - 1
        numbering, order = _numbered(mesh.comm, ids, np.append(old.owners[single], holders))
        places = np.argsort(order)
        # A point on the edge of a warped face may be a corner in some of the groups alone.
        loops = uncut.joined.vertices if isinstance(uncut, WholeFaces) else mesh.local.faces
        sides = uncut.topology.cell_sides
        loops = loops.take(sides.values // 2)
        fitted = np.isin(self._corners, sides.rows[loops.rows] * self._point_count + loops.values)
        copies = places[len(single) + copies]
        uses = np.bincount(np.append(places[: len(single)], copies[fitted]), minlength=len(ids))
        numbering.accumulate(uses)
        numbering.update(uses)
        numbers = np.where(uses > 0, np.cumsum(uses > 0) - 1, -1)
        self.vertices, self._vertex_sources = numbering.subset(uses > 0), sources[order][uses > 0]
        self.points = uncut.points[self._vertex_sources]
        # Each ends with the answer for -1.
        self._copies, self._single = np.append(numbers[copies], -1), np.full(old.count + 1, -1)
        self._single[single] = numbers[places[: len(single)]]


def _numbered(comm: MPI.Intracomm, ids: Integers, owners: Integers) -> tuple[Numbering, Integers]:
    """A numbering of these entities, and the order that it has them in."""
    ghosts = owners != comm.rank
    order = np.argsort(ghosts, kind="stable")
    return Numbering(comm, ids[order], owners[ghosts]), order


def _groups_around(mesh: DistributedMesh, cut: Booleans) -> tuple[Integers, Integers]:
    """The corners of owned cells on the `cut` facets' points, as `cell * points + point`, and their groups.

    A group is the least solver index of the cells that uncut facets lead to around that point. Collective.
    """
    local, count = mesh.local, mesh.points.count
    touched = np.bincount(local.faces.take(np.flatnonzero(cut)).values, minlength=count)
    mesh.points.accumulate(touched)
    mesh.points.update(touched)
    near = np.bincount(local.faces.rows, touched[local.faces.values], mesh.faces.count) > 0
    numbering, facets = mesh.faces.subset(near), np.flatnonzero(near)
    loops: Ragged = local.faces.take(facets)
    cells = local.face_cells[facets][loops.rows]
    entries, sides = np.nonzero((cells >= 0) & (cells < local.cell_count) & (touched[loops.values, None] > 0))
    corners, numbers = np.unique(cells[entries, sides] * count + loops.values[entries], return_inverse=True)
    groups, joining = mesh.cells.indices[corners // max(count, 1)], ~cut[facets][loops.rows[entries]]
    entries, numbers = entries[joining], numbers[joining]
    places = loops.rows[entries], entries - loops.offsets[loops.rows[entries]]
    width = mesh.comm.allreduce(int(loops.counts.max(initial=1)), MPI.MAX)
    least = np.full((len(facets), width), mesh.cells.total)
    while True:
        np.minimum.at(least, places, groups[numbers])
        numbering.accumulate(least, np.minimum)
        numbering.update(least)
        if not mesh.comm.allreduce(int((least[places] < groups[numbers]).sum())):
            return corners, groups
        np.minimum.at(groups, numbers, least[places])
