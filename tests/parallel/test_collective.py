import errno
import threading
import traceback

import pytest

from parporo.errors import InputError, SolverError
from parporo.parallel.collective import collective, is_shared, on_root

pytestmark = pytest.mark.mpi


class KeyedError(InputError):
    def __init__(self, key, reason):
        super().__init__(f"{key}: {reason}")
        self.lock = threading.Lock()


def test_the_lowest_failing_rank_speaks_for_all(comm):
    lowest = comm.size // 2
    with pytest.raises(SolverError, match=f"^rank {lowest}$") as caught, collective(comm):
        if comm.rank >= lowest:
            raise (SolverError if comm.rank == lowest else InputError)(f"rank {comm.rank}")
    assert caught.value.status == 3 and is_shared(comm, caught.value)


def test_an_error_that_cannot_be_pickled_keeps_its_kind_and_message(comm):
    with pytest.raises(InputError, match="^mesh.file: gone$") as caught, collective(comm):
        if comm.rank == comm.size - 1:
            raise KeyedError("mesh.file", "gone")
    assert caught.value.status == 2


@pytest.mark.parametrize("kind", [OSError, KeyboardInterrupt])
def test_other_exceptions_carry_their_traceback(comm, kind):
    def faulty_law():
        raise kind(errno.ENOSPC, "full")

    with pytest.raises(kind) as caught, collective(comm):
        if comm.rank == comm.size - 1:
            faulty_law()
    assert caught.value.args == (errno.ENOSPC, "full")
    assert "in faulty_law" in "".join(traceback.format_exception(caught.value))


def test_an_exception_of_a_local_class_still_ends_every_rank(comm):
    class Local(RuntimeError):
        pass

    with pytest.raises(RuntimeError, match="lost"), collective(comm):
        if comm.rank == 0:
            raise Local("lost")


def test_a_failure_before_a_nested_block_leaves_nobody_waiting(comm):
    with pytest.raises(InputError, match="early"), collective(comm):
        if comm.rank == comm.size - 1:
            raise InputError("early")
        on_root(comm, lambda: 1)
    assert comm.allreduce(1) == comm.size


def test_on_root_runs_once_and_shares_the_outcome(comm):
    calls = []
    assert on_root(comm, lambda: calls.append(1) or {"rank": comm.rank}) == {"rank": 0}
    assert comm.allreduce(len(calls)) == 1
    with pytest.raises(ZeroDivisionError):
        on_root(comm, lambda: 1 / 0)
