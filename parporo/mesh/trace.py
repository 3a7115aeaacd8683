"""The pieces into which the cells cut a polyline."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, ranges
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.locate import CellSearch
from parporo.parallel.collective import collective


class PathPieces(NamedTuple):
    """Straight pieces in owned cells, in the path's order; `starts` and `ends` are (pieces, dimension).

    A piece on a face or an edge appears in each of the n cells that meet there, with a share of 1/n.
    """

    cells: Integers
    starts: Floats
    ends: Floats
    shares: Floats


def trace_path(mesh: DistributedMesh, path: Floats) -> PathPieces:
    """Cut the polyline through the (n, dimension) points, the same on every rank. Collective.

    Over all ranks, the lengths times the shares add up to the length of the path inside the mesh.
    """
    # A place on the path is the distance along it, so that one sorted list serves every segment.
    with collective(mesh.comm):
        path = np.asarray(path, dtype=float).reshape(-1, mesh.dimension)
        knots = np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))])[: len(path)]
        knots, distinct = np.unique(knots, return_index=True)
        path = path[distinct]
        cells, spans, margin = _spans(mesh, path, knots)
    gathered = mesh.comm.allgather((spans, margin))
    everywhere = np.concatenate([spans for spans, _ in gathered])
    if len(everywhere) == 0:
        return PathPieces(cells, path[:0], path[:0], np.zeros(0))

    marks, stops = _stops(everywhere, knots, min(margin for _, margin in gathered))
    first, last = (np.searchsorted(marks, everywhere, side="right") - 1).T
    sharers = np.cumsum(np.bincount(first, minlength=len(stops)) - np.bincount(last, minlength=len(stops)))

    first, last = (np.searchsorted(marks, spans, side="right") - 1).T
    counts = last - first
    steps = ranges(first, counts)
    breaks = (np.diff(sharers, prepend=0) != 0) | np.isin(stops, knots)
    cells, first, last = _merge(np.repeat(cells, counts), steps, breaks)
    starts, ends = (_points_at(path, knots, stops[index]) for index in (first, last))
    return PathPieces(cells, starts, ends, 1.0 / sharers[first])


def _points_at(path: Floats, knots: Floats, places: Floats) -> Floats:
    return np.stack([np.interp(places, knots, coordinate) for coordinate in path.T], axis=1)


def _spans(mesh: DistributedMesh, path: Floats, knots: Floats) -> tuple[Integers, Floats, float]:
    """Cells, the (spans, 2) stretches of the path that they hold, and the finest margin among them."""
    if mesh.cells.owned == 0 or len(path) < 2:
        return np.zeros(0, dtype=np.int64), np.zeros((0, 2)), np.inf
    search = CellSearch(mesh)
    segments, cells = search.candidates(path[:-1], path[1:])

    # Between two crossings of the planes of its faces, a segment is all in a cell or all out of it.
    sides = mesh.local.cell_sides.take(cells)
    pairs, faces = sides.rows, sides.values // 2
    centres, normals = mesh.geometry.face_centres[faces], mesh.geometry.face_normals[faces]
    before, after = (((path[segments[pairs] + end] - centres) * normals).sum(axis=1) for end in (0, 1))
    crosses = (before * after < 0) & (np.abs(before - after) > search.margins[cells[pairs]])
    pairs, fractions = pairs[crosses], before[crosses] / (before - after)[crosses]
    opening, closing = knots[segments], knots[segments + 1]
    crossings = np.minimum(opening[pairs] + fractions * (closing - opening)[pairs], closing[pairs])

    pairs = np.concatenate([np.arange(len(cells)), pairs, np.arange(len(cells))])
    places = np.concatenate([opening, crossings, closing])
    order = np.lexsort((places, pairs))
    pairs, places = pairs[order], places[order]
    between = np.flatnonzero((pairs[1:] == pairs[:-1]) & (places[1:] > places[:-1]))
    cells, spans = cells[pairs[between]], np.stack([places[between], places[between + 1]], axis=1)
    held = search.holds(cells, _points_at(path, knots, spans.mean(axis=1)))
    return cells[held], spans[held], float(search.margins[cells[held]].min(initial=np.inf))


def _stops(spans: Floats, knots: Floats, margin: float) -> tuple[Floats, Floats]:
    """Cluster the ends of spans that differ by rounding: where each cluster begins, and its one place."""
    places = np.union1d(spans, knots)
    is_knot = np.isin(places, knots)
    begins = np.diff(places, prepend=-np.inf) > margin
    # Two knots never share a cluster, so that even the shortest segment keeps its length.
    begins[np.flatnonzero(is_knot)[1:][np.diff(np.cumsum(begins)[is_knot]) == 0]] = True
    stops = places[begins]
    stops[np.cumsum(begins)[is_knot] - 1] = knots
    return places[begins], stops


def _merge(cells: Integers, steps: Integers, breaks: Booleans) -> tuple[Integers, Integers, Integers]:
    """Cells, first and last stops, once consecutive steps are joined at every stop but the `breaks`."""
    order = np.lexsort((steps, cells))
    cells, steps = cells[order], steps[order]
    opens = (np.diff(cells, prepend=-1) != 0) | (np.diff(steps, prepend=-1) != 1) | breaks[steps]
    cells, first, last = cells[opens], steps[opens], steps[np.roll(opens, -1)] + 1
    order = np.argsort(first, kind="stable")
    return cells[order], first[order], last[order]
