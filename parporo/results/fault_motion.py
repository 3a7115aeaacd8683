"""The jumps, tractions and status of faults that slip."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from parporo.model.state import State
from parporo.terms.contact import Contact
from parporo.terms.friction import SLIDING

if TYPE_CHECKING:
    from parporo.results.fault_state import FaultState

# A fault that has slid stays within this share of the largest traction of its strength, until it is unloaded.
AT_STRENGTH = 1e-6


def with_motion(contact: Contact, state: State, glued: FaultState) -> FaultState:
    """The record of glued faults, with what the contact law gave in its place on the others. Collective."""
    walls, facets, slip = contact.walls, glued.facets, contact.slip_of(state.history)
    if slip.law is None:  # The initial equilibrium.
        return glued
    law, dimension, normals = slip.law, facets.space.dimension, facets.normals[facets.rows[walls.points]]
    jump = walls.evaluate(slip.jump)
    opening = (jump * walls.normals).sum(axis=1)
    parts = [(law.pressed, law.traction), (opening, jump)]
    table = np.zeros((len(facets.rows), 2 * dimension + 1))
    # A warped face's law has a smooth normal. Turned to the facet's, each vector keeps its two parts' sizes.
    ours = walls.normals * walls.signs[:, None]
    for start, (across, vectors) in zip((0, dimension), parts, strict=True):
        along = vectors * walls.signs[:, None] - across[:, None] * ours
        middle = ours + normals
        along -= middle * (2 * (along * middle).sum(axis=1) / (middle**2).sum(axis=1))[:, None]
        table[walls.points, start : start + dimension] = along + across[:, None] * normals
    critical = law.reserve <= AT_STRENGTH * facets.space.max(abs(law.traction))
    table[walls.points, -1] = np.where(law.stuck & critical, SLIDING, law.status) + 1
    facets.point_numbering.accumulate(table)
    facets.point_numbering.update(table)
    slips = table[:, -1] > 0
    total = table[:, :dimension] - glued.pressure[:, None] * facets.normals[facets.rows]
    return replace(
        glued,
        traction=np.where(slips[:, None], total, glued.traction),
        jump=table[:, dimension:-1],
        status=np.where(slips, table[:, -1].astype(int) - 1, glued.status),
    )
