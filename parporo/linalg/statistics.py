"""Counts and times of a run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter


@dataclass
class Statistics:
    """Totals so far. `seconds` are this rank's; a phase inside another is taken out of the outer one.

    law_seconds: the part of the assembly's that nonlinear laws took.
    notes: what the user should know of the run, a sentence each.
    """

    newton_iterations: int = 0
    linear_solves: int = 0
    linear_iterations: int = 0
    jacobians: int = 0
    rejected_steps: int = 0
    seconds: dict[str, float] = field(
        default_factory=lambda: dict.fromkeys(("setup", "assembly", "solve", "output"), 0.0)
    )
    law_seconds: float = 0.0
    notes: list[str] = field(default_factory=list)

    def add(self, other: Statistics) -> None:
        """The counts and times of other work, without its notes."""
        for name in ("newton_iterations", "linear_solves", "linear_iterations", "jacobians", "law_seconds"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for phase, seconds in other.seconds.items():
            self.seconds[phase] += seconds

    @contextmanager
    def timer(self, phase: str) -> Iterator[None]:
        start = perf_counter() - sum(self.seconds.values())
        try:
            yield
        finally:
            self.seconds[phase] += perf_counter() - sum(self.seconds.values()) - start
