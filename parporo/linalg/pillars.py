"""A level below the vertices of flat cells: a few nodes on each pillar, the line along which they stack.

Algebraic multigrid does not find it. On thin, tapered layers the vertex matrix has large entries of both
signs, which mislead its measure of strength and break incomplete factorisations.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Booleans, Floats, Integers, lowest_connected
from parporo.linalg.columns import extents
from parporo.mesh.repair.loops import edges_of
from parporo.spaces.space import Space
from parporo.spaces.sparse import DiagonalBlocks, galerkin, matrix_from_entries

# An edge of a pillar is shorter than this share of the width of its cells.
LONGEST_EDGE = 0.5
# A pillar that turns by more than this cosine at a vertex keeps it as a node.
STRAIGHT = 0.95
# Nodes stand so many cell widths apart, in lengths scaled so that the rock is isotropic.
SPACING = 1.0


class Pillars:
    """For a field with `block` unknowns a vertex. Everything is collective.

    across, along: (cells,), the field's least and largest coefficient, such as its mobility.

    nodes: the owned vertices that are kept; `prolongation` interpolates between them along each pillar.
    mat: the vertices' matrix seen through it. relaxed: the part of that matrix within each pillar.
    """

    def __init__(self, space: Space, block: int, across: Floats, along: Floats) -> None:
        widths, across, along = _at_vertices(space, extents(space)[:, 1], across, along)
        points = space.faces.points[: len(widths)]
        labels, heights, inner = _find_pillars(points, _edges(space), widths)
        order = np.lexsort([heights, labels])
        means = np.bincount(labels, along)[labels] / np.bincount(labels)[labels]
        stretches = np.sqrt(means / across) / widths
        # A tight layer touches both ends of its edge, and keeps them as nodes.
        gaps = np.diff(heights[order]) * np.minimum(stretches[order][1:], stretches[order][:-1]) / SPACING
        kept = ~inner[order] | _spaced(gaps, labels[order])
        self.nodes = order[kept]

        before = np.cumsum(kept) - 1
        after = before + ~kept
        lower, upper = heights[self.nodes[before]], heights[self.nodes[after]]
        shares = (heights[order] - lower) / np.where(upper > lower, upper - lower, 1.0)
        start, axes = space.comm.scan(len(self.nodes)) - len(self.nodes), np.arange(block)
        rows = np.concatenate([order, order[~kept]])[:, None] * block + axes
        columns = (start + np.concatenate([before, after[~kept]]))[:, None] * block + axes
        values = np.repeat(np.concatenate([1 - shares, shares[~kept]]), block)
        sizes = len(order) * block, len(self.nodes) * block
        self.prolongation = matrix_from_entries(space.comm, sizes, (block, block), rows, columns, values)
        self.relaxed, self.mat = DiagonalBlocks(np.repeat(labels, block)), PETSc.Mat()

    def update(self, matrix: PETSc.Mat) -> None:
        """For new values of the vertices' matrix."""
        self.relaxed.update(matrix)
        self.mat = galerkin(matrix, self.prolongation, self.mat)

    def release(self) -> None:
        for matrix in (self.prolongation, self.relaxed.mat, self.mat):
            matrix.destroy()


def _at_vertices(space: Space, *values: Floats) -> Floats:
    """(values, owned vertices): the geometric means of positive values on the cells around each."""
    vertices, logarithms = space.faces.vertices, np.log([np.full(space.cell_count, np.e), *values]).T
    sums = np.zeros((vertices.count, 1 + len(values)))
    for batch in space.batches:
        np.add.at(sums, batch.vertices, logarithms[batch.cells, None])
    vertices.accumulate(sums)
    return np.exp(sums[: vertices.owned, 1:] / sums[: vertices.owned, :1]).T


def _edges(space: Space) -> Integers:
    """(edges, 2), between owned vertices."""
    local, faces, owned = space.mesh.local, space.faces, space.faces.vertices.owned
    loops, cells = local.faces, local.face_cells[:, 0]
    if faces is not faces.uncut:  # Each wall of a fault has edges of its own.
        loops, cells = loops.take(local.cell_sides.values // 2), local.cell_sides.rows
    ends = np.sort(faces.vertices_at(np.stack(edges_of(loops), axis=1), cells[loops.rows, None]), axis=1)
    ends = ends[(ends[:, 0] >= 0) & (ends[:, 1] < owned)]
    return np.stack(np.divmod(np.unique(ends @ [owned, 1]), max(owned, 1)), axis=1)


def _find_pillars(points: Floats, edges: Integers, widths: Floats) -> tuple[Integers, Floats, Booleans]:
    """Each vertex's pillar, its height along it, and whether the pillar runs straight through it."""
    vectors = points[edges[:, 1]] - points[edges[:, 0]]
    lengths, ends = np.linalg.norm(vectors, axis=1), edges.ravel()
    order = np.lexsort([np.repeat(lengths, 2), ends])
    shortest = np.empty(len(ends), dtype=bool)
    shortest[order] = np.arange(len(ends)) - np.searchsorted(ends[order], ends[order]) < 2
    chosen = shortest.reshape(-1, 2).all(axis=1) & (lengths < LONGEST_EDGE * widths[edges].max(axis=1))
    chosen &= lengths > 0  # A burden's cuts can leave two points in one place.
    order = np.flatnonzero(chosen)[np.argsort(lengths[chosen])]
    edges, units = edges[order], vectors[order] / lengths[order, None]
    labels = lowest_connected(len(points), *edges.T)
    directions, pulls = np.zeros((2, *points.shape))
    directions[labels[edges[:, 0]]] = units
    np.add.at(pulls, edges, np.stack([units, -units], axis=1))
    straight = (pulls**2).sum(axis=1) < 2 - 2 * STRAIGHT
    inner = straight & (np.bincount(edges.ravel(), minlength=len(points)) == 2)
    return labels, ((points - points[labels]) * directions[labels]).sum(axis=1), inner


def _spaced(gaps: Floats, labels: Integers) -> Booleans:
    """Which of the sorted vertices to keep: the ends of each pillar and of each large gap, and one a unit."""
    if not len(labels):
        return np.zeros(0, dtype=bool)
    breaks = (np.diff(labels) != 0) | (gaps > 0.5)
    firsts, lasts = np.append(True, breaks), np.append(breaks, True)
    distances = np.append(0.0, np.cumsum(gaps * ~breaks))
    distances -= distances[firsts][np.cumsum(firsts) - 1]
    return firsts | lasts | (np.diff(np.floor(distances), prepend=0.0) > 0)
