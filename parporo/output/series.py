"""Which steps get field files, and in which format."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np

from parporo.activity import activity
from parporo.model.state import State
from parporo.output import fault_series, vtkhdf, vtu
from parporo.output.grid import Grid, coefficients_of
from parporo.output.ownership import FAULT_INDEX
from parporo.parallel.collective import collective, on_root
from parporo.simulation import Analysis
from parporo.stepping.schedule import same_time

POLYHEDRA_NOTE = (
    "fields.vtkhdf holds polyhedra, which need a reader of VTKHDF 2.5 and crash older ones, such as "
    'ParaView 5.11; any ParaView reads output.format = "vtu"'
)


class FieldSeries:
    """It costs nothing until the first fields are written.

    names: of the files that only this case would replace.
    """

    def __init__(self, simulation: Analysis, directory: Path, say: Callable[[str], None]) -> None:
        self._simulation, self._directory, self._say = simulation, directory, say
        self._output = simulation.problem.output
        self._open: tuple[Grid, vtu.VtuSeries | vtkhdf.VtkhdfSeries] | None = None
        self._phase = simulation.phase
        self._last_step, self.wanted = -1, self._output.every != 0
        self._faults = fault_series.FaultSeries(directory) if simulation.problem.faults else None
        self.names = [FAULT_INDEX] if self._faults else []

    def write_if_due(self, state: State) -> None:
        """Collective."""
        every, times = self._output.every, self._output.times
        regular = self.wanted and (self._simulation.stepper.finished or (every and state.step % every == 0))
        if any(same_time(state.time, time) for time in times) if times else regular:
            self.write(state)

    def rewind(self, last_step: int) -> None:
        """Forget the fields after a step, in either format. Collective."""

        def rewind_both() -> dict[str, int]:
            fault_series.rewind(self._directory, last_step)
            left = vtu.rewind(self._directory, last_step)
            return {"vtu": left, "vtkhdf": vtkhdf.rewind(self._directory, last_step, self._say)}

        self._last_step = on_root(self._simulation.comm, rewind_both)[self._output.format]

    def write(self, state: State) -> None:
        """Unless the state has no fields yet, or they are written. Collective."""
        if not state.solved or state.step == self._last_step:
            return
        simulation = self._simulation
        with activity("Writing the fields"):
            # First, since a step whose fields are there is not written again.
            if self._faults:
                self._faults.write(state, simulation.faults(state))
            coefficients = coefficients_of(simulation.fields(state))
            if self._open is None or self._phase is not simulation.phase:
                self._open, self._phase = self._begin(), simulation.phase
            grid, writer = self._open
            with collective(simulation.comm):
                values = grid.values(coefficients)
            del coefficients
            writer.write(state, values)
        self._last_step = state.step

    def sync(self) -> None:
        """Wait until this rank's files are on the disk."""
        if self._open:
            self._open[1].sync()
        if self._faults:
            self._faults.sync()

    def _begin(self) -> tuple[Grid, vtu.VtuSeries | vtkhdf.VtkhdfSeries]:
        """The grid of the current phase, and a writer for it."""
        simulation, phase = self._simulation, self._simulation.phase
        with collective(simulation.comm):
            self.sync()
            grid = Grid(simulation.system.space, self._output.subdivisions)
        if self._open and not simulation.comm.allreduce(
            np.count_nonzero(phase.materials != self._phase.materials)
        ):
            return grid, self._open[1]
        if self._output.format == "vtkhdf":
            if simulation.comm.allreduce(len(grid.faces)) and POLYHEDRA_NOTE not in simulation.notes:
                simulation.notes.append(POLYHEDRA_NOTE)
            return grid, vtkhdf.VtkhdfSeries(
                phase.mesh, self._directory, grid, self._say, simulation.plan.staged
            )
        return grid, vtu.VtuSeries(simulation.comm, self._directory, grid)
