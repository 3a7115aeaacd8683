"""The faces across which a solution is smooth, as far as the case's data tell. Everything is collective."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.geometry.basis import mode_count
from parporo.geometry.products import multiply
from parporo.geometry.warped import WarpedShapes
from parporo.hho.reported import ROUND_ASPECT
from parporo.model.state import State
from parporo.model.system import System
from parporo.problem.mobility import DependentMobility
from parporo.spaces.space import Space
from parporo.terms.loads import Loads

# Smooth data jump, once projected, by about the size of their modes of degree k. This many times that is a
# jump of their own, unless it is below this part of their values.
SMOOTH_JUMP, ROUND_OFF = 8.0, 1e-9


class Spans(NamedTuple):
    """(local faces,): the mean thickness of the two cells across each face, or zero if it is a seam.

    solid: for the strain. nonlinear: the same, within nonlinear laws alone. fluid: for the pressure.
    """

    solid: Floats
    nonlinear: Floats
    fluid: Floats


# Of the data that never change.
_fixed: WeakKeyDictionary[System, Spans] = WeakKeyDictionary()


def spans_of(system: System, state: State) -> Spans:
    """Seams part materials, cell data, faults, barriers, drains, and jumps in coefficients, force and source.

    They also go round cells that are flat or warped, hold a bore, or whose law or mobility may make a front.
    """
    space, problem = system.space, system.problem
    if system not in _fixed:
        _fixed[system] = _fixed_spans(system)
    spans, loads = _fixed[system], []
    if problem.source is not None or problem.wells:
        loads.append(state.loads.sources[:, None])
    if problem.force is not None or problem.gravity:
        system.term(Loads).add_forces(state.rule, force := space.zeros())
        loads.append(space.split(force).cells)
    for load in loads:
        smooth = _is_smooth(system, load, spans.solid)
        spans = Spans(*(part * smooth for part in spans))
    return spans


def _fixed_spans(system: System) -> Spans:
    space, materials, either_side = system.space, system.problem.materials, system.darcy.either_side
    plain = np.array(
        [not (part.law.variables or isinstance(part.mobility, DependentMobility)) for part in materials]
    )[space.materials]
    spans = np.zeros(space.mesh.faces.count)
    for batch in space.batches:
        thickness = batch.shapes.thickness
        if isinstance(batch.shapes, WarpedShapes):
            plain[batch.cells] = False
        else:
            plain[batch.cells] &= thickness.max(axis=1) <= ROUND_ASPECT * thickness.min(axis=1)
            np.add.at(spans, batch.facet_sides // 2, np.broadcast_to(thickness / 2, batch.facet_sides.shape))
    _share(space, spans)
    if system.bores:
        plain[system.bores.cells] = False
    spans *= either_side(plain).all(axis=1)
    if not space.max(spans):
        return Spans(spans, spans, spans)
    for _, values in [("", space.materials), *sorted(space.mesh.local.cell_data.items())]:
        sides = either_side(values)
        spans *= (sides[:, 0] == sides[:, 1]).all(axis=tuple(range(1, values.ndim)))
    for _, facets in system.faults:
        spans[facets] = 0.0
    if system.inner.present:
        spans[system.inner.walled | system.inner.barriers] = 0.0
    for coefficient in _coefficients(system):
        spans *= _is_smooth(system, coefficient[:, None], spans)
    nonlinear = np.array([not part.law.linear for part in materials])[space.materials]
    return Spans(
        spans, *(spans * either_side(cells).all(axis=1) for cells in (nonlinear, ~system.pores.singular))
    )


def _coefficients(system: System) -> list[Floats]:
    """The projections, (cells, modes), of α, C0, and a sum of the stiffness's and the mobility's entries."""
    space, modes = system.space, system.space.modes
    rows = [
        (tangent.biot[:, 0], tangent.storage[:, 0], tangent.stiffness[:, ::modes], mobility[..., 0, :])
        for tangent, mobility in zip(system.at_rest, system.darcy.mobilities.values(), strict=False)
    ]
    result = []
    for kind in range(4):
        entries = [row[kind].reshape(len(row[kind]), -1, modes) for row in rows]
        # Unequal factors, so that a turn of the axes changes the sum.
        sums = [np.sqrt(np.arange(1, part.shape[1] + 1)) @ part for part in entries]
        result.append(space.per_cell(sums, modes) * space.cell_roots[:, None])
    return result


def _is_smooth(system: System, data: Floats, spans: Floats) -> Booleans:
    """(local faces,), from a projection (cells, components, modes). It holds only where there is a span."""
    space, lower = system.space, mode_count(system.space.dimension, system.space.degree - 1)
    if not space.max(data[..., 1:].any()):  # Constant in each cell, which is common and quicker.
        first, second = system.darcy.either_side(data[..., 0] / space.cell_roots[:, None]).swapaxes(0, 1)
        return np.asarray(abs(first - second).max(axis=1) <= ROUND_OFF * abs(first + second).max(axis=1))
    jumps = np.zeros((2 * len(spans), data.shape[1], space.facet_modes))
    for batch in space.batches:
        if not isinstance(batch.shapes, WarpedShapes):
            traces = batch.elastic.traces
            padded = np.pad(data[batch.cells], ((0, 0), (0, 0), (0, traces.shape[1] - space.modes)))
            values = multiply(padded, traces).reshape(*padded.shape[:2], -1, space.facet_modes)
            jumps[batch.facet_sides] = values.swapaxes(1, 2)
    jumps = _share(space, jumps[::2] - jumps[1::2])
    sizes = np.column_stack([np.linalg.norm(part, axis=(1, 2)) for part in (data[..., lower:], data)])
    top, whole = system.darcy.either_side(sizes).transpose(2, 0, 1)
    allowed = SMOOTH_JUMP * top.min(axis=1) + ROUND_OFF * whole.max(axis=1)
    return np.asarray(np.sqrt(spans) * np.linalg.norm(jumps, axis=(1, 2)) <= allowed)


def _share(space: Space, values: Floats) -> Floats:
    """Sum (local faces, ...) over the ranks, in place."""
    space.mesh.faces.accumulate(values)
    space.mesh.faces.update(values)
    return values
