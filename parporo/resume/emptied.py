"""Going on from a snapshot in which there was fluid where the case now has none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parporo.model.state import INITIAL, LEDGER
from parporo.model.system import System
from parporo.resume.snapshot import Snapshot

# A snapshot's arrays, with a row for each cell, that are zero where there is no fluid.
OF_THE_FLUID = "pressure", "origin_pressure", "content", "content_offset", "pore_stress", "pore_offset"


def emptied(system: System, snapshot: Snapshot) -> Snapshot:
    """With no fluid in the fluidless cells. Their solid takes over its stress, so that nothing moves."""
    space, empty = system.space, system.pores.fluidless
    if not empty.any():
        return snapshot
    cells = dict(snapshot.cells)
    if "pore_stress" in cells:
        cells["effective_stress"] = stress = cells["effective_stress"].copy()
        pore = cells["pore_stress"][empty]
        # A multiple of the identity is stored as one row, and acts on xx, yy and zz.
        rows = np.s_[:] if pore.ndim == 3 else [0, 1, 3 if space.dimension == 2 else 2]
        taken = np.zeros_like(stress[empty])
        taken[:, rows] = pore if pore.ndim == 3 else pore[:, None]
        stress[empty] -= taken
    for name in cells.keys() & OF_THE_FLUID:
        cells[name] = system.pores.only(cells[name].copy())
    cells["fluid"] = fluid = cells["fluid"].copy()
    # The books count as if it had never been there.
    fluid[empty, INITIAL] -= (fluid[:, 0] * space.cell_roots)[empty]
    fluid[empty, :-LEDGER] = 0.0
    return replace(snapshot, cells=cells)
