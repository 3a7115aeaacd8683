"""What a run prints: a line a step, or a bar on a terminal."""

from __future__ import annotations

import os
import sys
from time import perf_counter
from typing import Any, TextIO

from parporo.output.files import writing
from parporo.problem.spelling import counted
from parporo.simulation import Simulation
from parporo.solvers.statistics import Statistics
from parporo.stepping.state import State

BAR_WIDTH = 24
REDRAW_SECONDS = 0.1


def is_terminal(stream: TextIO) -> bool:
    """Open MPI gives every rank a pseudo-terminal, so under it the launcher's own output decides."""
    if not stream.isatty() or os.environ.get("TERM") == "dumb":
        return False
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return True
    try:
        theirs = os.readlink(f"/proc/{os.getppid()}/fd/1")
        return theirs.startswith(("/dev/pts/", "/dev/tty")) and theirs != os.ttyname(stream.fileno())
    except OSError:
        return False


class Progress:
    """Prints to `stream`, or nothing if that is None. Warnings go to stderr, if it `warns`."""

    def __init__(self, stream: TextIO | None, bar: bool | None = None, warns: bool = True) -> None:
        self._stream, self._warns = stream, warns
        self._bar = stream is not None and (is_terminal(stream) if bar is None else bar)
        self._shown, self._drawn = "", 0.0

    def say(self, message: str) -> None:
        self._write(f"\r\x1b[K{message}\n{self._shown}" if self._shown else f"{message}\n")

    def warn(self, message: str) -> None:
        if self._warns:
            self.end()
            print(message, file=sys.stderr, flush=True)

    def introduce(self, simulation: Simulation) -> None:
        space = simulation.system.space
        self.say(
            f"{counted(space.mesh.cells.total, 'cell')} of degree {space.degree}, "
            f"{counted(space.total, 'unknown')}, {counted(space.comm.size, 'rank')}"
        )
        for note in dict.fromkeys([*space.mesh.local.notes, *simulation.notes]):
            self.say(f"note: {note}")

    def begin(self, state: State, end: float, statistics: Statistics) -> None:
        self._start, self._end, self._statistics = state.time, end, statistics
        self._began = self._clock = perf_counter()
        self._counts = self._totals()

    def step(self, state: State) -> None:
        if self._stream is None:
            return
        now, counts = perf_counter(), self._totals()
        if not self._bar:
            newton, linear, rejected = (new - old for new, old in zip(counts, self._counts, strict=True))
            self.say(
                f"step {state.step:<5} t = {state.time:<11.6g} dt = {state.last_step:<10.4g} "
                f"newton {newton:<2} linear {linear:<3} {now - self._clock:7.3f} s"
                + (f"  ({rejected} rejected)" if rejected else "")
            )
        elif now - self._drawn >= REDRAW_SECONDS or state.time >= self._end:
            share = state.time / self._end
            left = (now - self._began) * (self._end - state.time) / (state.time - self._start)
            bar = ("#" * round(BAR_WIDTH * share)).ljust(BAR_WIDTH, "-")
            self._shown = f"[{bar}] {share:4.0%}  step {state.step}  t = {state.time:.4g}  {_span(left)} left"
            self._drawn = now
            self._write(f"\r\x1b[K{self._shown}")
        self._clock, self._counts = now, counts

    def end(self) -> None:
        """Take the bar away."""
        if self._shown:
            self._shown = ""
            self._write("\r\x1b[K")

    def results(self, summary: dict[str, Any]) -> None:
        for name, error in summary.get("errors", {}).items():
            if error is not None:
                self.say(f"error in {name.replace('_', ', ')}: {error:.4e}")
        for name, probe in summary.get("probes", {}).items():
            moved = ", ".join(f"{value:.6g}" for value in probe["displacement"])
            self.say(f"probe {name}: displacement ({moved}), pressure {probe['pressure']:.6g}")

    def _totals(self) -> tuple[int, int, int]:
        statistics = self._statistics
        return statistics.newton_iterations, statistics.linear_iterations, statistics.rejected_steps

    def _write(self, text: str) -> None:
        if self._stream is not None:
            with writing("the progress"):
                self._stream.write(text)
                self._stream.flush()


def _span(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}" if seconds < 1000 * 86400 else "years"
    return f"{seconds:.0f} s"
