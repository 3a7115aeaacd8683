"""Cut touching sides, whose outlines already meet only at common nodes, into matching pieces.

What is left of a side is its outline less those of its pieces, edge by edge. So a cell stays
closed whatever rounding does to the geometric tests.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.repair.contact import Surface
from parporo.mesh.repair.loops import edge_ends, edge_keys, join, successors, trace, turned
from parporo.mesh.repair.shapes import Shapes, dot, plane_axes, windings


def overlay(
    points: Floats, loops: Ragged, surface: Surface, pairs: Integers, views: Floats
) -> tuple[Integers, Ragged]:
    """The pieces, each with the row in `loops` of the side that it is cut from."""
    own = loops.take(surface.rows)
    common, owners = _common_parts(points, own, surface, pairs, views)
    pieces = join([common, turned(common, np.ones(len(common), dtype=bool))])
    parents = np.append(*pairs[owners].T)
    rest, rest_parents = _remainders(own, pieces, parents)
    rest, rest_parents = with_holes_bridged(points, rest, rest_parents, surface.shapes.normals)
    return surface.rows[np.append(parents, rest_parents)], join([pieces, rest])


def _common_parts(
    points: Floats, loops: Ragged, surface: Surface, pairs: Integers, views: Floats
) -> tuple[Ragged, Integers]:
    """The loops round the overlap of each pair, turning as its first side does, and their pairs."""
    found = []
    for batch, one, other in surface.outlines(points, loops, pairs, views):
        mine, theirs = edge_keys(one.nodes, one.next_nodes), edge_keys(other.nodes, other.next_nodes)
        shared = mine[:, None] == theirs[None]
        opposed = (shared & (one.nodes[:, None] == other.next_nodes[None])).any(axis=1)
        inside = opposed | (other.covers(one.corners + one.edges / 2) & ~shared.any(axis=1))
        edge, pair = np.nonzero(inside & (one.nodes != one.next_nodes))
        found.append((batch[pair], one.nodes[edge, pair], one.next_nodes[edge, pair]))
        inside = one.covers(other.corners + other.edges / 2) & ~shared.any(axis=0)
        edge, pair = np.nonzero(inside & (other.nodes != other.next_nodes))
        found.append((batch[pair], other.next_nodes[edge, pair], other.nodes[edge, pair]))
    owners, starts, ends = (np.concatenate(part) for part in zip(*found, strict=True))
    # A pair whose edges do not close up is left unglued, and the last check reports it.
    leaving, arriving = np.sort(owners * len(points) + starts), np.sort(owners * len(points) + ends)
    closed = ~np.isin(owners, leaving[leaving != arriving] // len(points))
    common, owners = trace(owners[closed], starts[closed], ends[closed])
    real = np.flatnonzero(common.counts > 2)
    return common.take(real), owners[real]


def _remainders(loops: Ragged, pieces: Ragged, parents: Integers) -> tuple[Ragged, Integers]:
    cut = np.unique(parents)
    both = join([loops.take(cut), pieces])
    starts, ends, rows = both.values, both.values[successors(both)], both.rows
    owners, keys = np.append(cut, parents)[rows], edge_keys(starts, ends)
    signs = np.where((starts < ends) == (rows < len(cut)), 1, -1)
    order = np.lexsort((keys, owners))
    owners, keys = owners[order], keys[order]
    firsts = np.flatnonzero((np.diff(keys, prepend=-1) != 0) | (np.diff(owners, prepend=-1) != 0))
    sums = np.bincount(np.searchsorted(firsts, np.arange(len(keys)), "right") - 1, signs[order]).astype(int)
    left, rising = np.repeat(firsts, np.abs(sums)), np.repeat(sums > 0, np.abs(sums))
    low, high = edge_ends(keys[left])
    return trace(owners[left], np.where(rising, low, high), np.where(rising, high, low))


def with_holes_bridged(
    points: Floats, loops: Ragged, parents: Integers, normals: Floats
) -> tuple[Ragged, Integers]:
    """Part loops that touch themselves, and join each hole to the loop round it by an edge run both ways."""
    holes = dot(Shapes.of(points, loops).vectors, normals[:, parents]) < 0
    visits = np.sort(loops.rows * len(points) + loops.values)
    awkward = np.union1d(parents[holes], parents[visits[1:][np.diff(visits) == 0] // len(points)])
    plain = np.flatnonzero(~np.isin(parents, awkward))
    parts, owners = [loops.take(plain)], [parents[plain]]
    for side in awkward:
        own = loops.take(np.arange(*np.searchsorted(parents, [side, side + 1])))
        rings = [ring for loop in np.split(own.values, own.offsets[1:-1]) for ring in _simple_rings(loop)]
        rings = _bridged(points, rings, normals[:, side])
        parts.append(Ragged.from_counts(np.array([len(ring) for ring in rings]), np.concatenate(rings)))
        owners.append(np.full(len(rings), side))
    return join(parts), np.concatenate(owners)


def _simple_rings(loop: Integers) -> list[Integers]:
    rings: list[Integers] = []
    path: list[int] = []
    for node in loop.tolist():
        if node in path:
            start = path.index(node)
            rings.append(np.array(path[start:]))
            del path[start:]
        path.append(node)
    return [*rings, np.array(path)]


def _bridged(points: Floats, rings: list[Integers], normal: Floats) -> list[Integers]:
    axes = plane_axes(normal[:, None])[..., 0]

    def flat(ring: Integers, origin: Floats) -> Floats:
        return axes @ (points[ring] - origin).T

    def area(ring: Integers) -> float:
        x, y = flat(ring, points[ring[0]])
        return float(x @ np.roll(y, -1) - y @ np.roll(x, -1))

    outers = sorted((ring for ring in rings if area(ring) >= 0), key=area)
    if not outers:
        return rings
    for hole in (ring for ring in rings if area(ring) < 0):
        arms = [flat(outer, points[hole[:2]].mean(axis=0)) for outer in outers]
        around = [windings(part, np.roll(part, -1, axis=1)).sum() != 0 for part in arms]
        host = around.index(True) if any(around) else -1
        outer = outers[host]
        distances = np.linalg.norm(points[outer][:, None] - points[hole][None], axis=2)
        at, to = np.unravel_index(distances.argmin(), distances.shape)
        ring = np.concatenate([outer[: at + 1], hole[to:], hole[: to + 1], outer[at:]])
        outers[host] = ring[ring != np.roll(ring, -1)]
    return outers
