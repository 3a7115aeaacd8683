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


class RunEstimate:
    """The norm is L² in time: each step counts by its length, so the first instant's thin layers count little.

    squares: (owned cells of the whole mesh,), the integral in time of each one's squared error.
    energy: the same of the solution, over all cells.
    since: the time from which both count.

    Everything is collective.
    """

    def __init__(self, mesh: DistributedMesh) -> None:
        self._comm = mesh.comm
        self.squares, self.energy, self.since = np.zeros(mesh.cells.owned), 0.0, 0.0
        self._estimator: ErrorEstimator | None = None

    def add(self, system: System, state: State, fields: Fields) -> None:
        """The step that led to this state."""
        self._estimator = self._estimator or ErrorEstimator(system)
        estimate = self._estimator(state, fields)
        self.squares[place_in_whole(system.space.mesh)[1]] += state.last_step * estimate.squares
        self.energy += state.last_step * estimate.energy

    def recall(self, squares: Floats | None, scalars: Mapping[str, Any]) -> list[str]:
        """Go on from a checkpoint's sums, if it has any. Returns notes."""
        sums = scalars.get(ESTIMATE, {"energy": 0.0, "since": scalars["time"]})
        self.squares = np.zeros_like(self.squares) if squares is None else squares[:, 0].copy()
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

    def field(self, space: Space) -> Floats:
        """(cells, modes), constant in each cell. The squares of these values add up to that of `relative`."""
        field = np.zeros((space.cell_count, space.modes))
        field[:, 0] = np.sqrt(self.shares[place_in_whole(space.mesh)[1]]) * space.cell_roots[: len(field)]
        return field
