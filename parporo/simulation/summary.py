"""What summary.json says of a run. It is collective."""

from __future__ import annotations

import resource
import sys
from copy import deepcopy
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from parporo.mesh.statistics import mesh_totals
from parporo.model.state import State
from parporo.results.fault_totals import fault_totals
from parporo.results.run_estimate import ESTIMATE

if TYPE_CHECKING:
    from parporo.simulation.analysis import Analysis

COUNTS = ("newton_iterations", "linear_solves", "linear_iterations", "jacobians", "rejected_steps")
_RSS_PER_MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10


def summarize(run: Analysis, state: State | None) -> dict[str, Any]:
    """`state` is the current one, if the run has started."""
    space, statistics = run.system.space, run.statistics
    summary: dict[str, Any] = {
        "mesh": mesh_totals(run.mesh, run.problem.axisymmetric),
        "unknowns": {"total": space.total, "condensed": space.condensed_total},
        "ranks": run.comm.size,
        "steps": state.step if state else 0,
        "time": state.time if state else 0.0,
        "notes": list(run.notes),
        "totals": [asdict(total) for total in run.totals],
        **{name: getattr(statistics, name) for name in COUNTS},
    }
    if state and state.solved:
        if run.errors:
            summary["errors"] = run.errors.report(run.fields(), state.time)
        summary["probes"] = run.probes()
        for name, stress in run.probed_stresses().items():
            summary["probes"][name]["effective_stress"] = stress
        if run.problem.wells:
            summary["wells"] = run.wells(run.system, state)
        sides = run.boundaries(state)
        summary["boundaries"] = {name: asdict(totals) for name, totals in sides.items()}
        for name, area in run.balances.wet_areas(state).items():
            summary["boundaries"][name]["wet_area"] = area
        if run.problem.faults:
            summary["faults"] = fault_totals(run.system, run.faults(state))
        summary["mass_balance"] = run.balances.mass(state).defect
        if run.estimate and state.time > run.estimate.since:
            summary[ESTIMATE] = run.estimate.relative
    if run.refinement:
        summary["refinement"] = deepcopy(run.refinement)
    summary |= run.search.summary()
    summary["seconds"] = run.spent()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _RSS_PER_MEGABYTE
    summary["peak_memory_mb"] = run.comm.allgather(round(peak, 1))
    return summary
