"""What a user should know of the choice of steps and scheme."""

from __future__ import annotations

from parporo.assembly.system import System
from parporo.problem.problem import Problem
from parporo.stepping.schedule import Schedule, same_time


def time_notes(system: System) -> list[str | None]:
    """Collective, and solves nothing."""
    return [_missed_breakpoints(system), _late_output(system.problem)]


def _late_output(problem: Problem) -> str | None:
    end = problem.time.end
    late = [time for time in problem.output.times if time > end and not same_time(time, end)]
    if not late:
        return None
    return f"output.times from {late[0]:.6g} on lie after time.end = {end:.6g}, and get no fields."


def _missed_breakpoints(system: System) -> str | None:
    time, breakpoints = system.problem.time, system.loads.breakpoints
    if time.scheme == "euler":
        return None
    schedule = Schedule(time, system.problem.output.times, breakpoints)
    missed = [point for point in breakpoints if 0 < point < time.end and not schedule.lands_on(point)]
    if not missed:
        return None
    more = f" and {len(missed) - 1} later times" if len(missed) > 1 else ""
    return (
        f"The data have a kink or jump inside a step, at t = {missed[0]:.6g}{more}, which {time.scheme} "
        "only samples. Steps chosen by time.tolerance land on such times, and euler averages over them."
    )
