"""The face residuals Δ, and the stabilisation s_T(u, v) = Σ_F γ/h_F (Δu, Δv)_F (section 4.1, equation 22)."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.basis import exponents
from parporo.geometry.cells import CellShapes
from parporo.geometry.products import multiply
from parporo.geometry.warped import WarpedShapes

# Below one, so that squares, cubes and cells near them keep one weight a face.
FLAT_WEIGHT = 0.5
# A flat cell bends almost freely against the layers above and below it, and a warp drives that motion.
# Its narrow faces resist it with this share of the broad ones' stiffness, which acts from an aspect of 6.
# The modes that a warp adds get no smaller a share, or layers would twist as freely.
NARROW_WEIGHT = 0.03
# In 3D a round cell's weights are this many times greater. That lowers the strain's error by a tenth to a
# fifth, and an undrained pressure's on cubes several times, in no more iterations. Twice as much takes more.
STIFFENING = 5.0
# It fades between these aspects, so that flat cells bend as freely as without it.
FADING_ASPECTS = 3.0, 6.0


def face_residuals(field: Floats, faces: Floats, traces: Floats) -> Floats:
    """Δ = π_F(field) - v_F, (cells, rows, faces * face modes). The paper's field is v_T + r v - π_T r v."""
    residuals = multiply(field, traces)
    residuals -= faces
    return residuals


def stabilization_matrix(residuals: Floats, weights: Floats) -> Floats:
    """s_T between the rows that have these residuals. `weights` is γ/h_F, (cells or 1, 1, columns)."""
    return (residuals * weights) @ residuals.swapaxes(1, 2)


def stabilization_weights(shapes: CellShapes) -> Floats:
    """(shapes, faces, face modes): the default 1/h_F, the energy of a unit defect spread over the cell.

    That is 1/thickness, but more for a mode that varies across a flat cell, on one of its narrow
    faces. Without it, such modes are nearly free, and iterative solvers stall on them.
    """
    (count, faces, axes, dimension), thickness = shapes.tangents.shape, shapes.thickness[..., None]
    along = shapes.basis.thickness(shapes.tangents.reshape(count, -1, dimension))
    varies = np.array(exponents(axes, shapes.basis.degree - 1)) > 0
    flatness = (varies * thickness[..., None] / along.reshape(count, faces, 1, axes)).max(axis=-1)
    weights = np.maximum(1.0, FLAT_WEIGHT * flatness**2) / thickness
    if shapes.radii is not None and shapes.axial is not None:
        # A face on the axis counts as if it stood at its cell's radius, however long it is.
        radii = (shapes.radii * shapes.weights).sum(axis=1) / shapes.weights.sum(axis=1)
        weights *= np.where(shapes.axial, radii[:, None] / shapes.face_diameters, 1.0)[..., None]
    if not isinstance(shapes, WarpedShapes):
        return weights
    narrow = NARROW_WEIGHT * (thickness / thickness.min(axis=1, keepdims=True)) ** 2 / thickness
    # At full weight, a warp's modes would tie a flat cell's broad faces to its narrow ones, unlike the rock.
    joined, whole = shapes.joined, shapes.group.sides[..., None] // 2
    shares = ((joined.modes.warps[whole] ** 2 + thickness**2) / joined.measures[whole]).clip(NARROW_WEIGHT, 1)
    twists = np.repeat(shares / thickness, shapes.traces.shape[3] - weights.shape[2], axis=2)
    return np.concatenate([np.maximum(weights, narrow), twists], axis=2)


def stiffening(shapes: CellShapes, burden: Floats | float = 0.0) -> Floats:
    """(shapes,): the factor on the `stabilization_weights` of a law without a history.

    A law that yields gets none, since the elastic stabilisation would raise its limit load.
    Among warped cells only those with a `burden` of one get it. They are so large that without it the
    ground would sink up to a sixth too far.
    """
    thickness = shapes.thickness
    if shapes.normals.shape[2] == 2:
        return np.ones(len(thickness))
    factors = np.interp(thickness.max(axis=1) / thickness.min(axis=1), FADING_ASPECTS, (STIFFENING, 1.0))
    return np.where(burden, factors, 1.0) if isinstance(shapes, WarpedShapes) else factors
