"""Quadrature and bases on faces, the same from both sides and for every numbering of the mesh."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Ragged
from parporo.geometry.basis import Basis
from parporo.geometry.quadrature import polygon_rule
from parporo.geometry.weight import UNIT, Weight
from parporo.mesh.mesh import FaceMesh

# No mesh is expected to have an edge or a diagonal square to this.
GENERIC_DIRECTION = np.array([0.8191725133961645, 0.5497004779019703, 0.1637217396571219])


def prominence(arms: Floats) -> Floats:
    """Ranks corners by their distance from a centre, (..., dimension), with ties broken by direction."""
    return np.linalg.norm(arms, axis=-1) + 1e-5 * (arms @ GENERIC_DIRECTION[: arms.shape[-1]])


def canonical_faces(mesh: FaceMesh) -> tuple[Ragged, Booleans]:
    """Each face's points in an order that only its shape decides, and whether that turns it over."""
    faces = mesh.faces
    if not len(faces):
        return faces, np.zeros(0, dtype=bool)
    starts, counts, rows = faces.offsets[:-1], faces.counts, faces.rows
    arms = mesh.points[faces.values] - mesh.points[faces.values[starts]][rows]
    scores = prominence(arms - (np.add.reduceat(arms, starts) / counts[:, None])[rows])
    places = np.arange(len(rows)) - starts[rows]
    best = scores == np.maximum.reduceat(scores, starts)[rows]
    first = np.maximum.reduceat(np.where(best, places, 0), starts)
    backward = scores[starts + (first - 1) % counts] > scores[starts + (first + 1) % counts]
    places = (first[rows] + np.where(backward[rows], -places, places)) % counts[rows]
    turned = first == 1 if mesh.dimension == 2 else backward
    return Ragged(faces.offsets, faces.values[starts[rows] + places]), turned


@dataclass(frozen=True)
class FaceRule:
    """Quadrature and P^k modes on a batch of faces, with positions relative to each first corner.

    points: (faces, dimension, pieces, points).
    areas, weights: (faces, pieces, points), the rule's weights without and with the `Weight`.
    tests: (faces, modes, pieces * points), the modes times the weights.
    normals: (faces, dimension), by the order of the corners.
    tangents: (faces, dimension - 1, dimension), the axes in which `basis` gives the modes.
    corner_values: (faces, dimension, corners), the P^1 modes at the corners, and zero on repeated ones.
    """

    basis: Basis
    points: Floats
    areas: Floats
    weights: Floats
    tests: Floats
    normals: Floats
    tangents: Floats
    diameters: Floats
    corner_values: Floats

    @property
    def corner_fit(self) -> Floats:
        """(faces, dimension, corners): gives the P^1 modes that best fit values at the corners."""
        return least_squares_fit(self.corner_values)


def face_rule(corners: Floats, degree: int, weight: Weight = UNIT) -> FaceRule:
    """From (faces, corners, dimension) in canonical order, short faces repeating their last corner."""
    count, width, dimension = corners.shape
    arms = corners - corners[:, :1]
    real = np.ones((count, width, 1))
    real[:, 1:, 0] = (arms[:, 1:] != arms[:, :-1]).any(axis=-1)
    # From the farthest corner to the middle is along a sliver, which keeps its inertia well conditioned.
    along = _unit((arms * real).sum(axis=1))
    if dimension == 2:
        normals, frames = along[:, ::-1] * [1.0, -1.0], along[:, None]
    else:
        normals = _unit(np.cross(arms[:, 1:-1], arms[:, 2:]).sum(axis=1))
        frames = np.stack([along, np.cross(normals, along)], axis=1)
    plane_corners = arms @ frames.swapaxes(1, 2)
    plane_points, areas = polygon_rule(plane_corners, degree + 2)
    plane_points = plane_points.reshape(count, dimension - 1, -1)
    points = frames.swapaxes(1, 2) @ plane_points
    weights = weight.times(areas.reshape(count, -1), points.swapaxes(1, 2), corners[:, :1])
    if (axial := weight.vanishes(corners)).any():
        weights[axial] = areas[axial, 0] * weight.on_axis(areas[axial].sum(axis=2))
    basis = Basis.build(plane_points, weights, degree)
    spans = arms[:, :, None] - arms[:, None]
    return FaceRule(
        basis=basis,
        points=points.reshape(count, dimension, *areas.shape[1:]),
        areas=areas,
        weights=weights.reshape(areas.shape),
        tests=basis(plane_points) * weights[:, None],
        normals=normals,
        tangents=frames,
        diameters=np.sqrt(np.einsum("fabi,fabi->fab", spans, spans).max(axis=(1, 2))),
        corner_values=basis(plane_corners.swapaxes(1, 2), 1) * real.swapaxes(1, 2),
    )


def least_squares_fit(values: Floats) -> Floats:
    """From modes at points, (shapes, modes, points), the map from point values to the closest modes."""
    return np.linalg.solve(values @ values.swapaxes(1, 2), values)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
