"""The equations of a run's present phase, its steps, and what can be read of its state."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from parporo.activity import activity
from parporo.arrays import Booleans, Floats
from parporo.errors import InputError
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.locate import locate_points
from parporo.model.state import State
from parporo.model.system import System
from parporo.phases.placing import PlacedFields
from parporo.phases.plan import Phase
from parporo.phases.rehearsal import totals_of
from parporo.phases.staging import Staging
from parporo.problem.problem import Problem
from parporo.results.audit import Audit
from parporo.results.balance import Balances, BoundaryTotals
from parporo.results.fault_state import FaultState, fault_state
from parporo.results.fields import Fields
from parporo.results.norms import ErrorNorms
from parporo.results.probes import PointSampler
from parporo.results.run_estimate import ESTIMATE, RunEstimate
from parporo.results.wells import WellReport
from parporo.resume import fingerprints
from parporo.resume.resuming import Background
from parporo.resume.snapshot import Snapshot
from parporo.simulation import snapshots
from parporo.simulation.beginning import Beginning
from parporo.simulation.summary import summarize
from parporo.solvers.stage import StageSolver
from parporo.spaces.points import NEARLY_INSIDE
from parporo.spelling import describe_point
from parporo.stepping.notes import set_up_notes
from parporo.stepping.safety import MECHANISM, Safety
from parporo.stepping.safety_search import SafetySearch
from parporo.stepping.stepper import Stepper
from parporo.terms.totals import Total


class Analysis:
    """Building one checks the problem against the mesh and solves nothing. Everything is collective.

    problem, mesh: the whole of them. `system`, `solver` and `balances` are those of the current `phase`, and
        are replaced by the first step of the next, which outdates samplers.
    monitors: called with each accepted state.
    errors: against the exact solution, if there is one. search: for the factor of safety.
    initial: the fingerprints of a staged run's start.
    estimate: of the error so far, if the problem asks for it. refinement: the summary of the passes, if any.
    most_unknowns: in any phase so far. earlier_seconds: of the passes and launches that led to it.
    started: the `perf_counter` reading from which total and set-up time count, if earlier than now.
    first_release: whether to discretise as the runs of version 1 checkpoints did. A snapshot decides that for
        itself, so this only saves `restore` from building the equations again.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: DistributedMesh,
        petsc_options: Sequence[str] = (),
        started: float | None = None,
        first_release: bool = False,
    ) -> None:
        self._started = perf_counter() if started is None else started
        self.problem, self.mesh, self.comm = problem, mesh, mesh.comm
        self.statistics = Statistics()
        self.monitors: list[Callable[[State], None]] = []
        self.notes = self.statistics.notes
        self._petsc_options, self.first_release = petsc_options, first_release
        self.staging, self.search = Staging(problem, mesh, first_release), SafetySearch()
        self.plan = plan = self.staging.plan
        self.estimate = RunEstimate(mesh, problem.refine.splits) if problem.refine else None
        self.refinement: dict[str, Any] = {}
        self.most_unknowns = 0
        self.earlier_seconds: dict[str, float] = {}
        self._build()
        self.wells = WellReport(problem, mesh)
        self.initial = fingerprints.of_initial(self.system) if plan.staged else None
        self.notes += [note for note in self.staging.rehearsal.notes if note not in self.notes]
        self.statistics.seconds["setup"] = perf_counter() - self._started

    @property
    def phase(self) -> Phase:
        return self.staging.phase

    @property
    def safety(self) -> Safety | None:
        """What `seek_safety` has found, once the run has ended."""
        return self.search.result

    def _build(self) -> None:
        """All that depends on the discretisation."""
        problem, exact = self.phase.problem, self.problem.exact
        self.options = Options(problem.solver.options, self._petsc_options)
        self.system = system = System(problem, self.phase.mesh, self.first_release)
        self.most_unknowns = max(self.most_unknowns, system.space.total)
        with activity("Setting the initial pressure and stress"):
            self.beginning = Beginning(system, self.options, self.statistics)
        with activity("Preparing the solver"):
            self.solver = StageSolver(system, self.options, self.statistics)
        self.balances = Balances(system)
        rigid = bool(self.solver.jacobian.sealed(True).floating.any())
        self._audit = Audit(self.balances, problem.solver.tolerance, self.notes, rigid)
        with activity("Placing the probes"):
            self._probes = self.sampler(np.array([probe.at for probe in problem.probes], dtype=float))
        for probe, inside in zip(problem.probes, self.in_mesh(self._probes), strict=True):
            if not inside:
                raise InputError(f"{probe.key}: the point {describe_point(probe.at)} is outside the mesh")
        with activity("Sampling the exact solution"):
            self.errors = exact and ErrorNorms(system.space, exact, self.solver.jacobian.sealed(True))
        self._stepper: Stepper | None = None
        self._faults: tuple[State, FaultState] | None = None
        with activity("Checking the loads"):
            self.beginning.check_loads(self.solver)
            self.notes[:] = set_up_notes(system) + self.beginning.notes

    @cached_property
    def totals(self) -> list[Total]:
        """What each source and load gives on the mesh."""
        return self.staging.rehearsal.totals if self.plan.staged else totals_of(self.system)

    def check_start(self) -> None:
        """Refuse an initial stress that a law cannot carry, unless the run goes on from a snapshot."""
        if self.beginning.refusal:
            raise self.beginning.refusal

    def count_from(self, started: float) -> None:
        """Count the time since an earlier `perf_counter` reading as set-up."""
        self.statistics.seconds["setup"] += max(self._started - started, 0.0)
        self._started = min(self._started, started)

    @property
    def stepper(self) -> Stepper:
        """Made on first use, which solves for the initial fields if the problem asks for them."""
        if self._stepper is None:
            self.check_start()
            with activity("Finding the initial state"):
                return self.start_from(*self.beginning.state(self.solver))
        return self._stepper

    def start_from(self, state: State, background: Background) -> Stepper:
        self._stepper = stepper = Stepper(self.solver, state, self.statistics)
        self.background, self._origin = background, background.origin
        self.solver.prestress = background.offsets.prestress(self.system, state.vector, state.history)
        if self._origin is not None:
            stepper.origin = self._origin
            self.solver.measure_from(self._origin)
        self._before = state.vector if self.estimate and state.solved else None
        stepper.monitors.append(self._observe)
        return stepper

    def _observe(self, state: State) -> None:
        self._audit(state)
        self.notes += self.wells.notes(self.system, state)
        if self.errors:
            with self.statistics.timer("output"):
                self.errors.add(state)
        if self.estimate:
            with activity("Estimating the error"), self.statistics.timer("output"):
                self.estimate.add(self.system, state, self._fields_of(state), self._before)
            self._before = state.vector
        self.find_safety()
        for monitor in self.monitors:
            monitor(state)

    def seek_safety(self) -> None:
        """Lower the strength at the end time, before the monitors see that state."""
        if self.problem.refine and self.problem.refine.splits:
            raise InputError(
                "refine: the estimate is of the body that stands, and misses a factor of safety's error. "
                "Leave out refine.tolerance and refine.max_unknowns; mesh.file may be a run's refined-mesh.h5"
            )
        self.search.seek(self.problem)

    def find_safety(self) -> None:
        """If it is sought, the run has ended, and it is not yet known."""
        self.search.find(self.stepper, self.options, self.statistics)

    @property
    def state(self) -> State:
        return self.stepper.state

    def steps(self) -> Iterator[State]:
        """Advance to the end time, yielding after each step."""
        while not self.stepper.finished:
            iterations = self.statistics.linear_iterations
            with activity(f"Step {self.state.step + 1}"), self.statistics.timer("assembly"):
                state = self.staging.advance(self)
            # Inner solvers read their options when they are first applied.
            if self.statistics.linear_iterations > iterations or self.stepper.finished:
                self.notes += [
                    note for note in self.options.unread_notes(self.comm) if note not in self.notes
                ]
            yield state

    def has_passed(self, state: State) -> bool:
        """Whether a step has been taken since that state."""
        return self._stepper is not None and self._stepper.state.step > state.step

    def rebuild(self, keep_notes: bool = True) -> None:
        """Build the equations anew, for another `phase` or discretisation."""
        notes, start_notes = list(self.notes), self.beginning.notes
        self._release()
        self._stepper = None
        self._build()
        if keep_notes:
            self.notes[:], self.beginning.notes = notes, start_notes

    def run(self) -> None:
        for _ in self.steps():
            pass

    def fields(self, state: State | None = None) -> Fields:
        """Of the given state, or the current one."""
        current = self.state
        fields = self._fields_of(state or current)
        if self.estimate:
            fields.add(ESTIMATE, self.estimate.field(self.system.space))
        if (mechanism := self.search.mechanism(self.system.space)) is not None:
            fields.add(MECHANISM, mechanism)
        return fields

    def _fields_of(self, state: State) -> Fields:
        given, placing = (self.system, state, self._origin, self.background.offsets), self.staging.placing
        return Fields(*given) if placing is None else PlacedFields(*given, placing)

    def faults(self, state: State) -> FaultState:
        """Of a problem that has some."""
        if self._faults is None or self._faults[0] is not state:
            self._faults = state, fault_state(self.system, state, self.fields(state))
        return self._faults[1]

    def boundaries(self, state: State) -> dict[str, BoundaryTotals]:
        """The same names in every phase, with zeros for those that have no faces in this one."""
        totals, axes = self.balances.boundaries(state), self.mesh.dimension
        return {
            name: BoundaryTotals([0.0] * axes, [0.0] * axes, 0.0) for name in self.plan.boundaries
        } | totals

    def sampler(self, points: Floats) -> PointSampler:
        """For `sample`, from (points, dimension)."""
        return PointSampler(self.system.space, points.reshape(-1, self.mesh.dimension))

    def in_mesh(self, sampler: PointSampler) -> Booleans:
        """Which of its points are in the whole mesh, whether or not their cells are present."""
        if self.phase.mesh is self.mesh:
            return sampler.inside
        found = locate_points(self.mesh, sampler.points, NEARLY_INSIDE)[0]
        return self.system.space.sum(np.bincount(found, minlength=len(sampler.points))) > 0

    def sample(self, sampler: PointSampler) -> Floats:
        """The current displacement and pressure, (points, dimension + 1), on every rank."""
        vector = self.state.vector
        moved = vector if self._origin is None else vector - self._origin
        values = sampler(moved, sampler.pressure(self.system, self.state))
        if self.staging.placing is not None:
            values[:, :-1] -= self.staging.placing.at(sampler)
        return values

    def probes(self) -> dict[str, dict[str, Any]]:
        rows = zip(self.problem.probes, self.sample(self._probes).tolist(), strict=True)
        return {probe.name: {"displacement": row[:-1], "pressure": row[-1]} for probe, row in rows}

    def probed_stresses(self) -> dict[str, list[float]]:
        """Each probe's effective stress, as xx, yy, zz, xy, yz, xz."""
        if not self.problem.probes:
            return {}
        name, probes = "effective_stress", self._probes
        tensors = self.fields().each_at([name], probes.points, probes.located)[name]
        rows = tensors[:, [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]].tolist()
        return {probe.name: row for probe, row in zip(self.problem.probes, rows, strict=True)}

    def snapshot(self) -> Snapshot:
        """With rows for the whole mesh."""
        return snapshots.of_whole(self)

    def snapshot_of_phase(self) -> Snapshot:
        return snapshots.of_phase(self)

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot of the same mesh and degree, taken on any number of ranks, or refuse to.

        Whatever the case has otherwise than the snapshot's run is a jump in the data at that time. The run
        keeps its discretisation, so this may replace `system`, `solver` and `balances`, and outdate samplers.
        """
        snapshots.restore(self, snapshot)

    def go_on(self, snapshot: Snapshot, initial: fingerprints.Fingerprints | None) -> None:
        """From a snapshot on the current phase's mesh. See `resume` for `initial`."""
        snapshots.go_on(self, snapshot, initial)

    @activity("Summing up")
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json. Before the first step it has no results, and solves nothing."""
        return summarize(self, self._stepper.state if self._stepper else None)

    def spent(self) -> dict[str, float]:
        """The slowest rank's seconds, in all and by kind, with `earlier_seconds`."""
        seconds = {"total": perf_counter() - self._started, **self.statistics.seconds}
        if self.system.yields:
            seconds["law"] = self.statistics.law_seconds
        slowest = self.system.space.sum(list(seconds.values()), MPI.MAX).tolist()
        return {name: own + self.earlier_seconds.get(name, 0.0) for name, own in zip(seconds, slowest)}

    def close(self) -> None:
        """Free PETSc's objects now; the garbage collector cannot, as that is collective."""
        self._release()
        self.monitors.clear()

    def _release(self) -> None:
        self.solver.release()
        self.system.destroy()
        if self.estimate:
            self.estimate.release()
        # Monitors lead back here, and a cycle would keep the arrays until a full collection.
        if self._stepper is not None:
            self._stepper.monitors.clear()
