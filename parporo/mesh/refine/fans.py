"""Make plane facets of the new faces inside cells, where a cut has left them warped."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged, ranges
from parporo.mesh.refine.cutting import INNER, PIECES, Skeleton, area_vectors, hashed
from parporo.mesh.refine.plans import MOST_CUTS
from parporo.mesh.refine.shells import dot, following, least_of_each

# A face is plane, and a corner straight, if it is off by less than this share of the face's width.
PLANE = 1e-10
# A triangle with less than this share of its face, seen along the face's normal, is on edge.
LEAST_TRIANGLE = 1e-6


def flatten(skeleton: Skeleton) -> Integers:
    """Make triangles of the warped inner faces. Returns the cells that have any."""
    faces = np.flatnonzero((skeleton.origins == INNER) & (skeleton.loops.counts > 3))
    if not len(faces):
        return faces
    loops = skeleton.loops.take(faces)
    vectors, starts, rows = area_vectors(skeleton.points, loops), loops.offsets[:-1], loops.rows
    origins, areas = skeleton.points[loops.values[starts]], np.sqrt(dot(vectors, vectors))
    arms = skeleton.points[loops.values] - origins[rows]
    widths = areas / np.sqrt(np.maximum.reduceat(dot(arms, arms), starts))
    slacks = PLANE * widths + 4 * np.spacing(abs(origins).max(axis=1))
    warped = np.maximum.reduceat(abs(dot(arms, vectors[rows])), starts) > slacks * areas
    if not warped.any():
        return faces[:0]
    bends = _bends(skeleton, faces[warped], slacks[warped])
    # A face with fewer than four bends is a triangle but for round-off.
    chosen = np.flatnonzero(bends.counts > 3)
    faces, vectors = faces[warped][chosen], vectors[warped][chosen]
    cells = skeleton.pieces[faces, 0] // PIECES
    if len(faces):
        _fan(skeleton, faces, bends.take(chosen), vectors)
    return cells


def _bends(skeleton: Skeleton, faces: Integers, slacks: Floats) -> Ragged:
    """The positions of the corners at which the rim of each face is not straight."""
    loops = skeleton.loops.take(faces)
    after, points = following(loops), skeleton.points[loops.values]
    leaving, arriving = points[after] - points, np.empty_like(points)
    arriving[after] = leaving
    turns, spans = np.cross(arriving, leaving), arriving + leaving
    bent = dot(turns, turns) > slacks[loops.rows] ** 2 * dot(spans, spans)
    return Ragged.grouped(loops.rows[bent], skeleton.loops.positions(faces)[bent], len(faces))


def _fan(skeleton: Skeleton, faces: Integers, bends: Ragged, vectors: Floats) -> None:
    """The triangles fan out from the cell's centre, if that is a corner.

    So do those of the cell's own warped sides from their centres, once they are cut, and thus the surface
    halfway up a thin cell stays between its top and its bottom. A face that would fold, or might lie on the
    cell's surface, fans out from a new point in its middle instead.
    """
    loops, owners, after = skeleton.loops, bends.rows, following(bends)
    numbers, every = loops.values[bends.values], np.arange(len(owners))
    points, outer = skeleton.points[numbers], np.zeros(len(skeleton.points), dtype=bool)
    outer[loops.values[(skeleton.origins != INNER).repeat(loops.counts)]] = True
    cuts = (abs(skeleton.values[skeleton.rows[bends.values, 0]]) <= 1).sum(axis=1)
    apexes = least_of_each(owners, outer[numbers] - cuts / (MOST_CUTS + 1))
    opposite = (every != apexes[owners]) & (after != apexes[owners])

    def folds(tips: Floats, edges: Booleans) -> Booleans:
        areas = dot(np.cross(points - tips[owners], points[after] - tips[owners]), vectors[owners])
        return np.bincount(owners, edges & (areas <= LEAST_TRIANGLE * dot(vectors, vectors)[owners])) > 0

    centred = folds(points[apexes], opposite) | (outer[numbers[apexes]] & (bends.counts > 4))
    arms = np.add.reduceat(points - points[apexes][owners], bends.offsets[:-1])
    middles = points[apexes] + arms / bends.counts[:, None]
    skeleton.failed[skeleton.pieces[faces[centred & folds(middles, every >= 0)], 0] // PIECES] = True

    # Each triangle is its apex and a stretch of the rim. The first and last also have the straight corners
    # next to the apex.
    edges = np.flatnonzero(opposite | centred[owners])
    fans, corners = owners[edges], bends.values
    apex, whole = corners[apexes][fans], centred[fans]
    firsts = np.where(~whole & (after[apexes][fans] == edges), apex + 1, corners[edges])
    lasts = np.where(~whole & (after[after[edges]] == apexes[fans]), apex - 1, corners[after[edges]])
    starts, sizes = loops.offsets[faces][fans], loops.counts[faces][fans]
    counts = (lasts - firsts) % sizes + 2
    places = ranges(firsts - 1 - starts, counts) % sizes.repeat(counts)
    parts = Ragged.from_counts(counts, starts.repeat(counts) + places)
    parts.values[parts.offsets[:-1]] = apex
    rims = np.bitwise_xor.reduceat(hashed(skeleton.names[numbers]), bends.offsets[:-1])
    names, tips = hashed(rims, *skeleton.pieces[faces].T % PIECES), np.zeros(len(faces), dtype=np.int64)
    tips[centred] = skeleton.add_points(middles[centred], names[centred], np.zeros(centred.sum(), dtype=bool))
    skeleton.replace(faces, faces[fans], parts)
    skeleton.loops.values[skeleton.loops.offsets[-len(fans) - 1 : -1][whole]] = tips[fans[whole]]
