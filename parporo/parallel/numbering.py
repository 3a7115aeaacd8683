"""Who owns which entity, and the exchange between owners and ghosts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parporo.arrays import Booleans, Integers
from parporo.parallel.exchange import Route


class _Halo(NamedTuple):
    """Buffers for the ghosts' rows and for their owners', and where the latter stand in a flattened array."""

    ghosts: NDArray[Any]
    owners: NDArray[Any]
    places: Integers
    send: Callable[[], None]
    reply: Callable[[], None]


class Numbering:
    """The entities a rank holds: `owned` of its own, then ghosts, `count` in all. Building it is collective.

    ids: (count,) global numbers, the same for every partition; in 0..total-1, unless this is a subset.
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
        self._ghosts: slice | Integers = slice(self.owned, self.count)
        if (np.diff(self.ghost_owners) < 0).any():
            self._ghosts = self.owned + np.argsort(self.ghost_owners, kind="stable")
        self._halos: dict[tuple[tuple[int, ...], np.dtype[Any]], _Halo] = {}
        self.indices = np.arange(self.start, self.start + self.count, dtype=np.int64)
        self.update(self.indices)

    @property
    def owners(self) -> Integers:
        """(count,) the rank that owns each entity."""
        return np.append(np.full(self.owned, self.comm.rank), self.ghost_owners)

    @property
    def neighbours(self) -> Integers:
        """The ranks that this one exchanges rows with."""
        return np.union1d(self.ghost_owners, self._route.sources)

    def subset(self, chosen: Booleans) -> Numbering:
        """Of the entities chosen alike on every rank, in their order and with their ids. Collective."""
        return Numbering(self.comm, self.ids[chosen], self.ghost_owners[chosen[self.owned :]])

    def update(self, array: NDArray[Any]) -> None:
        """Copy the owners' rows of a (count, ...) array into the ghosts. Collective among neighbours."""
        if not self._alone:
            halo = self._halo(array)
            array.take(self._shared, axis=0, out=halo.owners, mode="clip")
            halo.reply()
            array[self._ghosts] = halo.ghosts

    def accumulate(self, array: NDArray[Any], operation: np.ufunc = np.add) -> None:
        """Combine the ghosts' rows into their owners', leaving the ghosts. Collective among neighbours."""
        if self._alone:
            return
        halo = self._halo(array)
        halo.ghosts[:] = array[self._ghosts]
        halo.send()
        if array.flags.c_contiguous:
            operation.at(array.reshape(-1), halo.places, halo.owners.reshape(-1))
        else:
            operation.at(array, self._shared, halo.owners)

    def _halo(self, array: NDArray[Any]) -> _Halo:
        """Kept, since a solver makes the same few exchanges many times an iteration."""
        key = array.shape[1:], array.dtype
        if key not in self._halos:
            ghosts, owners = (
                np.empty((rows, *key[0]), key[1]) for rows in (len(self.ghost_owners), len(self._shared))
            )
            width = int(np.prod(key[0]))
            places = (self._shared[:, None] * width + np.arange(width)).ravel()
            send, reply = (self._route.standing(ghosts, owners, back) for back in (False, True))
            self._halos[key] = _Halo(ghosts, owners, places, send, reply)
        return self._halos[key]


def positions_in(ids: Integers, wanted: Integers) -> Integers:
    """Where each of `wanted` stands in the distinct `ids`, which must hold them all."""
    if wanted.size == 0:
        return np.zeros(wanted.shape, dtype=np.int64)
    order = np.argsort(ids, kind="stable")
    return order[np.searchsorted(ids[order], wanted)]
