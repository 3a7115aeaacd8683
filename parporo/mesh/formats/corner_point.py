"""The cells of a corner-point grid, from its pillars and depths, in metres and with the last axis up."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.mesh.raw import CellBlock, PillarLines, RawMesh

# A cell's corners as steps in (k, j, i), from the deeper face up.
_CORNERS = [(k, j, i) for k in (1, 0) for j, i in ((0, 0), (0, 1), (1, 1), (1, 0))]


def corner_point_cells(
    ends: Floats, depths: Floats, active: Booleans, metres: float, pinch: float
) -> RawMesh:
    """`ends` are two points of each pillar, (pillars, 2, 3), and `depths` are (2 nk, 2 nj, 2 ni).

    Those and `pinch`, the widest void between layers to close, have a unit of `metres`.
    """
    tops, spans = ends[:, 0], ends[:, 1] - ends[:, 0]
    slopes = spans[:, :2] / np.where(spans[:, 2:] == 0, np.inf, spans[:, 2:])  # no length means vertical
    owners, depth, nodes = _corners(depths, active)
    across = tops[owners, :2] + slopes[owners] * (depth - tops[owners, 2])[:, None]
    raw = RawMesh(
        np.column_stack([across, depth]) * metres * [1, 1, -1] + 0.0, [CellBlock("hexahedron", nodes)]
    )
    raw.file_cells, raw.file_cell_count = np.flatnonzero(active), active.size
    raw.labels = raw.file_cells + 1
    feet, indices = (tops[:, :2] - slopes * tops[:, 2:]) * metres, np.argwhere(active)[:, ::-1] + 1
    voids = _voids(depths, active, pinch)
    raw.pillars = PillarLines(feet, -slopes, owners, indices, voids, pinch * metres)
    return raw


def _corners(depths: Floats, active: Booleans) -> tuple[Integers, Floats, Integers]:
    """Each point's pillar and depth, and the active cells' corners. Equal depths on a pillar are one."""
    nk, nj, ni = active.shape
    # Gather the depths round each pillar, so that they are sorted in short rows.
    around = np.pad(depths, ((0, 0), (1, 1), (1, 1)), mode="edge").reshape(2 * nk, nj + 1, 2, ni + 1, 2)
    around = around.transpose(1, 3, 0, 2, 4).reshape(-1, 8 * nk)
    order = np.argsort(around, axis=1, kind="stable")
    around = np.take_along_axis(around, order, axis=1)
    new = np.ones(around.shape, dtype=bool)
    new[:, 1:] = around[:, 1:] != around[:, :-1]
    numbers = np.empty(around.shape, dtype=np.int64)
    np.put_along_axis(numbers, order, np.cumsum(new).reshape(new.shape) - 1, axis=1)
    numbers = numbers.reshape(nj + 1, ni + 1, 2 * nk, 2, 2).transpose(2, 0, 3, 1, 4)
    numbers = numbers.reshape(2 * nk, 2 * nj + 2, 2 * ni + 2)[:, 1:-1, 1:-1]
    nodes = np.column_stack([numbers[k::2, j::2, i::2][active] for k, j, i in _CORNERS])
    used = np.bincount(nodes.ravel(), minlength=new.sum()) > 0
    return np.nonzero(new)[0][used], around[new][used], (np.cumsum(used) - 1)[nodes]


def _voids(depths: Floats, active: Booleans, thinnest: float) -> Integers:
    """See `PillarLines`. An inactive cell's depths may be junk, so they count only if they fit its place."""
    nk, nj, ni = active.shape
    tops, bottoms = depths.reshape(nk, 2, nj, 2, ni, 2).mean(axis=(3, 5)).transpose(1, 0, 2, 3)
    latest = np.maximum.accumulate(active * np.arange(nk)[:, None, None], axis=0)
    in_place = np.abs(tops - np.take_along_axis(bottoms, latest, 0)) <= np.abs(bottoms - tops)[active].mean()
    return np.cumsum(~active & ~(in_place & (np.abs(bottoms - tops) <= thinnest)), axis=0)[active]
