"""Which side of a fault is its side +."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers, lowest_connected
from parporo.geometry.faces import GENERIC_DIRECTION
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.geometry import sum_by

# A surface is closed if less than this share of its area faces one way, and upright if its normal rises less.
NEGLIGIBLE = 1e-6


def orient(mesh: DistributedMesh, facets: Integers, numbers: Integers) -> Floats:
    """For rising local facets, each of the fault `numbers`, the sign that turns its normal to side +.

    Facets that share an edge agree. Side + is above the fault; if that is upright, towards larger x, or else
    y; and if it is closed, outside. Collective. The root sees every fault facet, which are few.
    """
    local, geometry, mine = mesh.local, mesh.geometry, facets < mesh.faces.owned
    owned, loops = facets[mine], local.faces.take(facets[mine])
    corners, following = mesh.points.ids[loops.values], np.arange(1, len(loops.values) + 1)
    following[loops.offsets[1:] - 1] = loops.offsets[:-1]
    ends = corners[following]
    # An edge is its two points, and two facets agree if they run along it in opposite directions.
    rim = [np.minimum(corners, ends), np.maximum(corners, ends)] if mesh.dimension == 3 else [corners]
    rising = corners < ends if mesh.dimension == 3 else np.arange(len(corners)) % 2
    edges = np.column_stack([mesh.faces.ids[owned][loops.rows], rising, numbers[mine][loops.rows], *rim])
    areas = geometry.face_normals[owned] * geometry.face_measures[owned, None]
    parts = mesh.comm.gather(
        (mesh.faces.ids[owned], numbers[mine], areas, geometry.face_centres[owned], edges)
    )
    answers = []
    if parts is not None:
        ids, *columns, edges = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(ids)
        edges[:, 0] = np.searchsorted(ids[order], edges[:, 0])
        signs = np.empty(len(ids))
        signs[order] = _signs(edges, *(column[order] for column in columns))
        answers = np.split(signs, np.cumsum([len(part[0]) for part in parts])[:-1])
    signs = np.zeros(mesh.faces.count)
    signs[owned] = mesh.comm.scatter(answers)
    mesh.faces.update(signs)
    return signs[facets]


def _signs(edges: Integers, numbers: Integers, areas: Floats, centres: Floats) -> Floats:
    """`edges` has rows of a facet, its direction along the edge, and then the edge's name."""
    count = len(numbers)
    if not count:
        return np.zeros(0)
    _, names, sharing = np.unique(edges[:, 2:], axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(names.ravel(), kind="stable")
    first, second = (
        edges[order[sharing[names.ravel()[order]] == 2]].reshape(-1, 2, edges.shape[1]).swapaxes(0, 1)
    )
    # Link the sides of facets, `2 * facet + side`, that look into the same rock.
    ours, theirs = 2 * first[:, 0], 2 * second[:, 0] + (first[:, 1] == second[:, 1])
    walls = lowest_connected(2 * count, np.r_[ours, ours ^ 1], np.r_[theirs, theirs ^ 1]).reshape(-1, 2)
    signs = np.where(walls[:, 0] <= walls[:, 1], 1.0, -1.0)
    _, leaders, sheets = np.unique(walls.min(axis=1), return_index=True, return_inverse=True)
    areas = areas * signs[:, None]
    facing, sizes = sum_by(sheets, areas, len(leaders)), np.bincount(sheets, np.linalg.norm(areas, axis=1))
    turns = np.bincount(sheets, ((centres - centres[leaders][sheets]) * areas).sum(axis=1))
    lengths = np.linalg.norm(facing, axis=1)
    for number in np.unique(numbers):
        some = np.flatnonzero((numbers[leaders] == number) & (lengths > NEGLIGIBLE * sizes))
        turns[some] = facing[some] @ _mean_normal(facing[some] / np.sqrt(lengths[some, None]))
    return np.asarray(signs * np.where(turns < 0, -1.0, 1.0)[sheets])


def _mean_normal(vectors: Floats) -> Floats:
    """The axis of (sheets, dimension) vectors of either sign. A slight tilt settles ties."""
    spread, tilt = vectors.T @ vectors, NEGLIGIBLE * GENERIC_DIRECTION[: vectors.shape[1]]
    axis = np.linalg.eigh(spread + np.trace(spread) * np.outer(tilt, tilt) / NEGLIGIBLE)[1][:, -1]
    vertical_first = np.roll(axis, 1)
    return np.asarray(axis * np.sign(vertical_first[abs(vertical_first) > 10 * NEGLIGIBLE][0]) + tilt)
