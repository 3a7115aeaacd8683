"""A run's factor of safety: whether it is sought, and what has been found."""

from __future__ import annotations

from typing import Any

import numpy as np

from parporo.activity import activity
from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.problem.problem import Problem
from parporo.spaces.space import Space
from parporo.stepping.safety import Safety, reduce_strength
from parporo.stepping.stepper import Stepper


class SafetySearch:
    """result: what has been found, or the mechanism alone if it comes from a checkpoint."""

    def __init__(self) -> None:
        self.result: Safety | None = None
        self._pending = self._found = False

    def seek(self, problem: Problem) -> None:
        slips = any(fault.slips for fault in problem.faults)
        if not (slips or any(material.law.reducible for material in problem.materials)):
            raise InputError(
                'material: a factor of safety needs a law with a strength: "mohr-coulomb", "drucker-prager" '
                'or "von-mises"; or a fault that slips'
            )
        self._pending = True

    def find(self, stepper: Stepper, options: Options, statistics: Statistics) -> None:
        """If it is sought, the run has ended, and it is not yet known. Collective."""
        if self._pending and stepper.finished:
            with activity("Lowering the strength"):
                self.result = reduce_strength(stepper.solver, stepper.state, options, statistics)
            statistics.notes += self.result.notes
            self._pending, self._found = False, True

    def recall(self, mechanism: Floats) -> None:
        self.result = Safety(None, mechanism, [])

    def mechanism(self, space: Space) -> Floats | None:
        """Zeros until it is found, since a series of files must have the same fields at all times."""
        if self.result:
            return self.result.mechanism
        return np.zeros((space.cell_count, space.modes)) if self._pending else None

    def summary(self) -> dict[str, Any]:
        return {"factor_of_safety": self.result and self.result.factor} if self._found else {}
