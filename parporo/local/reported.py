"""The displacement that probes and field files show."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.local.basis import mode_count
from parporo.local.cells import CellShapes
from parporo.local.products import left_inverse, pick


def displacement_map(shapes: CellShapes, rows: Integers | slice = slice(None)) -> Floats:
    """(rows or 1, scalar unknowns, P^(k+1) modes): from a component's unknowns to its polynomial.

    That is the cell's unknown, plus the modes of degree k+1 that bring it closest to the faces' unknowns.
    It is exact on P^(k+1), as the paper's reconstruction is. But that one is built from the strain, whose
    error across a flat cell it spreads over the cell's whole width.
    """
    traces, thickness = pick(shapes.traces, rows), pick(shapes.thickness, rows)
    (count, all_modes, _, face_modes), modes = traces.shape, shapes.modes
    # With these weights, stretching a cell changes nothing. The modes of a warp are too loosely held to count.
    in_plane = np.arange(face_modes) < mode_count(shapes.normals.shape[2] - 1, shapes.basis.degree - 1)
    roots = (np.sqrt(thickness)[..., None] * in_plane).reshape(count, 1, -1)
    traces = traces.reshape(count, all_modes, -1)
    fit = (left_inverse((traces[:, modes:] * roots).swapaxes(1, 2)) * roots).swapaxes(1, 2)
    result = np.zeros((count, modes + fit.shape[1], all_modes))
    result[:, :modes, :modes] = np.eye(modes)
    result[:, :modes, modes:], result[:, modes:, modes:] = -traces[:, :modes] @ fit, fit
    return result
