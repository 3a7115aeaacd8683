"""What a run prints: a line a step, or a bar on a terminal."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from math import isnan
from time import perf_counter
from typing import Any, TextIO

from parporo.files import writing
from parporo.linalg.statistics import Statistics
from parporo.model.state import State
from parporo.output.display import Display, can_redraw, open_display
from parporo.output.watcher import CLEAR, span
from parporo.simulation import Analysis
from parporo.spelling import counted
from parporo.terms.totals import Total, describe_totals

BAR_WIDTH = 24
MOST_TOTALS = 6
REDRAW_SECONDS = 0.1


class Progress:
    """Prints to `stream`, or nothing if that is None. Warnings go to stderr, if it `warns`.

    Long waits are explained by the command's display, or else by one of its own, which `close` ends.
    """

    def __init__(self, stream: TextIO | None, bar: bool | None = None, warns: bool = True) -> None:
        self._stream, self._warns = stream, warns
        self._bar = stream is not None and (can_redraw(stream) if bar is None else bar)
        self._shown, self._drawn = "", 0.0
        shared = open_display()
        self._display, self._is_shared = shared or Display(stream), shared is not None
        if not self._bar:
            self._display.keep_to_lines()

    def listening(self) -> AbstractContextManager[None]:
        """Only the run's own work goes in the block, so that what a script does between steps is quiet."""
        return self._display.listening() if self._warns else nullcontext()

    def close(self) -> None:
        if not self._is_shared:
            self._display.close()

    def say(self, message: str) -> None:
        self._write(f"{CLEAR}{message}\n{self._shown}" if self._shown else f"{message}\n")

    def warn(self, message: str) -> None:
        if self._warns:
            self.end()
            print(message, file=sys.stderr, flush=True)

    def introduce(self, simulation: Analysis, totals: list[Total]) -> None:
        space = simulation.system.space
        self.say(
            f"{counted(space.mesh.cells.total, 'cell')} of degree {space.degree}, "
            f"{counted(space.total, 'unknown')}, {counted(space.comm.size, 'rank')}"
        )
        if joining := space.joining_summary:
            self.say(joining)
        for line in describe_totals(totals, MOST_TOTALS):
            self.say(line)
        for note in [*space.mesh.local.notes, *simulation.notes]:
            if note not in self._display.said:
                self._display.said.add(note)
                self.say(f"note: {note}")

    def warn_of(self, notes: Iterable[str]) -> None:
        """Those that have not been printed yet."""
        for note in notes if self._warns else ():
            self._display.warn(note)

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
            self._shown = f"[{bar}] {share:4.0%}  step {state.step}  t = {state.time:.4g}  {span(left)} left"
            self._drawn = now
            self._write(f"{CLEAR}{self._shown}")
        self._clock, self._counts = now, counts

    def end(self) -> None:
        """Take the bar away."""
        if self._shown:
            self._shown = ""
            self._write(CLEAR)

    def results(self, summary: dict[str, Any]) -> None:
        for name, error in summary.get("errors", {}).items():
            if error is not None:
                self.say(f"error in {name.replace('_', ', ')}: {error:.4e}")
        if (estimate := summary.get("error_estimate")) is not None:
            self.say(f"estimated error of the mesh: {100 * estimate:.3g}% in the energy norm")
        for name, probe in summary.get("probes", {}).items():
            moved = ", ".join(f"{value:.6g}" for value in probe["displacement"])
            shown = name if name.isprintable() else repr(name)
            values = f"displacement ({moved}), pressure {probe['pressure']:.6g}"
            absent = all(map(isnan, probe["displacement"]))
            self.say(f"probe {shown}: {'its cell is absent' if absent else values}")
        for name, fault in summary.get("faults", {}).items():
            self.say(f"fault {name if name.isprintable() else repr(name)}: {_describe_fault(fault)}")
        for name, well in summary.get("wells", {}).items():
            parts = (
                f"{key} {well[key]:.6g}" for key in ("rate", "pressure", "volume") if well[key] is not None
            )
            self.say(f"well {name if name.isprintable() else repr(name)}: {', '.join(parts)}")
        if factor := summary.get("factor_of_safety"):
            self.say(f"factor of safety: {factor:.3f}")

    def _totals(self) -> tuple[int, int, int]:
        statistics = self._statistics
        return statistics.newton_iterations, statistics.linear_iterations, statistics.rejected_steps

    def _write(self, text: str) -> None:
        if self._stream is not None:
            with writing("the progress"):
                self._display.write(self._stream, text)


def _describe_fault(totals: dict[str, Any]) -> str:
    if not totals["area"]:
        return "it has no faces"
    slipping, opened = (
        f"{100 * totals[name] / totals['area']:.3g}%" for name in ("slipping_area", "open_area")
    )
    text = f"Coulomb stress up to {totals['max_coulomb_stress']:.6g} Pa, {slipping} at or past its strength"
    if totals["max_slip"]:
        text += f", slip up to {totals['max_slip']:.6g} m"
    return text + (f", {opened} open by up to {totals['max_opening']:.6g} m" if totals["open_area"] else "")
