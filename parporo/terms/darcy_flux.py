"""Darcy's flux from differences of pressure, so that a constant pressure gives exactly none.

In the matrix of c_h a constant cancels only to round-off, which in a permeable body can exceed all that it
stores and leaks. Here the cells' means are subtracted before any mobility multiplies them.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.products import multiply
from parporo.spaces.space import Space
from parporo.terms.darcy_faces import Differences
from parporo.terms.darcy_form import DarcyForm
from parporo.terms.term import LoadCase

# Projection leaves a constant outside pressure uneven in its last bits, which would drive flow from face to
# face. So it is rounded to this many.
OUTSIDE_BITS = 42


class Flux:
    """Every method is collective.

    In a gravel lens the differences that carry the flow may be smaller than the pressure's last digit.
    They are then kept in a `remainder`, (cells, modes), whose first column is in Pa.
    """

    def __init__(self, space: Space, darcy: DarcyForm) -> None:
        self._space, self._darcy = space, darcy

    def with_means(self, coefficients: Floats) -> Floats:
        """From (cells, modes), with the mean in place of the constant mode's coefficient."""
        result = coefficients.copy()
        result[:, 0] /= self._space.cell_roots
        return result

    def excess(self, pressure: Floats) -> Floats:
        """The pressure above that of fluid at rest, as `with_means` gives it."""
        return self.with_means(pressure - self._darcy.hydrostatic)

    def differences(self, pressure: Floats, loads: LoadCase, remainder: Floats | None = None) -> Differences:
        outside = self._rounded_outside(loads.outside)
        excess, means = self.excess(pressure), outside[:, 0].copy()
        drops, walls = self._drops(excess[:, 0], means), self._darcy.walls
        further = None if remainder is None else remainder[:, 0]
        at_walls = walls.drops(excess[:, 0], further, loads.inner, loads.drawn) if walls else None
        if remainder is not None:
            drops += self._drops(remainder[:, 0], 0.0)
            excess += remainder
        excess[:, 0] = outside[:, 0] = 0.0
        outside *= self._space.facet_roots[self._space.mesh.local.boundary_faces, None]
        return Differences(drops, excess, outside, loads.outflow, at_walls)

    def change(self, pressure: Floats, levels: Floats) -> Differences:
        """What adding a pressure, and (cells,) constants in Pa, adds to the differences."""
        inside = self.with_means(pressure)
        drops = self._drops(inside[:, 0], 0.0) + self._drops(levels, 0.0)
        at_walls = self._darcy.walls.drops(levels, inside[:, 0], None) if self._darcy.walls else None
        inside[:, 0] = 0.0
        nothing = np.zeros_like(self._darcy.hydrostatic_outside)
        return Differences(drops, inside, nothing, nothing, at_walls)

    def _rounded_outside(self, outside: Floats) -> Floats:
        """Its excess, in Pa for every mode."""
        roots = self._space.facet_roots[self._space.mesh.local.boundary_faces, None]
        at_rest = self._darcy.hydrostatic_outside
        largest = self._space.max((abs(outside) + abs(at_rest)) / roots)
        unit = np.ldexp(1.0, max(np.frexp(largest)[1] - OUTSIDE_BITS, -1000))
        return np.round((outside - at_rest) / roots / unit) * unit

    def _drops(self, means: Floats, outside: Floats | float) -> Floats:
        mesh = self._space.mesh
        sides = self._darcy.either_side(means)
        sides[mesh.local.boundary_faces, 1] = outside
        return sides[:, 0] - sides[:, 1]

    @cached_property
    def _drop_terms(self) -> list[Floats]:
        """For each batch, (cells, facets, modes): c_h of a unit drop across each facet."""
        terms = []
        for batch in self._space.batches:
            roots = self._space.facet_roots[batch.facet_sides // 2] * batch.shapes.facets.present
            jumps = roots[..., None, None] * np.eye(1, self._space.facet_modes)
            terms.append(self._darcy.face_terms(batch.facet_sides, jumps, 0.0)[:, :, 0])
        return terms

    def inflow(self, differences: Differences) -> Floats:
        """The rate of change of the fluid content that flow alone causes, (cells, modes)."""
        rate = self._darcy.boundary_inflow(differences.outside, differences.outflow)
        rate -= self._darcy.apply(differences.inside)
        for batch, terms in zip(self._space.batches, self._drop_terms, strict=True):
            rate[batch.cells] -= np.einsum("cf,cfm->cm", differences.drops[batch.facet_sides // 2], terms)
        if self._darcy.walls and differences.walls:
            rate += self._darcy.walls.inflow(differences.walls)
        return rate

    def wall_outflow(
        self, pressure: Floats, loads: LoadCase, remainder: Floats | None
    ) -> tuple[Integers, Floats]:
        """The owned faces at which drains and conduits' edges take fluid, and their `outflow`."""
        if not (walls := self._darcy.walls):
            return np.zeros(0, dtype=int), np.zeros(0)
        differences = self.differences(pressure, loads, remainder)
        assert differences.walls
        return walls.faces, walls.outflow(differences.inside, differences.walls)

    def outflow(self, pressure: Floats, loads: LoadCase, remainder: Floats | None) -> Floats:
        """The volume leaving through each boundary face in unit time, in m³/s (m²/s in 2D).

        Without a remainder, round-off was found not to matter, and a quicker formula serves.
        """
        darcy, local = self._darcy, self._space.mesh.local
        if remainder is None:
            cells = local.boundary_cells
            inside = pressure.take(cells, axis=0) - darcy.hydrostatic.take(cells, axis=0)
            outside = loads.outside - darcy.hydrostatic_outside
        else:
            drops, inside, outside, *_ = self.differences(pressure, loads, remainder)
            inside = inside[local.boundary_cells]
            outside[:, 0] = -(drops * self._space.facet_roots)[local.boundary_faces]
        given = np.concatenate([inside, outside, loads.outflow[:, :1]], axis=1)
        return np.einsum("fi,fi->f", self._outflow_weights, given)

    @cached_property
    def _outflow_weights(self) -> Floats:
        """(boundary faces, the cell's modes + the outside pressure's + 1 for the prescribed flux)."""
        darcy, faces = self._darcy, self._space.mesh.local.boundary_faces
        inside = darcy.numerical_flux(faces, darcy.jumps[faces, 0], darcy.averages[faces, 0])
        outside = darcy.numerical_flux(faces, -np.eye(self._space.facet_modes), 0.0)
        weights = np.column_stack([inside[..., 0], outside[..., 0], np.ones(len(faces))])
        return weights * self._space.facet_roots[faces, None]

    def reconstruct(self, differences: Differences) -> tuple[Floats, Floats]:
        """The conservative Darcy flux in m/s: (cells, dimension, modes), and (local faces, face modes).

        The two belong together: with them the scheme's mass equation holds cell by cell for every mode.
        A walled face has a flux on each side, and gets their mean.
        """
        space, darcy, boundary = self._space, self._darcy, self._space.mesh.local.boundary_faces
        either_side = darcy.either_side(differences.inside)[:, :, None]
        jumps = darcy.face_jumps(differences, either_side)
        on_faces = darcy.numerical_flux(slice(None), jumps, (either_side @ darcy.averages).sum(axis=1))[:, 0]
        on_faces[boundary] += differences.outflow
        jumps, at_walls = darcy.lifted_jumps(jumps, either_side), None
        if darcy.walls and differences.walls:
            leaving, at_walls = darcy.walls.lifted(differences.inside, differences.walls)
            on_faces += (leaving[:, 0] - leaving[:, 1]) / 2

        in_cells = np.empty((space.cell_count, space.dimension, space.modes))
        for batch, mobility in darcy.mobilities.items():
            slopes = differences.inside[batch.cells, None, None] @ batch.shapes.low_derivatives
            gradient = slopes[:, :, 0] - darcy.lift(batch, jumps)
            if at_walls is not None:
                facets = batch.shapes.facets
                lifted = (facets.traces @ at_walls[divmod(batch.facet_sides, 2)][..., None])[..., 0]
                gradient -= facets.normals.swapaxes(1, 2) @ (lifted * facets.present[..., None])
            matrices = mobility.swapaxes(2, 3).reshape(len(mobility), space.dimension * space.modes, -1)
            flux = -multiply(gradient.reshape(len(batch), 1, -1), matrices)
            in_cells[batch.cells] = flux.reshape(gradient.shape)
        return in_cells, on_faces
