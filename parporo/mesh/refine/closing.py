"""The new faces inside a cell, which close the pieces that a cut leaves."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged, look_up, ranges
from parporo.mesh.refine.cutting import INNER, PIECES, Skeleton, area_vectors, hashed
from parporo.mesh.refine.shells import dot, following, least_of_each

# A face is plane, and a corner straight, if it is off by less than this share of the face's width.
PLANE = 1e-10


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


def flatten(skeleton: Skeleton) -> None:
    """Make triangles of the warped inner faces.

    They fan out from the corner nearest the cell's centre, as do those of the cell's own warped sides once
    they are cut, so that the surface halfway up a thin cell stays between its top and its bottom.
    """
    faces = np.flatnonzero((skeleton.origins == INNER) & (skeleton.loops.counts > 3))
    if not len(faces):
        return
    loops = skeleton.loops.take(faces)
    vectors, starts = area_vectors(skeleton.points, loops), loops.offsets[:-1]
    origins, areas = skeleton.points[loops.values[starts]], np.sqrt(dot(vectors, vectors))
    arms = skeleton.points[loops.values] - origins[loops.rows]
    widths = areas / np.sqrt(np.maximum.reduceat(dot(arms, arms), starts))
    slacks = PLANE * widths + 4 * np.spacing(abs(origins).max(axis=1))
    warped = np.maximum.reduceat(abs(dot(arms, vectors[loops.rows])), starts) > slacks * areas
    if warped.any():
        _fan(skeleton, faces[warped], vectors[warped], slacks[warped])


def _fan(skeleton: Skeleton, faces: Integers, vectors: Floats, slacks: Floats) -> None:
    loops, corners = skeleton.loops.take(faces), skeleton.loops.positions(faces)
    owners, after, points = loops.rows, following(loops), skeleton.points[loops.values]
    leaving, arriving = points[after] - points, np.empty_like(points)
    arriving[after] = leaving
    turns, spans = np.cross(arriving, leaving), arriving + leaving
    bends = np.flatnonzero(dot(turns, turns) > slacks[owners] ** 2 * dot(spans, spans))
    # A face with fewer than four bends is a triangle but for round-off.
    chosen = np.bincount(owners[bends], minlength=len(faces)) > 3
    bends = bends[chosen[owners[bends]]]
    if not len(bends):
        return
    faces, vectors, sizes = faces[chosen], vectors[chosen], loops.counts[chosen]
    places, corners = (bends - loops.offsets[owners[bends]]), corners[bends]
    bent = Ragged.from_counts(np.bincount(owners[bends])[np.flatnonzero(chosen)], places)
    owners, after, points = bent.rows, following(bent), points[bends]

    # Corners at which as many cuts meet are told apart by direction, the same way in a cell's neighbours.
    off_centre = (abs(skeleton.values[skeleton.rows[corners, 0]]) > 1).sum(axis=1)
    apexes = least_of_each(owners, off_centre)
    rims = np.flatnonzero((np.arange(len(owners)) != apexes[owners]) & (after != apexes[owners]))
    folded = _folded(points, after, rims, points[apexes], owners, vectors)
    means = (
        points[apexes]
        + np.add.reduceat(points - points[apexes][owners], bent.offsets[:-1]) / bent.counts[:, None]
    )
    hopeless = folded & _folded(points, after, np.arange(len(owners)), means, owners, vectors)
    skeleton.failed[skeleton.pieces[faces[hopeless], 0] // PIECES] = True

    # Each triangle is its apex and a stretch of the rim. The first and last also have the straight corners
    # next to the apex. A face that would fold gets a new apex in its middle instead.
    rims = np.union1d(rims, np.flatnonzero(folded[owners]))
    fans = owners[rims]
    apex, size, whole = places[apexes][fans], sizes[fans], folded[fans]
    firsts = np.where(~whole & (after[apexes][fans] == rims), apex + 1, places[rims])
    lasts = np.where(~whole & (after[after[rims]] == apexes[fans]), apex - 1, places[after[rims]])
    counts = (lasts - firsts) % size + 2
    starts = skeleton.loops.offsets[faces][fans]
    parts = Ragged.from_counts(
        counts, starts.repeat(counts) + ranges(firsts - 1, counts) % size.repeat(counts)
    )
    parts.values[parts.offsets[:-1]] = starts + apex
    names = skeleton.names[skeleton.loops.values[corners]]
    middles, names = (
        np.zeros(len(faces), dtype=np.int64),
        hashed(names[apexes], names[after[apexes]], names[after[after[apexes]]]),
    )
    middles[folded] = skeleton.add_points(means[folded], names[folded], np.zeros(folded.sum(), dtype=bool))
    skeleton.replace(faces, faces[fans], parts)
    skeleton.loops.values[skeleton.loops.offsets[-len(fans) - 1 : -1][whole]] = middles[fans[whole]]


def _folded(
    points: Floats, after: Integers, rims: Integers, apexes: Floats, owners: Integers, vectors: Floats
) -> Booleans:
    """The faces on which a triangle from the apex to one of the edges `rims` is turned over or on edge."""
    faces = owners[rims]
    triangles = np.cross(points[rims] - apexes[faces], points[after[rims]] - apexes[faces])
    return (
        np.bincount(
            faces, dot(triangles, vectors[faces]) <= 1e-6 * dot(vectors, vectors)[faces], len(vectors)
        )
        > 0
    )
