"""The form c_h with the mobilities and the wet faces of one solution."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.geometry.basis import mode_count
from parporo.hho.leakage import LeakTerms
from parporo.hho.swip import TOP_DEGREE_PENALTY, DarcyOperators
from parporo.spaces.batch import Batch
from parporo.spaces.sparse import BlockMatrix
from parporo.spaces.supports import Placed
from parporo.terms.darcy_faces import Differences
from parporo.terms.darcy_flux import Flux
from parporo.terms.darcy_form import DarcyForm
from parporo.terms.darcy_matrix import add_blocks
from parporo.terms.darcy_seepage import Seepage

# As a part of the drop in pressure that a face's outflow takes to cross its cell.
SLIGHT_SUCTION = 0.1


class CellBlocks(NamedTuple):
    """A derivative of c_h by a polynomial on each cell. Blocks have a row for each of its modes.

    own: (cells, modes, modes). across: (local faces, 2, modes, modes), on the cell opposite each side.
    """

    own: Floats
    across: Floats


class PresentForm(DarcyForm):
    """It shares the nominal form's layout, and has no PETSc object of its own. Building it is collective.

    Within one material, the average keeps the nominal weights. Following the mobility, they would let the
    tight side of a front set the flux through it, and the front would hardly move.

    cells: for each batch, its mobility's mass matrices and its operators.
    within: (local faces,), those with one material on both sides.
    wet: for each point of `seepage`.
    fluxes: like `averages`, without the weights. sides: (local faces, 2, 2), each side's n · κ n and penalty.
    unevenness: (local faces, 2). It sets `top_shares`, the part of the penalty on the modes from `top` on.
    slopes: by variable, the derivatives through the mobility, if this form is part of a Jacobian.
    """

    def __init__(
        self,
        nominal: DarcyForm,
        cells: Mapping[Batch, tuple[Floats, DarcyOperators]],
        within: Booleans,
        seepage: Seepage,
        wet: Booleans,
    ) -> None:
        vars(self).update(vars(nominal))
        vars(self).pop("_weight_of_fluid", None)
        self._nominal, self.cells, self.within, self.seepage, self.wet = nominal, cells, within, seepage, wet
        self.mobilities = {batch: matrices for batch, (matrices, _) in cells.items()}
        self.slopes: dict[str, CellBlocks] = {}
        self._build()

    @cached_property
    def flux(self) -> Flux:
        # A twin, since a cycle would keep the arrays of every iterate until a full collection.
        twin = object.__new__(PresentForm)
        vars(twin).update(vars(self))
        return Flux(self._space, twin)

    def matrix(self, block: int) -> BlockMatrix:
        """The nominal one, for its pattern. `copy_into` gives the values."""
        return self._nominal.matrix(block)

    def _operators(self, batch: Batch) -> DarcyOperators:
        return self.cells[batch][1]

    def _weigh(
        self, penalty: float | None, conditions: Sequence[Placed], scalars: Floats, diameters: Floats
    ) -> None:
        self.fluxes, self.sides = self.averages.copy(), scalars[..., :2].copy()
        nominal = self._nominal.normal_mobilities[self.within]
        self.ratios = quotient(scalars[self.within, :, 0], nominal)
        scalars = scalars.copy()
        # Where both sides have closed, any weights serve.
        scalars[self.within, :, 0] = nominal * np.maximum(self.ratios.mean(axis=1, keepdims=True), 1e-100)
        # Where a leak or a seepage face meets a changing mobility, the penalty must change as a whole.
        self.unevenness, scalars[..., 2] = scalars[..., 2].copy(), 1.0
        for place, _ in self._conductances:
            self.unevenness[place.faces] = self.unevenness[place.faces] > 0
        self.unevenness[self.seepage.faces, 0] = 1.0
        super()._weigh(penalty, conditions, scalars, diameters)
        self.top = mode_count(self._space.dimension - 1, self._space.degree - 1)
        self.top_shares = 1 - (1 - TOP_DEGREE_PENALTY) * (1 - self.unevenness).prod(axis=1)
        if penalty is None:
            self.penalties[:, self.top :, self.top :] *= self.top_shares[:, None, None]
        self.drain_penalties = np.diagonal(self.penalties, axis1=1, axis2=2).copy()

    def _leak_terms(self) -> Iterator[tuple[Integers, LeakTerms]]:
        self.leaking = list(super()._leak_terms())
        faces = self.seepage.faces
        self.seeping = faces, self.seepage.terms(self.wet, self.drain_penalties[faces, 0])
        yield from (*self.leaking, self.seeping)

    def at_seepage(self, differences: Differences) -> tuple[Floats, Floats]:
        """At each point: what would leave if it were wet, in m/s, and the pressure. Not collective."""
        space, faces = self._space, self.seepage.faces
        inside = differences.inside[space.mesh.local.cells_beside(faces), None]
        jumps = (inside @ self.jumps[faces, 0])[:, 0]
        jumps -= differences.outside[np.searchsorted(space.mesh.local.boundary_faces, faces)]
        jumps[:, 0] += differences.drops[faces] * space.facet_roots[faces]
        outflow = self.drain_penalties[faces, :1] * jumps - (inside @ self.fluxes[faces, 0])[:, 0]
        return self.seepage.at_points(outflow), self.seepage.at_points(jumps)

    def wet_areas(self, differences: Differences) -> Floats:
        """Of each of `seepage.faces`. Not collective.

        A large penalty gathers a wet face's outflow in a few points, so those with next to no suction count.
        """
        space, points = self._space, self.seepage
        (outflow, pressure), count = self.at_seepage(differences), len(points.faces)
        measures = space.facet_measures[points.faces]
        depths = quotient(space.cell_measures[space.mesh.local.cells_beside(points.faces)], measures)
        flux = quotient(np.bincount(points.rows, outflow.clip(0) * points.areas, count), measures)
        drops = quotient(flux * depths, self.sides[points.faces, 0, 0])[points.rows]
        wet = (outflow > 0) | ((drops > 0) & (pressure > -SLIGHT_SUCTION * drops))
        return np.bincount(points.rows, wet * points.areas, count).astype(float)

    def apply(self, pressure: Floats) -> Floats:
        other = self.either_side(pressure)[:, :, None]
        jumps, averages = (other @ self.jumps)[:, ::-1], (other @ self.averages)[:, ::-1]
        flux = jumps @ self.penalties[:, None] - averages
        terms = flux @ self.jumps.swapaxes(2, 3) - jumps @ self.averages.swapaxes(2, 3)
        return (self.diagonal @ pressure[..., None])[..., 0] + self.sum_sides(terms[:, :, 0])

    def sum_sides(self, terms: Floats) -> Floats:
        """From (local faces, 2, ...) to (cells, ...). Not collective."""
        sides = self._space.mesh.local.cell_sides
        values = terms[divmod(sides.values, 2)]
        starts = np.searchsorted(sides.rows, np.arange(self._space.cell_count))
        return np.add.reduceat(values, starts) if len(starts) else values

    def change(self, variables: Mapping[str, Floats]) -> Floats:
        """What small changes in the variables, each (cells, modes), add to c_h through the mobility."""
        result = np.zeros_like(self.hydrostatic)
        for name, (own, across) in self.slopes.items():
            opposite = self.either_side(variables[name])[:, :, None] @ across
            result += (variables[name][:, None] @ own)[:, 0] + self.sum_sides(opposite[:, ::-1, 0])
        return result

    def copy_into(self, matrix: BlockMatrix, block: int, slope: str | None = None) -> None:
        matrix.clear()
        add_blocks(self._space, self, matrix, block, *self.slopes.get(slope or "", ()))


def quotient(values: Floats, divisors: Floats) -> Floats:
    """Zero where the divisor is."""
    return values / np.where(divisors != 0, divisors, np.inf)
