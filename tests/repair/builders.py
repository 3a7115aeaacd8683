"""Small meshes, and the changes that should not matter to them."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.spatial import Delaunay

from parporo.arrays import Ragged
from parporo.mesh.geometry import measure
from parporo.mesh.mesh import FaceMesh
from parporo.mesh.raw import SIDES, CellBlock, RawMesh
from parporo.mesh.repair.groups import carry_over
from parporo.mesh.repair.loops import turned
from parporo.mesh.repair.orient import agree, cell_measures
from parporo.mesh.repair.shapes import Shapes, round_off
from parporo.mesh.repair.sides import Listing, by_side, face_sides, match

CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
UTM = np.array([512_345.678, 6_712_345.678, -2_345.678])


def grid(cells, low=0.0, high=1.0):
    """Quadrilaterals or hexahedra, the last axis running fastest."""
    dimension = len(cells)
    low, high = np.broadcast_to(low, dimension), np.broadcast_to(high, dimension)
    axes = [np.linspace(a, b, n + 1) for a, b, n in zip(low, high, cells, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    nodes = [
        numbers[tuple(slice(step, step + n) for step, n in zip(corner, cells, strict=False))].ravel()
        for corner in CORNERS[: 2**dimension]
    ]
    shape = "quadrilateral" if dimension == 2 else "hexahedron"
    return RawMesh(points.reshape(-1, dimension), [CellBlock(shape, np.stack(nodes, axis=1))], "grid.msh")


def simplices(raw):
    """Cut a grid's cells about their main diagonals. Half of the simplices are numbered inside out."""
    nodes, dimension = raw.blocks[0].nodes, raw.dimension
    paths = [
        [
            CORNERS.index(tuple(int(axis in order[:step]) for axis in range(3)))
            for step in range(dimension + 1)
        ]
        for order in itertools.permutations(range(dimension))
    ]
    shape = "triangle" if dimension == 2 else "tetrahedron"
    return replace(raw, blocks=[CellBlock(shape, nodes[:, paths].reshape(-1, dimension + 1))])


def polyhedra(points, cells):
    """From a list of faces for each cell."""
    faces = [face for cell in cells for face in cell]
    loops = Ragged.from_counts([len(face) for face in faces], np.concatenate(faces))
    block = CellBlock("polyhedron", loops, np.array([len(cell) for cell in cells]))
    return RawMesh(np.asarray(points, dtype=float), [block], "cells.vtu")


def face_lists(raw):
    block = raw.blocks[0]
    return [[list(cell[list(side)]) for side in SIDES[block.shape]] for cell in block.nodes]


def renamed(block, numbers):
    nodes = block.nodes
    nodes = Ragged(nodes.offsets, numbers[nodes.values]) if isinstance(nodes, Ragged) else numbers[nodes]
    return replace(block, nodes=nodes)


def together(*parts):
    """One file that holds the parts, each with its own points."""
    blocks, start = [], 0
    for part in parts:
        blocks += [renamed(block, start + np.arange(len(part.points))) for block in part.blocks]
        start += len(part.points)
    return RawMesh(np.concatenate([part.points for part in parts]), blocks, "parts.msh")


def moved(raw, mapping):
    return replace(raw, points=mapping(raw.points.copy()))


def rotation(dimension, random):
    matrix = np.linalg.qr(random.normal(size=(dimension, dimension)))[0]
    matrix[:, 0] *= np.linalg.det(matrix)
    return matrix


def renumbered(raw, random):
    """Shuffle points and cells; also gives the new number of each cell. Groups are not carried."""
    numbers, places = random.permutation(len(raw.points)), random.permutation(raw.place_count)
    blocks = [replace(renamed(block, numbers), places=places[old]) for block, old in raw.placed_blocks()]
    return RawMesh(raw.points[np.argsort(numbers)], blocks, raw.source), places


def measures(mesh):
    """The measure of the mesh and of its boundary, once its cells are seen to be closed and sound."""
    geometry = measure(mesh)
    faces, signs = mesh.cell_sides.values // 2, 1 - 2 * (mesh.cell_sides.values % 2)
    cells, dimension = mesh.cell_sides.rows, mesh.dimension
    vectors = (geometry.face_normals * geometry.face_measures[:, None])[faces] * signs[:, None]
    arms = geometry.face_centres[faces] - geometry.cell_centres[cells]
    sums, moments = np.zeros((mesh.cell_count, dimension)), np.zeros((mesh.cell_count, dimension, dimension))
    np.add.at(sums, cells, vectors)
    np.add.at(moments, cells, arms[:, :, None] * vectors[:, None, :])
    areas = np.bincount(cells, geometry.face_measures[faces])
    assert geometry.face_measures.min() > 0 and geometry.cell_measures.min() > 0
    assert (np.abs(sums).max(axis=1) / areas).max() < 1e-12
    # The divergence theorem for linear fields holds only if faces are planar and meet.
    defects = np.abs(moments - geometry.cell_measures[:, None, None] * np.eye(dimension)).max(axis=(1, 2))
    assert np.all(defects < 1e-8 * geometry.cell_measures + 2e-15 * np.abs(mesh.points).max() * areas)
    return geometry.cell_measures.sum(), geometry.face_measures[mesh.boundary_faces].sum()


def noted(mesh, words):
    return any(words in note for note in mesh.notes)


def two_blocks(dimension, left, right, cut=lambda raw: raw):
    """The unit square or cube in halves, `left` and `right` cells a side. `cut` acts on the right one."""
    middle = np.eye(dimension)[0] / 2
    first, second = (((n + 1) // 2, *(n,) * (dimension - 1)) for n in (left, right))
    return together(grid(first, 0, 1 - middle), cut(grid(second, middle, 1)))


def delaunay(dimension, random):
    """The unit square or cube in simplices, with random nodes on its edges and faces and inside."""
    kinds = np.array(list(itertools.product([0, 1, np.nan], repeat=dimension)))
    points = np.repeat(kinds, 2 ** np.isnan(kinds).sum(axis=1) // 2 + 1, axis=0)
    points = np.where(np.isnan(points), random.uniform(0.05, 0.95, points.shape), points)
    return RawMesh(
        points, [CellBlock("triangle" if dimension == 2 else "tetrahedron", Delaunay(points).simplices)]
    )


def corner_point(random, lean, height=100.0, columns=3, layers=6):
    """Columns 100 wide on leaning pillars, each with depths of its own."""
    feet = 100.0 * np.stack(np.indices((columns + 1, columns + 1)), axis=-1)
    directions = np.dstack([random.uniform(-lean, lean, feet.shape) / 2, np.ones(feet.shape[:2])])
    feet, cells = np.dstack([feet, np.zeros(feet.shape[:2])]), []
    for i, j in np.ndindex(columns, columns):
        steps = random.uniform(0, 1, (layers, 4)) ** 2 * (random.uniform(size=(layers, 4)) > 0.2)
        steps[[0, -1]] += 0.2
        depths = np.vstack([np.zeros(4), steps.cumsum(axis=0) / steps.sum(axis=0)])
        depths = height * (depths - 0.5 + random.uniform(-0.1, 0.1, 4))
        for k in range(layers):
            for corner, (a, b, c) in enumerate(CORNERS):
                cells.append(feet[i + a, j + b] + depths[k + c, corner % 4] * directions[i + a, j + b])
    return RawMesh(
        np.array(cells), [CellBlock("hexahedron", np.arange(len(cells)).reshape(-1, 8))], "field.grdecl"
    )


def shaken(raw, amplitude, seed):
    return moved(raw, lambda x: x + np.random.default_rng(seed).uniform(-amplitude, amplitude, x.shape))


def prisms(corners, polygons, heights):
    """Points and outward faces of the layers of prisms over anticlockwise polygons."""
    points, cells = np.vstack([np.insert(corners, 2, z, axis=1) for z in heights]), []
    for layer, polygon in itertools.product(range(len(heights) - 1), polygons):
        base = np.array(polygon) + layer * len(corners)
        top = base + len(corners)
        walls = np.stack([base, np.roll(base, -1), np.roll(top, -1), top], axis=1)
        cells.append([base[::-1], top, *walls])
    return points, cells


def connect(raw):
    """For conforming cells with planar faces, turning either way. Points and cells keep their numbers.

    Unlike `repair_mesh`, it merges, glues and drops nothing.
    """
    points = np.ascontiguousarray(raw.points[:, : raw.dimension], dtype=float)
    listing = Listing.of(raw)
    sides, _ = agree(points, listing.sides, listing, round_off(points))
    inward = cell_measures(sides, Shapes.of(points, sides.loops), listing.cell_count) < 0
    sides = sides.with_loops(turned(sides.loops, inward[sides.cells]))
    pairs = face_sides(match(sides, listing))
    mesh = FaceMesh(points, sides.loops.take(pairs[:, 0]), by_side(sides.cells, pairs), listing.cell_count)
    mesh.notes.extend(raw.notes)
    carry_over(mesh, listing, np.arange(mesh.cell_count), pairs, np.arange(len(points)))
    return mesh
