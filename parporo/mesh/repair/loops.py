"""Operations on many closed loops of nodes at once. A loop is a row of a `Ragged`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged, look_up, lowest_connected

BATCH = 1 << 16  # values handled at a time, so that temporaries stay in cache


def tables(loops: Ragged) -> Iterator[tuple[Integers, Integers]]:
    """Batches of non-empty loops of one length: their rows, and their nodes as (length, rows)."""
    counts = loops.counts
    for length in np.flatnonzero(np.bincount(counts)[1:]) + 1:
        rows, step = np.flatnonzero(counts == length), max(BATCH // length, 1)
        for start in range(0, len(rows), step):
            batch = rows[start : start + step]
            yield batch, loops.values[loops.offsets[batch] + np.arange(length)[:, None]]


def spans(weights: Integers, limit: int = 8 * BATCH) -> Iterator[Integers]:
    """Runs of consecutive indices whose weights add up to about `limit`."""
    cuts = np.flatnonzero(np.diff(np.cumsum(weights) // limit)) + 1
    yield from np.split(np.arange(len(weights)), cuts)


def join(parts: Sequence[Ragged]) -> Ragged:
    if len(parts) < 2:
        return parts[0] if parts else Ragged.from_table(np.empty((0, 0), dtype=np.int64))
    counts = np.concatenate([part.counts for part in parts])
    return Ragged.from_counts(counts, np.concatenate([part.values for part in parts]))


def successors(loops: Ragged) -> Integers:
    """For each value, the position of the next one round its loop."""
    positions = np.arange(1, len(loops.values) + 1)
    filled = loops.counts > 0
    positions[loops.offsets[1:][filled] - 1] = loops.offsets[:-1][filled]
    return positions


def edges_of(loops: Ragged) -> tuple[Integers, Integers]:
    """The node at which each edge starts, and that at which it ends."""
    return loops.values, loops.values[successors(loops)]


def turned(loops: Ragged, chosen: Booleans) -> Ragged:
    """The loops, with the chosen ones running the other way."""
    if not chosen.any():
        return loops
    rows, values = np.flatnonzero(chosen), loops.values.copy()
    positions = loops.positions(rows)
    mirrors = np.repeat(loops.offsets[rows] + loops.offsets[rows + 1] - 1, loops.counts[rows])
    values[positions] = loops.values[mirrors - positions]
    return Ragged(loops.offsets, values)


def without_repeats(loops: Ragged) -> Ragged:
    """The loops less their edges from a node to itself."""
    repeats = np.flatnonzero(loops.values == loops.values[successors(loops)])
    if not len(repeats):
        return loops
    return Ragged(loops.offsets - np.searchsorted(repeats, loops.offsets), np.delete(loops.values, repeats))


def signatures(loops: Ragged, dimension: int) -> Integers:
    """A 64-bit hash of each face's directed edges, which changes sign when the face is turned.

    It is additive: faces that close up sum to zero, and so does a face that encloses nothing.
    """
    nodes = np.arange(int(loops.values.max(initial=0)) + 1, dtype=np.uint64)
    first, second = (_scramble(nodes * np.uint64(2) + np.uint64(salt)) for salt in (1, 2))
    result = np.zeros(len(loops), dtype=np.int64)
    for rows, table in tables(loops):
        if dimension == 2:
            result[rows] = first[table[0]] - first[table[-1]]
        else:
            other = second[table]
            result[rows] = (first[table] * (np.roll(other, -1, 0) - np.roll(other, 1, 0))).sum(axis=0)
    return result


def _scramble(values: Integers) -> Integers:
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        values = values * np.uint64(multiplier)
        values ^= values >> np.uint64(29)
    return values.view(np.int64)


def edge_keys(starts: Integers, ends: Integers) -> Integers:
    """One integer for each edge, whichever way it runs."""
    return (np.minimum(starts, ends).astype(np.int64) << 32) | np.maximum(starts, ends)


def edge_ends(keys: Integers) -> tuple[Integers, Integers]:
    return keys >> 32, keys & 0xFFFFFFFF


def least_by(groups: Integers, values: Floats) -> Integers:
    """The position of the least value in each group that occurs, in the order of the groups."""
    order = np.lexsort((values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def with_nodes_on_edges(loops: Ragged, edges: Integers, nodes: Integers, fractions: Floats) -> Ragged:
    """Put each node on its edge (see `edge_keys`) in every loop that has the edge.

    `fractions` order the nodes of one edge, from its lower node.
    """
    order = np.lexsort((fractions, edges))
    keys, counts = np.unique(edges[order], return_counts=True)
    touched = np.zeros(int(loops.values.max()) + 1, dtype=bool)
    touched[np.concatenate(edge_ends(keys))] = True
    positions = np.flatnonzero(touched[loops.values])
    rows = np.searchsorted(loops.offsets, positions, side="right") - 1
    following = np.where(positions + 1 == loops.offsets[rows + 1], loops.offsets[rows], positions + 1)
    starts, ends = loops.values[positions], loops.values[following]
    found = look_up(keys, edge_keys(starts, ends))
    hit = found >= 0
    added = turned(Ragged.from_counts(counts, nodes[order]).take(found[hit]), (starts > ends)[hit])
    after = np.repeat(positions[hit], added.counts)
    offsets = loops.offsets + np.searchsorted(after, loops.offsets)
    return Ragged(offsets, np.insert(loops.values, after + 1, added.values))


def trace(owners: Integers, starts: Integers, ends: Integers) -> tuple[Ragged, Integers]:
    """String directed edges into loops, and give each loop's owner, in rising order.

    Among the edges of one owner, as many must leave each node as reach it.
    """
    following = np.empty(len(owners), dtype=np.int64)
    following[np.lexsort((ends, owners))] = np.lexsort((starts, owners))
    edges = np.arange(len(owners))
    heads = lowest_connected(len(owners), edges, following)
    # Pointer doubling counts the steps from each edge on to the head of its loop.
    steps, ahead = (heads != edges).astype(np.int64), np.where(heads == edges, edges, following)
    while not np.array_equal(ahead, heads):
        steps, ahead = steps + steps[ahead], ahead[ahead]
    order = np.lexsort((-steps, heads, owners))
    firsts = np.flatnonzero(np.diff(heads[order], prepend=-1))
    return Ragged(np.append(firsts, len(order)), starts[order]), owners[order[firsts]]
