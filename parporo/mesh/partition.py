"""Which rank gets which cell, and in what order it keeps them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats, Integers, Ragged, lowest_connected
from parporo.mesh.geometry import measure
from parporo.mesh.mesh import OUTSIDE, FaceMesh

# METIS may be built with 32-bit integers, in which it sums the weights.
_LARGEST_TOTAL_WEIGHT = 2**29
# With fewer vertices a part than this, the k-way method leaves parts empty.
_FEWEST_FOR_K_WAY = 64
# Columns and clusters stay whole only where a part gets this many, or they could not balance the work.
FEWEST_A_PART = 4
_COLUMN_FACE, _HEAVIEST_FACE = 8, 1000
_LONGEST_COLUMN = 1024
# A column of so few cells unbalances the work by less than cutting it would add in iterations.
_SHORT_COLUMN = 32
_FAIR_IMBALANCE = 1.03
_CLUSTER_CELLS = 16
_CLUSTER_COUNTS = (2**11, 2**17)


@dataclass(frozen=True)
class Graph:
    """Vertices weighted by work; `weights` holds the cost of cutting each entry of `neighbours.values`."""

    neighbours: Ragged
    weights: Integers
    work: Integers


def cell_graph(mesh: FaceMesh) -> Graph:
    """The graph of a whole mesh's cells."""
    geometry, inner = measure(mesh), np.flatnonzero(mesh.face_cells[:, 1] != OUTSIDE)
    pairs, areas = mesh.face_cells[inner], geometry.face_measures[inner]
    weights = np.tile(face_weights(pairs, areas, geometry.cell_centres, geometry.cell_measures), 2)
    return linked(pairs.T.ravel(), pairs.T[::-1].ravel(), weights, cell_work(mesh))


def face_weights(pairs: Integers, areas: Floats, centres: Floats, volumes: Floats) -> Integers:
    """The cost of parting the (faces, 2) cells on some faces; `centres` and `volumes` are by cell.

    A face between round cells weighs 1, since each costs the same to exchange. The broad faces
    of flat cells weigh far more, because the smoother needs the columns that they join on one rank.
    """
    (first, second), dimension = pairs.T, centres.shape[1]
    distances = np.linalg.norm(centres[first] - centres[second], axis=1)
    widths = np.abs(volumes[first] + volumes[second]) ** (1 / dimension)
    # Measure over distance, freed of the cells' size, goes like their aspect ratio.
    with np.errstate(all="ignore"):
        flatness = areas / (distances * widths ** (dimension - 2))
        weights = np.clip(np.nan_to_num(flatness**2 / 4), 1, _HEAVIEST_FACE).astype(np.int64)
    weights[weights < _COLUMN_FACE / 2] = 1
    return weights


def quotient(graph: Graph, parts: Integers) -> Graph:
    """The graph of the given parts of the vertices, which are numbered from 0."""
    work = np.bincount(parts, graph.work).astype(np.int64)
    return linked(parts[graph.neighbours.rows], parts[graph.neighbours.values], graph.weights, work)


def linked(first: Integers, second: Integers, weights: Integers, work: Integers) -> Graph:
    """The graph with the given links, each of which is listed both ways."""
    count, apart = len(work), first != second
    keys, edges = np.unique((first.astype(np.int64) * count + second)[apart], return_inverse=True)
    neighbours = Ragged.from_counts(np.bincount(keys // count, minlength=count), keys % count)
    return Graph(neighbours, np.bincount(edges, weights[apart]).astype(np.int64), work)


def cell_work(mesh: FaceMesh) -> Integers:
    """A cell's condensed block couples each of its faces with every other."""
    cells = mesh.face_cells.ravel()
    return np.bincount(cells[cells != OUTSIDE], minlength=mesh.cell_count)[: mesh.cell_count] ** 2


def partition(graph: Graph, parts: int) -> Integers:
    """The part of each cell: even work, few cut faces and whole columns, the same on every call."""
    share = graph.work.sum() / parts
    short = _SHORT_COLUMN * graph.work.sum() / max(len(graph.work), 1)
    columns = columns_of(graph, max(share / FEWEST_A_PART, min(share, short)))
    if columns.max(initial=-1) + 1 < len(columns):
        graph = quotient(graph, columns)
    return _metis(graph, parts, recursive=len(graph.work) < _FEWEST_FOR_K_WAY * parts, ufactor=10)[columns]


def clusters(graph: Graph) -> Integers:
    """Small groups of cells, numbered by repeated halving, to be dealt out to any number of ranks later."""
    cells = len(graph.work)
    columns = columns_of(graph, graph.work.mean() * min(cells / (2 * FEWEST_A_PART), _LONGEST_COLUMN))
    count = 2 ** round(np.log2(np.clip(cells / _CLUSTER_CELLS, *_CLUSTER_COUNTS)))
    if cells < 4 * count:
        return columns
    halved = _metis(graph, count, recursive=True, ufactor=10)
    firsts = np.unique(columns, return_index=True)[1]
    return np.unique(halved[firsts], return_inverse=True)[1][columns]


def columns_of(graph: Graph, most_work: float) -> Integers:
    """Number the stacks of flat cells; any other cell, or one in too large a stack, stands alone."""
    heavy = graph.weights >= _COLUMN_FACE
    links = np.stack([graph.neighbours.rows[heavy], graph.neighbours.values[heavy]], axis=1)
    roots = lowest_connected(len(graph.work), *links.T)
    small = np.bincount(roots, graph.work)[roots] <= most_work
    return np.unique(np.where(small, roots, np.arange(len(roots))), return_inverse=True)[1]


def partition_clusters(graph: Graph, parts: int) -> Integers:
    """As `partition`. Runs of clusters repeat the halving's smooth cuts, so they win for powers of two."""
    runs = ((np.cumsum(graph.work) - graph.work / 2) * parts / graph.work.sum()).astype(np.int64)

    def cost(owners: Integers) -> tuple[float, int]:
        imbalance = np.bincount(owners, graph.work).max() * parts / graph.work.sum()
        cut = graph.weights[owners[graph.neighbours.rows] != owners[graph.neighbours.values]].sum()
        return max(imbalance, _FAIR_IMBALANCE), int(cut)

    return min(runs, _metis(graph, parts, recursive=True, ufactor=3, ncuts=4), key=cost)


def _metis(graph: Graph, parts: int, recursive: bool, **options: int) -> Integers:
    count = len(graph.work)
    if parts == 1 or count <= parts:
        return np.arange(count, dtype=np.int64) % parts
    import pymetis

    result = pymetis.part_graph(
        parts,
        pymetis.CSRAdjacency(graph.neighbours.offsets, graph.neighbours.values),
        vweights=_summable(graph.work),
        eweights=_summable(graph.weights) if len(graph.weights) else None,
        recursive=recursive,
        options=pymetis.Options(seed=0, **options),
    )
    return np.asarray(result[1], dtype=np.int64)


def _summable(weights: Integers) -> Integers:
    return np.maximum(weights // (int(weights.sum()) // _LARGEST_TOTAL_WEIGHT + 1), 1)


def curve_order(positions: Floats) -> Integers:
    """The order of (count, dimension) positions along a Z-curve through their bounding box."""
    if len(positions) == 0:
        return np.zeros(0, dtype=np.int64)
    dimension, bits = positions.shape[1], 16
    shifted = positions - positions.min(axis=0)
    extent = shifted.max(axis=0)
    grid = (shifted / np.where(extent > 0, extent, 1.0) * (2**bits - 1)).astype(np.int64)
    spaced = np.zeros(1, dtype=np.int64)
    for bit in range(bits):
        spaced = np.concatenate([spaced, spaced + (1 << dimension * bit)])
    return np.argsort((spaced[grid] << np.arange(dimension)).sum(axis=1), kind="stable")
