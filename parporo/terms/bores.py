"""Wells with a radius: each piece injects its index times the bore's pressure less the rock's.

Both are counted above the pressure of fluid at rest, so a bore has one value. Under a rate, that is
eliminated, which leaves a block in each of its cells less a term of rank one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parporo.activity import activity
from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.problem.mobility import DependentMobility
from parporo.problem.problem import Well
from parporo.spaces.projection import TimeRule
from parporo.terms.bore_index import Connections, cell_mobilities, connect
from parporo.terms.bore_obstacles import Obstacles
from parporo.terms.darcy_form import DarcyForm
from parporo.terms.setting import Setting
from parporo.terms.term import LoadCase, Term
from parporo.terms.wells import ACTIVE, PRESSURE, RATE, WHOLE_RATE, Wells

# A control: outside the well's window, on its rate, or held at its pressure.
CLOSED, RATED, HELD = range(3)


class Bores(Term):
    """Every method is collective, but `add_fluid`, `drains` and `blocks`.

    wells, numbers: those with a radius, and their places among the problem's.
    cells, owners, places: (pieces,), each one's cell, its bore, and how far along that it is.
    controls: (bores,), those that `add_flow` and the matrices have. A stage sets them.
    limited: (bores,), those with both a rate and a pressure.
    """

    def __init__(self, setting: Setting, darcy: DarcyForm, sources: Wells) -> None:
        super().__init__(setting)
        space, problem = self.space, setting.problem
        self.numbers = [number for number, well in enumerate(problem.wells) if well.radius]
        self.wells = wells = [problem.wells[number] for number in self.numbers]
        mobilities, obstacles, connections = cell_mobilities(setting), Obstacles(setting, darcy), []
        for number, well in zip(self.numbers, wells, strict=True):
            with activity(f"Calibrating {well.key}"):
                connections.append(found := connect(setting, darcy, obstacles, well, mobilities))
            _check_mobility(setting, well, found)
            sources.connect(setting, number, found.cells)
        columns = [np.concatenate(column) for column in list(zip(*connections, strict=True))[:-1]]
        self.cells, self._modes, self._indices, self.places = columns
        self.owners = np.repeat(np.arange(len(wells)), [len(found.cells) for found in connections])
        self.fractions = [found.fraction for found in connections]
        self.indices = self.totals(self._indices)
        self._shares = self._indices / self.indices[self.owners]
        self._hydrostatic = darcy.hydrostatic[self.cells]
        weight = (
            problem.fluid_density * np.array(problem.gravity)
            if problem.gravity
            else np.zeros(space.dimension)
        )
        top = -space.max(-space.mesh.local.points @ weight, -np.inf)
        self._heads = np.array([well.path[0] for well in wells]) @ weight - top
        self._rated = np.array([well.rated for well in wells])
        self.pressed = np.array([well.pressure is not None for well in wells])
        self.limited, self.controls = self._rated & self.pressed, np.where(self.pressed, HELD, RATED)
        bodies = setting.pores.flow_bodies.labels[self.cells].astype(float)
        middle = np.round(self.totals(self._shares * bodies))
        self._joining = self.totals(bodies != middle[self.owners]) > 0

    def totals(self, values: Floats | Booleans) -> Floats:
        """Each bore's sum of its pieces' values."""
        return self.space.sum(np.bincount(self.owners, values, len(self.wells)))

    def _spread(self, flows: Floats) -> Floats:
        """The source, (cells, modes), of the pieces' rates."""
        result = np.zeros((self.space.cell_count, self.space.modes))
        np.add.at(result, self.cells, flows[:, None] * self._modes)
        return result

    def _sampled(self, coefficients: Floats) -> Floats:
        return np.asarray(np.einsum("pm,pm->p", coefficients, self._modes))

    def _given(self, loads: LoadCase) -> tuple[Floats, Floats, Booleans]:
        """Each bore's rate, its pressure above that at rest, and whether it is open."""
        data = self.space.sum(loads.wells[:, self.numbers])
        return data[RATE], data[PRESSURE] - self._heads, data[ACTIVE] > 0

    def _flows(self, drops: Floats, rates: Floats, controls: Integers) -> Floats:
        """The pieces' rates, from the drops in pressure that they would have if all were held."""
        flows, free = self._indices * drops, (controls == RATED)[self.owners]
        # The second pass takes up the round-off of the first, which may outweigh what a long step stores.
        for _ in range(2 * (controls == RATED).any()):
            flows = flows + free * self._shares * (rates - self.totals(flows))[self.owners]
        return flows * (controls != CLOSED)[self.owners]

    def _drops(self, pressure: Floats, levels: Floats, remainder: Floats | None) -> Floats:
        drops = levels[self.owners] - self._sampled(pressure[self.cells] - self._hydrostatic)
        if remainder is not None:
            digits = remainder[self.cells]
            digits[:, 0] *= self.space.cell_roots[self.cells]
            drops -= self._sampled(digits)
        return drops

    def add_flow(self, pressure: Floats, weight: float, sums: Floats) -> None:
        drops = -self._sampled(pressure[self.cells])
        flows = self._flows(drops, np.zeros(len(self.wells)), self.controls)
        np.subtract.at(sums, self.cells, weight * flows[:, None] * self._modes)

    def add_fluid(self, rule: TimeRule, loads: LoadCase) -> None:
        """A rate with no limit is known, so checks and notes on the sources see it. `loaded` corrects it."""
        loads.sources[:] += self._spread(self._nominal(loads.wells[WHOLE_RATE]))

    def _nominal(self, data: Floats) -> Floats:
        return np.asarray(self._shares * (data[self.numbers] * ~self.pressed)[self.owners])

    def loaded(self, loads: LoadCase, pressure: Floats, remainder: Floats | None = None) -> LoadCase:
        """With what the bores give under a pressure and the present controls, in `sources` and `supply`."""
        rates, levels, _ = self._given(loads)
        flows = self._flows(self._drops(pressure, levels, remainder), rates, self.controls)
        added = self._spread(flows - self._nominal(loads.wells[WHOLE_RATE]))
        return replace(loads, sources=loads.sources + added, supply=loads.supply + added)

    def opened(self, loads: LoadCase, controls: Integers) -> Integers:
        """Those controls, as far as the data allow them. With a rate of zero, a limit has no meaning."""
        rates, _, active = self._given(loads)
        held = self.pressed & (~self._rated | ((controls != RATED) & (rates != 0)))
        return np.where(active, np.where(held, HELD, RATED), CLOSED)

    def called_for(
        self, loads: LoadCase, pressure: Floats, remainder: Floats | None, slack: float
    ) -> Integers:
        """The controls that a pressure asks for. Within `slack` of a switch, the present ones stay."""
        rates, levels, _ = self._given(loads)
        spare = np.sign(rates) * (
            self.totals(self._indices * self._drops(pressure, levels, remainder)) - rates
        )
        wanted = np.where(spare < 0, HELD, RATED)
        return self.opened(loads, np.where(abs(spare) < slack * abs(rates), self.controls, wanted))

    def measure(
        self, loads: LoadCase, pressure: Floats, remainder: Floats | None
    ) -> tuple[Floats, Floats, Integers]:
        """The pieces' rates, each bore's pressure at its first point (NaN if closed), and its control."""
        (rates, levels, _), controls = self._given(loads), self.called_for(loads, pressure, remainder, 0.0)
        drops = self._drops(pressure, levels, remainder)
        lacking = (controls == RATED) * (rates - self.totals(self._indices * drops)) / self.indices
        pressures = np.where(controls == CLOSED, np.nan, levels + self._heads + lacking)
        return self._flows(drops, rates, controls), pressures, controls

    def rates(self, loads: LoadCase, pressure: Floats, remainder: Floats | None) -> Floats:
        """Each bore's, under the present controls."""
        rates, levels, _ = self._given(loads)
        return self.totals(self._flows(self._drops(pressure, levels, remainder), rates, self.controls))

    def signature(self, loads: LoadCase) -> Floats:
        """(cells, modes), numbers that change with the bores and their data, and not with the controls."""
        rates, levels, active = self._given(loads)
        return self._spread(self._shares * (active * (rates + self.indices * (1 + levels)))[self.owners])

    @property
    def _draining(self) -> Floats:
        """The indices of the pieces that lead to a held pressure, or through their bore to another body."""
        draining = (self.controls == HELD) | (self._joining & (self.controls == RATED))
        return np.asarray(self._indices * draining[self.owners])

    def drains(self) -> Floats:
        """(cells,), their sum in each."""
        return np.bincount(self.cells, self._draining, self.space.cell_count)

    def blocks(self) -> tuple[Integers, Floats]:
        """What the matrices hold: each piece's cell, (pieces, 1), and its block, (pieces, modes, modes).

        Other bores on a rate only even out their own cells. Blocks alone would hold the pressure there, which
        doubles the iterations.
        """
        return self.cells[:, None], self._draining[:, None, None] * self._modes[:, :, None] * self._modes[
            :, None
        ]

    def complete(self, pressure: Floats, factors: Floats, weight: float, sums: Floats) -> None:
        """Add to a product with the `blocks` what they lack.

        The arrays are (cells, modes or more), and rows and columns are scaled by `factors`.
        """
        if (self.controls == RATED).any():
            modes = self._modes * factors[self.cells, : self.space.modes]
            sampled = (pressure[self.cells, : self.space.modes] * modes).sum(axis=1)
            flows = self._flows(sampled, np.zeros(len(self.wells)), self.controls) - self._draining * sampled
            np.add.at(sums[:, : self.space.modes], self.cells, weight * flows[:, None] * modes)


def _check_mobility(setting: Setting, well: Well, found: Connections) -> None:
    space, materials = setting.space, setting.problem.materials
    for number, material in enumerate(materials):
        if isinstance(material.mobility, DependentMobility) and space.max(
            space.materials[found.cells] == number
        ):
            raise InputError(
                f"{well.key}.radius: the well crosses rock whose {material.mobility.key} depends on the "
                "solution, which the resistance around the bore cannot follow. Give those cells a fixed one, "
                "or leave the radius out"
            )
