"""An estimate of a state's error in space, cell by cell.

The squared norm is the integral of ε : C : ε + (C0 + α² / 2μ) p², with C and μ those of the unstrained solid.
Strain and pressure count from the initial equilibrium, if there is one. Both converge at order k + 1, and
neither weight holds a time. With λ + 2μ in place of 2μ, an incompressible solid would hide its pressure.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.model.state import State
from parporo.model.system import System
from parporo.results.estimate_data import DataRemainders
from parporo.results.estimate_pressure import PressureErrors
from parporo.results.estimate_solid import solid_squares
from parporo.results.fields import Fields

# No tolerance resolves a change of less than this part of the initial state.
ROUND_OFF = 1e-12


class Estimate(NamedTuple):
    """In joules (a metre, in plane strain). The relative error is the root of all `squares` over `energy`.

    squares: (owned cells,), the squared norm of the error.
    energy: the squared norm of the solution, the same on every rank. It is zero if nothing has changed.
    """

    squares: Floats
    energy: float


class ErrorEstimator:
    """Building one and calling it are collective. It serves one `System`, and so one mesh and one phase."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._data, self._pressure = DataRemainders(system), PressureErrors(system)
        self._least_energy: float | None = None

    def __call__(self, state: State, fields: Fields) -> Estimate:
        """`fields` are those of the state."""
        system, space = self._system, self._system.space
        origin = fields.origin if "pressure_change" in fields.names else None
        moved = space.localize(state.vector if origin is None else state.vector - origin)
        if fields.unloaded:  # Cells that were placed later count from then.
            for local, whole, then in zip(
                moved, space.localize(state.vector), fields.unloaded(), strict=True
            ):
                later = then.any(axis=(1, 2, 3))
                local[later] = (whole - then)[later]
        missed = self._data(state.rule, from_start=origin is not None)
        solid, strained = solid_squares(system, moved, missed)
        pressure, stored = self._pressure(state, origin, missed)
        energy = float(space.sum([strained + stored])[0])
        if origin is not None and energy <= self._noise(state, fields):
            return Estimate(np.zeros(space.cell_count), 0.0)
        return Estimate(solid + pressure, energy)

    def _noise(self, state: State, fields: Fields) -> float:
        """The energy of a change that the solver cannot tell from none, beside the ground's own stress."""
        if self._least_energy is None:
            system, space = self._system, self._system.space
            stress = np.square(fields.coefficients("effective_stress")).sum(axis=(1, 2, 3))
            pressure = np.square(space.split(state.vector).pressure).sum(axis=1)
            whole = space.sum([(stress / system.shear + self._pressure.capacity * pressure).sum()])[0]
            self._least_energy = float(whole * max(system.problem.solver.tolerance, ROUND_OFF) ** 2)
        return self._least_energy
