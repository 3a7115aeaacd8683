"""The `biot_coefficient` of a `[[material]]` table: a number, or a tensor."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.case.axes import read_axes
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader, rows_of
from parporo.expressions.formula import Formula
from parporo.expressions.graph import ZERO
from parporo.expressions.sampling import Requirement, non_negative, symmetric
from parporo.materials.axes import from_axes
from parporo.materials.rings import in_space

NAME = "biot_coefficient"
# A principal value may be below zero by this part of the largest, as that of a rounded singular tensor is.
ROUNDED = 1e-10


def read_biot(section: Section, data: DataReader) -> Formula:
    """A scalar if it is the same in every direction, and else (3, 3) in x, y and z, in 2D too."""
    key, rows = f"{section.key}.{NAME}", rows_of(data.nodes(section, NAME))
    if len(rows) == 2:  # Without zz, take it as the other horizontal one, as for a stress.
        rows = [[*rows[0], ZERO], [*rows[1], ZERO], [ZERO, ZERO, rows[0][0]]]
    entries = tuple(entry for row in rows for entry in row)
    if all(entry is (ZERO if place % 4 else entries[0]) for place, entry in enumerate(entries)):
        return Formula(key, entries[:1], (), [non_negative(key, entries[0])])
    demand = "must have no negative principal value"
    requirements = [symmetric(key, rows), Requirement(key, demand, entries, _semidefinite)]
    if data.dimension == 2:
        demand = "must have 0 for xz and yz, since the mesh is 2D"
        requirements.append(Requirement(key, demand, tuple(rows[2][:2]), lambda values: values == 0))
    if axes := read_axes(section, data):
        rows = from_axes(rows, in_space(axes))
    return Formula(key, [entry for row in rows for entry in row], (3, 3), requirements)


def _semidefinite(entries: Floats) -> Booleans:
    values = np.linalg.eigvalsh(np.moveaxis(entries, 0, -1).reshape(*entries.shape[1:], 3, 3))
    return values[..., 0] >= -ROUNDED * values[..., -1]
