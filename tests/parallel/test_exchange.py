import numpy as np
import pytest
from mpi4py import MPI

from parporo.arrays import Ragged
from parporo.parallel import exchange
from parporo.parallel.exchange import Route, Slices
from parporo.parallel.numbering import Numbering

pytestmark = pytest.mark.mpi


def test_routes_built_back_to_back_deliver_in_order_and_reply(comm):
    rng = np.random.default_rng(0)
    plans = [[rng.integers(0, comm.size, rng.integers(0, 4)) for _ in range(comm.size)] for _ in range(40)]
    for plan, route in [(plan, Route(comm, plan[comm.rank])) for plan in plans]:
        rows = np.array([(comm.rank, i) for i in range(len(plan[comm.rank]))], dtype=int).reshape(-1, 2)
        expected = [[rank, i] for rank, sent in enumerate(plan) for i in np.flatnonzero(sent == comm.rank)]
        arrived = route.send(rows)
        assert arrived.tolist() == expected
        assert np.array_equal(route.sources, arrived[:, 0])
        assert np.array_equal(route.reply(arrived[:, ::-1]), rows[:, ::-1])
        ragged = route.send_ragged(Ragged.from_counts(rows[:, 1], np.repeat(rows.sum(axis=1), rows[:, 1])))
        assert np.array_equal(ragged.counts, arrived[:, 1])
        assert np.array_equal(ragged.values, arrived.sum(axis=1)[ragged.rows])


def test_long_messages_go_in_parts(comm, monkeypatch):
    monkeypatch.setattr(exchange, "LARGEST_MESSAGE", 100)
    route = Route(comm, np.full(90, (comm.rank + 1) % comm.size))
    assert np.array_equal(
        route.send(np.arange(90.0) + comm.rank), np.arange(90) + (comm.rank - 1) % comm.size
    )


def test_the_callers_messages_are_left_alone(comm):
    mine = comm.Dup()
    pending = [mine.isend(tag, (mine.rank + 1) % mine.size, tag) for tag in range(3)]
    assert Route(mine, np.arange(mine.size)).send(np.ones(mine.size)).sum() == mine.size
    assert [mine.recv(tag=tag) for tag in range(3)] == [0, 1, 2]
    MPI.Request.waitall(pending)
    mine.Free()


@pytest.mark.parametrize("total", [0, 1, 23])
def test_rows_go_to_slices_and_back(comm, total):
    table = np.arange(3.0 * total).reshape(total, 3)
    ids = np.random.default_rng(1).permutation(total)[comm.rank :: comm.size]
    slices = Slices(comm, ids, total)
    ordered = slices.to_slice(table[ids])
    assert np.array_equal(ordered, table[slices.start : slices.stop])
    assert comm.allreduce(len(ordered)) == total
    repeated = np.tile(np.arange(total)[::-1], 2)
    assert np.array_equal(Slices(comm, repeated, total).from_slice(ordered), table[repeated])


@pytest.fixture
def numbering(comm):
    """Twenty entities; rank 1 owns none, and each rank has ghosts of about half the others'."""
    rng = np.random.default_rng(2)
    owners = rng.choice([rank for rank in range(comm.size) if rank != 1], 20)
    ids = rng.permutation(20)
    ghosts = ids[(owners[ids] != comm.rank) & (rng.random((comm.size, 20))[comm.rank] < 0.6)]
    return Numbering(comm, np.concatenate([ids[owners[ids] == comm.rank], ghosts]), owners[ghosts])


@pytest.mark.parametrize("dtype", [bool, np.int32, complex, "S3"])
def test_update_fills_the_ghosts_of_any_array(numbering, dtype):
    expected = (numbering.ids[:, None, None] % np.arange(1, 7).reshape(2, 3)).astype(dtype)
    array = np.zeros_like(expected, order="F")
    array[: numbering.owned] = expected[: numbering.owned]
    numbering.update(array)
    numbering.update(array[:, :0])
    assert np.array_equal(array, expected)


def test_accumulate_reaches_the_owner_from_every_holder(comm, numbering):
    holders = comm.allreduce(np.bincount(numbering.ids, minlength=20))
    highest = np.max(comm.allgather(np.isin(np.arange(20), numbering.ids) * comm.rank), axis=0)
    ones, ranks = np.ones((numbering.count, 2)), np.full(numbering.count, comm.rank)
    numbering.accumulate(ones)
    numbering.accumulate(ranks, np.maximum)
    own = numbering.ids[: numbering.owned]
    assert np.all(holders[own] == ones[: len(own)].T) and np.all(ones[len(own) :] == 1)
    assert np.array_equal(ranks[: len(own)], highest[own])


def test_indices_are_contiguous_by_rank(comm, numbering):
    assert comm.allreduce(numbering.indices[: numbering.owned].tolist()) == list(range(numbering.total))
    ids = np.array(comm.allreduce(numbering.ids[: numbering.owned].tolist()))
    assert np.array_equal(ids[numbering.indices], numbering.ids)
