"""Wells and distributed sources: (g, q) in equation (31b), in section 4.4.

A well is a source on a point or a line, whose rate is shared among the cells that it passes through.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from mpi4py import MPI

from parporo.arrays import Floats, Integers
from parporo.errors import InputError
from parporo.expressions.field import Site
from parporo.geometry.products import pick
from parporo.geometry.quadrature import gauss
from parporo.mesh.trace import trace_path
from parporo.parallel.collective import collective
from parporo.problem.problem import PorousMaterial, Well
from parporo.spaces.points import NEARLY_INSIDE, by_batch, locate
from parporo.spaces.pores import Pores
from parporo.spaces.projection import TimeRule
from parporo.spaces.space import Space
from parporo.spelling import describe_point
from parporo.terms.setting import Setting
from parporo.terms.term import LoadCase, Term
from parporo.terms.totals import Shares

# Past this ratio of mobilities, an even share gives the tight rock some ten times a real well's pressure.
WIDE_CONTRAST = 20
# A piece shorter than this share of the path only grazes its cell.
GRAZING = 1e-4


class Wells(Term):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        space, problem = self.space, setting.problem
        self._sources = setting.in_cells(problem.source)
        for well in problem.wells:
            cells, source, notes = well_shares(space, problem.materials, well, setting.pores)
            setting.notes += notes
            shares: Shares = []
            with collective(space.comm):
                if len(cells):
                    rate = well.rate.sample(well_site(space, well, cells))
                    self._sources.add(cells, rate, partial(np.multiply, source))
                    shares.append((rate, partial(np.dot, [source[:, 0] @ space.cell_roots[cells]])))
            setting.totals.add(well.rate, True, shares)

    def add_fluid(self, rule: TimeRule, loads: LoadCase) -> None:
        loads.sources[:] += self._sources(rule)


def well_site(space: Space, well: Well, cells: Integers) -> Site:
    """Where its rate is sampled: at its first point, as if in the first of some cells."""
    start = np.array(well.path[0], dtype=float)[:, None, None]
    return Site(start.copy, cells[:1], space.mesh.local.cell_data)


def well_shares(
    space: Space, materials: Sequence[PorousMaterial], well: Well, pores: Pores
) -> tuple[Integers, Floats, list[str]]:
    """Rising cells, the source (cells, modes) that a unit rate makes in them, and any notes. Collective."""
    path, notes = np.array(well.path, dtype=float), []
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    if length == 0:
        located = locate(space, path[:1])
        if not located.counts[0]:
            raise InputError(f"{well.key}: the point {describe_point(path[0])} is outside the mesh")
        cells, points = located.cells, path[located.points, :, None]
        lengths, line_weights, spans = np.ones(len(cells)), np.ones(1), None
    else:
        cells, starts, ends, shares = trace_path(space.mesh, path)
        lengths = shares * np.linalg.norm(ends - starts, axis=1)
        inside = space.sum([lengths.sum()])[0] / length
        if inside < 1 - NEARLY_INSIDE:
            raise InputError(f"{well.key}: {100 * (1 - inside):.3g}% of the path is outside the mesh")
        nodes, line_weights = gauss(space.degree // 2 + 1)
        spans = ends - starts
        points = starts[..., None] + spans[..., None] * nodes
    lengths = pores.well_weights(well.key, cells, lengths, length)
    mobilities = _mobilities_across(space, materials, cells, spans)
    if well.share == "permeability":
        # With no mobility across it anywhere, lengths alone can share the rate.
        lengths = lengths * mobilities if space.max(mobilities) else lengths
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
    tensors = np.zeros((len(cells), space.dimension, space.dimension))
    with collective(space.comm):
        for number, places, rows in by_batch(space, cells):
            batch = space.batches[number]
            points = (batch.origins[rows, :, None] + pick(batch.shapes.points, rows)).swapaxes(0, 1)
            site = Site(points.copy, cells[places], space.mesh.local.cell_data, batch.material)
            values, weights = materials[batch.material].mobility.sample(site)(0.0), pick(batch.weights, rows)
            tensors[places] = np.moveaxis((values * weights).sum(axis=-1) / weights.sum(axis=1), -1, 0)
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
