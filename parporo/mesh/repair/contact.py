"""Find the unmatched sides that lie against each other.

Two meshes of one curved surface leave gaps and overlaps between their nodes, but none at a node.
So the gap allowed at a point grows with its distance from the nearest node, at a rate set by how
much the surface is seen to bend there. A thin void between two warped layers is as wide at the
nodes as elsewhere, and stays open.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.mesh.repair.boxes import BoxTree, bounds
from parporo.mesh.repair.cells import Sizes
from parporo.mesh.repair.loops import edge_keys, spans, successors
from parporo.mesh.repair.shapes import Shapes, dot, length, plane_axes, round_off, turn, unit, windings
from parporo.mesh.repair.sides import Sides
from parporo.mesh.repair.tangles import roundings

TOUCHING = 3e-4  # a gap under this share of the cells' size is rounding in the file
SLIGHT = 0.01  # so is an overlap under this share, since no overlap can be meant
NARROW = 0.05  # a gap under this share is reported, and glued if the file's rounding explains it
CREASE = np.radians(50)  # a sharper bend between two sides is an edge of the body, not curvature
OPPOSED = -0.5  # sides can touch if the cosine between their normals is below this
OPPOSED_WHEN_FLAT = -0.8  # stricter, since making two flat simplices round also skews right angles
SNAP_CONE = 0.5  # a node this far aside of an edge, as a share of its height over it, lies on it


@dataclass(frozen=True)
class Outlines:
    """One side of each pair of a batch, in the pair's frame, whose last axis crosses the interface.

    nodes: (n, pairs), short loops repeating their last node. corners: (dimension, n, pairs).
    """

    rows: Integers
    nodes: Integers
    corners: Floats
    normals: Floats

    @property
    def next_nodes(self) -> Integers:
        return np.roll(self.nodes, -1, axis=0)

    @property
    def edges(self) -> Floats:
        return np.roll(self.corners, -1, axis=1) - self.corners

    def covers(self, places: Floats) -> Booleans:
        """Whether each of (dimension, k, pairs) lies over the side."""
        arms = self.corners[:-1, None] - places[:-1, :, None]
        if len(arms) == 1:
            return arms[0, :, 0] * arms[0, :, 1] < 0
        return windings(arms, np.roll(arms, -1, axis=2)).sum(axis=1) != 0

    def feet(self, places: Floats) -> tuple[Floats, Floats, Floats]:
        """For each place and edge, (k, n, pairs): the fraction along the edge of its point nearest to
        the place, and how far aside of and above that point the place is."""
        arms, edges = places[:, :, None] - self.corners[:, None], self.edges[:, None]
        squares = dot(edges[:-1], edges[:-1])
        fractions = np.clip(dot(arms[:-1], edges[:-1]) / np.where(squares > 0, squares, 1.0), 0, 1)
        arms = arms - fractions * edges
        return fractions, length(arms[:-1]), np.abs(arms[-1])


class Surface:
    """The unmatched sides that may touch others, with their sizes and tolerances.

    rows: where each stands among all sides. gaps, snaps: the tolerances across and along the surface.
    """

    def __init__(self, points: Floats, sides: Sides, rows: Integers, sizes: Sizes, noise: float) -> None:
        self.floor = 4 * round_off(points[sides.loops.values[sides.loops.offsets[rows]]])
        self.rows = rows = rows[~on_the_bounding_box(points, sides.loops.take(rows))]
        self.sides = sides
        self.cells, self.loops = sides.cells[rows], sides.loops.take(rows)
        self.shapes = shapes = Shapes.of(points, self.loops)
        self.thicknesses = sizes.thicknesses[self.cells]
        heights = dot(shapes.centres - sizes.centres[:, self.cells], shapes.normals)
        self.depths = np.maximum(2 * heights, self.thicknesses)
        self.scales = np.minimum(self.depths, np.maximum(2 * shapes.radii, self.thicknesses))
        self.gaps = np.clip(noise, TOUCHING * self.scales, NARROW * self.scales) + self.floor
        self.snaps = np.clip(noise, 3 * TOUCHING * self.thicknesses, NARROW * self.thicknesses) + self.floor
        self.slopes = _slopes(points, self.loops, shapes, noise)
        self.limits = self.depths / 2 + 2 * shapes.warps

    def outlines(
        self, points: Floats, loops: Ragged, pairs: Integers, views: Floats | None = None
    ) -> Iterator[tuple[Integers, Outlines, Outlines]]:
        """Batches of (pairs, 2) with like node counts: their rows in `pairs`, and both their sides.

        Each pair is seen along its mean normal, or along its column of `views`.
        """
        views = self.normals(pairs) if views is None else views
        widths = np.ceil(2 * np.log2(loops.counts[pairs])).astype(np.int64)
        kinds = widths[:, 0] * 64 + widths[:, 1]
        for kind in np.unique(kinds):
            alike = np.flatnonzero(kinds == kind)
            for span in spans(loops.counts[pairs[alike]].prod(axis=1), 1 << 17):
                first, second = pairs[alike[span]].T
                normals = views[:, alike[span]]
                along = (
                    plane_axes(normals) if len(normals) == 3 else np.stack([-normals[1], normals[0]])[None]
                )
                frames, origins = np.concatenate([along, normals[None]]), self.shapes.centres[:, None, first]
                both = []
                for rows in (first, second):
                    nodes = loops.padded(rows).T
                    corners = np.einsum("aim,inm->anm", frames, points.T[:, nodes] - origins)
                    own = np.einsum("aim,im->am", frames, self.shapes.normals[:, rows])
                    both.append(Outlines(rows, nodes, corners, own))
                yield alike[span], both[0], both[1]

    def normals(self, pairs: Integers) -> Floats:
        return unit(self.shapes.vectors[:, pairs[:, 0]] - self.shapes.vectors[:, pairs[:, 1]])

    def snap(self, one: Outlines, other: Outlines) -> Floats:
        return np.minimum(self.snaps[one.rows], self.snaps[other.rows])


@dataclass(frozen=True)
class Contacts:
    """Pairs of a surface's sides that face each other closely, with the widest gap between them.

    touching: rounding or curvature explains the gap. facing: the middle of one lies over the other.
    intrusion: the widest gap of a pair that overlaps slightly, for neither of those reasons.
    """

    pairs: Integers
    gaps: Floats
    touching: Booleans
    facing: Booleans
    intrusion: float


def find_contacts(points: Floats, surface: Surface, pairs: Integers | None = None) -> Contacts:
    """Among the given pairs of the surface's sides, or else among all."""
    pairs = _candidates(points, surface) if pairs is None else pairs
    gaps, excesses, intrusions = np.zeros((3, len(pairs)))
    facing = np.zeros(len(pairs), dtype=bool)
    for batch, one, other in surface.outlines(points, surface.loops, pairs):
        samples = [_node_gaps(surface, one, other), _node_gaps(surface, other, one)]
        if points.shape[1] == 3:
            samples.append(_crossing_gaps(surface, one, other))
        gaps[batch], excesses[batch], intrusions[batch] = np.max(samples, axis=0)
        for first, second in ((one, other), (other, one)):
            facing[batch] |= first.covers(second.corners.mean(axis=1, keepdims=True))[0]
    tolerances, scales = surface.gaps[pairs].min(axis=1), surface.scales[pairs].min(axis=1)
    near = np.flatnonzero((gaps >= 0) & ((excesses <= tolerances) | (gaps <= NARROW * scales)))
    apart = near[length(surface.shapes.normals[:, pairs[near]].sum(axis=2)) > 1e-8]
    gaps[apart[~_opposed_when_round(points, surface, pairs[apart])]] = -np.inf
    touching = (gaps >= 0) & (excesses <= tolerances)
    close = touching | (facing & (gaps >= 0) & (gaps <= NARROW * scales))
    intrusion = gaps[(intrusions > tolerances) & (gaps <= SLIGHT * scales)].max(initial=0.0)
    return Contacts(pairs[close], gaps[close], touching[close], facing[close], float(intrusion))


def crossings(one: Outlines, other: Outlines) -> tuple[Integers, Integers, Integers, Floats, Floats]:
    """Where edges cross: the edge of each side, the pair, and the fraction along each edge."""
    first, second = one.edges[:2, :, None], other.edges[:2, None]
    arms = other.corners[:2, None] - one.corners[:2, :, None]
    sines = turn(first, second)
    # Edges in line with each other have no one crossing point.
    apart = np.abs(sines) > 1e-12 * length(first) * length(second)
    for mine in (one.nodes, one.next_nodes):
        for theirs in (other.nodes, other.next_nodes):
            apart &= mine[:, None] != theirs[None]
    sines = np.where(apart, sines, 1.0)
    along_one, along_other = turn(arms, second) / sines, turn(arms, first) / sines
    found = np.nonzero(apart & (np.abs(along_one - 0.5) < 0.5) & (np.abs(along_other - 0.5) < 0.5))
    return found[0], found[1], found[2], along_one[found], along_other[found]


def _node_gaps(surface: Surface, base: Outlines, other: Outlines) -> list[Floats]:
    """Over the other's nodes that lie over the base: the widest gap (-inf if there is none),
    and the most by which any gap, and any overlap, exceeds what curvature explains."""
    _, aside, above = base.feet(other.corners)
    over = base.covers(other.corners) | (aside <= surface.snap(base, other) + SNAP_CONE * above).any(axis=1)
    arms = other.corners[:, :, None] - base.corners[:, None]
    nearest = np.take_along_axis(arms, dot(arms, arms).argmin(axis=1)[None, :, None], axis=2)[:, :, 0]
    heights = dot(nearest, base.normals[:, None])
    slopes = np.maximum(surface.slopes[base.rows], surface.slopes[other.rows])
    allowed = np.minimum(slopes * length(nearest), surface.limits[base.rows])
    figures = (np.abs(heights), np.abs(heights) - allowed, -heights - allowed)
    return [np.where(over, figure, -np.inf).max(axis=0) for figure in figures]


def _crossing_gaps(surface: Surface, one: Outlines, other: Outlines) -> list[Floats]:
    """As `_node_gaps`, over the points where edges cross."""
    mine, theirs, pairs, along_one, along_other = crossings(one, other)
    heights, distances = [], []
    for side, edges, fractions in ((one, mine, along_one), (other, theirs, along_other)):
        vectors = side.edges[:, edges, pairs]
        heights.append(side.corners[2, edges, pairs] + fractions * vectors[2])
        distances.append(np.minimum(fractions, 1 - fractions) * length(vectors))
    slopes, limits = (
        np.maximum(part[one.rows], part[other.rows])[pairs] for part in (surface.slopes, surface.limits)
    )
    gaps, allowed = heights[1] - heights[0], np.minimum(slopes * (distances[0] + distances[1]), limits)
    results = np.full((3, len(one.rows)), -np.inf)
    for result, figure in zip(results, (np.abs(gaps), np.abs(gaps) - allowed, -gaps - allowed), strict=True):
        np.maximum.at(result, pairs, figure)
    return list(results)


def _opposed_when_round(points: Floats, surface: Surface, pairs: Integers) -> Booleans:
    """Flattening turns any dent in the rim of a layer into a narrow slit, so undo it before judging."""
    if not len(pairs):
        return np.zeros(0, dtype=bool)
    maps = roundings(points, surface.sides, surface.cells[pairs])
    normals = unit(
        np.linalg.solve(maps, surface.shapes.normals[:, pairs].transpose(1, 0, 2)).transpose(1, 2, 0)
    )
    flat = np.linalg.eigvalsh(maps)[:, -1] > 6
    return dot(normals[:, 0], normals[:, 1]) < np.where(flat, OPPOSED_WHEN_FLAT, OPPOSED)


def _candidates(points: Floats, surface: Surface) -> Integers:
    """Pairs of sides of different cells that are near each other and look opposite ways."""
    found, shapes = [np.empty((0, 2), dtype=np.int64)], surface.shapes
    if len(surface.rows):
        margins = NARROW * surface.scales + np.minimum(surface.slopes * shapes.radii, surface.limits)
        low, high = bounds(points, surface.loops)
        # With the normal as further axes, a smooth outer surface is dismissed near the root.
        mine, theirs = (
            BoxTree(np.vstack([low - margins, way - 0.5]), np.vstack([high + margins, way + 0.5]), len(low))
            for way in (shapes.normals, -shapes.normals)
        )
        for first, second in mine.pairs(theirs):
            opposed = dot(shapes.normals[:, first], shapes.normals[:, second]) < OPPOSED
            keep = opposed & (surface.cells[first] < surface.cells[second])
            found.append(np.stack([first[keep], second[keep]], axis=1))
    return np.concatenate(found)


def on_the_bounding_box(points: Floats, loops: Ragged) -> Booleans:
    low, high = bounds(points, loops)
    return ((high == low.min(axis=1)[:, None]) | (low == high.max(axis=1)[:, None])).any(axis=0)


def _slopes(points: Floats, loops: Ragged, shapes: Shapes, noise: float) -> Floats:
    """How steeply the true surface may leave each side: twice what its warp and its neighbours show."""
    rows, starts, ends = loops.rows, loops.values, loops.values[successors(loops)]
    edges = (points[ends] - points[starts]).T
    rises = np.abs(dot(edges, shapes.normals[:, rows]))
    slopes = np.zeros(len(loops))
    np.maximum.at(slopes, rows, 2 * rises / np.maximum(length(edges), 10 * noise))
    hinges = starts if points.shape[1] == 2 else edge_keys(starts, ends)
    order = np.argsort(hinges)
    for step in (1, 2, 3):
        shared = np.flatnonzero(hinges[order[step:]] == hinges[order[:-step]])
        first, second = rows[order[shared]], rows[order[shared + step]]
        angles = length(shapes.normals[:, first] - shapes.normals[:, second])
        for side in (first, second):
            np.maximum.at(slopes, side, np.where(angles < 2 * np.sin(CREASE / 2), angles, 0.0))
    return np.minimum(slopes, 0.6)
