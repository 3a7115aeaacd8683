"""Sparse exchange of array rows: a rank talks only to the ranks it has rows for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parporo.arrays import Integers, Ragged

LARGEST_MESSAGE = 2**30  # bytes; MPI counts are 32-bit
_ROWS_TAG = 2

Blocks = list[tuple[int, slice]]


@dataclass
class _Channel:
    """A duplicate communicator, so that no message of ours can match one of the caller's."""

    comm: MPI.Intracomm
    discoveries: int = 0


@cache
def _channel_key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, channel: channel.comm.Free())


def _channel(comm: MPI.Intracomm) -> _Channel:
    channel = comm.Get_attr(_channel_key())
    if not isinstance(channel, _Channel):
        channel = _Channel(MPI.Intracomm(comm.Dup()))
        comm.Set_attr(_channel_key(), channel)
    return channel


class Route:
    """A reusable plan that takes row i of an array to rank `destinations[i]`. Building it is collective.

    Every rank calls `send` and `reply` in the same order, with the same dtype and trailing shape.

    count: how many rows arrive here. They come by rising source rank, each source's in its own order.
    incoming: (source rank, its slice of the rows that arrive).
    """

    def __init__(self, comm: MPI.Intracomm, destinations: Integers) -> None:
        destinations = np.asarray(destinations, dtype=np.int64)
        self.comm, self._destinations = comm, destinations
        in_order = bool(np.all(destinations[1:] >= destinations[:-1]))
        self._order = None if in_order else np.argsort(destinations, kind="stable")
        counts = np.bincount(destinations)
        leaving = {int(rank): int(counts[rank]) for rank in np.flatnonzero(counts)}
        arriving = leaving if comm.size == 1 else _discover(_channel(comm), leaving)
        self._link = comm if comm.size == 1 else _channel(comm).comm
        self._outgoing, self.incoming = _blocks(leaving), _blocks(arriving)
        self.count = sum(arriving.values())

    @property
    def sources(self) -> Integers:
        """The rank that each arriving row came from."""
        ranks = np.array([rank for rank, _ in self.incoming], dtype=np.int64)
        return np.repeat(ranks, np.array([rows.stop - rows.start for _, rows in self.incoming], dtype=int))

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Deliver (len(destinations), ...) rows; returns the (count, ...) rows that arrive."""
        leaving = rows if self._order is None else rows[self._order]
        return self._transfer(leaving, self._outgoing, self.incoming, self.count)

    def reply(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The way back: (count, ...) answers return to the places their questions left from."""
        arrived = self._transfer(rows, self.incoming, self._outgoing, len(self._destinations))
        if self._order is None:
            return arrived
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def send_ragged(self, rows: Ragged) -> Ragged:
        """`send` for rows of differing lengths."""
        leaving = rows if self._order is None else rows.take(self._order)
        offsets = np.concatenate([[0], np.cumsum(self.send(rows.counts))]).astype(np.int64)
        outgoing, incoming = _spread(self._outgoing, leaving.offsets), _spread(self.incoming, offsets)
        return Ragged(offsets, self._transfer(leaving.values, outgoing, incoming, int(offsets[-1])))

    def standing(self, here: NDArray[Any], there: NDArray[Any], back: bool) -> Callable[[], None]:
        """A function that repeats `send`, or `reply` if `back`, between the same two contiguous arrays.

        `here` has the leaving rows, sorted by destination, and `there` the `count` that arrive. No row
        may stay on its rank.
        """
        sides = [(here, self._outgoing), (there, self.incoming)]
        posts = self._posts(*sides[back], *sides[not back])

        def exchange() -> None:
            MPI.Request.Waitall([post() for post in posts])

        return exchange

    def _transfer(self, rows: NDArray[Any], outgoing: Blocks, incoming: Blocks, count: int) -> NDArray[Any]:
        rows = np.ascontiguousarray(rows)
        arrived = np.empty((count, *rows.shape[1:]), dtype=rows.dtype)
        requests = [post() for post in self._posts(rows, outgoing, arrived, incoming)]
        for rank, block in outgoing:
            if rank == self._link.rank:
                arrived[dict(incoming)[rank]] = rows[block]
        MPI.Request.Waitall(requests)
        return arrived

    def _posts(
        self, rows: NDArray[Any], outgoing: Blocks, arrived: NDArray[Any], incoming: Blocks
    ) -> list[Callable[[], MPI.Request]]:
        link, here = self._link, self._link.rank
        return [
            partial(post, part, rank, _ROWS_TAG)
            for post, array, blocks in ((link.Irecv, arrived, incoming), (link.Isend, rows, outgoing))
            for rank, block in blocks
            if rank != here
            for part in _messages(array[block])
        ]


def _messages(rows: NDArray[Any]) -> Iterator[list[Any]]:
    data = rows.reshape(-1).view(np.uint8)
    for start in range(0, len(data), LARGEST_MESSAGE):
        yield [data[start : start + LARGEST_MESSAGE], MPI.BYTE]


def _blocks(counts: dict[int, int]) -> Blocks:
    blocks, start = [], 0
    for rank in sorted(counts):
        blocks.append((rank, slice(start, start + counts[rank])))
        start += counts[rank]
    return blocks


def _spread(blocks: Blocks, offsets: Integers) -> Blocks:
    return [(rank, slice(int(offsets[rows.start]), int(offsets[rows.stop]))) for rank, rows in blocks]


def _discover(channel: _Channel, leaving: dict[int, int]) -> dict[int, int]:
    """Learn who sends how many rows here, by synchronous sends closed with a non-blocking barrier."""
    # A rank can be one discovery ahead of another but never two, so two tags keep them apart.
    comm, tag = channel.comm, channel.discoveries % 2
    channel.discoveries += 1
    counts = np.array(list(leaving.values()), dtype=np.int64).reshape(-1, 1)
    sends = [comm.Issend(count, rank, tag) for rank, count in zip(leaving, counts, strict=True)]
    arriving, status, count, barrier = {}, MPI.Status(), np.zeros(1, dtype=np.int64), None
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            comm.Recv(count, status.source, tag)
            arriving[status.source] = int(count[0])
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
    return arriving


def even_bounds(total: int, ranks: int) -> Integers:
    """Rank r's even share of `total` rows is `bounds[r]:bounds[r + 1]`."""
    return np.arange(ranks + 1, dtype=np.int64) * total // ranks


class Slices:
    """Moves rows keyed by global id to and from contiguous slices of 0..total-1. All of it is collective.

    This rank's slice is `start:stop`: an even share, unless `bounds` (ranks + 1,) says otherwise.
    """

    def __init__(
        self, comm: MPI.Intracomm, ids: Integers, total: int, bounds: Integers | None = None
    ) -> None:
        bounds = even_bounds(total, comm.size) if bounds is None else bounds
        self.start, self.stop = int(bounds[comm.rank]), int(bounds[comm.rank + 1])
        self.route = Route(comm, np.searchsorted(bounds, ids, side="right") - 1)
        self.places = self.route.send(np.asarray(ids, dtype=np.int64)) - self.start

    def to_slice(self, rows: NDArray[Any]) -> NDArray[Any]:
        """From (len(ids), ...) to (stop - start, ...), in id order. An id that no rank gives is zero."""
        ordered = np.zeros((self.stop - self.start, *rows.shape[1:]), dtype=rows.dtype)
        ordered[self.places] = self.route.send(rows)
        return ordered

    def from_slice(self, rows: NDArray[Any]) -> NDArray[Any]:
        """From (stop - start, ...) to (len(ids), ...). Any number of ranks may ask for an id."""
        return self.route.reply(rows[self.places])
