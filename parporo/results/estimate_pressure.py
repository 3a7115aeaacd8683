"""The pore pressure's part of the error estimate, in L²: its jumps, and what its flux leaves unbalanced.

Both are taken from the terms of c_h, so the jumps that barriers, leaks and drains allow are no error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import multiply
from parporo.model.state import State
from parporo.model.system import System
from parporo.results.estimate_data import Missed
from parporo.spaces.projection import TimeRule
from parporo.terms.darcy_flux import Flux
from parporo.terms.darcy_form import DarcyForm
from parporo.terms.term import LoadCase

# The weights of three squares, chosen as those of the solid were. A small penalty leaves the error in the
# first, and a large one moves it to the others: h |jump|², h³ |slope|² / (k + 1)⁸ on a facet, and the
# slopes' sum as a source in the cell, which is the residual of the mass balance, over (k + 1)⁶.
JUMP, SLOPE, IMBALANCE = 0.15, 0.5, 0.13
# Neighbours whose moduli or capacities differ by this factor take different pressures before fluid moves.
UNLIKE = 1.5
# A layer of pressure is about this many times the root of diffusivity times time thick.
LAYER = 2.0


class Defects(NamedTuple):
    """(local facets, 2, facet modes), for the owned cell on each side.

    jumps: the pressure less that on the facet. slopes: the scheme's flux less the cell's own, over n · κ n.
    """

    jumps: Floats
    slopes: Floats


class PressureErrors:
    """Building it and calling it are collective.

    capacity: (cells,), the pressure's weight in the norm.
    """

    def __init__(self, system: System) -> None:
        self._system, space = system, system.space
        pairs = zip(system.at_rest, system.solids.values(), strict=True)
        capacity = system.storage + space.per_cell([t.fixed_stress(s.shear, s.shear) for t, s in pairs])
        self.capacity = np.where(capacity > 0, capacity, 1 / system.shear)
        bored = np.zeros(space.cell_count)
        if system.bores:
            bored[system.bores.cells] = 1.0
        traits = np.column_stack([system.shear, self.capacity, space.materials[: len(bored)], bored])
        sides = system.darcy.either_side(traits)
        least, most = sides.min(axis=1), sides.max(axis=1)
        self._layered = (most[:, :2] > UNLIKE * least[:, :2]).any(axis=1) | (most[:, 2] > least[:, 2])
        if system.inner.present:
            self._layered |= system.inner.walled
        # A bore's index stands for the pressure within its cells, whose polynomials need not follow it.
        self._counted = most[:, 3] == 0
        self._at_origin: tuple[Floats, Defects] | None = None

    def __call__(self, state: State, origin: Floats | None, missed: Missed) -> tuple[Floats, float]:
        """The squared error, (cells,), and this rank's share of the pressure's squared norm."""
        system, space = self._system, self._system.space
        darcy, flux = system.darcy, system.flux
        if flow := system.changing_flow:
            darcy = present = flow.of_solution(state.vector, state.history, state.loads, state.remainder)
            flux = present.flux
        pressure = space.split(state.vector).pressure
        now = self._defects(darcy, flux, pressure, state.loads, state.remainder)
        time = np.inf if system.problem.time.steady else state.time
        squares = self._squares(darcy, now, missed, time)
        if origin is not None:
            # What the initial pressure had already is no error of the change. But if it did not meet the
            # conditions, then losing its defects is none either.
            change = Defects(*(a - b for a, b in zip(now, self._initial(origin), strict=True)))
            squares = np.minimum(squares, self._squares(darcy, change, missed, time))
            pressure = pressure - space.split(origin).pressure
        return self.capacity * squares, float(self.capacity @ np.square(pressure).sum(axis=1))

    def _initial(self, origin: Floats) -> Defects:
        if self._at_origin is None or self._at_origin[0] is not origin:
            system = self._system
            form, flux = (
                (system.resting, system.resting.flux) if system.resting else (system.darcy, system.flux)
            )
            pressure, loads = system.space.split(origin).pressure, system.loads.fluid(TimeRule.at(0.0))
            self._at_origin = origin, self._defects(form, flux, pressure, loads, None)
        return self._at_origin[1]

    def _defects(
        self, darcy: DarcyForm, flux: Flux, pressure: Floats, loads: LoadCase, remainder: Floats | None
    ) -> Defects:
        space, differences = self._system.space, flux.differences(pressure, loads, remainder)
        sides = darcy.either_side(differences.inside)[:, :, None]
        jumps = darcy.face_jumps(differences, sides)
        across = darcy.numerical_flux(slice(None), jumps, (sides @ darcy.averages).sum(axis=1))
        across[space.mesh.local.boundary_faces, 0] += differences.outflow
        leaving, jumps = across * [[1.0], [-1.0]], darcy.lifted_jumps(jumps, sides) * darcy.weights[..., None]
        if darcy.walls and differences.walls:
            into_walls, at_walls = darcy.walls.lifted(differences.inside, differences.walls)
            leaving, jumps = leaving + into_walls, jumps + at_walls
        for batch, mobility in darcy.mobilities.items():
            facets, count = batch.shapes.facets, len(batch)
            gradient = differences.inside[batch.cells, None, None] @ batch.shapes.low_derivatives
            matrices = mobility.swapaxes(2, 3).reshape(len(mobility), space.dimension * space.modes, -1)
            inflow = multiply(gradient.reshape(count, 1, -1), matrices).reshape(count, space.dimension, -1)
            entering = np.einsum("...m,...mn->...n", facets.normals @ inflow, facets.traces)
            present = np.broadcast_to(facets.present, batch.facet_sides.shape)
            leaving[divmod(batch.facet_sides[present], 2)] += entering[present]
        mobilities = darcy.normal_mobilities[..., None]
        return Defects(jumps, leaving / np.where(mobilities > 0, mobilities, np.inf))

    def _squares(self, darcy: DarcyForm, defects: Defects, missed: Missed, time: float) -> Floats:
        space, order = self._system.space, self._system.space.degree + 1
        boundary, squares = space.mesh.local.boundary_faces, np.empty(space.cell_count)
        jumps, slopes = (np.einsum("fsm,fsm->fs", part, part) for part in defects)
        mobilities, held = darcy.normal_mobilities, darcy.weights[:, 0].copy()
        held[darcy.leaks.faces] = darcy.leaks.lifted_jump[:, 0, 0] ** 2
        jumps[boundary, 0] += held[boundary] * missed.pressure
        slopes[boundary, 0] += missed.outflow / np.where(mobilities > 0, mobilities, np.inf)[boundary, 0] ** 2
        for batch in space.batches:
            facets, sides = batch.shapes.facets, divmod(batch.facet_sides, 2)
            thickness, shares = facets.thickness, 1.0 * (facets.present & self._counted[sides[0]])
            if time < np.inf:
                # At a drain or a change of rock, the error stays within the layer that has had time to drain.
                layers = LAYER * np.sqrt(time * mobilities[sides] / self.capacity[batch.cells, None])
                shares *= np.where(self._layered[sides[0]], np.minimum(1.0, layers / thickness), 1.0)
            terms = JUMP * jumps[sides] + SLOPE * slopes[sides] * (thickness / order**4) ** 2
            sources = defects.slopes[sides] * (np.sqrt(shares) * thickness**2 / order**3)[..., None]
            imbalance = np.square(np.einsum("...fmn,...fn->...m", facets.traces, sources)).sum(axis=1)
            squares[batch.cells] = (shares * thickness * terms).sum(axis=1) + IMBALANCE * imbalance
        return squares
