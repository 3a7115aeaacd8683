"""Check a file's points, lay a 2D mesh in its plane, and merge points that coincide."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers, Ragged, lowest_connected
from parporo.errors import InputError
from parporo.mesh.repair.shapes import round_off
from parporo.mesh.repair.sides import LARGEST_COORDINATE, Listing, Sides, as_loops
from parporo.spelling import describe_point


def used_points(loops: Ragged, count: int) -> Integers:
    return np.flatnonzero(np.bincount(loops.values, minlength=count))


def checked_points(listing: Listing, notes: list[str]) -> tuple[Floats, float]:
    """The points, (points, dimension) in double precision, and how far rounding may have moved them."""
    raw, sides = listing.raw, listing.sides
    count = len(raw.points)
    if raw.points.ndim != 2 or raw.points.shape[1] < raw.dimension:
        raise InputError(f"{raw.source}: the cells are {raw.dimension}D, but the points are not")
    if np.any(wrong := (sides.loops.values < 0) | (sides.loops.values >= count)):
        listing.refuse(sides.cells[sides.loops.rows[wrong]], "names a point that the file lacks")
    for block, _ in raw.placed_blocks(raw.dimension - 1):
        if np.any(((nodes := as_loops(block).values) < 0) | (nodes >= count)):
            raise InputError(f"{raw.source}: a {block.shape} cell names a point that the file lacks")

    with np.errstate(invalid="ignore"):
        points = np.array(raw.points, dtype=float)
    sound = (np.abs(points) < LARGEST_COORDINATE).all(axis=1)
    if np.any(wrong := ~sound[sides.loops.values]):
        corner = describe_point(points[sides.loops.values[wrong][0]])
        listing.refuse(
            sides.cells[sides.loops.rows[wrong]], f"has a corner with unusable coordinates {corner}"
        )
    used = used_points(sides.loops, count)
    points[~sound] = points[used[0]]

    noise = round_off(points[used])
    if raw.points.dtype == np.float32 or _were_single(points[used]):
        noise = 2.0 * float(np.spacing(np.float32(np.abs(points[used]).max())))
        notes.append(f"The coordinates have single precision, which resolves about {noise / 2:.1g}.")
    if points.shape[1] > raw.dimension:
        points = _in_plane(points, used, noise, listing, notes)
    return np.ascontiguousarray(points), noise


def _were_single(points: Floats) -> bool:
    """Whether doubles were widened from floats, as opposed to being round numbers."""
    singles = points.astype(np.float32)
    full = (singles.view(np.uint32) & 0xF != 0) & (points * 8 % 1 != 0)
    return bool(np.array_equal(singles, points) and full.mean() > 0.1)


def _in_plane(points: Floats, used: Integers, noise: float, listing: Listing, notes: list[str]) -> Floats:
    extents = np.ptp(points[used], axis=0)
    tolerance = max(noise, 1e-6 * extents.max())
    dropped = 2 - int(extents[::-1].argmin())
    if extents[dropped] <= tolerance:
        if dropped != 2:
            first, second = (letter for axis, letter in enumerate("xyz") if axis != dropped)
            notes.append(f"The mesh lies in the {first}{second} plane: {first} is now x, and {second} is y.")
        return np.delete(points, dropped, axis=1)

    arms = points[used] - points[used].mean(axis=0)
    normal = np.linalg.eigh(arms.T @ arms)[1][:, 0]
    heights = np.abs(arms @ normal)
    if heights.max() > 10 * tolerance:
        sides = listing.sides
        cells = sides.cells[sides.loops.rows[sides.loops.values == used[heights.argmax()]]]
        listing.refuse(cells[:1], "leaves the plane of the mesh: the file holds a surface and no 3D cells")
    level = np.array([-normal[1], normal[0], 0.0]) / np.hypot(*normal[:2])
    rising = np.cross(normal, level)
    axes = np.stack([level * np.sign(level[np.abs(level).argmax()]), rising * np.sign(rising[2])])
    notes.append(
        f"The mesh lies in an oblique plane: x now runs along {describe_point(axes[0].round(6))} "
        f"and y along {describe_point(axes[1].round(6))}."
    )
    return points @ axes.T


def _near_pairs(points: Floats, radius: float) -> Integers:
    """(pairs, 2). Most meshes show along one oblique line that they have none, which spares loading SciPy."""
    direction = np.sqrt([0.5, 1 / np.pi, 0.5 - 1 / np.pi])[: points.shape[1]]
    if (np.diff(np.sort((points - points[:1]) @ direction)) > 2 * radius).all():
        return np.zeros((0, 2), dtype=np.int64)
    from scipy.spatial import KDTree

    return np.asarray(KDTree(points, balanced_tree=False).query_pairs(radius, output_type="ndarray"))


def coincident(points: Floats, sides: Sides, across_cells: bool) -> Integers:
    """For each point, the lowest that is equal to it to round-off (in one cell, unless `across_cells`)."""
    used = used_points(sides.loops, len(points))
    radius = 2 * round_off(points[used])
    if across_cells:  # lower-dimensional cells may have copies of their own
        used = np.arange(len(points))
    # Exact copies go first, since a tree search is quadratic in the size of a cluster.
    order = used[np.lexsort(points[used].T)]
    fresh = np.append(True, (points[order[1:]] != points[order[:-1]]).any(axis=1))
    distinct = order[fresh]
    near = distinct[_near_pairs(points[distinct], radius)]
    first, second = np.append(order, near[:, 0]), np.append(distinct[np.cumsum(fresh) - 1], near[:, 1])
    roots = lowest_connected(len(points), first[first != second], second[first != second])
    if across_cells:
        return roots
    shared = np.flatnonzero((np.bincount(roots) > 1)[roots[sides.loops.values]])
    nodes = sides.loops.values[shared]
    keys = sides.cells[sides.loops.rows[shared]] * len(points) + roots[nodes]
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return lowest_connected(len(points), nodes, nodes[firsts][inverse])
