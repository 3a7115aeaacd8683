"""Ending a job with one message and one status, whichever of its ranks fail."""

from __future__ import annotations

import signal
import sys
import time
import traceback

from mpi4py import MPI
from petsc4py import PETSc

from parporo.errors import ParporoError
from parporo.linalg.failures import MORE_MEMORY, translated
from parporo.parallel.collective import is_shared, within

# How long a rank that has failed waits for the others to do so too, and then for a lower one to speak.
PATIENCE_SECONDS = 3.0
ELECTION_SECONDS = 0.5


class Failures:
    """Make it while all ranks are well: it keeps a communicator on which no other message is pending."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self._private = comm, comm.Dup()

    def report(self, error: BaseException) -> int:
        """The exit status if every rank has failed. Otherwise the others may be waiting, so it aborts."""
        message, status = _describe(error)
        private = self._private
        if is_shared(self._comm, error) or within(PATIENCE_SECONDS, private.Ibarrier().Test):
            if private.rank == 0 and message:
                print(message, file=sys.stderr, flush=True)
            return int(private.bcast(status))
        requests = [private.isend(None, rank) for rank in range(private.rank + 1, private.size)]
        if within(ELECTION_SECONDS, private.Iprobe):
            time.sleep(10 * PATIENCE_SECONDS)  # A lower rank is about to abort.
        print(f"{message}\n(on rank {private.rank} of {private.size})", file=sys.stderr, flush=True)
        MPI.Request.Testall(requests)
        self._comm.Abort(status)


def _describe(error: BaseException) -> tuple[str, int]:
    if isinstance(error, PETSc.Error):
        error = translated(error)
    if isinstance(error, ParporoError):
        return f"parporo: {error}", error.status
    if isinstance(error, KeyboardInterrupt):
        return "parporo: interrupted", 128 + signal.SIGINT
    if isinstance(error, BrokenPipeError):
        return "", 128 + signal.SIGPIPE
    if isinstance(error, MemoryError):
        return f"parporo: out of memory. {MORE_MEMORY}. {error}".strip(), 1
    return "".join(traceback.format_exception(error)) + "parporo: stopped by the unexpected error above", 1
