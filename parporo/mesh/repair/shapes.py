"""The geometry of faces that may be warped. Vectors in a batch have their components first."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.repair.loops import tables


def cross(first: Floats, second: Floats) -> Floats:
    return np.stack([first[i] * second[j] - first[j] * second[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("i...,i...->...", first, second)


def length(vectors: Floats) -> Floats:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Floats) -> Floats:
    """Zero stays zero."""
    return vectors / np.maximum(length(vectors), np.finfo(float).tiny)


def round_off(points: Floats) -> float:
    """The distance that double precision cannot resolve among these points."""
    return float(4 * np.finfo(float).eps * np.abs(points).max(initial=0.0))


def batches(points: Floats, loops: Ragged) -> Iterator[tuple[Integers, Floats, Floats]]:
    """Loops of one length: rows, vertex means (dimension, rows), corners less means (dimension, n, rows)."""
    columns = np.ascontiguousarray(points.T)
    for rows, table in tables(loops):
        corners = columns.take(table, axis=1)
        origins = corners[:, 0].copy()
        corners -= origins[:, None]
        means = corners.mean(axis=1)
        corners -= means[:, None]
        yield rows, origins + means, corners


def fan(arms: Floats) -> Floats:
    """The vector areas of the triangles from a face's centre to its edges, (3, n, rows)."""
    return cross(arms, np.roll(arms, -1, axis=1)) / 2


@dataclass(frozen=True)
class Shapes:
    """Of each face: the vertex mean and vector area, (dimension, faces), and how far its corners
    reach from the mean and from the mean plane."""

    centres: Floats
    vectors: Floats
    radii: Floats
    warps: Floats

    @classmethod
    def of(cls, points: Floats, loops: Ragged) -> Shapes:
        centres, vectors = np.zeros((2, points.shape[1], len(loops)))
        radii, warps = np.zeros((2, len(loops)))
        for rows, means, arms in batches(points, loops):
            centres[:, rows], radii[rows] = means, np.sqrt(dot(arms, arms).max(axis=0))
            if len(arms) == 2:
                vectors[:, rows] = 2 * arms[1, 1], -2 * arms[0, 1]
            elif arms.shape[1] == 3:
                vectors[:, rows] = 1.5 * cross(arms[:, 0], arms[:, 1])
            else:
                vectors[:, rows] = areas = fan(arms).sum(axis=1)
                warps[rows] = np.abs(dot(arms, unit(areas)[:, None])).max(axis=0)
        return cls(centres, vectors, radii, warps)

    @cached_property
    def measures(self) -> Floats:
        return length(self.vectors)

    @cached_property
    def normals(self) -> Floats:
        return unit(self.vectors)


def plane_axes(normals: Floats) -> Floats:
    """Two axes, (2, 3, ...), that make a right-handed frame with each unit normal, (3, ...)."""
    first = unit(cross(normals, np.eye(3)[:, np.abs(normals).argmin(axis=0)]))
    return np.stack([first, cross(normals, first)])


def turn(first: Floats, second: Floats) -> Floats:
    """The cross product of vectors in a plane."""
    return first[0] * second[1] - first[1] * second[0]


def windings(starts: Floats, ends: Floats) -> Integers:
    """What each edge, (2, ...), adds to the number of times its loop winds round the origin.

    Reversing an edge negates its share exactly, so no point falls between two faces.
    """
    side = turn(starts, ends)
    rising, falling = (starts[1] <= 0) & (ends[1] > 0), (ends[1] <= 0) & (starts[1] > 0)
    return (rising & (side > 0)).astype(np.int64) - (falling & (side < 0))
