"""The meshes of a run with `[refine]`: what each has given, and which comes next."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from math import ceil, inf, log
from typing import Any

import numpy as np

from parporo.activity import activity
from parporo.arrays import Floats
from parporo.mesh.distributed import DistributedMesh
from parporo.problem.problem import Problem
from parporo.refinement import lineage
from parporo.refinement.limits import most_unknowns, room
from parporo.refinement.marking import CLASSES, Marking
from parporo.refinement.selections import on_refined
from parporo.spelling import counted, describe_point

# Of the tolerance. Falling just short of it would cost a whole pass.
AIM = 0.85
# The estimate has stalled if its order in the unknowns is below this, over so many passes and so much growth.
# A drained layer that is far thinner than the cells has 1/4.
STALLED_ORDER, STALL_PASSES, STALL_GROWTH = 0.15, 4, 16.0
# An estimate below this many times `solver.tolerance` is of the solver's error, which no mesh cures.
ABOVE_SOLVER = 10.0
# A pass grows the mesh no more, and in no more rounds, since a prediction from a much coarser one is poor.
# With room for less than the least growth, a pass would gain next to nothing for its cost.
LARGEST_GROWTH, MOST_ROUNDS, LEAST_GROWTH = 10.0, 10, 1.2
# It is no use to remove the rest of the squared error much below what is in cells that cannot be split.
ABOVE_STUCK = 1.5


@dataclass(frozen=True)
class Pass:
    cells: int
    unknowns: int
    error_estimate: float
    seconds: float

    def __str__(self) -> str:
        size = f"{counted(self.cells, 'cell')}, {counted(self.unknowns, 'unknown')}"
        return f"{size}, estimated error {percent(self.error_estimate)}, {self.seconds:.2f} s"


class NoFinerMesh(Exception):
    """Why the refinement ends short of its tolerance, with the cure. All ranks raise it."""


class Passes:
    """Everything is collective, but for the properties.

    given: the case's own mesh. mesh: the present one.
    number: of the present pass, from 1. done: those that have ended, which may include it.
    """

    def __init__(self, problem: Problem, given: DistributedMesh) -> None:
        assert problem.refine is not None
        self._problem, self.given, self.mesh = problem, given, lineage.unrefined(given)
        self.tolerance, self._most = problem.refine.tolerance, problem.refine.most_unknowns
        self.number = 1
        self.done: list[Pass] = []

    @property
    def is_met(self) -> bool:
        """Whether the present pass has ended, and is as good as was asked or can be."""
        if len(self.done) < self.number:
            return False
        least = ABOVE_SOLVER * self._problem.solver.tolerance
        return self.done[-1].error_estimate <= (self.tolerance or least)

    def problem_on(self, mesh: DistributedMesh) -> Problem:
        return on_refined(self._problem, self.given, mesh)

    def end(self, result: Pass) -> None:
        """The present pass. A resumed run may end it again."""
        self.done[self.number - 1 :] = [result]

    def begin(self, mesh: DistributedMesh) -> None:
        self.mesh, self.number = mesh, self.number + 1

    def finer(self, shares: Floats) -> DistributedMesh | None:
        """The next mesh, from each owned cell's share of the squared estimate.

        Raises NoFinerMesh if there is none, unless there is no tolerance and the unknowns have run out.
        """
        last, problem = self.done[-1], self._problem
        self._require_progress(shares)
        start = lineage.solved(self.mesh, shares, problem.discretization.degree)
        stuck = start.comm.allreduce(float(shares[room(problem, start) == 0].sum()))
        target = max((AIM * (self.tolerance or 0.0)) ** 2, ABOVE_STUCK * stuck)
        if target >= last.error_estimate**2:
            raise NoFinerMesh(
                f"most of it is in cells that cannot be made smaller, {self._largest(shares)}: the solution "
                "is singular there, or they hold a well's bore. Results elsewhere may be much better"
            )
        if LEAST_GROWTH * last.unknowns <= self._most:
            with activity("Splitting the cells"):
                if (mesh := self._split(start, target)) is not start:
                    return mesh
        if self.tolerance is None and last.unknowns <= self._most:
            return None
        limit = f"refine.max_unknowns = {self._most:,}"
        if last.unknowns > self._most:
            raise NoFinerMesh(
                f"the given mesh already has more unknowns than {limit}. Raise that, or start coarser"
            )
        raise NoFinerMesh(f"a finer mesh would pass {limit}. Raise that, or the degree")

    def _split(self, mesh: DistributedMesh, target: float) -> DistributedMesh:
        """In rounds, until the squared error is expected at the target or the mesh has grown enough."""
        last, comm, problem = self.done[-1], mesh.comm, self._problem
        order = (problem.discretization.degree + 1) / mesh.dimension
        needed = (last.error_estimate**2 / target) ** (0.5 / order) if target else inf
        needed = min(needed, self._most / last.unknowns)
        # Passes of equal growth, so that the last is not a small step on a large mesh.
        count = ceil(log(needed) / log(LARGEST_GROWTH))
        enough = last.cells * (needed ** (1 / count) if count > 1 else LARGEST_GROWTH)
        unknowns, added = last.unknowns, 2**mesh.dimension - 1
        for _ in range(MOST_ROUNDS):
            squares, gains = lineage.expectations(mesh)
            gains = gains * (room(problem, mesh) > 0)
            error, gain = comm.allreduce(np.array([squares.sum(), gains.sum()]))
            if error <= target or not gain or mesh.cells.total >= enough:
                break
            marking = Marking(comm, gains)
            cells = mesh.cells.total + added * marking.counts
            wanted = np.count_nonzero((error - marking.sums(gains) > target) & (cells < enough))
            finer, unknowns, whole = self._halved(mesh, unknowns, marking, min(int(wanted), CLASSES - 1))
            if finer is mesh and whole and mesh.cells.total == last.cells:
                raise NoFinerMesh(
                    f"the cells that hold it, {self._largest(squares)}, are too twisted to split"
                )
            if finer is mesh or not whole:
                return finer
            mesh = finer
        return mesh

    def _halved(
        self, mesh: DistributedMesh, unknowns: int, marking: Marking, wanted: int
    ) -> tuple[DistributedMesh, int, bool]:
        """With as many of the wanted classes as fit. Also its unknowns, and whether all of them did."""
        each, last = (2**mesh.dimension - 1) * unknowns / mesh.cells.total, wanted
        while (
            last := min(last, int(np.count_nonzero(unknowns + each * marking.counts <= self._most)) - 1)
        ) >= 0:
            finer = lineage.halved(mesh, marking.marked(last), self._problem.discretization.degree)
            if (found := most_unknowns(self.problem_on(finer), finer)) <= self._most:
                return finer, found, last == wanted
            # Hanging nodes, and the neighbours that had to be split too, have added more than was thought.
            each, last = (found - unknowns) / marking.counts[last], last - 1
        return mesh, unknowns, False

    def note(self, reason: str) -> str:
        """On a refinement that has ended early."""
        above = f", above refine.tolerance = {self.tolerance:g}" if self.tolerance else ""
        error = percent(self.done[-1].error_estimate)
        return f"Refinement ended with an estimated error of {error}{above}: {reason}."

    def summary(self) -> dict[str, Any]:
        met = {"tolerance_met": self.is_met} if self.tolerance else {}
        return {**met, "passes": [asdict(each) for each in self.done]}

    def _require_progress(self, shares: Floats) -> None:
        last = self.done[-1]
        if last.error_estimate <= ABOVE_SOLVER * self._problem.solver.tolerance:
            raise NoFinerMesh("that is as far as the equations are solved. Lower solver.tolerance")
        coarse = [each for each in self.done[:-STALL_PASSES] if STALL_GROWTH * each.unknowns <= last.unknowns]
        least = [each.error_estimate * (each.unknowns / last.unknowns) ** STALLED_ORDER for each in coarse]
        if least and last.error_estimate > least[-1]:
            raise NoFinerMesh(
                f"it hardly falls as the cells are split. It is largest {self._largest(shares)}, where a "
                "displacement may jump, or the strain may gather in a band"
            )

    def _largest(self, shares: Floats) -> str:
        centres = self.mesh.geometry.cell_centres
        mine = [(shares[cell], centres[cell].tolist()) for cell in np.argsort(shares)[-1:]]
        return f"near {describe_point(max(self.mesh.comm.allreduce(mine))[1])}"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"
