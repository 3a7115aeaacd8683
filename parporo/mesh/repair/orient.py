"""Turn every side outward."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged, lowest_connected
from parporo.mesh.repair.loops import (
    edge_ends,
    edge_keys,
    edges_of,
    signatures,
    spans,
    turned,
    with_nodes_on_edges,
)
from parporo.mesh.repair.shapes import Shapes, dot, length
from parporo.mesh.repair.sides import Listing, Sides


def cell_measures(sides: Sides, shapes: Shapes, cell_count: int) -> Floats:
    """Signed, with each warped side fanned about its vertex mean."""
    apexes = np.zeros((len(shapes.centres), cell_count))
    apexes[:, sides.cells] = shapes.centres
    cones = np.zeros(len(sides))
    for centres, vectors, apex in zip(shapes.centres, shapes.vectors, apexes, strict=True):
        cones += (centres - apex[sides.cells]) * vectors
    return np.bincount(sides.cells, cones, cell_count) / len(apexes)


def agree(points: Floats, sides: Sides, listing: Listing, noise: float) -> tuple[Sides, Booleans]:
    """Make the sides of each cell, given in order of cell, all face out or all face in.

    Also gives which sides were turned. A cell that cannot be closed is refused.
    """
    flips = np.zeros(len(sides), dtype=bool)
    if not any(block.shape == "polyhedron" for block in listing.raw.blocks):
        return sides, flips
    rows = _unclosed(sides, listing.cell_count)
    loose = [np.empty((2, 0), dtype=np.int64)]
    for batch in _whole_cells(sides, rows):
        flips[batch], edges = _propagate(sides.take(batch))
        loose.append(edges)
    cells, edges = np.concatenate(loose, axis=1)
    if len(cells):
        sides = sides.with_loops(_with_hanging_nodes(points, sides.loops, cells, edges, noise))
        for batch in _whole_cells(sides, np.flatnonzero(np.isin(sides.cells, cells))):
            flips[batch] = _propagate(sides.take(batch))[0]
    sides = sides.with_loops(turned(sides.loops, flips))
    if len(rows) and len(rows := _unclosed(sides, listing.cell_count)):
        listing.refuse(sides.cells[rows], "is open: its faces do not close up")
    return sides, flips


def _unclosed(sides: Sides, cell_count: int) -> Integers:
    """The sides of the cells whose directed edges do not cancel."""
    sums = np.zeros(cell_count, dtype=np.int64)
    np.add.at(sums, sides.cells, signatures(sides.loops, 3))
    return np.flatnonzero(sums[sides.cells])


def _whole_cells(sides: Sides, rows: Integers) -> list[Integers]:
    """Split `rows` into batches that part no cell."""
    by_cell = Ragged.from_counts(np.unique(sides.cells[rows], return_counts=True)[1], rows)
    return [by_cell.take(span).values for span in spans(8 * by_cell.counts) if len(span)]


def _propagate(sides: Sides) -> tuple[Booleans, Integers]:
    """Which sides to turn so that they agree across their edges, and (cell, edge) of unshared edges."""
    (starts, ends), rows = edges_of(sides.loops), sides.loops.rows
    keys = edge_keys(starts, ends)
    order = np.argsort(keys, kind="stable")
    keys, rows, rising = keys[order], rows[order], (starts < ends)[order]
    cells = sides.cells[rows]
    firsts = np.flatnonzero((np.diff(keys, prepend=-1) != 0) | (np.diff(cells, prepend=-1) != 0))
    uses = np.diff(firsts, append=len(keys))
    shared, loose = firsts[uses == 2], firsts[uses == 1]
    # Item 2 i is side i as it stands and item 2 i + 1 the same side turned.
    first, second = 2 * rows[shared], 2 * rows[shared + 1] + (rising[shared] == rising[shared + 1])
    roots = lowest_connected(2 * len(sides), np.append(first, first ^ 1), np.append(second, second ^ 1))
    return roots[::2] > roots[1::2], np.stack([cells[loose], keys[loose]])


def _with_hanging_nodes(
    points: Floats, loops: Ragged, cells: Integers, edges: Integers, noise: float
) -> Ragged:
    """Add the nodes that lie along a face's edge but that only the cell's other faces list."""
    starts, ends = edge_ends(edges)
    owners, nodes = np.unique(np.stack([np.tile(cells, 2), np.append(starts, ends)]), axis=1)
    candidates = Ragged.from_counts(np.bincount(owners), nodes).take(cells)
    rows, nodes = candidates.rows, candidates.values
    along, arms = (points[ends] - points[starts])[rows].T, (points[nodes] - points[starts[rows]]).T
    fractions = dot(arms, along) / np.maximum(dot(along, along), np.finfo(float).tiny)
    near = length(arms - fractions * along) <= np.maximum(noise, 1e-4 * length(along))
    hits = np.flatnonzero(near & (fractions > 0) & (fractions < 1) & (nodes != ends[rows]))
    hits = hits[np.unique(np.stack([edges[rows[hits]], nodes[hits]]), axis=1, return_index=True)[1]]
    return with_nodes_on_edges(loops, edges[rows[hits]], nodes[hits], fractions[hits]) if len(hits) else loops
