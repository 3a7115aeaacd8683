"""The faces that carry displacement unknowns: the mesh's planar facets, those of a warped face joined."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parporo.arrays import Floats, Integers, Ragged
from parporo.expressions.burden import IN_BURDEN
from parporo.geometry.basis import mode_count
from parporo.geometry.corners import corners_alone
from parporo.geometry.joining import leading_facets, vertex_fits, whole_modes
from parporo.geometry.warped import Joined
from parporo.geometry.weight import UNIT, Weight
from parporo.mesh.active import place_in_whole
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.geometry import sum_by
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.parallel.collective import collective

# Every face gets as many modes as the most warped one. Where few are warped that adds unknowns, and past
# this factor the facets stay apart.
MOST_UNKNOWNS = 1.25


class Faces:
    """Each facet of the mesh as a face of its own. Building one is collective; no method is.

    numbering: of the faces, with the ids of their largest facets. `modes` is the number that each has.
    topology: a mesh with those facets alone, for its `face_cells`, `cell_sides` and what follows from them.
    measures, normals, centres: of each local face. On the `axis`, the measures are stand-ins.
    axis: the rising faces on the axis of a ring. They are among the boundary's.
    vertices: the numbering of the points that are corners of faces; `points` are their positions.
    """

    axis: Integers = np.zeros(0, dtype=int)

    def __init__(self, mesh: DistributedMesh, degree: int, weight: Weight = UNIT) -> None:
        self.numbering, self.topology = mesh.faces, mesh.local
        self.modes = mode_count(mesh.dimension - 1, degree)
        geometry = mesh.geometry
        self.centres, self.normals = geometry.face_centres, geometry.face_normals
        self.measures = weight.times(geometry.face_measures, self.centres)
        self.vertices, self.points = mesh.points, mesh.local.points
        if not weight.uniform:
            self.axis = np.flatnonzero(weight.vanishes(self.points[mesh.local.faces.values.reshape(-1, 2)]))
            lengths = geometry.face_measures[self.axis]
            self.measures[self.axis] = lengths * weight.on_axis(lengths)

    def of(self, facets: Integers) -> Integers:
        """The face of each facet."""
        return facets

    @property
    def uncut(self) -> Faces:
        """The same with one face where a slipping fault has two."""
        return self

    def of_uncut(self, sides: Integers) -> Integers:
        """The face on each `2 * face + side` of `uncut`."""
        return sides // 2

    def vertices_at(self, points: Integers, cells: Integers) -> Integers:
        """The vertex that each point of the mesh is to an owned cell around it, or -1."""
        return points

    def uncut_vertices(self, vertices: Integers) -> Integers:
        return vertices

    def facets(self, faces: Integers) -> Integers:
        """The facets of some rising faces, rising."""
        return faces

    def project(self, facets: Integers, values: Floats, faces: Integers) -> Floats:
        """From (facets, dimension, facet modes) to (faces, dimension, modes); `faces` are theirs, rising."""
        return values

    def restrict(self, values: Floats, facets: Integers) -> Floats:
        """From (local faces, dimension, modes) to the same functions on some facets."""
        return self.on_facets(values[self.of(facets)], facets)

    def on_facets(self, values: Floats, facets: Integers) -> Floats:
        """The same from (facets, dimension, modes), those of each one's face."""
        return values


class WholeFaces(Faces):
    """`leaders` gives each facet's largest fellow, `loops` its corners in canonical order.

    joined: how the facets make up the faces.
    """

    def __init__(self, mesh: DistributedMesh, degree: int, loops: Ragged, leaders: Integers) -> None:
        local, geometry, facets = mesh.local, mesh.geometry, mesh.faces
        chosen = leaders == np.arange(facets.count)
        self.numbering, first = facets.subset(chosen), np.flatnonzero(chosen)
        of_facets = (np.cumsum(chosen) - 1)[leaders]
        faces = local.faces.take(first)
        self.topology = FaceMesh(local.points, faces, local.face_cells[first], local.cell_count)
        flipped = local.face_cells[:, 0] != local.face_cells[leaders, 0]
        areas = geometry.face_measures[:, None]
        self.measures = np.bincount(of_facets, geometry.face_measures, len(first))
        signed = np.where(flipped[:, None], -areas, areas)
        vectors = sum_by(of_facets, geometry.face_normals * signed, len(first))
        self.normals = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        self.centres = sum_by(of_facets, geometry.face_centres * areas, len(first)) / self.measures[:, None]
        members = Ragged.from_counts(np.bincount(of_facets), np.lexsort([facets.ids, of_facets]))
        with collective(mesh.comm):
            modes, corner_fits = whole_modes(local.points, loops, members, self.normals, degree)

        used = modes.embedding.any(axis=(0, 2))
        self.modes = mesh.comm.allreduce(int(used.sum()), MPI.MAX)
        # Round-off may settle a nearly dependent mode differently on two ranks, so the owner's holds.
        embedding = modes.embedding[:, : self.modes] * (of_facets < self.numbering.owned)[:, None, None]
        facets.accumulate(embedding)
        facets.update(embedding)
        fits = (embedding[loops.rows, :, :3] @ corner_fits[..., None])[..., 0]
        vertices, fits = vertex_fits(local.points, loops, of_facets, fits)
        if IN_BURDEN in local.cell_data:
            vertices, fits = corners_alone(local.points, loops, of_facets, vertices, fits)
        modes, sides = replace(modes, embedding=embedding), self.topology.cell_sides
        self.joined = Joined(of_facets, sides, loops, self.normals, self.measures, modes, vertices, fits)

        corners = np.bincount(vertices.values, minlength=mesh.points.count)
        mesh.points.accumulate(corners)
        mesh.points.update(corners)
        self.vertices, self.points = mesh.points.subset(corners > 0), local.points[corners > 0]
        self._vertex_numbers = np.where(corners > 0, np.cumsum(corners > 0) - 1, -1)

    def of(self, facets: Integers) -> Integers:
        return self.joined.of_facets[facets]

    def vertices_at(self, points: Integers, cells: Integers) -> Integers:
        return self._vertex_numbers[points]

    def facets(self, faces: Integers) -> Integers:
        return np.flatnonzero(np.isin(self.joined.of_facets, faces))

    def project(self, facets: Integers, values: Floats, faces: Integers) -> Floats:
        parts = values @ self.joined.modes.embedding[facets].swapaxes(1, 2)
        rows = np.searchsorted(faces, self.of(facets))
        return sum_by(rows, parts.reshape(-1, 3 * self.modes), len(faces)).reshape(-1, 3, self.modes)

    def on_facets(self, values: Floats, facets: Integers) -> Floats:
        return values @ self.joined.modes.embedding[facets]


def join_faces(
    mesh: DistributedMesh, degree: int, loops: Ragged, sets: Sequence[Integers], apart: Integers
) -> WholeFaces | None:
    """Whole faces, if the mesh has enough that are warped. Collective.

    Facets join only if they lie between the same cells, and are alike in the mesh's groups and in `sets`.
    Those listed in `apart` join no other.
    """
    if mesh.dimension < 3:
        return None
    leaders, enough = _leaders(mesh, degree, sets, apart)
    # A part is discretised as its whole mesh is, or placing a cell would move all the others.
    if (entire := place_in_whole(mesh)[0]) is not mesh:
        enough = _leaders(entire, degree, [], apart[:0])[1]
    return WholeFaces(mesh, degree, loops, leaders) if enough else None


def _leaders(
    mesh: DistributedMesh, degree: int, sets: Sequence[Integers], apart: Integers
) -> tuple[Integers, bool]:
    """Each facet's largest fellow, and whether enough faces are warped."""
    local, facets, (entire, _, places) = mesh.local, mesh.faces, place_in_whole(mesh)
    ends, total = np.append(entire.cells.ids, OUTSIDE)[entire.local.face_cells[places]], entire.cells.total
    normals = entire.geometry.face_normals[places] * np.where(ends[:, :1] > ends[:, 1:], 1, -1)
    kinds = np.zeros(facets.count, dtype=np.int64)
    kinds[apart] = 1 + np.arange(len(apart))
    for members in (*local.boundaries.values(), *sets):
        kinds[members] = kinds.max(initial=0) + 1 + np.unique(kinds[members], return_inverse=True)[1]
    pairs = ends.max(axis=1, initial=0) * (total + 1) + ends.min(axis=1, initial=total)
    leaders = leading_facets([kinds, pairs], mesh.geometry, normals, facets.ids)
    bent = np.linalg.norm(normals - normals[leaders], axis=1) > 1e-10
    leading = leaders[: facets.owned] == np.arange(facets.owned)
    whole, warped = mesh.comm.allreduce(np.array([leading.sum(), bent.sum()]))
    most = MOST_UNKNOWNS * facets.total * mode_count(2, degree)
    return leaders, bool(warped and whole * (degree + 1) ** 2 <= most)
