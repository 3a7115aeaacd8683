"""Graded grids of quadrilaterals, for the examples and the tests of ground that yields. Lengths are in m."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parporo.arrays import Booleans, Floats, Integers


class Grid(NamedTuple):
    """points: (points, 2). cells: (cells, 4), anticlockwise."""

    points: Floats
    cells: Integers


def graded(start: float, end: float, first: float, growth: float) -> Floats:
    """Points whose spacing is at most `first` at `start`, and grows by a constant factor."""
    count = np.ceil(np.log1p(abs(end - start) * (growth - 1) / first) / np.log(growth))
    sums = growth ** np.arange(count + 1) - 1
    return start + (end - start) * (sums / sums[-1])


def structured(xs: Floats, ys: Floats, kept: Booleans | None = None) -> Grid:
    """From the coordinates of rows and columns of points, which broadcast, and which cells to keep."""
    points = np.stack(np.broadcast_arrays(xs, ys), axis=-1)
    index = np.arange(points[..., 0].size).reshape(points.shape[:2])
    cells = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], axis=-1)
    used, cells = np.unique(cells if kept is None else cells[kept], return_inverse=True)
    return Grid(points.reshape(-1, 2)[used], cells.reshape(-1, 4))


def under_footing(finest: float, growth: float) -> Grid:
    """Ground 12 wide and 6 deep, finest at (1, 0), the edge of half a footing."""
    xs = np.r_[graded(1, 0, finest, growth)[::-1], graded(1, 12, finest, growth)[1:]]
    return structured(xs[:, None], graded(0, -6, finest, growth)[::-1])


def slope(run: float, rows: int) -> Grid:
    """A slope from its toe at the origin to its crest at (run, 10), on 5 of the same ground."""
    size, even = 10 / rows, np.linspace(0, run + 8, int(1.6 * rows) + 1)
    xs = np.r_[graded(0, -15, size, 1.4)[:0:-1], even, graded(run + 8, run + 20, 1.5 * size, 1.5)[1:]]
    ys = np.r_[graded(0, -5, size, 1.6)[:0:-1], np.linspace(0, 10, rows + 1)]
    leaning = xs[:, None] + (1 - xs[:, None] / xs[-1]) * run * ys.clip(0) / 10
    return structured(leaning, ys, (xs[:-1, None] >= 0) | (ys[1:] <= 0))


def embankment() -> Grid:
    """Half of a fill, 4.5 high with sides of 1 in 3 and its toe at x = 45, on ground 8 deep."""
    xs = np.r_[graded(45, 0, 1.5, 1.15)[::-1], graded(45, 75, 1.5, 1.5)[1:]]
    ys = np.array([-8, -7.6, -6.8, -5.6, -4.4, -3.2, -2.4, -2, -1, 0, 1.5, 3, 4.5])
    return structured(xs[:, None] * (1 - ys.clip(0) / 15), ys, (xs[1:, None] <= 45) | (ys[1:] <= 0))


def round_opening(near: float, rings: int, far: float) -> Floats:
    """Radii from 1, with so many even rings out to `near`, and ever wider ones beyond."""
    return np.r_[np.linspace(1, near, rings + 1), graded(near, far, 1.5 * (near - 1) / rings, 1.5)[1:]]


def quarter_ring(radii: Floats, sectors: int) -> Grid:
    sines = np.sin(np.linspace(0, np.pi / 2, sectors + 1))
    return structured(np.outer(radii, sines[::-1]), np.outer(radii, sines))
