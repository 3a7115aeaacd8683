"""Sorting cells into batches that one array operation can treat."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.geometry.faces import GENERIC_DIRECTION, prominence
from parporo.geometry.weight import UNIT, Weight
from parporo.mesh.geometry import Geometry
from parporo.mesh.mesh import FaceMesh

# Fewer translated copies than this gain less from one set of operators than a batch of their own costs.
FEWEST_COPIES = 48
# Quadrature points in a batch: enough to hide Python's overhead, few enough to stay in cache.
BATCH_POINTS = 60_000
# A simplex's reach from its centroid over its least height. Operators from the reference lose digits as the
# fourth power of this, so flatter cells integrate their own.
FLATTEST_AFFINE = 20.0


@dataclass(frozen=True)
class CellGroup:
    """Cells of one material with equal numbers of faces.

    sides: (cells, faces), `2 * face + side`.
    facet_sides, vertices: (cells, most), the same of the planar facets, and point numbers. Short rows
        repeat their last entry.
    """

    material: int
    cells: Integers
    sides: Integers
    facet_sides: Integers
    vertices: Integers


@dataclass(frozen=True)
class PlanarGroup(CellGroup):
    """Each face is one facet, and the cells have equal numbers of vertices.

    slots: (shapes, faces, corners), the column of `vertices` at each corner of each face.
    congruent: all cells are translated copies of the first, and `shapes` is 1 rather than `cells`.
    box: quadrilaterals or hexahedra.
    affine: simplices that take their operators from the reference's. Face j is opposite to vertex j.
    """

    slots: Integers
    congruent: bool
    box: bool
    affine: bool = False


def equal_rows(*columns: Integers) -> list[Integers]:
    """The row numbers, rising, of each distinct combination of values."""
    if not len(columns[0]):
        return []
    order = np.lexsort(columns)
    changes = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1)


def equal_matrices(matrices: Floats) -> Iterator[tuple[Integers, bool]]:
    """Sets of rows that make up (rows, a, b), and whether the matrices of a set agree to 1e-10."""
    flat = matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2])
    with np.errstate(all="ignore"):
        keys = (flat @ np.random.default_rng(0).random(flat.shape[1])).astype(np.float32)
        _, labels, counts = np.unique(keys, return_inverse=True, return_counts=True)
        rare = counts[labels] < FEWEST_COPIES
        common = np.flatnonzero(~rare)
        for rows in (common[rows] for rows in equal_rows(labels[common])):
            alike = abs(flat[rows] - flat[rows[0]]).max(axis=1) <= 1e-10 * abs(flat[rows[0]]).max()
            rare[rows[~alike]] = True
            if alike.any():
                yield rows[alike], True
    if rare.any():
        yield np.flatnonzero(rare), False


def group_cells(
    mesh: FaceMesh, geometry: Geometry, faces: Ragged, materials: Integers, degree: int, weight: Weight
) -> Iterator[PlanarGroup]:
    """`faces` are the mesh's in canonical order; `materials` has one number a cell."""
    if not mesh.cell_count:
        return
    cell_sides, dimension = mesh.cell_sides, mesh.dimension
    widest = np.maximum.reduceat(faces.counts[cell_sides.values // 2], cell_sides.offsets[:-1])
    for cells in equal_rows(materials, cell_sides.counts, np.searchsorted([4, 12], widest)):
        sides = cell_sides.padded(cells)
        arms = geometry.face_centres[sides // 2] - geometry.cell_centres[cells, None]
        sides = np.take_along_axis(sides, np.argsort(arms @ GENERIC_DIRECTION[:dimension], axis=1), axis=1)
        corners = faces.padded(sides // 2)
        ordered = np.sort(corners.reshape(len(cells), -1), axis=1)
        vertex_counts = 1 + (np.diff(ordered, axis=1) != 0).sum(axis=1)
        boxes = _are_boxes(ordered, vertex_counts, corners.shape[1:], dimension)
        copies = _copy_classes(mesh.points, corners) if weight.uniform else np.full(len(cells), -1)
        affine = (copies < 0) & (vertex_counts == dimension + 1) & (weight == UNIT)
        affine &= corners.shape[1:] == (dimension + 1, dimension)
        reach = np.linalg.norm(arms, axis=2).max(axis=1) * geometry.face_measures[sides // 2].max(axis=1)
        affine &= reach < FLATTEST_AFFINE * geometry.cell_measures[cells]
        for rows in equal_rows(vertex_counts, boxes + 2 * affine, copies):
            box, congruent = bool(boxes[rows[0]]), bool(copies[rows[0]] >= 0)
            pieces = 1 if box else max(1, sides.shape[1] - dimension) * max(1, (corners.shape[2] - 1) // 3)
            limit = max(FEWEST_COPIES, BATCH_POINTS // (pieces * (degree + 2) ** dimension))
            for part in np.array_split(rows, -(-len(rows) // limit)):
                own, mapped = sides[part], bool(affine[part[0]])
                if mapped:
                    centres = geometry.cell_centres[cells[part]]
                    own, vertices, slots = _order_simplices(mesh.points, centres, own, corners[part])
                else:
                    vertices, slots = _number_vertices(corners[part], congruent)
                material = int(materials[cells[0]])
                yield PlanarGroup(material, cells[part], own, own, vertices, slots, congruent, box, mapped)


def _order_simplices(
    points: Floats, centres: Floats, sides: Integers, corners: Integers
) -> tuple[Integers, Integers, Integers]:
    """Their sides, vertices and slots. The apex of the quadrature rule comes last, after its base."""
    rows, sums = np.arange(len(corners)), corners.sum(axis=2)
    opposite = sums.sum(axis=1, keepdims=True) // corners.shape[2] - sums
    base = prominence(points[opposite] - centres[:, None]).argmax(axis=1)
    vertices = np.column_stack([corners[rows, base], opposite[rows, base]])
    order = rows[:, None], (vertices[:, :, None] == opposite[:, None]).argmax(axis=2)
    return sides[order], vertices, (corners[order][..., None] == vertices[:, None, None]).argmax(axis=3)


def _are_boxes(
    ordered: Integers, vertex_counts: Integers, shape: tuple[int, ...], dimension: int
) -> Booleans:
    if shape != (2 * dimension, 2 ** (dimension - 1)):
        return np.zeros(len(ordered), dtype=bool)
    in_enough_faces = (ordered[:, ::dimension] == ordered[:, dimension - 1 :: dimension]).all(axis=1)
    return in_enough_faces & (vertex_counts == 2**dimension)


def _copy_classes(points: Floats, corners: Integers) -> Integers:
    """A label shared by cells equal up to translation and to 1e-11 of their size; -1 for rare shapes."""
    corners = corners.reshape(len(corners), -1)
    multipliers = np.random.default_rng(0).integers(2**62, size=corners.shape[1] * points.shape[1]) * 2 + 1
    hashes = np.empty(len(corners), dtype=np.int64)
    for start in range(0, len(corners), 4096):
        part = corners[start : start + 4096]
        arms = (points[part] - points[part[:, :1]]).reshape(len(part), -1)
        # The odd factor keeps round sizes away from where the exponent changes.
        exponents = np.frexp(1.37 * abs(arms).max(axis=1))[1]
        digits = np.rint(np.ldexp(arms, 37 - exponents[:, None])).astype(np.int64)
        # Folding the high bits down keeps digits with many trailing zeros from colliding.
        hashes[start : start + 4096] = (digits ^ (digits >> 13) ^ (digits >> 27)) @ multipliers + exponents
    _, labels, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    return np.where(counts[labels] >= FEWEST_COPIES, labels, -1)


def _number_vertices(corners: Integers, congruent: bool) -> tuple[Integers, Integers]:
    """Each cell's vertices in order of first appearance, which translated copies have in common."""
    flat = corners.reshape(len(corners), -1)
    shapes = flat[:1] if congruent else flat
    first = (shapes[:, :, None] == shapes[:, None]).argmax(axis=2)
    new = first == np.arange(flat.shape[1])
    slots = np.take_along_axis(np.cumsum(new, axis=1) - 1, first, axis=1)
    vertices = flat[np.broadcast_to(new, flat.shape)].reshape(len(flat), -1)
    return vertices, slots.reshape(len(shapes), *corners.shape[1:])
