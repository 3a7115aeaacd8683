"""The transfer between points and rows of unknowns, by fits.c."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.kernels.calls import Numbers, call


class Fits:
    """From `components` values at each point to the first modes of those of `count` rows.

    A component has `stride` modes. Entry i leads from `points[i]` to `rows[i]`, by (modes,) `values[i]`.
    """

    def __init__(
        self, count: int, components: int, stride: int, rows: Integers, points: Integers, values: Floats
    ) -> None:
        order = np.argsort(rows, kind="stable")
        offsets = np.searchsorted(rows[order], np.arange(count + 1))
        self._arguments = offsets, points[order].astype(np.int32), values[order], count, components
        self._sizes = stride, values.shape[1]

    def add(self, fine: Numbers, coarse: Floats, transposed: bool) -> None:
        """To `fine`, in either precision, or to `coarse` if `transposed`."""
        call(
            "add_fits",
            *self._arguments,
            *self._sizes,
            fine,
            int(fine.dtype == np.float32),
            coarse,
            int(transposed),
        )
