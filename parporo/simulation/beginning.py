"""What a run starts from, unless it goes on from a snapshot."""

from __future__ import annotations

from contextlib import ExitStack

from parporo.arrays import Floats
from parporo.errors import Collapse
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.model.offsets import ExcessiveStress
from parporo.model.state import State
from parporo.model.system import System
from parporo.problem.mobility import MEAN_STRESS
from parporo.results.fault_totals import overstressed_notes
from parporo.results.fields import Fields
from parporo.resume.resuming import Background
from parporo.solvers.stage import StageSolver
from parporo.stepping.initial import initial_state
from parporo.stepping.initial_notes import initial_notes
from parporo.stepping.initial_pressure import rest_pressure
from parporo.stepping.initial_stress import StartingStress, lateral_ratio_note, starting_stress
from parporo.stepping.steady_flow import settle_flow


class Beginning:
    """Building one imposes the initial stress on the system. Everything is collective.

    refusal: why no run can start here, if so. It is no fault of a run that resumes.
    notes: those of the run's notes that are about its start.
    """

    def __init__(self, system: System, options: Options, statistics: Statistics) -> None:
        self._system, self._given, self._statistics = system, (options, statistics), statistics
        self._stress = StartingStress()
        self.refusal: ExcessiveStress | Collapse | None = None
        self.notes: list[str] = []
        self._pressure = rest_pressure(system) if system.problem.initial.equilibrium else None
        try:
            if self._pressure is not None and system.changing_flow:
                self._pressure = settle_flow(system, self._pressure, self._mean_stress_under)
            self._stress = starting_stress(system, self._pressure, options, statistics)
        except (ExcessiveStress, Collapse) as error:
            self.refusal, self._pressure = error, None
        self._stress.offsets.impose(system)

    def _mean_stress_under(self, pressure: Floats) -> Floats:
        """The mean effective stress of the initial equilibrium, were this its pressure."""
        system, given = self._system, self._given
        assert system.changing_flow is not None
        start = starting_stress(system, pressure, *given)
        start.offsets.impose(system)
        with ExitStack() as undoing:
            undoing.callback(StartingStress().offsets.impose, system)
            solver = StageSolver(system, *given)
            undoing.callback(solver.release)
            state = initial_state(solver, pressure, start, *given)
            return system.changing_flow.variables(state.vector, state.history, state.loads)[MEAN_STRESS]

    def check_loads(self, solver: StageSolver) -> None:
        self.notes = [note for note in initial_notes(solver, self._pressure) if note]

    def state(self, solver: StageSolver) -> tuple[State, Background]:
        """It solves for the initial fields if the problem asks for them, and may add to the run's notes."""
        system, offsets = self._system, self._stress.offsets
        state = initial_state(solver, self._pressure, self._stress, *self._given)
        notes = [note] if (note := lateral_ratio_note(system, self._stress, state.vector)) else []
        origin = state.vector if system.problem.initial.equilibrium else None
        if origin is not None and system.problem.faults:
            notes += overstressed_notes(system, state, Fields(system, state, origin, offsets))
        self.notes += notes
        self._statistics.notes += notes
        return state, Background.of_start(system, origin, offsets, self.notes)
