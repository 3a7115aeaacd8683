"""The meshes of a run with `[refine]`: what each has given, and which comes next."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from parporo.activity import activity
from parporo.arrays import Floats
from parporo.mesh.distributed import DistributedMesh
from parporo.problem.problem import Problem
from parporo.refinement import lineage
from parporo.refinement.limits import most_unknowns, room
from parporo.refinement.marking import ABOVE_FLOOR, LEAST_GROWTH, Marking
from parporo.refinement.selections import on_refined
from parporo.spelling import counted, describe_point

# Of the tolerance. Falling just short of it would cost a whole pass.
AIM = 0.85
# The estimate has stalled if it keeps this share over so many passes, with so many times the unknowns.
STALLED, STALL_PASSES, STALL_GROWTH = 0.9, 4, 4.0
# An estimate below this many times `solver.tolerance` is of the solver's error, which no mesh cures.
ABOVE_SOLVER = 10.0
# Of `max_unknowns`. A mesh that was too large is tried again with this to spare.
SPARE = 0.02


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
        mesh, last, problem = self.mesh, self.done[-1], self._problem
        self._require_progress(shares)
        target, halvings = (AIM * (self.tolerance or 0.0)) ** 2, room(problem, mesh)
        stuck = mesh.comm.allreduce(float(shares[halvings == 0].sum()))
        if ABOVE_FLOOR * stuck >= last.error_estimate**2 and stuck > target:
            raise NoFinerMesh(
                f"most of it is in cells that cannot be made smaller, {self._largest(shares)}: the solution "
                "is singular there, or they hold a well's bore. Results elsewhere may be much better"
            )
        expected = lineage.reductions(mesh, shares, problem.discretization.degree)
        marking = Marking(mesh.comm, mesh.dimension, shares, expected, halvings)
        most_growth = self._most / last.unknowns
        chosen = marking.choose(target, most_growth) if most_growth >= LEAST_GROWTH else -1
        while chosen >= 0:
            with activity("Splitting the cells"):
                finer = lineage.split(mesh, marking.levels(chosen), shares, expected)
                if finer.cells.total == mesh.cells.total:
                    raise NoFinerMesh(
                        f"the cells that hold it, {self._largest(shares)}, are too twisted to split"
                    )
                if (unknowns := most_unknowns(self.problem_on(finer), finer)) <= self._most:
                    return finer
            # Hanging nodes, and the neighbours that had to be split too, added more than was predicted.
            share = ((1 - SPARE) * self._most - last.unknowns) / (unknowns - last.unknowns)
            chosen = marking.within(1 + share * (marking.growths[chosen] - 1))
        if self.tolerance is None and last.unknowns <= self._most:
            return None
        limit = f"refine.max_unknowns = {self._most:,}"
        if last.unknowns > self._most:
            raise NoFinerMesh(
                f"the given mesh already has more unknowns than {limit}. Raise that, or start coarser"
            )
        raise NoFinerMesh(f"a finer mesh would pass {limit}. Raise that, or the degree")

    def note(self, reason: str) -> str:
        """On a refinement that has ended early."""
        above = f", above refine.tolerance = {self.tolerance:g}" if self.tolerance else ""
        return f"Refinement ended with an estimated error of {percent(self.done[-1].error_estimate)}{above}: {reason}."

    def summary(self) -> dict[str, Any]:
        met = {"tolerance_met": self.is_met} if self.tolerance else {}
        return {**met, "passes": [asdict(each) for each in self.done]}

    def _require_progress(self, shares: Floats) -> None:
        last = self.done[-1]
        if last.error_estimate <= ABOVE_SOLVER * self._problem.solver.tolerance:
            raise NoFinerMesh("that is as far as the equations are solved. Lower solver.tolerance")
        coarse = [each for each in self.done[:-STALL_PASSES] if STALL_GROWTH * each.unknowns <= last.unknowns]
        if coarse and last.error_estimate > STALLED * coarse[-1].error_estimate:
            raise NoFinerMesh(
                f"it does not fall as the cells are split. It is largest {self._largest(shares)}, where a "
                "displacement may jump, or the strain may gather in a band"
            )

    def _largest(self, shares: Floats) -> str:
        centres = self.mesh.geometry.cell_centres
        mine = [(shares[cell], centres[cell].tolist()) for cell in np.argsort(shares)[-1:]]
        return f"near {describe_point(max(self.mesh.comm.allreduce(mine))[1])}"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"
