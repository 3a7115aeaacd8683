"""The ranks of a user's communicator, and the freeing of what they have built together."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import cache

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parporo.errors import InputError


class Communicator:
    """Destroying a PETSc object is collective, but each rank collects its garbage when it likes.

    So nothing is freed by a finaliser. Each owner is noted here, and `sweep` frees what all ranks have
    dropped. Freeing the user's communicator frees the rest.

    comm: a duplicate of the user's, so that no message or attribute of ours meets one of theirs.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = MPI.Intracomm(comm.Dup())
        self._held: dict[Callable[[], None], weakref.ref[object] | None] = {}

    def hold(self, owner: object, release: Callable[[], None]) -> None:
        """`release` must not refer to `owner`. Every rank holds the same things in the same order."""
        self._held[release] = weakref.ref(owner)

    def drop(self, release: Callable[[], None]) -> None:
        """As if its owner were gone. Not collective."""
        if release in self._held:
            self._held[release] = None

    def sweep(self) -> None:
        """Collective."""
        gone = np.array([not owner or owner() is None for owner in self._held.values()], dtype=np.intc)
        self.comm.Allreduce(MPI.IN_PLACE, gone, MPI.MIN)
        for release in [release for release, everywhere in zip(self._held, gone) if everywhere]:
            del self._held[release]
            release()
        # What Python dropped by itself, as after a refused case, waits in PETSc for this call.
        PETSc.garbage_cleanup(self.comm)

    def require_alive(self) -> None:
        if self.comm == MPI.COMM_NULL:
            raise InputError("the communicator of this simulation has been freed")

    def disband(self) -> None:
        self._held = dict.fromkeys(self._held)
        self.sweep()
        self.comm.Free()


def communicator_of(comm: MPI.Comm | PETSc.Comm | None) -> Communicator:
    """None is this rank alone. Collective the first time for each communicator."""
    if comm is None:
        comm = MPI.COMM_SELF
    if isinstance(comm, PETSc.Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL or comm.Is_inter():
        raise InputError(f"comm: expected an mpi4py intracommunicator that holds this rank, not {comm!r}")
    communicator = comm.Get_attr(_key())
    if not isinstance(communicator, Communicator):
        communicator = Communicator(MPI.Intracomm(comm))
        comm.Set_attr(_key(), communicator)
        communicator.comm.Set_attr(_key(), communicator)
    return communicator


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=_on_free)


def _on_free(comm: MPI.Comm, key: int, communicator: Communicator) -> None:
    # The duplicate carries the attribute too, so that it can be handed back to the API.
    if comm != communicator.comm and comm not in (MPI.COMM_WORLD, MPI.COMM_SELF):
        communicator.disband()
