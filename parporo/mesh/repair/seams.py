"""Join the sides of a corner-point grid across its faults, with no tolerance.

A seam is the strip between two pillars. The column on either hand divides it into bands: the sides of its
cells, and the voids between them. Points are numbered upward along each pillar, so comparing their numbers
tells which bands overlap and which edges cross, however thin, slanted or warped the cells are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats, Integers, Ragged, ranges
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.repair.loops import edge_keys, edges_of, join, turned, with_nodes_on_edges
from parporo.mesh.repair.sides import Listing, Sides


@dataclass(frozen=True)
class _Bands:
    """One hand of all seams, sorted by seam and then upward.

    sides: `OUTSIDE` for a void. lower, upper: (bands, 2), the ends of those edges on the seam's two pillars.
    """

    seams: Integers
    sides: Integers
    lower: Integers
    upper: Integers

    def take(self, rows: Integers) -> _Bands:
        return _Bands(self.seams[rows], self.sides[rows], self.lower[rows], self.upper[rows])


def cut_seams(
    points: Floats, owners: Integers, sides: Sides, lone: Integers, listing: Listing
) -> tuple[Floats, Sides]:
    """Cut the outward sides numbered in `lone` into pieces that match. `owners` is each point's pillar."""
    count = len(points)
    left, right = (_with_voids(hand, count, sides, listing) for hand in _hands(sides.loops, lone, owners))
    if not len(left.seams):
        return points, sides
    left, right = _overlapping(left, right, count)

    # Where each edge of one band crosses each of the other: lower with lower, with upper, and so on.
    mine = np.stack([left.lower, left.lower, left.upper, left.upper])
    theirs = np.stack([right.lower, right.upper, right.lower, right.upper])
    crossing = np.sign(mine - theirs).prod(axis=2) < 0
    ends, inverse = np.unique(np.hstack([mine[crossing], theirs[crossing]]), axis=0, return_inverse=True)
    crossings = np.full(crossing.shape, OUTSIDE)
    crossings[crossing] = count + inverse.ravel()
    made, fractions = _meetings(points, ends)

    loops = sides.loops
    if len(ends):
        edges, nodes = edge_keys(*ends.reshape(-1, 2).T), np.repeat(count + np.arange(len(ends)), 2)
        loops = with_nodes_on_edges(loops, edges, nodes, np.repeat(fractions, 2))
    pieces, parents = _outlines(left, right, crossings), np.append(left.sides, right.sides)
    pieces = join([pieces, turned(pieces, np.ones(len(pieces), dtype=bool))])
    real = np.flatnonzero(parents != OUTSIDE)
    sides = sides.with_loops(loops).cut(parents[real], pieces.take(real))
    owners = np.append(owners, OUTSIDE - np.arange(len(made)))
    return np.concatenate([points, made]), sides.with_loops(_with_pillar_nodes(sides.loops, owners))


def _hands(loops: Ragged, lone: Integers, owners: Integers) -> tuple[_Bands, _Bands]:
    """The lone sides on seams that have some on both hands. The first hand's run anticlockwise, seen with
    the lower-numbered pillar on the left."""
    own = loops.take(lone)
    starts, ends = edges_of(own)
    across = owners[starts] != owners[ends]
    upright = np.bincount(own.rows, across, len(lone)) == 2
    starts, ends = (nodes[across & upright[own.rows]].reshape(-1, 2) for nodes in (starts, ends))
    edges = np.stack([np.minimum(starts, ends), np.maximum(starts, ends)], axis=2)
    lower, upper = edges.min(axis=1), edges.max(axis=1)
    anticlockwise = (edges[:, 0] == lower).all(axis=1) == (starts < ends)[:, 0]
    seams = np.unique(edge_keys(*owners[lower].T), return_inverse=True)[1]
    shared = np.isin(seams, np.intersect1d(seams[anticlockwise], seams[~anticlockwise]))
    bands, order = _Bands(seams, lone[upright], lower, upper), np.lexsort((*upper.T, *lower.T, seams))
    order = order[shared[order]]
    return bands.take(order[anticlockwise[order]]), bands.take(order[~anticlockwise[order]])


def _with_voids(bands: _Bands, count: int, sides: Sides, listing: Listing) -> _Bands:
    """Fill each seam from end to end. Its ends are the point numbers -1 and `count`."""
    first = np.diff(bands.seams, prepend=-1) != 0
    last = np.roll(first, -1)
    below = np.where(first[:, None], -1, np.roll(bands.upper, 1, axis=0))
    if len(wrong := np.flatnonzero((below > bands.lower).any(axis=1))):
        cells = sides.cells[bands.sides]
        listing.refuse(cells[wrong], f"is inverted or overlaps {listing.name(cells[wrong[0] - 1])}")
    edges = np.stack([below, bands.lower, bands.upper, np.full_like(below, count)], axis=1)
    present = np.column_stack([(below != bands.lower).any(axis=1), np.ones_like(last), last])
    rows, slots = np.nonzero(present)
    own = np.where(slots == 1, bands.sides[rows], OUTSIDE)
    return _Bands(bands.seams[rows], own, edges[rows, slots], edges[rows, slots + 1])


def _overlapping(left: _Bands, right: _Bands, count: int) -> tuple[_Bands, _Bands]:
    """Row by row, the pairs of bands with some area in common, of which at least one is a side.

    Two bands overlap if each reaches above the other's lower edge on one pillar or the other.
    """
    mine, theirs = ((count + 2) * hand.seams[:, None] for hand in (left, right))

    def ranks(among: Integers, edges: Integers) -> Integers:
        """On each pillar, how many of the right hand's edges are lower."""
        return np.array([np.searchsorted((theirs + among)[:, end], (mine + edges)[:, end]) for end in (0, 1)])

    starts = ranks(right.upper, left.lower + 1).min(axis=0)
    counts = ranks(right.lower, left.upper).max(axis=0) - starts
    first, second = np.repeat(np.arange(len(counts)), counts), ranges(starts, counts)
    real = (left.sides[first] != OUTSIDE) | (right.sides[second] != OUTSIDE)
    return left.take(first[real]), right.take(second[real])


def _meetings(points: Floats, ends: Integers) -> tuple[Floats, Floats]:
    """Where the pairs of edges, (pairs, 4), are level with each other, and how far along both that is."""
    first, second = points[ends[:, :2]], points[ends[:, 2:]]
    apart = (first - second)[:, :, 2]
    fractions = apart[:, 0] / (apart[:, 0] - apart[:, 1])
    first, second = (edge[:, 0] + fractions[:, None] * (edge[:, 1] - edge[:, 0]) for edge in (first, second))
    # Between skew pillars the edges must bend to meet. Halfway, both edges of a thin side bend alike.
    return (first + second) / 2, fractions


def _outlines(left: _Bands, right: _Bands, crossings: Integers) -> Ragged:
    """Round the overlap of each pair: down the first pillar, across, up the second, and back.

    An overlap that does not reach a pillar has a tip instead, where a lower edge crosses an upper one.
    """
    lower, upper = np.maximum(left.lower, right.lower), np.minimum(left.upper, right.upper)
    tips = np.where(left.lower > right.upper, crossings[1, :, None], crossings[2, :, None])
    lower, upper = (np.where(lower > upper, tips, ends) for ends in (lower, upper))
    nodes = np.column_stack([upper[:, 0], lower[:, 0], crossings[0], lower[:, 1], upper[:, 1], crossings[3]])
    nodes[:, [1, 4]] = np.where(lower == upper, OUTSIDE, nodes[:, [1, 4]])
    return Ragged.from_counts((nodes != OUTSIDE).sum(axis=1), nodes[nodes != OUTSIDE])


def _with_pillar_nodes(loops: Ragged, owners: Integers) -> Ragged:
    """Give each edge along a pillar all the nodes that it passes, so that every cell stays closed."""
    starts, ends = edges_of(loops)
    passing = (owners[starts] == owners[ends]) & (np.abs(starts - ends) > 1)
    edges, firsts = np.unique(edge_keys(starts[passing], ends[passing]), return_index=True)
    low, counts = np.minimum(starts, ends)[passing][firsts], np.abs(starts - ends)[passing][firsts] - 1
    nodes = ranges(low + 1, counts)
    return with_nodes_on_edges(loops, np.repeat(edges, counts), nodes, nodes) if len(nodes) else loops
