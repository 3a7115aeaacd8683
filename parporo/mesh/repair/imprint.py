"""Give touching sides common nodes wherever their outlines meet.

A node put on an edge goes into every side that has the edge, so each cell stays closed.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged, lowest_connected
from parporo.mesh.geometry import sum_by
from parporo.mesh.repair.contact import SNAP_CONE, Surface, crossings
from parporo.mesh.repair.loops import (
    edge_ends,
    edge_keys,
    edges_of,
    least_by,
    with_nodes_on_edges,
)
from parporo.mesh.repair.shapes import dot, length, turn, unit

GENTLE = 0.8  # the cosine of the widest angle from which a side is overlaid
PASSES = 8  # a node reaches one more of the blocks round an edge with each pass


def merge_nodes(points: Floats, surface: Surface, pairs: Integers) -> tuple[Floats, Integers]:
    """Merge the nodes that face each other into their mean; gives the points and each one's new number."""
    reaches, links = _reaches(points, surface.loops, surface.floor), [np.empty((2, 0), dtype=np.int64)]
    for _, one, other in surface.outlines(points, surface.loops, pairs):
        arms = one.corners[:, :, None] - other.corners[:, None]
        limits = np.minimum(reaches[one.nodes][:, None], reaches[other.nodes][None])
        limits = np.minimum(limits, surface.snap(one, other) + SNAP_CONE * np.abs(arms[-1]))
        mine, theirs, batch = np.nonzero(length(arms[:-1]) <= limits)
        links.append(np.stack([one.nodes[mine, batch], other.nodes[theirs, batch]]))
    roots = lowest_connected(len(points), *np.concatenate(links, axis=1))
    counts = np.maximum(np.bincount(roots, minlength=len(points)), 1)
    return points + sum_by(roots, points - points[roots], len(points)) / counts[:, None], roots


def split_segments(
    points: Floats, loops: Ragged, surface: Surface, pairs: Integers
) -> tuple[Integers, Ragged]:
    """In 2D, cut sides at the nodes that lie against them. Gives each piece's side, and the pieces."""
    own = loops.take(surface.rows)
    ends = own.values.reshape(-1, 2)
    sides, nodes = np.repeat(np.append(*pairs.T), 2), ends[np.append(*pairs[:, ::-1].T)].ravel()
    along, arms = points[ends[sides, 1]] - points[ends[sides, 0]], points[nodes] - points[ends[sides, 0]]
    fractions = (arms * along).sum(axis=1) / (along * along).sum(axis=1)
    hits = np.flatnonzero((fractions > 0) & (fractions < 1) & (nodes[:, None] != ends[sides]).all(axis=1))
    hits = hits[least_by(nodes[hits], length((arms - fractions[:, None] * along)[hits].T))]
    cut = np.unique(sides[hits])
    sides = np.concatenate([cut, sides[hits], cut])
    order = np.lexsort((np.concatenate([np.zeros(len(cut)), fractions[hits], np.ones(len(cut))]), sides))
    sides, nodes = sides[order], np.concatenate([ends[cut, 0], nodes[hits], ends[cut, 1]])[order]
    starts = np.flatnonzero(sides[1:] == sides[:-1])
    return surface.rows[sides[starts]], Ragged.from_table(np.stack([nodes[starts], nodes[starts + 1]], 1))


def add_hanging_nodes(points: Floats, loops: Ragged, surface: Surface, pairs: Integers) -> Ragged:
    """In 3D, put each node that lies on an edge of a touching side into that edge."""
    reaches = _reaches(points, loops.take(surface.rows), surface.floor)
    active = pairs
    for _ in range(PASSES):
        own, found = loops.take(surface.rows), []
        for _, one, other in surface.outlines(points, own, active):
            for base, guest in ((one, other), (other, one)):
                fractions, aside, above = base.feet(guest.corners)
                room = (1 - fractions) * reaches[base.nodes] + fractions * reaches[base.next_nodes]
                room = np.minimum(room, reaches[guest.nodes][:, None])
                limits = np.minimum(surface.snap(one, other) + SNAP_CONE * above, room)
                foreign = (guest.nodes[:, None] != base.nodes[None]).all(axis=1, keepdims=True)
                hits = np.nonzero(foreign & (aside <= limits) & (fractions > 0) & (fractions < 1))
                node, edge, batch = hits
                starts, ends = base.nodes[edge, batch], base.next_nodes[edge, batch]
                rising = np.where(starts < ends, fractions[hits], 1 - fractions[hits])
                found.append((edge_keys(starts, ends), guest.nodes[node, batch], rising, aside[hits]))
        edges, nodes, fractions, distances = (np.concatenate(part) for part in zip(*found, strict=True))
        allowed = np.flatnonzero(~_share_a_side(own, edges, nodes))
        if not len(allowed):
            break
        chosen = allowed[least_by(nodes[allowed], distances[allowed])]
        loops = with_nodes_on_edges(loops, edges[chosen], nodes[chosen], fractions[chosen])
        changed = loops.counts[surface.rows] != own.counts
        changed[own.rows[np.isin(own.values, nodes[chosen])]] = True
        active = pairs[changed[pairs].any(axis=1)]
    return loops


def common_views(points: Floats, surface: Surface, pairs: Integers) -> Floats:
    """The direction, (3, pairs), along which to overlay each pair.

    Seen from differing directions, skew edges cross in differing places, and thin layers can swap
    order. So a patch of overlapping sides shares one direction, unless it bends too far for that.
    """
    overlapping = np.zeros(len(pairs), dtype=bool)
    for batch, one, other in surface.outlines(points, surface.loops, pairs):
        axes = unit(np.concatenate([one.edges[:2], other.edges[:2]], axis=1))[:, :, None]
        mine, theirs = turn(axes, one.corners[:2, None]), turn(axes, other.corners[:2, None])
        widths = np.minimum(mine.max(axis=1), theirs.max(axis=1)) - np.maximum(
            mine.min(axis=1), theirs.min(axis=1)
        )
        slack = np.minimum(surface.snap(one, other), 0.01 * np.minimum(np.ptp(mine, 1), np.ptp(theirs, 1)))
        overlapping[batch] = ((widths > slack) | ~axes.any(axis=(0, 2))).all(axis=0)
    roots = lowest_connected(len(surface.rows), *pairs[overlapping].T)
    patches = np.unique(roots, return_inverse=True)[1]
    products = np.einsum("im,jm->mij", surface.shapes.vectors, surface.shapes.normals).reshape(-1, 9)
    means = np.linalg.eigh(sum_by(patches, products, patches.max() + 1).reshape(-1, 3, 3))[1][:, :, -1]
    own, (first, second) = surface.normals(pairs), patches[pairs].T
    cosines = dot(own, means[first].T)
    bent = np.bincount(first[overlapping & (np.abs(cosines) < GENTLE)], minlength=len(means)) > 0
    return np.where((first == second) & ~bent[first], np.copysign(1, cosines) * means[first].T, own)


def add_crossings(
    points: Floats, loops: Ragged, surface: Surface, pairs: Integers, views: Floats
) -> tuple[Floats, Ragged]:
    """In 3D, make a node wherever edges of touching sides cross, and put it into both."""
    found = []
    for _, one, other in surface.outlines(points, loops.take(surface.rows), pairs, views):
        mine, theirs, batch, along_one, along_other = crossings(one, other)
        columns = []
        for side, edge, along in ((one, mine, along_one), (other, theirs, along_other)):
            starts, ends = side.nodes[edge, batch], side.next_nodes[edge, batch]
            weights = 1 / surface.thicknesses[side.rows[batch]]
            columns.append((edge_keys(starts, ends), np.where(starts < ends, along, 1 - along), weights))
        found.append([np.stack(both, axis=1) for both in zip(*columns, strict=True)])
    edges, fractions, weights = (np.concatenate(part) for part in zip(*found, strict=True))
    if not len(edges):
        return points, loops
    order = np.argsort(edges, axis=1)
    edges, fractions, weights = (np.take_along_axis(part, order, 1) for part in (edges, fractions, weights))
    # Up to four pairs see each crossing, and on a curved surface each from its own direction.
    edges, inverse, seen = np.unique(edges, axis=0, return_inverse=True, return_counts=True)
    fractions, weights = (
        sum_by(inverse.ravel(), part, len(edges)) / seen[:, None] for part in (fractions, weights)
    )
    starts, ends = (points[nodes] for nodes in edge_ends(edges))
    first, second = (starts + fractions[..., None] * (ends - starts)).transpose(1, 0, 2)
    # Skew edges must bend to meet, and the thicker cells can better afford to.
    made = first + (second - first) * (weights[:, 1] / weights.sum(axis=1))[:, None]
    nodes = np.repeat(len(points) + np.arange(len(made)), 2)
    return np.concatenate([points, made]), with_nodes_on_edges(loops, edges.ravel(), nodes, fractions.ravel())


def _reaches(points: Floats, loops: Ragged, floor: float) -> Floats:
    """How far each node may be snapped without folding an edge of its own."""
    starts, ends = edges_of(loops)
    lengths, shortest = length((points[ends] - points[starts]).T), np.full(len(points), np.inf)
    for nodes in (starts, ends):
        np.minimum.at(shortest, nodes, lengths)
    return np.maximum(shortest / 4, floor)


def _share_a_side(loops: Ragged, edges: Integers, nodes: Integers) -> Booleans:
    """Whether some loop has both the edge and the node, and would pass the node twice if it were added."""
    rows, keys = loops.rows, edge_keys(*edges_of(loops))
    uses = Ragged.grouped(loops.values, rows).take(nodes)
    around = Ragged(loops.offsets, keys).take(uses.values)
    asked = uses.rows[around.rows]
    return np.bincount(asked[around.values == edges[asked]], minlength=len(nodes)) > 0
