"""The entry point. It loads NumPy, MPI and PETSc only once the process is set up for them."""

from __future__ import annotations

import gc
import importlib
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, redirect_stdout
from io import StringIO

from parporo import stack
from parporo.activity import activity
from parporo.cli.arguments import RUNNING, parse_arguments
from parporo.errors import ParporoError
from parporo.output.display import Display, is_terminal
from parporo.output.stopping import Stop
from parporo.output.streams import is_output_lost, outlive_readers

PETSC_WRITE_ERROR = 67  # PETSC_ERR_FILE_WRITE
ON_ONE_RANK = ("convert", "plot", "element")


def main(words: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status, the same on every rank."""
    stop = Stop()
    try:
        with ExitStack() as showing, ExitStack() as loading:
            if words is None:
                # Modules last as long as the process. Searching them for garbage takes a tenth of its start.
                gc.disable()
                loading.callback(gc.enable)
                loading.callback(gc.freeze)
            return _dispatch(sys.argv[1:] if words is None else words, stop, showing, loading)
    finally:
        # A signal that comes while the process is ending must not change its status.
        stop.close(ignore=words is None)
        is_output_lost()  # PETSc prints its -log_view on the way out.


def _dispatch(words: Sequence[str], stop: Stop, showing: ExitStack, loading: ExitStack) -> int:
    stack.prepare()
    outlive_readers(lambda: setattr(stop, "received", stop.received or signal.SIGPIPE))
    first = stack.launcher_rank() == 0
    try:
        with redirect_stdout(sys.stdout if first else StringIO()):
            arguments = parse_arguments(words)
        if arguments.command == "doctor":
            from parporo.cli.doctor import doctor

            return doctor()
        if arguments.command == "example":
            from parporo.cli.example import example

            return example(arguments) if first else 0
        if arguments.command in RUNNING:
            stop.max_walltime, arguments.stop = arguments.max_walltime, stop.listen()
        if first:
            # What the other commands print is their result, which a file or a pipe should get alone.
            stream = sys.stdout if arguments.command in RUNNING or is_terminal(sys.stdout) else sys.stderr
            display = showing.enter_context(closing(Display(stream)))
            if arguments.petsc_options:
                display.keep_to_lines()
            showing.enter_context(display.listening())
        with activity("Starting MPI and PETSc"):
            comm = stack.start(arguments.petsc_options)
    except ParporoError as error:
        if first:
            print(f"parporo: {error}", file=sys.stderr)
        else:
            time.sleep(1)  # The launcher kills every process once one has failed, and rank 0 may be late.
        return error.status

    with activity("Loading the libraries"):
        from parporo.api.communicator import communicator_of
        from parporo.cli.failure import Failures
        from parporo.parallel.collective import on_root

    if arguments.command in RUNNING:
        stop.listen()  # Again, since starting the stack lets the signals interrupt reads and writes.
    if comm.rank:
        showing.close()  # Under a launcher that is not known, each process took itself for the first.
    # The API's own duplicate, so that `Failures` knows which errors all ranks have raised on it.
    comm = communicator_of(comm).comm
    failures = Failures(comm)
    try:
        module = importlib.import_module(f"parporo.cli.{arguments.command}")
        command = getattr(module, arguments.command)
        loading.close()
        if arguments.command in ON_ONE_RANK:
            return on_root(comm, lambda: command(arguments)) or 0
        return command(comm, arguments) or 0
    except (Exception, KeyboardInterrupt) as error:
        showing.close()
        # PETSc's monitors print by themselves, and fail on a closed output. The run has been saved by now.
        if getattr(error, "ierr", None) == PETSC_WRITE_ERROR and is_output_lost():
            return failures.report(BrokenPipeError())
        return failures.report(error)
