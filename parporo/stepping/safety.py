"""The factor of safety, by lowering the strength under fixed loads and pore pressures."""

from __future__ import annotations

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from parporo.activity import detail
from parporo.arrays import Floats
from parporo.errors import Collapse, InputError, SolverError, StalledSolver
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.model.state import State
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.solvers.stage import StageSolver
from parporo.stepping.schemes import just_before
from parporo.terms.equilibrium import Equilibrium

MECHANISM, WEAKENING = "failure_mechanism", "weakening"
# The factor grows by this share at a time, until it is known to the second.
STRIDE, PRECISION = 0.2, 0.002
# A solve that fails may only have gone too far at once, unless it went less than this share further.
SHORT_STRIDE = 0.02
# A body that stands with so little of its strength is held by its supports.
LARGEST_FACTOR = 100.0


class Safety(NamedTuple):
    """factor: the largest at which the body stood, or None if it never fell.

    mechanism: (cells, modes), the size of the strain as it fails, whose largest mean is one.
    """

    factor: float | None
    mechanism: Floats
    notes: list[str]


class OtherStrength(InputError):
    """A checkpoint is of a run whose strength was divided by `weakening`."""

    weakening: float


def require_same_strength(system: System, stored: float) -> None:
    """Of a checkpoint. With less strength the run would never have come so far. Collective."""
    with collective(system.space.comm):
        if stored != system.problem.weakening:
            error = OtherStrength(
                f"--resume: the checkpoint is of `safety`, which has taken {1 / stored:g} times the strength "
                "to keep the body standing. Resume it with `safety`, or run without --resume"
            )
            error.weakening = stored
            raise error


def reduce_strength(run: StageSolver, state: State, options: Options, statistics: Statistics) -> Safety:
    """From a state of the solver's system, which is left as it was. Collective.

    Raises Collapse if the body does not stand with the strength that it has.
    """
    system = run.system
    first = system.problem.weakening
    loads = state.loads if system.problem.time.steady else system.loads(just_before(run, state.time))
    # Its notes would be on solids that do not exist.
    solver = StageSolver(system, options, own := Statistics(), coupled=False)
    solver.prestress, pressure = run.prestress, system.space.split(state.vector).pressure
    vector, history, factor, trial, stride = state.vector, state.history, 0.0, first, STRIDE
    failed, failure = inf, None
    try:
        while failed > factor * (1 + PRECISION) and factor < LARGEST_FACTOR:
            detail(f"factor {trial:.4g}")
            for solid in system.solids.values():
                solid.weaken(trial)
            if system.contact:
                system.contact.weakening = trial
            try:
                result = solver.solve(vector, history, trial, loads, 0.0, pressure)
            except SolverError as error:
                if not factor or isinstance(error, StalledSolver):
                    raise
                stride = (trial / factor - 1) / 2
                if isinstance(error, Collapse) or stride < SHORT_STRIDE:
                    failed, failure = trial, error
            else:
                vector, history, factor = result.vector, result.history, trial
            solver.path.in_parts = False
            trial = min(factor * (1 + stride), sqrt(factor * failed))
    finally:
        for solid in system.solids.values():
            solid.weaken(first)
        if system.contact:
            system.contact.weakening = first
        solver.release()
        statistics.add(own)
    notes = [_unreduced_note(system)]
    if failure is None:
        notes.append(
            f"There is no factor of safety: the body stands with its strength divided by {LARGEST_FACTOR:g}. "
            "Prescribed displacements cannot bring it down, only loads can."
        )
        return Safety(None, np.zeros_like(pressure), list(filter(None, notes)))
    if first < 1 and factor > 1 + SHORT_STRIDE:
        notes.append(
            f"The factor {factor:.4g} is that of the last time alone, and does not make the body safe: it "
            "collapses earlier. A plain run tells when; end the case there to find the factor that matters."
        )
    if not isinstance(failure, Collapse):
        notes.append(f"The factor of safety may be too low: no mechanism had formed when {failure}.")
    return Safety(factor, _mechanism(system, solver.path.latest_motion), list(filter(None, notes)))


def _unreduced_note(system: System) -> str | None:
    materials = system.problem.materials
    keys = [each.cells.key for each in materials if each.law.variables and not each.law.reducible]
    if not keys:
        return None
    return (
        f"The factor of safety leaves {', '.join(keys)} as strong as it is: its law has no c and φ to divide."
    )


def _mechanism(system: System, motion: Floats | None) -> Floats:
    space = system.space
    strains = system.term(Equilibrium).strains(space.zeros() if motion is None else motion)
    sizes = [
        batch.project(np.linalg.norm(batch.evaluate(strain), axis=0))
        for batch, strain in zip(space.batches, strains, strict=True)
    ]
    field = space.per_cell(sizes, space.modes)
    return field / (space.max(field[:, 0] / space.cell_roots) or 1.0)
