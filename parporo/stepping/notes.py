"""What a user should know of a set-up that is valid, but may not be what was meant."""

from __future__ import annotations

from parporo.kernels.library import obstacle
from parporo.model.system import System
from parporo.spaces.inner_faces import placing_notes
from parporo.stepping.time_notes import time_notes

# With fewer unknowns than this, a run is hardly slower in NumPy.
FEW_UNKNOWNS = 20_000


def set_up_notes(system: System) -> list[str]:
    """Sentences, the same on every rank. Collective, and solves nothing."""
    notes = [*system.problem.notes, *system.notes, *time_notes(system)]
    notes += placing_notes(system.space.mesh, system.problem.faults)
    notes += [_slow_kernels(system), _inexact_faces(system)]
    return [note for note in notes if note]


def _slow_kernels(system: System) -> str | None:
    reason = system.space.comm.allreduce(obstacle(), max)
    if not reason or system.space.total < FEW_UNKNOWNS:
        return None
    return f"the cells' products run in NumPy, which about doubles the time, since {reason}"


def _inexact_faces(system: System) -> str | None:
    space = system.space
    if system.problem.exact is None or not space.joining_summary:
        return None
    return (
        f"On whole warped faces a displacement of degree {space.degree} is reproduced exactly, but one of "
        f'degree {space.degree + 1} is not. For that, set discretization.warped_faces = "split".'
    )
