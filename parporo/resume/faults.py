"""The slip of faults in a snapshot. Their jump is in its displacement. Everything is collective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from parporo.arrays import Booleans
from parporo.errors import InputError
from parporo.mesh.distributed import DistributedMesh
from parporo.model.state import State
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.resume.snapshot import BEYOND, FORCES, Snapshot
from parporo.spelling import describe_point
from parporo.terms.contact import FaultedHistory, Slip
from parporo.terms.term import History

# A displacement with the jump of a step before, which tells where the faults are sliding.
EARLIER = "earlier_jump"
# One with the jump's rate, on which the pressure of a conduit depends.
RATE = "jump_rate"
# A jump of less than this share of the largest displacement is what the solver left on a stuck fault.
UNMOVED = 1e-6


def put_slip(snapshot: Snapshot, system: System, history: History) -> None:
    """Adds nothing unless faults have been free to move."""
    if system.contact and (slip := system.contact.slip_of(history)).law is not None:
        vector = system.space.zeros()
        system.contact.walls.push(slip.earlier / 2, system.space.split(vector).faces)
        snapshot.put_faces(system.space, EARLIER, vector)
        if system.contact.conduits:
            vector = system.space.zeros()
            system.contact.walls.push(np.asarray(slip.rate) / 2, system.space.split(vector).faces)
            snapshot.put_faces(system.space, RATE, vector)


def with_slip(system: System, snapshot: Snapshot, state: State) -> State:
    """The snapshot's state, with the faults' history. Refuses to glue a fault that has moved."""
    contact, space = system.contact, system.space
    if "displacement" + BEYOND in snapshot.faces:
        _refuse_gluing(system, snapshot)
    if contact is None:
        return state
    jump = contact.walls.jump(space.split(state.vector).faces)
    slip, earlier = Slip(jump, jump), snapshot.get_faces(EARLIER, space)
    if earlier is not None:
        slip = Slip(contact.walls.jump(space.split(earlier).faces), jump, state.loads.walls)
    if contact.conduits and (stored := snapshot.get_faces(RATE, space)) is not None:
        # A stage one long, in which the jump's whole change is its rate.
        slip = replace(slip, pace=1.0, lead=jump - slip.jump - contact.walls.jump(space.split(stored).faces))
    sides, after = system.respond(state.vector, 0.0, FaultedHistory(state.history, slip))
    history = FaultedHistory(state.history, contact.slip_of(after))
    return replace(state, sides=sides, history=history, loads=contact.solved(state.loads, history))


def _refuse_gluing(system: System, snapshot: Snapshot) -> None:
    space, stored = system.space, snapshot.faces["displacement"]
    roots = space.facet_roots[: len(stored)]
    jumps = np.linalg.norm(snapshot.faces["displacement" + BEYOND] - stored, axis=(1, 2)) / roots
    for fault, facets in system.faults:
        jumps[facets[(facets < len(jumps)) & fault.slips]] = 0.0
    largest = space.max(np.linalg.norm(stored, axis=(1, 2)) / roots)
    with collective(space.comm):
        if (jumps > UNMOVED * largest).any():
            centre = describe_point(space.mesh.geometry.face_centres[jumps.argmax()])
            raise InputError(
                f"fault: the checkpoint's fault has moved by {jumps.max():.3g} m at {centre}, where this "
                "case has none that slips. Keep it, and give it a large cohesion to hold it still"
            )


def keep_standing_walls(snapshot: Snapshot, mesh: DistributedMesh, dug: Booleans) -> None:
    """Where one of a fault's cells is `dug`, give both sides the displacement of the other."""
    names = [name.removesuffix(BEYOND) for name in snapshot.faces if name.endswith(BEYOND)]
    if not names:
        return
    gone = np.zeros(mesh.cells.count + 1, dtype=bool)
    gone[: len(dug)] = dug
    mesh.cells.update(gone[:-1])
    first_gone, second_gone = gone[mesh.local.face_cells[: mesh.faces.owned]].T[..., None, None]
    for name in (name for name in names if not name.startswith(FORCES)):
        first, second = snapshot.faces[name], snapshot.faces[name + BEYOND]
        snapshot.faces[name] = first = np.where(first_gone, second, first)
        snapshot.faces[name + BEYOND] = np.where(second_gone, first, second)
