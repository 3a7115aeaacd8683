"""The new faces inside a cell, which close the pieces that a cut leaves."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Integers, Ragged, look_up
from parporo.mesh.refine.cutting import PIECES, Skeleton
from parporo.mesh.refine.shells import following, least_of_each


def cut_cells(skeleton: Skeleton, cut: int, owned: int, peeled: Integers) -> None:
    """Share out the faces, which the cut no longer crosses, and close the pieces of the `owned` cells."""
    loops, counts = skeleton.loops, skeleton.loops.counts
    if not len(loops):
        return
    signs = skeleton.signs(cut)[skeleton.rows]
    leanings = np.add.reduceat(signs, loops.offsets[:-1], dtype=np.int32)
    positive, (faces, sides) = leanings > 0, np.nonzero(leanings == 0)
    if len(faces):
        values = skeleton.values[skeleton.rows[loops.positions(faces), sides.repeat(counts[faces])], cut]
        positive[faces, sides] = np.add.reduceat(values, np.cumsum(counts[faces]) - counts[faces]) > 0
    pieces = skeleton.pieces
    ours = (pieces < owned * PIECES) & (pieces >= 0)
    if skeleton.dimension == 2:
        rims, parted = _segments(skeleton, signs == 0, positive & ours, ours & (leanings != 0))
    else:
        rims, parted = _polygons(skeleton, signs == 0, positive & ours)
    skeleton.pieces = pieces | positive << cut
    corners = Ragged(rims.offsets, loops.values[rims.values // 2])
    skeleton.add_inner(corners, skeleton.rows.ravel()[rims.values], parted[:, None] | [0, 1 << cut])
    finished = (skeleton.pieces >> cut & 1 == 1) & (cut < peeled[skeleton.pieces // PIECES])
    if finished.any():
        skeleton.rows[finished.repeat(skeleton.loops.counts, axis=0)] = 0


def _segments(
    skeleton: Skeleton, zero: Booleans, positive: Booleans, off: Booleans
) -> tuple[Ragged, Integers]:
    """The ends of each piece's chain of `positive` edges, as `2 * corner + side`, and those pieces.

    `off` are the edges that do not lie in the cut.
    """
    corners, sides = np.nonzero(zero)
    faces, places = corners // 2, 2 * corners + sides
    pieces, leaving = skeleton.pieces[faces, sides], corners % 2 == sides
    nodes = np.unique(pieces * len(skeleton.points) + skeleton.loops.values[corners], return_inverse=True)[1]
    balances = np.bincount(nodes, positive[faces, sides] * np.where(leaving, 1, -1))[nodes]
    ends = np.flatnonzero(positive[faces, sides] & (balances != 0))
    ends = ends[np.lexsort((~leaving[ends], pieces[ends]))]
    parted, counts = np.unique(pieces[ends], return_counts=True)
    # A corner that only touches the cut would pinch a child.
    touching = (balances == 0) & (np.bincount(nodes, off[faces, sides])[nodes] == 2)
    clean = (counts == 2) & ~np.isin(parted, pieces[touching])
    skeleton.failed[parted[~clean] // PIECES] = True
    return Ragged.from_table(places[ends[clean.repeat(counts)]].reshape(-1, 2)), parted[clean]


def _polygons(skeleton: Skeleton, zero: Booleans, positive: Booleans) -> tuple[Ragged, Integers]:
    """The rim of each piece's `positive` faces, as `2 * corner + side`, and those pieces."""
    loops, after = skeleton.loops, following(skeleton.loops)
    along = zero & zero.take(after, axis=0) & positive.repeat(loops.counts, axis=0)
    corners, sides = np.divmod(np.flatnonzero(along), 2)
    pieces = skeleton.pieces[np.searchsorted(loops.offsets, corners, side="right") - 1, sides]
    pairs = np.where(sides == 0, [corners, after[corners]], [after[corners], corners])
    nodes = np.unique(pieces * len(skeleton.points) + loops.values[pairs], return_inverse=True)[1]
    tails, heads = nodes.reshape(2, -1)
    edges = np.flatnonzero(look_up(tails * nodes.size + heads, heads * nodes.size + tails) < 0)
    edges = edges[np.argsort(tails[edges])]
    pieces, tails, heads, places = pieces[edges], tails[edges], heads[edges], (2 * pairs[0] + sides)[edges]
    parted, counts = np.unique(pieces, return_counts=True)
    leaving = np.full(nodes.size, len(edges))
    leaving[tails] = np.arange(len(edges))
    nexts = np.append(leaving[heads], len(edges))

    # Walk from the lowest name. A rim of several loops comes back too soon, and an open one never.
    firsts = least_of_each(pieces, skeleton.names[loops.values[places // 2]])
    walks, clean = (
        Ragged.from_counts(counts, np.zeros(len(edges), dtype=np.int64)),
        np.ones(len(parted), bool),
    )
    going, at = np.arange(len(parted)), firsts
    for step in range(counts.max(initial=0)):
        walks.values[walks.offsets[going] + step], at = at, nexts[at]
        last = counts[going] == step + 1
        clean[going] &= (at == firsts[going]) == last
        going, at = going[~last], at[~last]
    skeleton.failed[parted[~clean] // PIECES] = True
    walks = walks.take(np.flatnonzero(clean))
    return Ragged(walks.offsets, places[walks.values]), parted[clean]
