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
# Round-off on a fault: a slip below this share of its length, and a stress below this share of slip's relief.
NO_SLIP, NO_STRESS = 1e-11, 1e-6


class Progress:
    """Prints to `stream`, or nothing if that is None. Warnings go to stderr, if it `warns`.

    Long waits are explained by the command's display, or else by one of its own, which `close` ends.
    """

    def __init__(self, stream: TextIO | None, bar: bool | None = None, warns: bool = True) -> None:
        self._stream, self._warns = stream, warns
        self._bar = stream is not None and (can_redraw(stream) if bar is None else bar)
        self._shown, self._drawn, self._extent = "", 0.0, 3  # A volume is in metres to that power.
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
        self._extent = 2 + space.whole_body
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
                label = name.replace("_l2", ", relative L2 at the end").replace("_", ", ")
                self.say(f"error in {label}: {error:.4e}")
        if (estimate := summary.get("error_estimate")) is not None:
            self.say(f"estimated error of the mesh: {100 * estimate:.3g}% in the energy norm")
        for name, probe in summary.get("probes", {}).items():
            moved = ", ".join(f"{value:.6g}" for value in probe["displacement"])
            shown = name if name.isprintable() else repr(name)
            values = f"displacement ({moved}), pressure {probe['pressure']:.6g}"
            absent = all(map(isnan, probe["displacement"]))
            self.say(f"probe {shown}: {'its cell is absent' if absent else values}")
        for name, fault in summary.get("faults", {}).items():
            text = _describe_fault(fault, self._extent)
            self.say(f"fault {name if name.isprintable() else repr(name)}: {text}")
        for name, well in summary.get("wells", {}).items():
            units = {"rate": f"m^{self._extent}/s", "pressure": "Pa", "volume": f"m^{self._extent}"}
            parts = (f"{key} {well[key]:.6g} {unit}" for key, unit in units.items() if well[key] is not None)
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


def _describe_fault(totals: dict[str, Any], extent: int) -> str:
    if not totals["area"]:
        return "it has no faces"
    slipping, opened = (
        f"{100 * totals[name] / totals['area']:.3g}%" for name in ("slipping_area", "open_area")
    )
    stress, slip = totals["max_coulomb_stress"], totals["max_slip"]
    length = totals["area"] ** (1 / (extent - 1))
    if abs(stress) < NO_STRESS * totals["moment"] / totals["area"] / length:
        stress = 0.0
    text = f"Coulomb stress up to {stress:.6g} Pa, {slipping} at or past its strength"
    if slip > NO_SLIP * length:
        text += f", slip up to {slip:.6g} m"
    return text + (f", {opened} open by up to {totals['max_opening']:.6g} m" if totals["open_area"] else "")
