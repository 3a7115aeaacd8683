"""c_h(p, q) from half its blocks and no indices, for the many residuals of a nonlinear law."""

from __future__ import annotations

from functools import partial

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import multiply
from parporo.kernels.library import library
from parporo.kernels.sweep import Sweep
from parporo.model.system import System

# With fewer modes a cell, PETSc's sparse product is a small part of a residual.
LEAST_MODES = 10


def flow_product_pays(system: System) -> bool:
    """Collective."""
    darcy, space = system.darcy, system.space
    if system.linear or not system.smooth or space.modes < LEAST_MODES:
        return False
    return not space.max(bool(darcy.walls or darcy.barriers or library() is None))


class FlowProduct:
    """`DarcyForm.apply`, for a form with no walls or barriers. Calling it is collective."""

    def __init__(self, system: System) -> None:
        darcy, mesh, modes = system.darcy, system.space.mesh, system.space.modes
        self._cells, pairs = mesh.cells, mesh.local.face_cells[: mesh.faces.owned]
        faces, cells = np.flatnonzero(pairs[:, 1] >= 0), np.arange(mesh.cells.owned)
        across = darcy.face_terms(2 * faces, darcy.jumps[faces, 1], darcy.averages[faces, 1])
        self._sweep = Sweep([modes], [modes])
        self._sweep.add(lambda pressure: [multiply(pressure, darcy.diagonal)], cells, cells)
        self._sweep.add(partial(_both_ways, across), pairs[faces], pairs[faces])

    def __call__(self, pressure: Floats) -> Floats:
        given, flow = np.zeros((2, self._cells.count, pressure.shape[1]))
        given[: len(pressure)] = pressure
        self._cells.update(given)
        self._sweep(given, flow)
        self._cells.accumulate(flow)
        return flow[: len(pressure)]


def _both_ways(across: Floats, pressures: Floats) -> list[Floats]:
    """`across` leads from a face's second cell to its first."""
    parts = multiply(pressures[:, 1:], across), multiply(pressures[:, :1], across.swapaxes(1, 2))
    return [np.concatenate(parts, axis=1)]
