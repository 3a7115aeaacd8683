"""Find cells that cross themselves. Being non-convex, warped or flat is no fault."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.mesh.geometry import sum_by
from parporo.mesh.repair.loops import spans, successors
from parporo.mesh.repair.shapes import Shapes, batches, cross, dot, fan, length, plane_axes, turn, unit
from parporo.mesh.repair.sides import Sides

SAMPLES = 32  # the most places at which one cell's surface is tried
FOLDED = 0.05  # the share of those, by area, that must be inside out


def twisted_cells(points: Floats, sides: Sides, noise: float) -> Integers:
    """The cells with an outline or a face whose edges cross. `sides` are as the file lists them."""
    if points.shape[1] == 2:
        outlines = Ragged.from_counts(np.bincount(sides.cells), sides.loops.values[::2])
        return np.flatnonzero(_self_crossing(np.pad(points, ((0, 0), (0, 1))), outlines, noise))
    rows = np.flatnonzero(_self_crossing(points, sides.loops, noise))
    return sides.cells[_still_crossing(points, sides, rows)]


def folded_cells(points: Floats, sides: Sides, shapes: Shapes, centres: Floats, signs: Floats) -> Integers:
    """The 3D cells with a part that is inside out. `signs` are those of their volumes; 0 skips a cell."""
    heights = signs[sides.cells] * (shapes.centres - centres[:, sides.cells])
    hidden = dot(heights, shapes.vectors) < 0
    warped = np.flatnonzero(shapes.warps > 1e-6 * shapes.radii)
    for rows, _, arms in batches(points, sides.loops.take(warped)):
        hidden[warped[rows]] = dot(fan(arms), heights[:, None, warped[rows]]).min(axis=0) < 0
    # A cell that sees all its surface from its centre is sound, and nearly all do.
    rows = np.flatnonzero(np.isin(sides.cells, sides.cells[hidden]))
    if not len(rows):
        return rows
    loops = sides.loops.take(rows)
    faces = rows[loops.rows]
    cells, owners = np.unique(sides.cells[faces], return_inverse=True)
    corners = [shapes.centres[:, faces], points[loops.values].T, points[loops.values[successors(loops)]].T]
    triangles = np.stack(corners, axis=1) - centres[:, None, cells[owners]]
    areas = dot(cross(*(triangles[:, 1:] - triangles[:, :1]).transpose(1, 0, 2)), shapes.normals[:, faces])
    starred = (np.minimum.reduceat(areas, loops.offsets[:-1]) > 0)[loops.rows]
    by_cell = Ragged.from_counts(np.bincount(owners), np.arange(len(owners)))
    tried = np.flatnonzero(starred & (by_cell.values % (by_cell.counts // SAMPLES + 1)[owners] == 0))
    wrong = np.zeros(len(owners))
    for span in spans(by_cell.counts[owners[tried]], 1 << 16):
        own, others = tried[span], by_cell.take(owners[tried[span]])
        arms = triangles[..., others.values] - triangles[..., own].mean(axis=1)[:, None, others.rows]
        # From a point of a sound surface, the rest of it fills half the sky.
        skies = signs[cells[owners[own]]] * np.bincount(others.rows, _solid_angles(arms), len(own))
        wrong[own] = areas[own] * (np.abs(skies - 2 * np.pi) > 3 * np.pi)
    return cells[np.bincount(owners, wrong) > FOLDED * np.bincount(owners[tried], areas[tried], len(cells))]


def _solid_angles(arms: Floats) -> Floats:
    """Of triangles, (3, corners, triangles), seen from the origin; zero from within their plane."""
    first, second, third = unit(arms).transpose(1, 0, 2)
    volumes = dot(first, cross(second, third))
    angles = 2 * np.arctan2(volumes, 1 + dot(first, second) + dot(second, third) + dot(third, first))
    return np.where(np.abs(volumes) > 1e-7, angles, 0.0)


def _self_crossing(points: Floats, loops: Ragged, noise: float) -> Booleans:
    """Which loops cross themselves by more than rounding explains, seen along their normal."""
    crossing = np.zeros(len(loops), dtype=bool)
    for rows, _, arms in batches(points, loops):
        if arms.shape[1] < 4:
            continue
        triangles = fan(arms)
        normals = triangles.sum(axis=1)
        # A loop that goes once round its centre without turning back is simple.
        simple = dot(triangles, normals[:, None]).min(axis=0) > 0
        if arms.shape[1] > 4:
            left = dot(cross(arms[:, :1], arms[:, 1:]), normals[:, None]) > 0
            simple &= ~(left[1:] & ~left[:-1]).any(axis=0)
        doubtful = np.flatnonzero(~simple)
        for span in spans(np.full(len(doubtful), arms.shape[1] ** 2)) if len(doubtful) else ():
            chosen = doubtful[span]
            crossing[rows[chosen]] = _edges_cross(arms[..., chosen], triangles[..., chosen], noise)
    return crossing


def _still_crossing(points: Floats, sides: Sides, rows: Integers) -> Integers:
    """A sound warped side of a flat cell can look crossed, so look again with the cell made round."""
    if not len(rows):
        return rows
    maps, found = roundings(points, sides, sides.cells[rows, None]), []
    for batch, _, arms in batches(points, sides.loops.take(rows)):
        arms = np.einsum("mij,jnm->inm", maps[batch], arms)
        found.append(rows[batch[_edges_cross(arms, fan(arms), 0.0)]])
    return np.sort(np.concatenate(found))


def roundings(points: Floats, sides: Sides, cells: Integers) -> Floats:
    """For each row of `cells`, the symmetric matrix that makes those cells as thick as they are wide."""
    wanted, inverse = np.unique(cells, return_inverse=True)
    own = sides.take(np.flatnonzero(np.isin(sides.cells, wanted)))
    owners, corners = np.searchsorted(wanted, own.cells)[own.loops.rows], points[own.loops.values]
    arms = corners - (sum_by(owners, corners, len(wanted)) / np.bincount(owners)[:, None])[owners]
    size = points.shape[1]
    spreads = sum_by(owners, (arms[:, :, None] * arms[:, None]).reshape(-1, size * size), len(wanted))
    values, axes = np.linalg.eigh(spreads[inverse.reshape(cells.shape)].sum(axis=1).reshape(-1, size, size))
    stretches = 1 / np.sqrt(np.maximum(values / values[:, -1:], 1e-14))
    return np.einsum("mik,mk,mjk->mij", axes, stretches, axes)


def _edges_cross(arms: Floats, triangles: Floats, noise: float) -> Booleans:
    normals = triangles.sum(axis=1)
    largest = np.take_along_axis(triangles, length(triangles).argmax(axis=0)[None, None], axis=1)[:, 0]
    # The two lobes of a bow tie may cancel, leaving no mean normal.
    normals = unit(np.where(length(normals) > 0.2 * length(largest), normals, largest))
    corners = np.einsum("aim,inm->anm", plane_axes(normals), arms)
    directions = unit(np.roll(corners, -1, axis=1) - corners)
    lefts = turn(directions[:, :, None], corners[:, None] - corners[:, :, None])  # edge, corner, loop
    following = np.roll(lefts, -1, axis=1)
    margin = 2 * noise + 1e-7 * length(arms).max(axis=0)
    straddles = (np.minimum(lefts, following) < -margin) & (np.maximum(lefts, following) > margin)
    return (straddles & straddles.transpose(1, 0, 2)).any(axis=(0, 1))
