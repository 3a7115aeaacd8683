"""What a user should know of the choice of steps and scheme."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from parporo.expressions.course import inside
from parporo.model.system import System
from parporo.problem.problem import Problem, Time
from parporo.stepping.schedule import Schedule, same_time
from parporo.stepping.timeline import Finding, Timeline, timeline_of

SUDDEN = "the solution changes faster than steps can follow"


def time_notes(system: System) -> list[str | None]:
    """Collective, and solves nothing."""
    problem, timeline = system.problem, timeline_of(system)
    if problem.time.steady:
        keys = _keys(timeline.findings)
        return [keys and f"time.steady takes {keys} as at t = 0, and ignores how it varies later."]
    notes = (_missed_breakpoints, _unresolved, _too_fast, _unseen, _means)
    return [*(note(problem, timeline) for note in notes), _late_output(problem)]


def sudden_note(time: float, step: float) -> str:
    return (
        f"At t = {time:.6g} {SUDDEN}: that late, none can be shorter than {step:.3g} s. The next few results "
        "miss time.tolerance, and later ones recover. To resolve the change, let it come earlier in the run."
    )


def collapse_message(time: Time, carried: float, failed: float, how: str) -> str:
    """For a body that stood at the time `carried`."""
    if time.steady:
        return f"the body collapsed under its steady loads: {how}. Ramp them in time to find the limit"
    when = (
        f"at t = {carried:.6g}" if failed < 1.01 * carried else f"between t = {carried:.6g} and {failed:.6g}"
    )
    return f"the body collapsed {when}, as the loads passed what it can carry: {how}"


def _keys(findings: Iterable[Finding]) -> str:
    keys = list(dict.fromkeys(finding.key for finding in findings))
    return ", ".join(keys[:4]) + (f" and {len(keys) - 4} more" if len(keys) > 4 else "")


def _late_output(problem: Problem) -> str | None:
    end = problem.time.end
    late = [time for time in problem.output.times if time > end and not same_time(time, end)]
    if not late:
        return None
    return f"output.times from {late[0]:.6g} on lie after time.end = {end:.6g}, and get no fields."


def _missed_breakpoints(problem: Problem, timeline: Timeline) -> str | None:
    time = problem.time
    if time.scheme == "euler" or time.tolerance is not None:
        return None
    points = np.array([point for point in timeline.breakpoints if 0 < point < time.end])
    missed = inside(points, Schedule(time, problem.output.times, ()).steps_around)
    if not len(missed):
        return None
    more = f" and {len(missed) - 1} later times" if len(missed) > 1 else ""
    keys = _keys(finding for finding in timeline.findings if finding.breaks_within_steps)
    return (
        f"The data have a kink or jump inside a step, at t = {missed[0]:.6g}{more}{keys and f' ({keys})'}, "
        f"which {time.scheme} only samples. Steps chosen by time.tolerance land on such times, and euler "
        "averages over them."
    )


def _unresolved(problem: Problem, timeline: Timeline) -> str | None:
    findings = timeline.findings
    keys = _keys(finding for finding in findings if finding.unresolved and not finding.breaks_within_steps)
    return keys and (
        f"The steps are too long for the changes in {keys}, which {problem.time.scheme} only samples. "
        "Shorten them, with time.max_step for one, or let time.tolerance choose them."
    )


def _too_fast(problem: Problem, timeline: Timeline) -> str | None:
    keys = _keys(finding for finding in timeline.findings if finding.too_fast)
    return keys and (
        f"The changes in {keys} are too many to follow over the whole run, so steps longer than they are "
        "pass over them. Give their mean instead, or a time.max_step that resolves them."
    )


def _unseen(problem: Problem, timeline: Timeline) -> str | None:
    doubted = [finding for finding in timeline.findings if finding.unseen]
    if not doubted:
        return None
    return (
        f"Steps may pass over pulses shorter than {max(finding.unseen for finding in doubted):.3g} s in "
        f"{_keys(doubted)}, since a Python function can only be sampled. If it has any, give an expression "
        "or a table instead, or a time.max_step no longer than they are."
    )


def _means(problem: Problem, timeline: Timeline) -> str | None:
    adaptive = problem.time.tolerance is not None
    varying = [finding for finding in timeline.findings if finding.varies_within_steps]
    keys = _keys(finding for finding in varying if finding.supplies or not adaptive)
    if problem.time.scheme != "euler" or not keys:
        return None
    results = "its results between output times" if adaptive else "its results"
    quick = not adaptive and any(finding.breaks_within_steps or finding.unresolved for finding in varying)
    steps = ", and time.tolerance so that the steps follow the data," if quick else ""
    return (
        f"euler takes the mean over each step of what varies within it ({keys}), so {results} lag by up to "
        f'half a step. With time.scheme = "sdirk3" or "bdf2"{steps} they are those of the step\'s end.'
    )
