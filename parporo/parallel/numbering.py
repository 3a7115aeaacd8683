"""Who owns which entity, and the exchange between owners and ghosts."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parporo.arrays import Integers
from parporo.parallel.exchange import Route


class Numbering:
    """The entities a rank holds: `owned` of its own, then ghosts, `count` in all. Building it is collective.

    ids: (count,) global numbers in 0..total-1, the same for every partition.
    indices: (count,) the solver's numbers: a rank's own entities are `start:start + owned`.
    ghost_owners: (count - owned,) the rank that owns each ghost.
    """

    def __init__(self, comm: MPI.Intracomm, ids: Integers, ghost_owners: Integers) -> None:
        self.comm = comm
        self.ids = np.asarray(ids, dtype=np.int64)
        self.ghost_owners = np.asarray(ghost_owners, dtype=np.int64)
        self.count = len(self.ids)
        self.owned = self.count - len(self.ghost_owners)
        self.total: int = comm.allreduce(self.owned)
        self.start: int = comm.scan(self.owned) - self.owned
        self._route = Route(comm, self.ghost_owners)
        self._shared = positions_in(self.ids[: self.owned], self._route.send(self.ids[self.owned :]))
        self._alone = len(self._shared) == 0 and self.owned == self.count
        self.indices = np.arange(self.start, self.start + self.count, dtype=np.int64)
        self.update(self.indices)

    @property
    def neighbours(self) -> Integers:
        """The ranks that this one exchanges rows with."""
        return np.union1d(self.ghost_owners, self._route.sources)

    def update(self, array: NDArray[Any]) -> None:
        """Copy the owners' rows of a (count, ...) array into the ghosts. Collective among neighbours."""
        if not self._alone:
            array[self.owned :] = self._route.reply(array[self._shared])

    def accumulate(self, array: NDArray[Any], operation: np.ufunc = np.add) -> None:
        """Combine the ghosts' rows into their owners', leaving the ghosts. Collective among neighbours."""
        if self._alone:
            return
        arrived = self._route.send(array[self.owned :])
        for _, block in self._route.incoming:
            rows = self._shared[block]
            array[rows] = operation(array[rows], arrived[block])


def positions_in(ids: Integers, wanted: Integers) -> Integers:
    """Where each of `wanted` stands in the distinct `ids`, which must hold them all."""
    if wanted.size == 0:
        return np.zeros(wanted.shape, dtype=np.int64)
    order = np.argsort(ids, kind="stable")
    return order[np.searchsorted(ids[order], wanted)]
