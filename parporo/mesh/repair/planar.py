"""Cut warped faces into triangles, by rules that no renumbering or rigid motion changes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.mesh.repair.loops import join
from parporo.mesh.repair.shapes import (
    Shapes,
    batches,
    cross,
    dot,
    fan,
    length,
    plane_axes,
    round_off,
    turn,
    unit,
)

PLANAR = 1e-9  # the warp that is let pass, as a share of the thickness of the cells on the face
HARMLESS = 0.1  # up to this warp, in the same measure, a diagonal may stand in for a fan
TIE = 1e-4  # diagonals whose lengths differ by less are equal
KINK = 0.02  # the fold let pass where gluing has bent an edge, since another cut would move the whole face
SLIVER = 0.02  # the least share of a quadrilateral that a diagonal may cut off


def split_warped(
    points: Floats,
    faces: Ragged,
    thicknesses: Floats,
    interior: Booleans,
    apexes: tuple[Integers, Floats],
    roundings: Callable[[Integers], Floats],
) -> tuple[Floats, Ragged, Integers, int]:
    """Gives the points, the planar faces, the face that each is cut from, and how many were warped.

    A fan's apex is the face's vertex mean, except for the faces and points listed in `apexes`.
    `roundings` gives, for some faces, the maps that make their cells round. Faces of no area are left out.
    """
    shapes = Shapes.of(points, faces)
    warped = shapes.warps > PLANAR * thicknesses + round_off(shapes.centres)
    rows, plain = np.flatnonzero(warped), np.flatnonzero(~warped & _has_area(shapes))
    if len(plain) == len(faces):
        return points, faces, plain, 0
    shifts, slack = np.zeros_like(shapes.centres), np.zeros(len(faces))
    slack[apexes[0]] = KINK
    shifts[:, apexes[0]] = apexes[1] - shapes.centres[:, apexes[0]]
    may_halve = interior & (shapes.warps <= HARMLESS * thicknesses)

    # A face of a flat cell may only seem folded, so those are judged with their cells made round.
    folded = np.zeros(len(rows), dtype=bool)
    for batch, _, arms in batches(points, faces.take(rows)):
        folded[batch] = ~_starred(arms - shifts[:, None, rows[batch]], slack[rows[batch]])
    maps, slots = roundings(rows[folded]) if folded.any() else np.empty((0, 3, 3)), np.cumsum(folded) - 1

    all_points, count = [points], len(points)
    triangles, parents = [np.empty((0, 3), dtype=np.int64)], [plain]
    for batch, means, arms in batches(points, faces.take(rows)):
        arms, remapped = arms - shifts[:, None, rows[batch]], np.flatnonzero(folded[batch])
        arms[..., remapped] = np.einsum("mij,jnm->inm", maps[slots[batch[remapped]]], arms[..., remapped])
        batch, normals = rows[batch], unit(fan(arms).sum(axis=1))
        nodes, starred = faces.padded(batch), _starred(arms, slack[batch])
        halved = np.zeros(len(batch), dtype=bool)
        if nodes.shape[1] == 4:
            starts, clear = _diagonals(arms, normals)
            halved = clear & (may_halve[batch] | ~starred)
            corners = (starts[halved, None] + [0, 1, 2, 2, 3, 0]) % 4
            triangles.append(np.take_along_axis(nodes[halved], corners, axis=1).reshape(-1, 3))
            parents.append(np.repeat(batch[halved], 2))

        fanned = starred & ~halved
        rims, tips = nodes[fanned], count + np.arange(fanned.sum())
        triangles.append(
            np.stack(np.broadcast_arrays(rims, np.roll(rims, -1, 1), tips[:, None]), 2).reshape(-1, 3)
        )
        parents.append(np.repeat(batch[fanned], nodes.shape[1]))
        all_points.append((means + shifts[:, batch])[:, fanned].T)
        count += len(tips)

        for row in np.flatnonzero(~starred & ~halved):  # few: non-convex, warped and not quadrilateral
            triangles.append(
                nodes[row][_clip_ears(plane_axes(normals[:, row, None])[..., 0] @ arms[..., row])]
            )
            parents.append(np.full(nodes.shape[1] - 2, batch[row]))

    points, pieces = np.concatenate(all_points), Ragged.from_table(np.concatenate(triangles))
    real = np.flatnonzero(np.append(np.ones(len(plain), dtype=bool), _has_area(Shapes.of(points, pieces))))
    origins = np.concatenate(parents)[real]
    order = np.argsort(origins, kind="stable")
    return points, join([faces.take(plain), pieces]).take(real[order]), origins[order], len(rows)


def _starred(arms: Floats, slack: Floats) -> Booleans:
    """Whether a fan about the origin covers each face with no triangle folding back by `slack` of it."""
    triangles = fan(arms)
    totals = triangles.sum(axis=1)
    return dot(triangles, totals[:, None]).min(axis=0) > -slack * dot(totals, totals)


def _has_area(shapes: Shapes) -> Booleans:
    return shapes.measures > 1e-13 * shapes.radii ** (len(shapes.centres) - 1)


def _diagonals(arms: Floats, normals: Floats) -> tuple[Integers, Booleans]:
    """The corner where each quadrilateral's better diagonal starts, and whether one is clearly better."""
    edges = np.roll(arms, -1, axis=1) - arms
    ears = dot(cross(np.roll(edges, 1, axis=1), edges), normals[:, None])
    sound = np.minimum(ears[[1, 0]], ears[[3, 2]]) > SLIVER * (ears[0] + ears[2])
    lengths = np.where(sound, length(arms[:, 2:] - arms[:, :2]), np.inf)
    return lengths.argmin(axis=0), lengths.min(axis=0) < (1 - TIE) * lengths.max(axis=0)


def _clip_ears(corners: Floats) -> Integers:
    """Triangulate an anticlockwise polygon, (2, n), always cutting along the shortest free diagonal."""
    left, triangles = np.arange(corners.shape[1]), []
    slack = 1e-12 * np.ptp(corners, axis=1).max() ** 2
    while len(left) > 3:
        ears = np.stack([np.roll(left, 1), left, np.roll(left, -1)], axis=1)
        before, at, after = corners[:, ears.T].transpose(1, 0, 2)
        areas = turn(at - before, after - at)
        for ear in np.argsort(length(after - before)):
            if areas[ear] > slack and not _holds_a_corner(corners[:, ears[ear]], at, slack):
                break
        else:  # rounding has folded the polygon; any cut still closes the cells
            ear = areas.argmax()
        triangles.append(ears[ear])
        left = np.delete(left, ear)
    return np.array([*triangles, left])


def _holds_a_corner(triangle: Floats, corners: Floats, slack: float) -> bool:
    arms = corners[:, None] - triangle[:, :, None]
    inside = (turn((np.roll(triangle, -1, axis=1) - triangle)[:, :, None], arms) >= -slack).all(axis=0)
    return bool((inside & arms.any(axis=0).all(axis=0)).any())
