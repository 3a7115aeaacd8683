"""Each well's connections to its cells, calibrated so that the bore has the exact pressure."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.errors import InputError
from parporo.problem.problem import Well
from parporo.spaces.space import Space
from parporo.terms.bore_calibration import SAME_PLACE, WALL, Calibration, legs_of, lengths_of
from parporo.terms.bore_field import nearest_on
from parporo.terms.bore_obstacles import Obstacles
from parporo.terms.bore_patch import Columns
from parporo.terms.bore_pieces import bore_pieces
from parporo.terms.darcy_form import DarcyForm
from parporo.terms.setting import Setting
from parporo.terms.well_pieces import mean_mobilities, well_pieces

# The circle's rock is not the bore's if the mean of |ln| of the ratio of their mobilities is above this.
UNLIKE = 0.1
# A note is given if more than this part of a well's index is in doubt.
DOUBTED = 0.1


class Connections(NamedTuple):
    """A row for each piece of a well in an owned cell.

    modes: (pieces, modes), their means along it. indices: its rate under a unit difference in pressure.
    places: how far along the path its middle is. fraction: the part of the bore's girth in the mesh.
    """

    cells: Integers
    modes: Floats
    indices: Floats
    places: Floats
    fraction: float


def connect(
    setting: Setting, darcy: DarcyForm, obstacles: Obstacles, well: Well, mobilities: Floats
) -> Connections:
    """`mobilities` is each owned cell's mean, (cells, dimension, dimension). Collective."""
    space, path = setting.space, np.array(well.path, dtype=float)
    _check_shape(space, well, path)
    cells, starts, ends, lengths = well_pieces(space, well)
    whole = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    kept = setting.pores.well_weights(well.key, cells, lengths, whole) > 0
    pieces = bore_pieces(
        space, cells[kept], np.stack([starts, ends], axis=1)[kept], 0 * ends[kept], mobilities
    )
    parts, fractions, doubts, unlike = [], [], [], False
    for run in _runs(path, pieces):
        found = Calibration(space, well, path, {name: column[run] for name, column in pieces.items()})
        found.check_width()
        found.solve(darcy, obstacles, mobilities)
        doubts.append([found.doubted, found.conductances.sum()])
        if not found.resists:
            narrow, found = found, found.spread(darcy, obstacles, mobilities)
            unlike |= narrow.contrast(found) > UNLIKE
        indices = found.conductances / (found.logarithms + well.skin)
        columns = found.pieces["cell"], found.pieces["modes"], indices, found.places
        parts.append([column[found.own] for column in columns])
        fractions.append(found.fraction)
    if np.divide(*np.sum(doubts, axis=0)) > DOUBTED:
        setting.notes.append(
            f"{well.key}: lies too close to a leaky barrier, a conduit or a drain for its cells to resolve "
            "the flow between them, so its pressure or rate may be off by more than 2%. Refine the mesh "
            "until a cell lies between them, or if they meet, until the result settles."
        )
    if unlike:
        setting.notes.append(
            f"{well.key}.radius: is so large beside its cells that the source is spread around the bore, and "
            "reaches rock of another mobility. Its pressure or rate may be off by more than 2%. Use larger "
            "cells there or a lower degree, or mesh the bore as a boundary."
        )
    cells, modes, indices, places = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Connections(cells, modes, indices, places, max(fractions))


def _runs(path: Floats, pieces: Columns) -> list[Integers]:
    """The pieces that are calibrated together. Closed rock parts them, and so do ends in tight rock."""
    ends = pieces["ends"]
    if len(path) == 1:
        return [np.arange(len(ends))]
    places, halves = nearest_on(legs_of(path), ends.mean(axis=1))[1], lengths_of(ends) / 2
    order = np.argsort(places, kind="stable")
    reached = np.maximum.accumulate((places + halves)[order])
    gaps = np.flatnonzero((places - halves)[order][1:] > reached[:-1] + SAME_PLACE * reached[-1]) + 1
    sizes, runs = np.trace(pieces["mobility"], axis1=1, axis2=2), []
    for run in np.split(order, gaps):
        first, last = run[sizes[run] > WALL * np.average(sizes[run], weights=halves[run])][[0, -1]]
        sides = (places[run] > (places + halves)[last]).astype(int) - (places[run] < (places - halves)[first])
        runs += [np.sort(run[sides == side]) for side in np.unique(sides)]
    return runs


def cell_mobilities(setting: Setting) -> Floats:
    """For `connect`. Collective."""
    return mean_mobilities(setting.space, setting.problem.materials, np.arange(setting.space.cell_count))


def _check_shape(space: Space, well: Well, path: Floats) -> None:
    if not space.weight.uniform:
        fits = len(path) > 1 and abs(path[:, 0]).max() <= SAME_PLACE * (well.radius or 0.0)
        needs = "in a body of revolution must be a `path` along the axis, x = 0"
    elif space.dimension == 2:
        fits, needs = len(path) == 1, "in plane strain crosses the plane, so give `at` in place of `path`"
    else:
        fits, needs = len(path) > 1, "in 3D needs a `path` in place of `at`"
    if not fits:
        raise InputError(f"{well.key}.radius: a well with a radius {needs}")
