"""The cells of one unit box, which a lattice repeats."""

from __future__ import annotations

from itertools import combinations, permutations, product

import numpy as np

from parporo.arrays import Integers

# For each cell, its faces as (corners, dimension) arrays of 0 and 1, with the normal outward.
Pattern = list[list[Integers]]


def side_name(axis: int, upper: bool) -> str:
    return "xyz"[axis] + ("max" if upper else "min")


def box_pattern(dimension: int) -> Pattern:
    square = np.array([[0], [1]] if dimension == 2 else [[0, 0], [1, 0], [1, 1], [0, 1]])
    faces = [np.insert(square, axis, level, axis=1) for axis, level in product(range(dimension), (0, 1))]
    return [_outward(faces)]


def simplex_pattern(dimension: int) -> Pattern:
    """Kuhn's simplices, one for each way from corner to corner along the axes. They match across boxes."""
    steps = np.eye(dimension, dtype=np.int64)
    cells = []
    for axes in permutations(range(dimension)):
        corners = np.cumsum([0 * steps[0], *steps[list(axes)]], axis=0)
        cells.append(_outward([np.array(face) for face in combinations(corners, dimension)]))
    return cells


def _outward(faces: list[Integers]) -> list[Integers]:
    """Orient the faces of a convex cell; in 3D each keeps its first corner."""
    centre = np.concatenate(faces).mean(axis=0)
    oriented = []
    for face in faces:
        outward = np.linalg.det(face[: len(centre)] - centre) > 0
        oriented.append(
            face if outward else face[::-1] if len(centre) == 2 else np.roll(face[::-1], 1, axis=0)
        )
    return oriented
