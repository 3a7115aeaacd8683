"""Rigid motions, and the check that the supports stop them all."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.errors import InputError
from parporo.mesh.geometry import sum_by
from parporo.spaces.curves import Curves
from parporo.spaces.space import Space
from parporo.spaces.supports import Supports
from parporo.spelling import describe_point

# A fitted wall resists a free rotation by its error: at most this share of what its facets do.
FIT_RESISTANCE = 0.1
# The other supports are exact, so however short their lever they count in full.
FIRM = 1e3


def rigid_motions(arms: Floats) -> Floats:
    """Translations, then rotations, at positions (points, dimension), as (points, dimension, motions)."""
    count, dimension = arms.shape
    planes = list(combinations(range(dimension), 2))
    motions = np.zeros((count, dimension, dimension + len(planes)))
    motions[:, :, :dimension] = np.eye(dimension)
    for column, (first, second) in enumerate(planes, dimension):
        motions[:, first, column], motions[:, second, column] = -arms[:, second], arms[:, first]
    return motions


def _resistance(space: Space, supports: Supports, holds: Floats | None = None) -> Floats:
    """(bodies, motions, motions): the mean square of what the supports stop of each rigid motion. Collective.

    `holds`, (corners of the supported facets, dimension, dimension), replaces their projectors.
    """
    mesh, dimension = space.mesh, space.dimension
    corners = mesh.local.faces.take(supports.facets)
    rows = supports.rows[space.faces.of(supports.facets)][corners.rows]
    points, body_count = mesh.local.points[corners.values], space.body_count
    owners = space.bodies[space.faces.topology.cells_beside(supports.faces)][rows]

    def total(values: Floats) -> Floats:
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return space.sum(sum_by(owners, flat, body_count)).reshape(body_count, *values.shape[1:])

    counts = np.maximum(total(np.ones(len(points))), 1)
    arms = points - (total(points) / counts[:, None])[owners]
    radii = np.sqrt(total((arms**2).sum(axis=1)) / counts)
    holds = np.eye(dimension) - supports.free[rows] if holds is None else holds
    held = holds @ rigid_motions(arms / radii[owners, None])
    if space.axisymmetric:  # Any motion but that along the axis stretches a ring.
        held = held[..., 1:2]
    for plate in supports.plates:
        # A plate lets its faces move by a common amount, so it only resists the rest.
        under = np.isin(supports.faces[rows], plate.faces)
        travel = plate.normal @ held[under]
        sums = space.sum([len(travel), *travel.sum(axis=0)])
        held[under] -= np.outer(plate.normal, sums[1:] / sums[0])
    return total(held.swapaxes(1, 2) @ held) / counts[:, None, None]


def held_by_facets_alone(space: Space, supports: Supports, curves: Curves) -> Booleans:
    """The bodies that could rotate if the curved walls were smooth, and cannot as they are. Collective."""
    mesh = space.mesh
    corners = mesh.local.faces.take(supports.facets)
    facets = supports.facets[corners.rows]
    rows, curved = supports.rows[space.faces.of(facets)], np.isin(facets, curves.facets)
    facets, places = facets[curved], np.searchsorted(curves.facets, facets[curved])
    normals = mesh.geometry.face_normals[facets]
    arms = mesh.local.points[corners.values[curved]] - mesh.geometry.face_centres[facets]
    smooth = normals + curves.tilts[places] + np.einsum("fij,fj->fi", curves.bends[places], arms)
    responses = supports.combine[rows[curved]] @ normals[..., None]
    holds = np.eye(space.dimension) - supports.free[rows]
    holds[curved] -= responses * normals[:, None]
    holds *= FIRM
    holds[curved] += responses * smooth[:, None]
    rounded, faceted = _resistance(space, supports, holds), _resistance(space, supports)
    return np.linalg.eigvals(np.linalg.solve(faceted, rounded)).real.min(axis=1) < FIT_RESISTANCE


def check_rigid_motion(space: Space, supports: Supports) -> None:
    """Refuse supports that leave a connected body free to move. Collective."""
    mesh, dimension = space.mesh, space.dimension
    resistance, motions = np.linalg.eigh(_resistance(space, supports))
    loose = resistance < 1e-13
    if not loose.any():
        return
    body = int(loose.any(axis=1).argmax())
    subject = "the solid"
    if space.body_count > 1:
        centres = mesh.geometry.cell_centres[space.bodies == body]
        sums = space.sum([len(centres), *centres.sum(axis=0)])
        centre = describe_point(sums[1:] / sums[0])
        subject = f"of the mesh's {space.body_count} separate bodies, the one around {centre}"
    free = motions[body][:, loose[body]]
    motion = "translate along y" if space.axisymmetric else _describe(free, dimension)
    raise InputError(
        f"boundary: free rigid motion: {subject} can {motion}. "
        "Hold it with a displacement or normal_displacement condition"
    )


def _describe(motions: Floats, dimension: int) -> str:
    """Name the span of the orthonormal columns."""
    names = [f"translate along {axis}" for axis in "xyz"[:dimension]]
    names += ["rotate"] if dimension == 2 else [f"rotate about {axis}" for axis in "zyx"]
    named = [name for name, share in zip(names, (motions**2).sum(axis=1), strict=True) if share > 1 - 1e-6]
    if named:
        return ", ".join(named)
    if abs(motions[dimension:, 0]).max() < 1e-6:
        return f"translate along {describe_point(motions[:dimension, 0].round(4))}"
    return "rotate"
