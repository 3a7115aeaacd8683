"""Leave to the coarse space only the corners of whole faces.

A burden's walls cross the triangles of the reservoir's faces, and so make several points for each corner.
The coarse matrix of a cell grows as the square of its vertices.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.geometry.grouping import equal_rows
from parporo.mesh.geometry import sum_by
from parporo.mesh.repair.loops import successors

SHARP = np.radians(25.0)  # a face's outline turns by more at a corner
# A point stays a vertex if it would take more than this sum of its corners' values, signs aside.
LARGEST_WEIGHTS = 3.0
FLAT = 1e-9  # a face has no extent along an axis that is this share of its longest


def corners_alone(
    points: Floats, loops: Ragged, faces: Integers, vertices: Ragged, fits: Floats
) -> tuple[Ragged, Floats]:
    """Thins what `vertex_fits` gives. Other points follow the corners, exactly so for affine functions."""
    kept, fits = _are_corners(points, loops, faces, vertices), fits.copy()
    thinned = np.flatnonzero(np.bincount(vertices.rows, ~kept, len(vertices)))
    for rows in equal_rows(vertices.counts[thinned]):
        entries = vertices.positions(thinned[rows]).reshape(len(rows), -1)
        kept[entries], weights = _interpolation(points[vertices.values[entries]], kept[entries])
        fits[entries] = weights.swapaxes(1, 2) @ fits[entries]
    counts = np.bincount(vertices.rows[kept], minlength=len(vertices))
    return Ragged.from_counts(counts, vertices.values[kept]), fits[kept]


def _are_corners(points: Floats, loops: Ragged, faces: Integers, vertices: Ragged) -> Booleans:
    """For each entry of `vertices`, by the sum of its facets' angles there."""
    following = successors(loops)
    ahead = points[loops.values[following]] - points[loops.values]
    behind = np.empty_like(ahead)
    behind[following] = -ahead
    angles = np.arctan2(np.linalg.norm(np.cross(ahead, behind), axis=1), (ahead * behind).sum(axis=1))
    keys, entries = np.unique(faces[loops.rows] * len(points) + loops.values, return_inverse=True)
    sums = sum_by(entries, angles[:, None], len(keys))[:, 0]
    sums = sums[np.searchsorted(keys, vertices.rows * len(points) + vertices.values)]
    return np.minimum(abs(sums - np.pi), abs(sums - 2 * np.pi)) > SHARP


def _interpolation(places: Floats, kept: Booleans) -> tuple[Booleans, Floats]:
    """For (faces, points, 3): those that must be kept, and (faces, points, points), the weights of each."""
    arms = places - places[:, :1]
    axes, spreads, _ = np.linalg.svd(arms - arms.mean(axis=1, keepdims=True), full_matrices=False)
    affine = np.concatenate(
        [axes * (spreads > FLAT * spreads[:, :1])[:, None], 0 * axes[..., :1] + 0.5], axis=2
    )
    weights, pending = np.empty((*kept.shape, kept.shape[1])), np.arange(len(kept))
    while len(pending):
        own, mask = affine[pending], kept[pending, :, None]
        found = np.where(mask, np.eye(kept.shape[1]), own @ np.linalg.pinv(own * mask, 1e-6))
        weights[pending] = found = found * mask.swapaxes(1, 2)
        faults = abs(found).sum(axis=2) + abs(found @ own - own).max(axis=2) / FLAT
        wrong = faults.max(axis=1) > LARGEST_WEIGHTS
        pending = pending[wrong]
        kept[pending, faults[wrong].astype(np.float32).argmax(axis=1)] = True
    return kept, weights
