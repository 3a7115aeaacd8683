"""Shows a process's activities whenever it has been silent for long. Nothing heavy is imported."""

from __future__ import annotations

import fcntl
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from io import TextIOWrapper
from time import monotonic
from typing import Any, TextIO, cast

from parporo.activity import Activity, heard_by, listener
from parporo.output import watcher
from parporo.output.stopping import SIGNALS
from parporo.output.watcher import BOARD_BYTES, CLEAR, Board

# The silence after which the activities are shown.
TERMINAL_SECONDS, LOG_SECONDS = 3.0, 30.0
# The watcher's descriptor for the board. Those that it is given are first copied above this.
_BOARD_DESCRIPTOR = 3


def is_terminal(stream: TextIO) -> bool:
    """Open MPI gives every rank a pseudo-terminal, so under it the launcher's own output decides."""
    if not stream.isatty():
        return False
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return True
    if "PARPORO_TERMINAL" in os.environ:  # scripts/run stands between the launcher and the terminal.
        return True
    try:
        theirs = os.readlink(f"/proc/{os.getppid()}/fd/1")
        return theirs.startswith(("/dev/pts/", "/dev/tty")) and theirs != os.ttyname(stream.fileno())
    except OSError:
        return False


def can_redraw(stream: TextIO) -> bool:
    return is_terminal(stream) and os.environ.get("TERM") != "dumb"


def open_display() -> Display | None:
    """The display that is listening now."""
    found = listener()
    return found if isinstance(found, Display) else None


class Display:
    """A status that is redrawn on a terminal, or a line now and then in a log. It never communicates.

    stream: where they go. With None it shows only warnings, which go to stderr.
    said: the notes and warnings that have been printed, so that none is printed again.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self.stream, self.said = stream, set[str]()
        self._terminal = stream is not None and is_terminal(stream)
        self._redraws = stream is not None and can_redraw(stream)
        self._board: Board | None = None
        self._resources, self._listening, self._paused = ExitStack(), False, 0.0

    def close(self) -> None:
        """End the watcher, which starts when the display first listens."""
        self._board = None
        self._resources.close()

    def keep_to_lines(self) -> None:
        """For when PETSc may print, which would run into a status that is redrawn."""
        self._redraws = False
        self._resume(self._listening)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Shows the block's activities. Whatever Python prints in it first takes the status away."""
        if self._listening:
            yield
            return
        if self.stream is not None and self._board is None:
            self._board = self._start(self.stream)
        with ExitStack() as stack:
            if self._redraws:
                stack.enter_context(redirect_stdout(cast(TextIO, _Guarded(self, sys.stdout))))
                stack.enter_context(redirect_stderr(cast(TextIO, _Guarded(self, sys.stderr))))
            stack.enter_context(heard_by(self))
            stack.callback(self._resume, False)
            self._resume(True)
            yield

    def show(self, activities: Sequence[Activity]) -> None:
        if self._board:
            rows = [(each.title, each.started, each.detail) for each in activities]
            self._board.post(rows or [("Working", monotonic(), "")])

    def warn(self, sentence: str) -> None:
        if sentence not in self.said:
            self.said.add(sentence)
            # Only rank 0 is here, so an error would leave the others waiting.
            with suppress(OSError):
                self._end_bar()
                print(f"warning: {sentence}", file=sys.stderr, flush=True)

    def write(self, stream: TextIO, text: str) -> None:
        """Print in turn with the watcher, whose wait then begins again."""
        with self._board or ExitStack():
            if board := self._board:
                board.erase(self._put)
                board.spoke = monotonic()
                if self._redraws and stream.isatty():
                    last = text.rpartition("\n")[2].rpartition(CLEAR)[2]
                    board.column = len(last) + (board.column if last == text else 0)
            stream = stream.stream if isinstance(stream, _Guarded) else stream
            stream.write(text)
            stream.flush()

    def _end_bar(self) -> None:
        if self._board and self.stream:
            with self._board as board:
                if board.column:
                    self.write(self.stream, CLEAR)

    def _put(self, text: str) -> None:
        """A failure is left for the run's own next line to report."""
        if self.stream is not None:
            with suppress(OSError, ValueError):
                self.stream.write(text)
                self.stream.flush()

    def _resume(self, listening: bool) -> None:
        """The time between two spells of listening is the user's own, and counts as no silence."""
        now, was_listening, self._listening = monotonic(), self._listening, listening
        if self._board:
            with self._board as board:
                board.erase(self._put)
                board.patience = (TERMINAL_SECONDS if self._terminal else LOG_SECONDS) if listening else 0.0
                board.redraws, board.eager = self._redraws, self._terminal
                if not was_listening:
                    board.spoke = min(board.spoke + now - self._paused, now)
        if was_listening:
            self._paused = now

    def _start(self, stream: TextIO) -> Board:
        """A process if it can write where the stream does. A notebook's stream, say, gets a thread."""
        if isinstance(stream, TextIOWrapper) and sys.executable:
            with suppress(OSError), ExitStack() as resources:
                board = _start_process(stream, resources)
                self._resources = resources.pop_all()
                return board
        board, ended = Board(-1), threading.Event()
        thread = threading.Thread(target=watcher.watch, args=(board, self._put, ended.wait), daemon=True)
        thread.start()
        self._resources.callback(thread.join)
        self._resources.callback(ended.set)
        return board


class _Guarded:
    """Stands in for a stream, and writes to it through a display."""

    def __init__(self, display: Display, stream: TextIO) -> None:
        self._display, self.stream = display, stream

    def write(self, text: str) -> int:
        self._display.write(self.stream, text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


def _start_process(stream: TextIO, resources: ExitStack) -> Board:
    """By `posix_spawn`, which copies no memory and runs no library's fork handlers, so MPI is undisturbed."""
    output = stream.fileno()
    file = resources.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
    if file.write(bytes(BOARD_BYTES)) != BOARD_BYTES:
        raise OSError("no room for the board")
    board = Board(file.fileno())
    resources.callback(board.close)
    reader, writer = os.pipe()
    resources.callback(os.close, writer)
    with ExitStack() as copies:
        copies.callback(os.close, reader)
        actions: list[tuple[Any, ...]] = []
        for target, source in ((0, reader), (1, output), (_BOARD_DESCRIPTOR, file.fileno())):
            copy = fcntl.fcntl(source, fcntl.F_DUPFD_CLOEXEC, _BOARD_DESCRIPTOR + 1)
            copies.callback(os.close, copy)
            actions.append((os.POSIX_SPAWN_DUP2, copy, target))
        # A closed or full output ends it, and is for the run to report.
        actions.append((os.POSIX_SPAWN_OPEN, 2, os.devnull, os.O_WRONLY, 0))
        process = os.posix_spawn(
            sys.executable,
            [sys.executable, "-S", "-P", watcher.__file__, str(_BOARD_DESCRIPTOR), stream.encoding],
            os.environ,
            file_actions=actions,
            # These ask the run to stop, which may take a step's time.
            setsigmask=(signal.SIGINT, *SIGNALS),
        )
    resources.callback(_end_process, process)
    return board


def _end_process(process: int) -> None:
    """Closing the pipe would not do, as a process that the user has forked may hold it open."""
    with suppress(ChildProcessError):
        if not os.waitpid(process, os.WNOHANG)[0]:
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)
