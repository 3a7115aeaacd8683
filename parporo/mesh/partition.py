"""Which rank gets which cell, and in what order it keeps them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.mesh import OUTSIDE, Mesh

# METIS may be built with 32-bit integers, in which it sums the weights.
_LARGEST_TOTAL_WEIGHT = 2**29
# With fewer vertices a part than this, the k-way method leaves parts empty.
_FEWEST_FOR_K_WAY = 64
_FAIR_IMBALANCE = 1.03
_CLUSTER_CELLS = 16
_CLUSTER_COUNTS = (2**11, 2**17)


@dataclass(frozen=True)
class Graph:
    """Vertices weighted by work; `faces` counts the faces behind each entry of `neighbours.values`."""

    neighbours: Ragged
    faces: Integers
    work: Integers


def cell_graph(mesh: Mesh, parts: Integers | None = None) -> Graph:
    """The graph of a whole mesh's cells, or of the given `parts` (cells,) of them, numbered from 0."""
    parts = np.arange(mesh.cell_count) if parts is None else parts
    count = int(parts.max(initial=-1)) + 1
    first, second = parts[mesh.face_cells[mesh.face_cells[:, 1] != OUTSIDE]].T
    keys = np.concatenate([first * count + second, second * count + first])[np.tile(first != second, 2)]
    keys, faces = np.unique(keys, return_counts=True)
    neighbours = Ragged.from_counts(np.bincount(keys // count, minlength=count), keys % count)
    return Graph(neighbours, faces, np.bincount(parts, cell_work(mesh), count).astype(np.int64))


def cell_work(mesh: Mesh) -> Integers:
    """A cell's condensed block couples each of its faces with every other."""
    cells = mesh.face_cells.ravel()
    return np.bincount(cells[cells != OUTSIDE], minlength=mesh.cell_count)[: mesh.cell_count] ** 2


def partition(graph: Graph, parts: int) -> Integers:
    """The part of each vertex: even work and few cut faces, the same on every call."""
    return _metis(graph, parts, recursive=len(graph.work) < _FEWEST_FOR_K_WAY * parts, ufactor=10)


def clusters(graph: Graph) -> Integers:
    """Small groups of cells, numbered by repeated halving, to be dealt out to any number of ranks later."""
    count = 2 ** round(np.log2(np.clip(len(graph.work) / _CLUSTER_CELLS, *_CLUSTER_COUNTS)))
    if len(graph.work) < 4 * count:
        return np.arange(len(graph.work))
    return np.unique(_metis(graph, count, recursive=True, ufactor=10), return_inverse=True)[1]


def partition_clusters(graph: Graph, parts: int) -> Integers:
    """As `partition`. Runs of clusters repeat the halving's smooth cuts, so they win for powers of two."""
    runs = ((np.cumsum(graph.work) - graph.work / 2) * parts / graph.work.sum()).astype(np.int64)

    def cost(owners: Integers) -> tuple[float, int]:
        imbalance = np.bincount(owners, graph.work).max() * parts / graph.work.sum()
        cut = graph.faces[owners[graph.neighbours.rows] != owners[graph.neighbours.values]].sum()
        return max(imbalance, _FAIR_IMBALANCE), int(cut)

    return min(runs, _metis(graph, parts, recursive=True, ufactor=3, ncuts=4), key=cost)


def _metis(graph: Graph, parts: int, recursive: bool, **options: int) -> Integers:
    count = len(graph.work)
    if parts == 1 or count <= parts:
        return np.arange(count, dtype=np.int64) % parts
    import pymetis

    divisor = int(graph.work.sum()) // _LARGEST_TOTAL_WEIGHT + 1
    result = pymetis.part_graph(
        parts,
        pymetis.CSRAdjacency(graph.neighbours.offsets, graph.neighbours.values),
        vweights=np.maximum(graph.work // divisor, 1),
        eweights=graph.faces if len(graph.faces) else None,
        recursive=recursive,
        options=pymetis.Options(seed=0, **options),
    )
    return np.asarray(result[1], dtype=np.int64)


def curve_order(positions: Floats) -> Integers:
    """The order of (count, dimension) positions along a Z-curve through their bounding box."""
    if len(positions) == 0:
        return np.zeros(0, dtype=np.int64)
    dimension, bits = positions.shape[1], 16
    shifted = positions - positions.min(axis=0)
    extent = shifted.max(axis=0)
    grid = (shifted / np.where(extent > 0, extent, 1.0) * (2**bits - 1)).astype(np.int64)
    digits = np.arange(2**bits)
    spaced = np.sum([(digits >> bit & 1) << (dimension * bit) for bit in range(bits)], axis=0)
    return np.argsort((spaced[grid] << np.arange(dimension)).sum(axis=1), kind="stable")
