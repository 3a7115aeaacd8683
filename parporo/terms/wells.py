"""Wells and distributed sources: (g, q) in equation (31b), in section 4.4.

A well is a source on a point or a line, whose rate is shared among the cells that it passes through. In a
body of revolution the same source is a ring, unless it is on the axis. `bores.py` has those with a radius.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from math import inf

import numpy as np
from mpi4py import MPI

from parporo.arrays import Floats, Integers
from parporo.expressions.field import Sampled
from parporo.geometry.quadrature import gauss
from parporo.parallel.collective import collective
from parporo.problem.problem import PorousMaterial, Well
from parporo.spaces.points import by_batch
from parporo.spaces.pores import Pores
from parporo.spaces.projection import ProjectedData, TimeRule
from parporo.spaces.space import Space
from parporo.terms.setting import Setting
from parporo.terms.term import LoadCase, Term
from parporo.terms.totals import Shares
from parporo.terms.well_pieces import mean_mobilities, well_pieces, well_site

# Past this ratio of mobilities, an even share gives the tight rock some ten times a real well's pressure.
WIDE_CONTRAST = 20
# A piece shorter than this share of the path only grazes its cell.
GRAZING = 1e-4
# As a part of the time: above its round-off, and below the shortest step.
JUST_BEFORE = 1e-14
# The rows of `LoadCase.wells`. The first three add up over the ranks to each well's rate, its given pressure,
# and whether it is open. The last is a bore's whole rate, on each rank that has a piece of it.
RATE, PRESSURE, ACTIVE, WHOLE_RATE = range(4)


class Wells(Term):
    """The sources, and the data of all wells."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        space, problem = self.space, setting.problem
        self._sources, self._wells = setting.in_cells(problem.source), problem.wells
        self._rates, self._whole_rates = ProjectedData(len(self._wells)), ProjectedData(len(self._wells))
        self._bores: list[tuple[int, tuple[float, float], Sampled | None]] = []
        for number, well in enumerate(problem.wells):
            if well.radius:
                continue
            cells, source, notes = well_shares(space, problem.materials, well, setting.pores)
            setting.notes += notes
            shares: Shares = []
            with collective(space.comm):
                if len(cells):
                    rate = well.rate.sample(well_site(space, well, cells))
                    self._sources.add(cells, rate, partial(np.multiply, source))
                    shares.append((rate, partial(np.dot, [source[:, 0] @ space.cell_roots[cells]])))
                    self._rates.add(np.array([number]), *shares[0])
            setting.totals.add(well.rate, True, shares)

    def connect(self, setting: Setting, number: int, cells: Integers) -> None:
        """Sample a bore's data. The first rank with some of its cells speaks for it. Collective."""
        space, well, row = self.space, self._wells[number], np.array([number])
        first = space.comm.allreduce(space.comm.rank if len(cells) else inf, min) == space.comm.rank
        shares: Shares = []
        with collective(space.comm):
            if len(cells):
                rate = well.rate.sample(site := well_site(space, well, cells))
                self._whole_rates.add(row, rate, np.ravel)
            if first:
                self._rates.add(row, rate, np.ravel)
                shares.append((rate, np.ravel))
                window = setting.problem.windows.get(well.key, (0.0, inf))
                self._bores.append((number, window, well.pressure.sample(site) if well.pressure else None))
        if well.pressure is None:
            setting.totals.add(well.rate, True, shares)

    def add_fluid(self, rule: TimeRule, loads: LoadCase) -> None:
        loads.sources[:] += self._sources(rule)
        if self._wells:
            loads.wells[RATE], loads.wells[WHOLE_RATE] = self._rates(rule), self._whole_rates(rule)
        for number, (start, end), pressure in self._bores:
            # Steps land on the ends of a window, and one that ends there is of the time before.
            time = float(rule.mean(float)) * (1 - JUST_BEFORE)
            loads.wells[ACTIVE, number] = active = (start < time or not start) and time <= end
            if active and pressure:
                loads.wells[PRESSURE, number] = rule.mean(pressure).item()

    def rates(self, loads: LoadCase) -> dict[str, float]:
        """The given ones, by name. Collective."""
        rates = self.space.sum(loads.wells[RATE]).tolist() if self._wells else []
        return {well.label: rate for well, rate in zip(self._wells, rates, strict=True)}


def well_shares(
    space: Space, materials: Sequence[PorousMaterial], well: Well, pores: Pores
) -> tuple[Integers, Floats, list[str]]:
    """Rising cells, the source (cells, modes) that a unit rate makes in them, and any notes. Collective."""
    path, notes = np.array(well.path, dtype=float), []
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    cells, starts, ends, lengths = well_pieces(space, well)
    if length == 0:
        points, line_weights, spans = starts[..., None], np.ones(1), None
    else:
        nodes, line_weights = gauss(space.degree // 2 + 1)
        spans = ends - starts
        points = starts[..., None] + spans[..., None] * nodes
    lengths = pores.well_weights(well.key, cells, lengths, length)
    mobilities = _mobilities_across(space, materials, cells, spans)
    if well.share == "permeability":
        lengths = lengths * mobilities
    else:
        notes = _contrast_note(space, well, mobilities[(lengths > GRAZING * length) & (mobilities > 0)])
    weights = np.outer(lengths / space.sum([lengths.sum()])[0], line_weights)
    distinct, targets = np.unique(cells, return_inverse=True)
    source = np.zeros((len(distinct), space.modes))
    for number, places, rows in by_batch(space, cells):
        modes = space.batches[number].modes_at(rows, points[places])
        np.add.at(source, targets[places], (modes * weights[places, None]).sum(axis=2))
    return distinct, source, notes


def _mobilities_across(
    space: Space, materials: Sequence[PorousMaterial], cells: Integers, spans: Floats | None
) -> Floats:
    """The geometric mean of each cell's principal mobilities, square to its span if it has one."""
    tensors = mean_mobilities(space, materials, cells)
    across = np.eye(space.dimension)[None] if spans is None else np.linalg.svd(spans[:, None])[2][:, 1:]
    return abs(np.linalg.det(across @ tensors @ across.swapaxes(1, 2))) ** (1 / across.shape[1])


def _contrast_note(space: Space, well: Well, mobilities: Floats) -> list[str]:
    most, least = abs(space.sum([mobilities.max(initial=0.0), -mobilities.min(initial=np.inf)], MPI.MAX))
    if not most > WIDE_CONTRAST * least:
        return []
    return [
        f"{well.key}: the permeability of its cells varies by a factor of {most / least:.3g}, but the rate "
        "is spread evenly, so the tight rock gets a pressure that no real well would give it. "
        'Set share = "permeability", or keep the well within the permeable rock.'
    ]
