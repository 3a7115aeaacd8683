"""The burden round a reservoir has none of its cell arrays."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.expressions.field import Site

IN_BURDEN = "IN_BURDEN"  # the cell array that marks a mesh with a burden: 1 there, and 0 in the reservoir


def require_values(site: Site, values: Floats, key: str) -> None:
    """`values` are those of a cell array on the site, (rows, 1)."""
    if IN_BURDEN in site.cell_data and np.isnan(values[site.cell_data[IN_BURDEN][site.cells] == 1]).any():
        raise InputError(
            f"{key}: has values in the reservoir's cells alone, since the burden has no cell arrays. In a "
            '[[material]], add region = "reservoir", and give "overburden", "underburden" and "sideburden" '
            "another; elsewhere, use a formula"
        )
