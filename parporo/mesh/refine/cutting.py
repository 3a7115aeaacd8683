"""Make the cuts, one of every cell at a time: first through edges, then through faces, then through cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged, look_up, ranges
from parporo.mesh.refine.plans import MOST_CUTS
from parporo.mesh.refine.shells import dot, following, least_of_each
from parporo.parallel.hashing import uniform

# A piece of a cell is `cell << MOST_CUTS`, plus a bit for each cut that it is on the positive side of.
PIECES = 2**MOST_CUTS
INNER = -1  # the origin of a face inside an old cell
FIRST_NEW_NAME = 2**62

# From the names of the ends of edges and where they are cut, the same of the other ranks.
Swap = Callable[[Integers, Floats], tuple[Integers, Floats]]


@dataclass
class Skeleton:
    """The faces of cells that are being cut, and all faces that share an edge with those.

    Two ranks that hold a face or an edge do the same arithmetic on it, so they need not compare results.

    names: (points,), the id of an old point, and of a new one a hash of how it was made.
    shared: (points,), false if no other rank has it.
    values: the cuts' functions, (rows, cuts). The first row is for cells that are not cut.
    rows: (corners of `loops`, 2), the row of `values` for the cell on either side.
    pieces: (faces, 2); negative outside. origins: (faces,), the old face that each is part of, or `INNER`.
    failed: (cells + 1,), those that a cut did not part cleanly in two.
    """

    points: Floats
    names: Integers
    shared: Booleans
    loops: Ragged
    values: Floats
    rows: Integers
    pieces: Integers
    origins: Integers
    failed: Booleans

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    def add_points(self, points: Floats, names: Integers, shared: Booleans) -> Integers:
        """Returns their numbers."""
        self.points = np.concatenate([self.points, points])
        self.names = np.concatenate([self.names, names])
        self.shared = np.concatenate([self.shared, shared])
        return np.arange(len(self.points) - len(points), len(self.points))

    def replace(self, faces: Integers, parents: Integers, parts: Ragged) -> None:
        """Put `parts` of the `parents` in place of `faces`. Their values are positions among the corners."""
        kept = np.ones(len(self.loops), dtype=bool)
        kept[faces] = False
        counts = self.loops.counts
        corners = np.concatenate([np.flatnonzero(np.repeat(kept, counts)), parts.values])
        self.loops = Ragged.from_counts(np.append(counts[kept], parts.counts), self.loops.values[corners])
        faces = np.append(np.flatnonzero(kept), parents)
        self.rows, self.pieces = self.rows.take(corners, axis=0), self.pieces.take(faces, axis=0)
        self.origins = self.origins[faces]

    def add_inner(self, loops: Ragged, rows: Integers, pieces: Integers) -> None:
        counts = np.append(self.loops.counts, loops.counts)
        self.loops = Ragged.from_counts(counts, np.append(self.loops.values, loops.values))
        self.rows = np.concatenate([self.rows, np.column_stack([rows, rows])])
        self.pieces = np.concatenate([self.pieces, pieces])
        self.origins = np.append(self.origins, np.full(len(pieces), INNER))

    def signs(self, cut: int) -> Integers:
        """By row of `values`."""
        values = self.values[:, cut]
        return (values > 1).view(np.int8) - (values < -1).view(np.int8)


def hashed(*columns: Integers) -> Integers:
    """A new point's name, from the numbers that define it."""
    names = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        # Each draw gives 53 bits, and a name has 62.
        high, low = ((uniform(names ^ column, seed) * 2**31).astype(np.int64) for seed in range(2))
        names = FIRST_NEW_NAME | high << 31 | low
    return names


def cut_edges(skeleton: Skeleton, cut: int, swap: Swap | None) -> None:
    """Put a point wherever a cut changes sign along an edge, in all the faces that have the edge."""
    loops, after = skeleton.loops, following(skeleton.loops)
    ends, places = _crossings(skeleton, cut, after)
    if swap is not None:
        ends, places = _with_those_of_others(skeleton, ends, places, swap)
    if not len(ends):
        return
    count = len(skeleton.points)
    keys, (shares, slacks) = ends[:, 0] * count + ends[:, 1], places.T
    order = np.lexsort((slacks, shares, keys))
    keys, shares, slacks = keys[order], shares[order], slacks[order]
    # Cuts that are within reach of each other share the point of the most exacting.
    apart = (np.diff(keys) != 0) | (np.diff(shares) > np.minimum(slacks[1:], slacks[:-1]))
    chosen = least_of_each(np.cumsum(np.append(True, apart)), slacks)
    keys, shares, (low, high) = keys[chosen], shares[chosen], ends[order[chosen]].T
    points, names = skeleton.points, skeleton.names
    new = skeleton.add_points(
        points[low] + shares[:, None] * (points[high] - points[low]),
        hashed(names[low], names[high], shares.view(np.int64)),
        skeleton.shared[low] & skeleton.shared[high],
    )

    touched = np.zeros(count, dtype=bool)
    touched[low] = touched[high] = True
    touched = touched[loops.values]
    corners = np.flatnonzero(touched & touched[after])
    if skeleton.dimension == 2:
        corners = corners[corners % 2 == 0]
    here, there = loops.values[corners], loops.values[after[corners]]
    rising = names[here] < names[there]
    wanted = np.where(rising, here * count + there, there * count + here)
    starts = np.searchsorted(keys, wanted)
    counts = np.searchsorted(keys, keys, side="right").take(starts, mode="clip") - starts
    counts *= keys.take(starts, mode="clip") == wanted
    steps, firsts = ranges(0, counts), np.where(rising, starts, starts + counts - 1)
    corners, rising = np.repeat(corners, counts), np.repeat(rising, counts)
    made = np.repeat(firsts, counts) + np.where(rising, steps, -steps)
    _insert(
        skeleton,
        corners,
        np.where(rising, [corners, after[corners]], [after[corners], corners]),
        new[made],
        shares[made],
    )


def _crossings(skeleton: Skeleton, cut: int, after: Integers) -> tuple[Integers, Floats]:
    """Edges by their ends, the lower name first; and how far along each is cut, give or take how much."""
    signs = skeleton.signs(cut)[skeleton.rows]
    # Both faces of a cell at an edge ask, since a ghost cell may have only one of them here.
    corners, sides = np.divmod(np.flatnonzero(signs * signs.take(after, axis=0) < 0), 2)
    pairs = np.stack([corners, after[corners]], axis=1)
    names = skeleton.names[skeleton.loops.values[pairs]]
    pairs = np.where(names[:, :1] < names[:, 1:], pairs, pairs[:, ::-1])
    low, high = skeleton.values[skeleton.rows[pairs, sides[:, None]], cut].T
    return skeleton.loops.values[pairs], np.stack([low / (low - high), 0.25 / abs(low - high)], axis=1)


def _with_those_of_others(
    skeleton: Skeleton, ends: Integers, places: Floats, swap: Swap
) -> tuple[Integers, Floats]:
    leaving, shared = skeleton.shared[ends].all(axis=1), np.flatnonzero(skeleton.shared)
    names, theirs = swap(skeleton.names[ends[leaving]], places[leaving])
    found = look_up(skeleton.names[shared], names.ravel()).reshape(-1, 2)
    known = (found >= 0).all(axis=1)
    return np.concatenate([ends, shared[found[known]]]), np.concatenate([places, theirs[known]])


def _insert(skeleton: Skeleton, corners: Integers, ends: Integers, points: Integers, shares: Floats) -> None:
    """Put `points` after the rising `corners`, at `shares` of the way between the corners `ends`."""
    loops, values = skeleton.loops, skeleton.values
    low, high = skeleton.rows[ends[0]], skeleton.rows[ends[1]]
    rows, cut = np.zeros_like(low), low > 0
    rows[cut] = len(values) + np.arange(np.count_nonzero(cut))
    low, high = values.take(low[cut], axis=0), values.take(high[cut], axis=0)
    skeleton.values = np.concatenate([values, low + shares[np.nonzero(cut)[0], None] * (high - low)])
    offsets = (
        loops.offsets
        + np.append(0, np.cumsum(np.bincount(corners, minlength=len(loops.values))))[loops.offsets]
    )
    order = np.insert(np.arange(len(loops.values)), corners + 1, len(loops.values) + np.arange(len(points)))
    skeleton.rows = np.concatenate([skeleton.rows, rows]).take(order, axis=0)
    skeleton.loops = loops = Ragged(offsets, np.append(loops.values, points)[order])
    if skeleton.dimension == 2:
        faces = np.flatnonzero(loops.counts > 2)
        counts = loops.counts[faces] - 1
        segments = Ragged.from_table(ranges(loops.offsets[faces], counts)[:, None] + np.arange(2))
        skeleton.replace(faces, np.repeat(faces, counts), segments)


def cut_faces(skeleton: Skeleton, cut: int, side: int) -> None:
    """Part each polygon on which the cut of the cell on one side has both signs."""
    loops, signs = skeleton.loops, skeleton.signs(cut)[skeleton.rows[:, side]]
    if not len(loops):
        return
    faces = np.flatnonzero(
        np.bitwise_or.reduceat(np.array([0, 1, 2], np.int8)[signs], loops.offsets[:-1]) == 3
    )
    if not len(faces):
        return
    corners, sizes = loops.positions(faces), loops.counts[faces]
    owners, corners = (
        np.repeat(np.arange(len(faces)), sizes)[signs[corners] != 0],
        corners[signs[corners] != 0],
    )
    nexts = corners[following(Ragged.from_counts(np.bincount(owners), corners))]
    zeros, changes = (nexts - corners - 1) % sizes[owners], signs[corners] != signs[nexts]
    # The cut must enter and leave once, and touch the rim nowhere else.
    clean = (np.bincount(owners, changes) == 2) & (np.bincount(owners, changes != (zeros > 0)) == 0)
    skeleton.failed[skeleton.pieces[faces[~clean], side] // PIECES] = True
    faces, chosen = faces[clean], changes & clean[owners]
    starts, sizes = loops.offsets[faces].repeat(2), sizes[clean].repeat(2)
    firsts, zeros = (corners[chosen] + 1 - starts) % sizes, zeros[chosen]

    # Of several zeros in a row the truest is taken, or at a notch the nearest to the other end of the cut.
    if len(runs := np.flatnonzero(zeros > 1)):
        runs, steps = runs.repeat(zeros[runs]), ranges(0, zeros[runs])
        corners = starts[runs] + (firsts[runs] + steps) % sizes[runs]
        chords = (
            skeleton.points[loops.values[corners]]
            - skeleton.points[loops.values[(starts + firsts)[runs ^ 1]]]
        )
        lengths = dot(chords, chords)
        scores = abs(skeleton.values[skeleton.rows[corners, side], cut])
        best = least_of_each(runs, scores + 0.01 * lengths / np.bincount(runs, lengths)[runs])
        firsts[runs[best]] = (corners - starts[runs])[best]
    counts = (firsts.reshape(-1, 2)[:, ::-1].ravel() - firsts) % sizes + 1
    parts = Ragged.from_counts(counts, starts.repeat(counts) + ranges(firsts, counts) % sizes.repeat(counts))

    # A cut that has strayed may leave a face that is not convex.
    doubtful = np.flatnonzero(
        (abs(skeleton.values[skeleton.rows[starts + firsts, side], cut]) > 1e-3).reshape(-1, 2).any(axis=1)
    )
    if len(doubtful):
        pairs = parts.take((2 * doubtful[:, None] + np.arange(2)).ravel())
        vectors = area_vectors(skeleton.points, Ragged(pairs.offsets, loops.values[pairs.values]))
        whole = vectors[::2] + vectors[1::2]
        folded = doubtful[dot(vectors[::2], vectors[1::2]) <= 1e-12 * dot(whole, whole)]
        skeleton.failed[skeleton.pieces[faces[folded], side] // PIECES] = True
        kept = np.delete(np.arange(len(faces)), folded)
        faces, parts = faces[kept], parts.take((2 * kept[:, None] + np.arange(2)).ravel())
    skeleton.replace(faces, faces.repeat(2), parts)


def area_vectors(points: Floats, loops: Ragged) -> Floats:
    """Of polygons in space, twice over."""
    arms = points[loops.values] - points[loops.values[loops.offsets[:-1]]].repeat(loops.counts, axis=0)
    return np.add.reduceat(np.cross(arms, arms[following(loops)]), loops.offsets[:-1])
