"""The estimate of the error in space, gathered over a run's time."""

from __future__ import annotations

from collections.abc import Mapping
from math import sqrt
from typing import Any

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.active import place_in_whole
from parporo.mesh.distributed import DistributedMesh
from parporo.model.state import State
from parporo.model.system import System
from parporo.results.estimate import ErrorEstimator
from parporo.results.fields import Fields
from parporo.spaces.space import Space

# The name of the field, of the figure in the summary, and of both sums in a checkpoint.
ESTIMATE = "error_estimate"
# A change below this many times `solver.tolerance` of the solution may be the solver's own error.
LEAST_CHANGE = 1e4


class RunEstimate:
    """In L² over time: each step counts by its length, so the first instant's thin layers count little.

    squares: (owned cells of the whole mesh,), the integral in time of each one's squared error.
    energy: the same of the solution, over all cells.
    changes: like `squares`, of the relative error in what each step changes, if the mesh is to be refined.
    since: the time from which they count.

    Everything is collective.
    """

    def __init__(self, mesh: DistributedMesh, splits: bool) -> None:
        self._comm, self._splits, self.changes = mesh.comm, splits, np.zeros(mesh.cells.owned)
        self.squares, self.energy, self.since = np.zeros(mesh.cells.owned), 0.0, 0.0
        self._estimator: ErrorEstimator | None = None

    def add(self, system: System, state: State, fields: Fields, before: Floats | None) -> None:
        """The step that led to this state, from the vector `before` if that was a solution."""
        self._estimator = self._estimator or ErrorEstimator(system)
        estimate = self._estimator(state, fields)
        cells = place_in_whole(system.space.mesh)[1]
        self.squares[cells] += state.last_step * estimate.squares
        self.energy += state.last_step * estimate.energy
        if self._splits and before is not None:
            change = self._estimator(state, Fields(system, state, before, fields.offsets))
            if change.energy > (LEAST_CHANGE * system.problem.solver.tolerance) ** 2 * estimate.energy:
                self.changes[cells] += state.last_step * change.squares / change.energy

    def recall(self, squares: Floats | None, scalars: Mapping[str, Any]) -> list[str]:
        """Go on from a checkpoint's sums, if it has any. Returns notes."""
        sums = scalars.get(ESTIMATE, {"energy": 0.0, "since": scalars["time"]})
        self.squares[:], self.changes[:] = (0.0, 0.0) if squares is None else squares.T
        self.energy, self.since = sums["energy"], sums["since"]
        note = (
            f"The error estimate counts from t = {self.since:.6g}, since the run had no [refine] until then."
        )
        return [note] if self.since else []

    def release(self) -> None:
        """Let go of the system, which is about to be replaced."""
        self._estimator = None

    @property
    def shares(self) -> Floats:
        """`squares` relative to the solution. One that is zero throughout has no error."""
        return self.squares / (self.energy or np.inf)

    @property
    def relative(self) -> float:
        return sqrt(self._comm.allreduce(float(self.shares.sum())))

    def priorities(self) -> Floats:
        """`shares`, with half of their sum dealt out by `changes`.

        The pressure follows the rate of strain. A load that stands has most of the energy but no rate, so
        its edges would take all the new cells, and a pressure that is dying away would get no better.
        """
        shares = self.shares
        total, changing = self._comm.allreduce(np.array([shares.sum(), self.changes.sum()]))
        return (shares + self.changes * total / changing) / 2 if changing else shares

    def field(self, space: Space) -> Floats:
        """(cells, modes), constant in each cell. The squares of these values add up to that of `relative`."""
        field = np.zeros((space.cell_count, space.modes))
        field[:, 0] = np.sqrt(self.shares[place_in_whole(space.mesh)[1]]) * space.cell_roots[: len(field)]
        return field
