"""Rollers on curved walls, which hold the wall's normal and not the facets'.

A facet that held its own normal at every point would turn each vertex into a corner that stops all slip.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.expressions.formula import Formula
from parporo.spaces.curves import Curves, find_curves
from parporo.spaces.rigid import held_by_facets_alone
from parporo.spaces.space import Space
from parporo.spaces.supports import Supports

# A tilt below this share of the normal's change over the facet is the error of the fit.
LEAST_TILT = 0.02
# Below this compliance, the volume that tilted facets let through would show in an enclosed body's pressure.
STIFF_FLUID = 0.05


def round_rollers(space: Space, supports: Supports, compliance: Floats) -> list[str]:
    """Let the solid slip along the curved walls among `supports`, and return any notes. Collective.

    `compliance`, (cells,), is the storage over α² / (λ + 2μ).
    """
    # A value derived from an exact solution is that along the facet's own normal.
    rollers = [
        (condition.value.key, facets)
        for condition, facets in supports.conditions
        if condition.kind == "normal_displacement" and isinstance(condition.value, Formula)
    ]
    if not rollers:
        return []

    def keys_on(chosen: Integers) -> str:
        counts = space.sum([np.isin(facets, chosen).sum() for _, facets in rollers])
        return ", ".join(key for (key, _), count in zip(rollers, counts, strict=True) if count)

    facets, notes = np.unique(np.concatenate([facets for _, facets in rollers])), []
    curves, doubtful = find_curves(space.mesh, facets)
    if keys := keys_on(facets[doubtful]):
        notes.append(
            f"{keys}: the rollers lie on a wall that may be meant as curved, but its faces meet in corners, "
            "which resist slip along it. If it is curved, mesh it with every boundary point on the curve, "
            "and with 12 faces or more to a full turn."
        )
    if curves is None:
        return notes
    owners = space.bodies[space.mesh.local.face_cells[curves.facets, 0]]
    turning = held_by_facets_alone(space, supports, curves)[owners]
    if keys := keys_on(curves.facets[turning]):
        notes.append(
            f"{keys}: on a smooth wall these rollers would leave the solid free to rotate, so the corners "
            "between the wall's faces hold it. They resist slip too, and any error from that falls only as "
            "h. Stop the rotation with another condition, such as a plane of symmetry."
        )
    curves, owners = curves.take(~turning), owners[~turning]
    leans = _leans(space, curves)
    tilted = np.linalg.norm(curves.tilts, axis=1) > LEAST_TILT * np.linalg.norm(leans, axis=(1, 2))
    # A tilt lets a little volume through the wall, which an enclosed body with a stiff fluid cannot give.
    outer = space.faces.topology.boundary_faces
    yielding = compliance > STIFF_FLUID
    yielding[space.faces.topology.cells_beside(outer[~supports.holds_normal(outer)])] = True
    enclosed = space.sum_by_body(yielding)[owners] == 0
    if keys := keys_on(curves.facets[tilted & enclosed]):
        notes.append(
            f"{keys}: the solid has little or no storage and is held all round, so the curved wall's faces "
            "keep its volume exactly. That resists slip along them a little, and any error from it falls "
            "only as h."
        )
    leans[..., 0] = curves.tilts * (tilted & ~enclosed)[:, None]
    faces = space.faces.of(curves.facets)
    supports.follow_curves(faces, space.faces.project(curves.facets, leans, faces))
    return notes


def _leans(space: Space, curves: Curves) -> Floats:
    """The modes of the wall's normal less its mean, over the root of each facet's measure."""
    geometry = space.mesh.geometry
    leans = np.zeros((len(curves.facets), space.dimension, space.facet_modes))
    for place in space.patches(curves.facets):
        rows = np.searchsorted(curves.facets, place.faces)
        arms = place.site.locate() - geometry.face_centres[place.faces].T[..., None]
        leans[rows] = place.project(np.einsum("fij,jfp->ifp", curves.bends[rows], arms))
    return leans / space.facet_roots[curves.facets, None, None]
