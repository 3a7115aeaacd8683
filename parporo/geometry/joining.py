"""Whole faces: the planar facets of one warped face, joined so that they share their displacement unknowns.

The geometry stays that of the facets. A whole face's modes span the traces of the polynomials of degree k
in all three coordinates, so each of them is a polynomial of degree k on each facet, and is stored as such.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.geometry.basis import exponents, mode_count, monomials
from parporo.geometry.faces import GENERIC_DIRECTION, face_rule
from parporo.geometry.grouping import equal_rows
from parporo.mesh.geometry import Geometry, sum_by

# Facets that meet at a sharper fold stay apart: a fold of fixed angle costs an order in proportion to it.
LARGEST_FOLD = np.radians(45.0)
# A face is planar if its warp is below this share of its width.
PLANAR = 1e-12
# A monomial adds a mode if this share of it is outside the span of those before it.
INDEPENDENT = 1e-9
# Numbers in the largest array that is made at a time.
CHUNK_NUMBERS = 400_000


def leading_facets(kinds: list[Integers], geometry: Geometry, normals: Floats, ids: Integers) -> Integers:
    """For each facet, the largest of the whole face that it belongs to.

    Facets may join if they agree in all `kinds`. `normals` point the same way for those that do, and
    `ids` break ties alike on every rank.
    """
    order = np.lexsort([ids, -geometry.face_measures.astype(np.float32), *kinds])
    changes = np.any([np.diff(kind[order], prepend=kind[order[:1]]) != 0 for kind in kinds], axis=0)
    classes, leaders = np.cumsum(changes), np.empty(len(ids), dtype=np.int64)
    while len(order):
        first = np.diff(classes, prepend=-1) != 0
        candidates = order[first][np.cumsum(first) - 1]
        near = first | (np.einsum("fi,fi->f", normals[order], normals[candidates]) > np.cos(LARGEST_FOLD))
        leaders[order[near]] = candidates[near]
        order, classes = order[~near], classes[~near]
    return leaders


@dataclass(frozen=True)
class WholeModes:
    """The modes of whole faces: first P^k in the coordinates along the face, then those that its warp adds.

    embedding: (facets, modes, facet modes), each mode on each facet. A mode that a face lacks is zero.
    tangents: (faces, 2, 3), the axes of those coordinates.
    warps: (faces,), in metres: the thickness of a slab that strays as far from a plane.
    """

    embedding: Floats
    tangents: Floats
    warps: Floats


def whole_modes(
    points: Floats, loops: Ragged, members: Ragged, normals: Floats, degree: int
) -> tuple[WholeModes, Floats]:
    """For the faces with the given facets and mean normals. `loops` are the facets' in canonical order.

    Also gives (entries of `loops`, 3): the first three facet modes of the function that is 1 at that corner.
    """
    count, facet_modes = mode_count(3, degree), mode_count(2, degree)
    embedding = np.zeros((len(loops), count, facet_modes))
    tangents, warps = np.zeros((len(members), 2, 3)), np.zeros(len(members))
    corner_fits = np.zeros((len(loops.values), 3))
    widest = np.maximum.reduceat(loops.counts[members.values], members.offsets[:-1])
    for rows in equal_rows(members.counts, np.searchsorted([4, 12], widest)):
        size = members.counts[rows[0]] * (widest[rows].max() - 2) * (degree + 2) ** 2 * count
        for faces in np.array_split(rows, min(len(rows), 1 + len(rows) * size // CHUNK_NUMBERS)):
            facets = members.padded(faces)
            corners = points[loops.padded(facets)]
            rule = face_rule(corners.reshape(-1, *corners.shape[2:]), degree)
            anchors = corners[:, :, 0] - corners[:, :1, 0]
            surface = rule.points.reshape(*facets.shape, 3, -1) + anchors[..., None]
            surface = surface.swapaxes(1, 2).reshape(len(faces), 3, -1)
            weights = rule.weights.reshape(len(faces), -1)
            coordinates, tangents[faces], warps[faces] = _coordinates(surface, weights, normals[faces])
            values = monomials(coordinates, degree)[:, _in_plane_first(degree)]
            values = values.reshape(len(faces), count, facets.shape[1], -1).swapaxes(1, 2)
            moments = values @ rule.tests.reshape(*facets.shape, facet_modes, -1).swapaxes(2, 3)
            modes = _orthonormal(moments.swapaxes(1, 2).reshape(len(faces), count, -1))
            embedding[facets] = modes.reshape(len(faces), count, -1, facet_modes).swapaxes(1, 2)
            real = np.arange(corners.shape[2]) < loops.counts[facets.ravel(), None]
            corner_fits[loops.positions(facets.ravel())] = rule.corner_fit.swapaxes(1, 2)[real]
    return WholeModes(embedding, tangents, warps), corner_fits


def _in_plane_first(degree: int) -> Integers:
    return np.argsort([power[2] for power in exponents(3, degree)], kind="stable")


def _coordinates(points: Floats, weights: Floats, normals: Floats) -> tuple[Floats, Floats, Floats]:
    """Along each face's principal axes and off its plane, with unit spread; then the axes, and the warp."""
    shares = (weights / weights.sum(axis=1, keepdims=True))[:, None]
    arms = points - (points * shares).sum(axis=-1, keepdims=True)
    first = np.cross(normals, GENERIC_DIRECTION)
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    plane = np.stack([first, np.cross(normals, first)], axis=1)
    flat = plane @ arms
    inertia = (flat * shares) @ flat.swapaxes(1, 2)
    # The bias settles the axes of a square, which round-off would otherwise choose.
    angles = np.arctan2(2 * inertia[:, 0, 1], (1 + 1e-4) * inertia[:, 0, 0] - inertia[:, 1, 1]) / 2
    cosines, sines = np.cos(angles), np.sin(angles)
    tangents = np.stack([cosines, sines, -sines, cosines], axis=1).reshape(-1, 2, 2) @ plane
    coordinates = np.concatenate([tangents, normals[:, None]], axis=1) @ arms
    spreads = np.empty((3, len(points)))
    for axis in range(3):
        row, before = coordinates[:, axis : axis + 1], coordinates[:, :axis]
        row -= (row * shares) @ before.swapaxes(1, 2) @ before
        spreads[axis] = np.sqrt(abs((row * row * shares).sum(axis=(1, 2))))
        row /= np.where(spreads[axis] > PLANAR * spreads[0], spreads[axis], np.inf)[:, None, None]
    return coordinates, tangents, np.sqrt(12) * spreads[2]


def _orthonormal(rows: Floats) -> Floats:
    """Gram-Schmidt on (faces, rows, length), in place. Rows that add nothing become zero and go last."""
    for number in range(rows.shape[1]):
        row, before = rows[:, number : number + 1], rows[:, :number]
        size = np.linalg.norm(row, axis=2, keepdims=True)
        for _ in range(2 if number else 0):
            row -= row @ before.swapaxes(1, 2) @ before
        left = np.linalg.norm(row, axis=2, keepdims=True)
        row /= np.where(left > INDEPENDENT * size, left, np.inf)
    order = np.argsort(~rows.any(axis=2), axis=1, kind="stable")
    return np.take_along_axis(rows, order[..., None], axis=1)


def vertex_fits(points: Floats, loops: Ragged, faces: Integers, fits: Floats) -> tuple[Ragged, Floats]:
    """Each whole face's vertices, and (its entries, modes): the projection of each one's hat function.

    `faces` gives each facet's whole face, and `fits` that projection for each entry of `loops`. The middle
    of a fan is no vertex: it takes the mean of those around it.
    """
    facets = loops.rows
    keys, entries = np.unique(faces[facets] * len(points) + loops.values, return_inverse=True)
    owners, vertices = np.divmod(keys, max(len(points), 1))
    arms = points[loops.values] - points[loops.values[loops.offsets[:-1]]][facets]
    pulls = (sum_by(facets, arms, len(loops)) / loops.counts[:, None])[facets] - arms
    lengths = np.bincount(entries, np.linalg.norm(pulls, axis=1), len(keys))
    middles: Booleans = np.linalg.norm(sum_by(entries, pulls, len(keys)), axis=1) < 1e-8 * lengths
    # Only a fan of triangles with one middle averages its rim.
    others = (loops.counts != 3) | (np.bincount(facets, middles[entries], len(loops)) > 1)
    middles &= np.bincount(entries, others[facets], len(keys)) == 0
    sums = sum_by(entries, fits, len(keys))
    if middles.any():
        shares = sums * (middles / (2 * np.bincount(entries)))[:, None]
        sums += sum_by(entries, sum_by(facets, shares[entries], len(loops))[facets], len(keys))
    counts = np.bincount(owners[~middles], minlength=faces.max(initial=-1) + 1)
    return Ragged.from_counts(counts, vertices[~middles]), sums[~middles]
