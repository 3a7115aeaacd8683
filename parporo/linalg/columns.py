"""Columns: the stacks that flat cells form across their broad faces."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, lowest_connected
from parporo.spaces.space import Space

# A cell joins a column if it is this many times wider than thick.
STACKED_ASPECT = 2.5
# A neighbour that holds a cell this much less than its strongest does is beside it, not on it.
WEAKEST_LINK = 0.1
# A cell stacks if its third neighbour holds it at most this much as its strongest does.
STRONGEST_THIRD = 0.5


@dataclass(frozen=True)
class Columns:
    """For each owned cell. A column is solved from both its ends inward.

    members: whether the cell is in one. labels: the lowest cell of its column.
    parents: the next cell inward, or -1; levels: how many cells come before it.
    """

    members: Booleans
    labels: Integers
    parents: Integers
    levels: Integers


def extents(space: Space) -> Floats:
    """(cells, dimension), rising: the sides of a box with each cell's inertia."""
    result = np.empty((space.cell_count, space.dimension))
    for batch in space.batches:
        whitening = batch.shapes.basis.whitening
        squares = np.linalg.eigvalsh(whitening @ whitening.swapaxes(1, 2))[:, ::-1]
        result[batch.cells] = np.sqrt(12 / np.maximum(squares, 1e-15 * squares[:, :1]))
    return result


def stacking(space: Space) -> Booleans:
    """(cells,): whether two neighbours hold a cell much more stiffly than any other does."""
    cells, _, places, shares = _neighbours(space)
    return np.bincount(cells, (places == 2) & (shares > STRONGEST_THIRD), space.cell_count) == 0


def find_columns(space: Space) -> Columns:
    """Flat cells are linked if each is one of the two that hold the other most stiffly. Not collective."""
    count, sizes = space.cell_count, extents(space)
    members = sizes[:, -1] > STACKED_ASPECT * sizes[:, 0]
    first, second, places, shares = _neighbours(space)
    inside = (second >= 0) & (second < count) & (places < 2) & (shares > WEAKEST_LINK)
    first, second = first[inside], second[inside]
    mutual = np.isin(first * count + second, second * count + first)
    linked = mutual & (first < second) & members[first] & members[second]
    first, second = first[linked], second[linked]
    labels = lowest_connected(count, first, second)
    # A ring has as many links as cells, and is opened at one of them.
    rings = np.bincount(labels[first], minlength=count) == np.bincount(labels, minlength=count)
    openings = np.unique(labels[first], return_index=True)[1]
    openings = openings[rings[labels[first[openings]]]]
    return Columns(members, labels, *_peel(count, np.delete(first, openings), np.delete(second, openings)))


def _neighbours(space: Space) -> tuple[Integers, Integers, Integers, Floats]:
    """Pairs of a cell and a neighbour; the neighbour's place by stiffness, and its share of the first's.

    Each boundary face counts as a neighbour, with a negative number.
    """
    topology = space.faces.topology
    sides, by_side = topology.cell_sides, np.zeros(2 * topology.face_count)
    for batch in space.batches:
        by_side[batch.sides] = space.faces.measures[batch.faces] / batch.shapes.thickness
    others = topology.face_cells.ravel()[sides.values ^ 1]
    others = np.where(others < 0, -1 - sides.values // 2, others) + topology.face_count
    width = topology.face_count + space.mesh.cells.count
    pairs, places = np.unique(sides.rows * width + others, return_inverse=True)
    strengths = np.bincount(places, by_side[sides.values]).astype(np.float32)
    order = np.lexsort([-strengths, pairs // max(width, 1)])
    (cells, others), strengths = np.divmod(pairs[order], max(width, 1)), strengths[order]
    starts = np.searchsorted(cells, cells)
    return cells, others - topology.face_count, np.arange(len(cells)) - starts, strengths / strengths[starts]


def _peel(count: int, first: Integers, second: Integers) -> tuple[Integers, Integers]:
    """The parents and levels of chains with the given links."""
    parents, levels = np.full(count, -1), np.zeros(count, dtype=np.int64)
    ends, across = np.concatenate([first, second]), np.concatenate([second, first])
    # The sum of a cell's neighbours is its last one, once the others are gone.
    degrees, sums = np.bincount(ends, minlength=count), np.bincount(ends, across, count).astype(np.int64)
    tips, level = np.flatnonzero(degrees == 1), 0
    while len(tips):
        tips = tips[(degrees[sums[tips]] > 1) | (tips < sums[tips])]
        level += 1
        parents[tips] = inward = sums[tips]
        levels[inward], degrees[tips] = level, 0
        np.subtract.at(degrees, inward, 1)
        np.subtract.at(sums, inward, tips)
        tips = np.unique(inward[degrees[inward] == 1])
    return parents, levels
