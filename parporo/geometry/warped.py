"""Batches of cells whose faces are whole: each of them one or more planar facets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.geometry.basis import Basis, mode_count
from parporo.geometry.cells import CellShapes, Facets, traces_on
from parporo.geometry.faces import face_rule, prominence
from parporo.geometry.grouping import BATCH_POINTS, FEWEST_COPIES, CellGroup, equal_rows
from parporo.geometry.joining import WholeModes
from parporo.geometry.quadrature import cone_volumes, tetrahedra_rule
from parporo.geometry.weight import UNIT
from parporo.mesh.mesh import FaceMesh

# The most corners in each class of facets that are padded to one length.
WIDTHS = [4, 8, 16, 32, 64, 128]


@dataclass(frozen=True)
class Joined:
    """The whole faces of a rank's cells.

    of_facets: (facets,), the whole face of each.
    cell_sides: for each cell, `2 * face + side` of its whole faces.
    loops: the facets' corners, as `canonical_faces` gives them.
    normals, measures: (faces, 3) and (faces,); a normal is the mean of its facets'.
    vertices, fits: as `vertex_fits` gives them.
    """

    of_facets: Integers
    cell_sides: Ragged
    loops: Ragged
    normals: Floats
    measures: Floats
    modes: WholeModes
    vertices: Ragged
    fits: Floats


@dataclass(frozen=True)
class WarpedShapes(CellShapes):
    """`pieces` are the cells' facets, and `group` says which of the `joined` faces they make up."""

    pieces: Facets
    joined: Joined
    group: CellGroup

    @property
    def facets(self) -> Facets:
        return self.pieces

    def normal_moments(self) -> Floats:
        # The normal differs from facet to facet, so it goes inside the sum over a face.
        low = self.joined.modes.embedding[self.group.facet_sides // 2] @ self.pieces.traces.swapaxes(2, 3)
        moments = self.pieces.normals[:, :, None, :, None] * low[..., None, :]
        return _sum_facets(self.joined, self.group, moments)

    @cached_property
    def hourglass(self) -> Floats:
        return super().hourglass * (self.vertex_values[:, :1] != 0)


def group_warped_cells(
    mesh: FaceMesh, joined: Joined, materials: Integers, degree: int
) -> Iterator[CellGroup]:
    """`materials` has one number a cell."""
    if not mesh.cell_count:
        return
    facets, sides = mesh.cell_sides, joined.cell_sides
    listed = joined.vertices.take(sides.values // 2)
    keys = np.unique(sides.rows[listed.rows] * len(mesh.points) + listed.values)
    vertices = Ragged.from_counts(np.bincount(keys // len(mesh.points)), keys % len(mesh.points))
    widest = np.maximum.reduceat(joined.loops.counts[facets.values // 2], facets.offsets[:-1])
    # Padding costs time in set-up for facets, and in every coarse product for vertices.
    sizes = np.searchsorted([12, 16], facets.counts), vertices.counts > 8, np.searchsorted([4, 12], widest)
    for cells in equal_rows(materials, sides.counts, *(size.astype(int) for size in sizes)):
        triangles = facets.counts[cells].max() * (widest[cells].max() - 2)
        limit = max(FEWEST_COPIES, 2 * BATCH_POINTS // (triangles * (degree + 1) ** 3))
        for part in np.array_split(cells, -(-len(cells) // limit)):
            tables = (table.padded(part) for table in (sides, facets, vertices))
            yield CellGroup(int(materials[cells[0]]), part, *tables)


def warped_shapes(
    mesh: FaceMesh, centres: Floats, joined: Joined, turned: Booleans, group: CellGroup, degree: int
) -> WarpedShapes:
    """`turned` is as `canonical_faces` gives it, and `centres` are the mesh's centroids."""
    facets, faces = group.facet_sides // 2, group.sides // 2
    origins = mesh.points[group.vertices[:, :1]]
    vertices, present = mesh.points[group.vertices] - origins, _first_entries(facets)
    outward = np.where(turned[facets] == group.facet_sides % 2, 1.0, -1.0)
    parts = list(_by_width(mesh.points, joined.loops, facets))
    triangles = []
    for chosen, real, corners in parts:
        signs = np.zeros(real.shape)
        signs[real] = (outward * present)[chosen]
        triangles.append(_triangles(corners - origins[:, None], signs))
    centres = centres[group.cells] - origins[:, 0]
    points, weights = _volume_rule(vertices, centres, np.concatenate(triangles, axis=1), degree)
    basis = Basis.build(points, weights, degree + 1, exact=False)
    normals, diameters = np.empty((*facets.shape, 3)), np.empty(facets.shape)
    on_facets = np.empty((*facets.shape, mode_count(3, degree + 1), mode_count(2, degree)))
    for chosen, real, corners in parts:
        rule = face_rule(corners.reshape(-1, *corners.shape[2:]), degree)
        normals[chosen], diameters[chosen] = rule.normals[real.ravel()], rule.diameters[real.ravel()]
        on_facets[chosen] = traces_on(basis, rule, corners[:, :, 0] - origins)[real]
    normals *= outward[..., None]
    on_facets *= present[..., None, None]
    by_face = _sum_facets(joined, group, on_facets @ joined.modes.embedding[facets].swapaxes(2, 3))

    face_normals = joined.normals[faces] * (1 - 2 * (group.sides % 2))[..., None]
    fits, held = _corner_fits(joined, faces, group.vertices)
    spans = np.linalg.norm(vertices[:, :, None] - vertices[:, None], axis=-1)[:, None]
    traces = on_facets[:, :, : mode_count(3, degree)].copy()
    return WarpedShapes(
        weight=UNIT,
        basis=basis,
        points=points,
        weights=weights,
        normals=face_normals,
        tangents=joined.modes.tangents[faces],
        face_diameters=(spans * (held[..., None] & held[:, :, None])).max(axis=(2, 3)),
        traces=np.ascontiguousarray(by_face.swapaxes(1, 2)),
        derivatives=basis.derivatives(),
        vertex_values=basis(vertices.swapaxes(1, 2), 1) * _first_entries(group.vertices)[:, None],
        corner_fit=fits,
        pieces=Facets(normals, traces, basis.thickness(normals), diameters, present),
        joined=joined,
        group=group,
    )


def _sum_facets(joined: Joined, group: CellGroup, values: Floats) -> Floats:
    """From (cells, facets, ...) to (cells, faces, ...)."""
    members = joined.of_facets[group.facet_sides // 2][:, None] == group.sides[..., None] // 2
    sums = members.astype(float) @ values.reshape(*values.shape[:2], -1)
    return sums.reshape(*group.sides.shape, *values.shape[2:])


def _first_entries(padded: Integers) -> Booleans:
    return np.diff(padded, axis=1, prepend=-1) != 0


def _by_width(points: Floats, loops: Ragged, facets: Integers) -> Iterator[tuple[Booleans, Booleans, Floats]]:
    """Facets with like numbers of corners, so that one long polygon does not pad all the others.

    Gives which of (cells, facets) they are, where they stand in a table of their own, and its corners.
    """
    classes = np.searchsorted(WIDTHS, loops.counts[facets])
    for number in np.unique(classes):
        chosen = classes == number
        counts = chosen.sum(axis=1, keepdims=True)
        real = np.arange(counts.max()) < counts
        table = np.full(real.shape, facets[chosen][0])
        table[real] = facets[chosen]
        yield chosen, real, points[loops.padded(table)]


def _triangles(corners: Floats, signs: Floats) -> Floats:
    """(cells, triangles, 3, 3). `signs` turn each facet's corners outward, and are zero on padding."""
    count, _, width, _ = corners.shape
    fans = corners[:, :, [[0, first, first + 1] for first in range(1, width - 1)]]
    triangles = np.where(signs[..., None, None, None] > 0, fans, fans[..., ::-1, :])
    triangles = np.where(signs[..., None, None, None] == 0, fans[..., :1, :], triangles)
    return triangles.reshape(count, -1, 3, 3)


def _volume_rule(vertices: Floats, centres: Floats, triangles: Floats, degree: int) -> tuple[Floats, Floats]:
    """Exact to degree 2k + 1."""
    # Tetrahedra from a vertex are fewest; the centroid serves if one of those would leave the cell.
    apexes = vertices[np.arange(len(vertices)), prominence(vertices - centres[:, None]).argmax(axis=1)]
    volumes = cone_volumes(triangles - apexes[:, None, None])
    leaves = volumes.min(axis=1) < -1e-6 * volumes.sum(axis=1)
    return tetrahedra_rule(np.where(leaves[:, None], centres, apexes), triangles, degree + 1)


def _corner_fits(joined: Joined, faces: Integers, vertices: Integers) -> tuple[Floats, Booleans]:
    """(cells, faces, face modes, vertices), and (cells, faces, vertices): which vertices a face has."""
    entries = joined.vertices.positions(faces.ravel())
    cells, slots = np.divmod(joined.vertices.take(faces.ravel()).rows, faces.shape[1])
    columns = (vertices[cells] == joined.vertices.values[entries, None]).argmax(axis=1)
    fits = np.zeros((*faces.shape, joined.fits.shape[1], vertices.shape[1]))
    held = np.zeros((*faces.shape, vertices.shape[1]), dtype=bool)
    fits[cells, slots, :, columns], held[cells, slots, columns] = joined.fits[entries], True
    return fits, held
