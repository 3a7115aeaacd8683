"""The displacement that probes and field files show, in place of the paper's r (section 4.1)."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.basis import mode_count
from parporo.geometry.cells import CellShapes
from parporo.geometry.products import inverse_factor, pick
from parporo.geometry.warped import WarpedShapes

# A face counts less if the cell is over this many times thicker across it than across its broadest.
TRUSTED_ASPECT = 3.0
# A mode is fitted in full if the faces that see it count for this share. So all are, up to an aspect of 6.
LEAST_SHARE = 0.25
# Past that aspect all of them fade on a cell whose top or bottom is not one plane, since that passes its
# bending on to the broad faces too.
ROUND_ASPECT = 6.0


def displacement_map(shapes: CellShapes, rows: Integers | slice = slice(None)) -> Floats:
    """(rows or 1, scalar unknowns, P^(k+1) modes): from a component's unknowns to its polynomial.

    That is the cell's unknown, plus the modes of degree k+1 that bring it closest to the faces' unknowns.
    It is exact on P^(k+1), except on flat cells. These bend almost freely against the layers above and
    below, so their narrow faces say little, and the modes that only those see fade as the cell flattens.
    """
    traces, thickness = pick(shapes.traces, rows), pick(shapes.thickness, rows)[..., None]
    (count, all_modes, _, face_modes), modes = traces.shape, shapes.modes
    # With these weights, stretching a cell changes nothing. A warp's modes are too loosely held to count.
    in_plane = np.arange(face_modes) < mode_count(shapes.normals.shape[2] - 1, shapes.basis.degree - 1)
    weights = thickness * in_plane
    trust = np.minimum(1.0, TRUSTED_ASPECT * thickness.min(axis=1, keepdims=True) / thickness) ** 2
    traces = traces.reshape(count, all_modes, -1)
    top = traces[:, modes:]
    top_of = inverse_factor((top * weights.reshape(count, 1, -1)) @ top.swapaxes(1, 2))
    top = top_of @ top
    tests = top * (weights * trust).reshape(count, 1, -1)
    shares, vectors = np.linalg.eigh(tests @ top.swapaxes(1, 2))
    fit = tests.swapaxes(1, 2) @ (vectors / np.maximum(shares, LEAST_SHARE)[:, None]) @ vectors.swapaxes(1, 2)
    aspects = thickness.max(axis=1, keepdims=True) / thickness.min(axis=1, keepdims=True)
    broad = (thickness < 2 * thickness.min(axis=1, keepdims=True)).sum(axis=1, keepdims=True)
    warped = isinstance(shapes, WarpedShapes) | (broad > 2)
    fit = fit @ top_of * np.where(warped, np.minimum(1.0, ROUND_ASPECT / aspects) ** 2, 1.0)
    result = np.zeros((count, modes + fit.shape[1], all_modes))
    result[:, :modes, :modes] = np.eye(modes)
    result[:, :modes, modes:], result[:, modes:, modes:] = -traces[:, :modes] @ fit, fit
    return result
