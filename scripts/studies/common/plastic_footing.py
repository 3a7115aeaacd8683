"""W3: the footing with Mohr-Coulomb, beside OpenGeoSys and beside our own run with an elastic law."""

from dataclasses import asdict, replace
from statistics import median

from scripts.studies.common.equal_meshes import (
    FOOTING_POINTS,
    footing_answers,
    ratios_to,
    solve_with_parporo,
    solve_with_peer,
    time_in_turn,
)
from scripts.studies.peers.workloads import COHESION, DILATION_ANGLE, FOOTING_END, FRICTION_ANGLE, LOAD

# What W3 changes in the footing.
RISING_LOAD = [f'boundary.2.traction=[0, 0, "{LOAD} * t / {FOOTING_END}"]']
MOHR_COULOMB = [
    "material.0.law=mohr-coulomb",
    f"material.0.cohesion={COHESION}",
    f"material.0.friction_angle={FRICTION_ANGLE} deg",
    f"material.0.dilation_angle={DILATION_ANGLE} deg",
]


def compare_plastic(peer, workload, ranks, repeats):
    """The peer is slow and compiles nothing, so its answers come from a timed run."""
    print(f"running {workload}", flush=True)
    footing, plastic = replace(workload, case="footing"), RISING_LOAD + MOHR_COULOMB
    first = solve_with_parporo(footing, ranks, FOOTING_POINTS, [*plastic, f"output.every={workload.steps}"])
    solvers = {
        "parporo": lambda points: solve_with_parporo(footing, ranks, points, plastic),
        "elastic": lambda points: solve_with_parporo(footing, ranks, points, RISING_LOAD),
        "peer": lambda points: solve_with_peer(peer, workload, ranks, points),
    }
    result = {"workload": asdict(workload)} | time_in_turn(solvers, FOOTING_POINTS, repeats)
    for name, run in (("parporo", first), ("peer", result["peer"]["runs"][0])):
        result[name] |= footing_answers(run["values"]) | {"yielded": run["yielded"]}
    return result


def plastic_rows(result, peer):
    """What W3 measures besides the columns of `rows_of`."""
    summaries = [run["summary"] for run in result["parporo"]["runs"]]
    ours, theirs = summaries[0], result["peer"]["runs"][0]
    law = median(summary["seconds"]["law"] / summary["seconds"]["total"] for summary in summaries)
    rows = [
        ("yielded share", *(f"{result[name]['yielded']:.1%}" for name in ("parporo", "peer"))),
        (
            "Newton iterations a step",
            f"{ours['newton_iterations'] / ours['steps']:.1f}",
            f"{theirs['solves'] / result['workload']['steps']:.1f}",
        ),
        (
            "iterations a linear solve",
            f"{ours['linear_iterations'] / ours['linear_solves']:.1f}",
            f"{theirs['iterations'] / theirs['solves']:.1f}",
        ),
        ("rejected steps", ours["rejected_steps"], ""),
        ("the law's share of the time", f"{law:.1%}", ""),
        ("time over the elastic run's", f"{median(ratios_to(result, 'elastic', 'seconds')):.2f}", ""),
        ("memory over the peer's", f"{median(ratios_to(result, 'peer', 'memory')):.2f}", ""),
    ]
    return [dict(zip(("", "parporo", peer.title), row)) for row in rows]
