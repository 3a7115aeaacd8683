"""A few points at which to watch a datum that does not separate into time and space."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.expressions.field import Site
from parporo.expressions.formula import Formula
from parporo.expressions.signals import Signal
from parporo.parallel.collective import collective
from parporo.parallel.hashing import uniform
from parporo.spaces.space import Space

# Enough for every quadrature point on the side of a plane mesh, and cheap beside a solve.
MOST_POINTS = 256
# Times at which all cells or faces are tried, to find those that a local load acts on.
TRIALS = 24


def witnesses(space: Space, field: Formula, faces: Integers | None, end: float) -> Site | None:
    """Quadrature points of the faces, or else of the cells, one a row and the same for every partition.

    Collective. Ranks other than 0 get None.
    """
    places = space.batches if faces is None else list(space.patches(faces))
    ids = (space.mesh.cells if faces is None else space.mesh.faces).ids
    sites, ranking = [place.site for place in places], [uniform(ids[place.owners]) for place in places]
    total = int(space.sum([sum(map(len, ranking))])[0])
    if total > MOST_POINTS:
        with collective(space.comm):
            swings = [_swing(field, site, end) for site in sites]
        widest = space.max([swing.max(initial=0) for swing in swings])
        ranking = [order + (swing < 0.01 * widest) for order, swing in zip(ranking, swings, strict=True)]
    leading = np.sort(np.concatenate([[], *ranking]))[:MOST_POINTS]
    last = np.sort(np.concatenate(space.comm.allgather(leading)))[:MOST_POINTS].max(initial=0)
    each = max(MOST_POINTS // max(total, 1), 1)
    rows = (np.flatnonzero(order <= last) for order in ranking)
    chosen = [_rows(site, some, each) for site, some in zip(sites, rows, strict=True)]
    gathered = [part for parts in space.comm.gather(chosen) or [] for part in parts]
    if not gathered:
        return None
    of_points, of_normals, arrays = zip(*gathered, strict=True)
    points, normals = np.concatenate(of_points, axis=1), np.concatenate(of_normals, axis=1)
    cell_data = {name: np.concatenate([part[name] for part in arrays]) for name in arrays[0]}
    return Site(lambda: points, np.arange(points.shape[1]), cell_data, normals=normals)


def _swing(field: Formula, site: Site, end: float) -> Floats:
    """How much the field changes at one point of each row."""
    points = site.locate()[:, :, :1]
    site = replace(site, locate=lambda: points)
    signals = [Signal(node, site) for node in field.nodes if "t" in node.variables]
    low, high = np.array(np.inf), np.array(-np.inf)
    for time in end * uniform(np.arange(TRIALS)):
        values = np.hstack([signal(np.array([time])) for signal in signals])
        low, high = np.minimum(low, values), np.maximum(high, values)
    return np.max(high - low, axis=1)


def _rows(site: Site, rows: Integers, each: int) -> tuple[Floats, Floats, dict[str, Floats]]:
    """The points, normals and cell arrays of up to `each` points of the given rows."""
    points = site.locate()[:, rows, :each]
    rows = np.repeat(rows, points.shape[2])
    points = points.reshape(len(points), len(rows), 1)
    normals = np.zeros_like(points) if site.normals is None else site.normals[:, rows]
    return points, normals, {name: array[site.cells[rows]] for name, array in site.cell_data.items()}
