"""The pressure p_f of the fluid in faults."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.materials.semidefinite import normal_mobilities
from parporo.parallel.collective import collective
from parporo.spaces.fault_facets import FaultFacets
from parporo.spaces.pores import Pores
from parporo.spaces.projection import TimeRule
from parporo.terms.darcy_form import DarcyForm


class FaultPressure:
    """p_f = Σ over the sides of `pressure[cells] @ maps`, plus `given`. Everything is collective.

    With `pressure` it is that value; with a conductance alone, the mean of the sides' traces; and otherwise
    their mean weighted by n·κn. Sides without fluid or mobility are left out. If neither has a mobility
    those with fluid count alike, and if neither has fluid p_f is zero. In a conduit or a drain, calling
    this gives the face's own pressure instead.

    shares: (facets, 2), the weights of side − and side +, by which an opening draws its volume too.
    maps: (facets, 2, modes, facet modes), the derivative of p_f by each side's pressure.
    """

    def __init__(self, facets: FaultFacets, pores: Pores, darcy: DarcyForm) -> None:
        mobilities, self.walls = darcy.mobilities, darcy.walls
        self.facets, faults = facets, facets.faults
        means = [
            (batch.shapes.facets.normals, mobilities[batch][..., 0, 0]) for batch in facets.space.batches
        ]
        across = facets.of_sides([normal_mobilities(*pair) for pair in means])
        barrier = np.array([fault.conductance is not None for fault in faults])[facets.numbers, None]
        shares = np.where(barrier, across > 0, across)
        shares = np.where(shares.any(axis=1, keepdims=True), shares, facets.of_cells(~pores.fluidless))
        shares[np.array([fault.pressure is not None for fault in faults])[facets.numbers]] = 0.0
        totals = shares.sum(axis=1, keepdims=True)
        self.shares = shares / np.where(totals > 0, totals, 1.0)
        self._given = facets.sampler([fault.pressure for fault in faults])

    @property
    def maps(self) -> Floats:
        return self.facets.traces * self.shares[..., None, None]

    def of_cells(self, pressure: Floats) -> Floats:
        """The linear part, from (owned cells, modes) to (facets, facet modes)."""
        return np.asarray(np.einsum("fsm,fsmn->fn", self.facets.of_cells(pressure), self.maps))

    def given(self, rule: TimeRule) -> Floats:
        """The data's part, (facets, facet modes)."""
        return self.facets.project(rule.mean(self._given))

    def __call__(self, pressure: Floats, rule: TimeRule, drawn: Floats | None = None) -> Floats:
        """At the quadrature points, (points,), in Pa. `drawn` is that of a solution's `LoadCase`."""
        values = self.of_cells(pressure) + self.given(rule)
        if walls := self.walls:
            with collective(self.facets.space.comm):
                data = walls.data(rule)
            own = walls.solved(self.facets.facets)
            values[own] = walls.whole_pressure(pressure, data, drawn)[walls.rows_of(self.facets.facets[own])]
        return self.facets.evaluate(values)
