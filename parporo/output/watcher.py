"""Speaks for a run that has been silent for a while, from a board on which the run posts its activities.

PETSc holds Python's lock for the whole of a factorisation, so no thread could speak then. This file
therefore runs as a small process of its own, and imports only a little of the standard library.
"""

from __future__ import annotations

import fcntl
import mmap
import os
import select
import struct
import sys
from _thread import RLock
from collections.abc import Callable
from time import monotonic

CLEAR = "\r\x1b[K"
BOARD_BYTES = 4096
LOOK_SECONDS = 0.25
# When the run last printed; the seconds of silence after which to speak; the cursor's column; and whether
# the status is redrawn in place, is on the screen now, and is printed as lines on a terminal.
_STATE = struct.Struct("ddi???")
_END, _ROW, _FIELD = b"\0", "\x1e", "\x1f"
# On a terminal that cannot be redrawn, a wait that has been explained is mentioned this much less often.
_REMINDER = 10

Row = tuple[str, float, str]


class Board:
    """Memory that a run shares with its watcher. Either holds it, by `with`, to print or to use the state.

    descriptor: of a file of `BOARD_BYTES` zeros, or -1 if the watcher is a thread.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._memory = descriptor, mmap.mmap(descriptor, BOARD_BYTES)
        self._lock, self._depth = RLock(), 0

    def __enter__(self) -> Board:
        self._lock.acquire()
        self._depth += 1
        if self._depth == 1:
            self._lock_file(fcntl.LOCK_EX)
            state = _STATE.unpack_from(self._memory)
            self.spoke, self.patience, self.column, self.redraws, self.drawn, self.eager = state
        return self

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            state = self.spoke, self.patience, self.column, self.redraws, self.drawn, self.eager
            _STATE.pack_into(self._memory, 0, *state)
            self._lock_file(fcntl.LOCK_UN)
        self._lock.release()

    def post(self, rows: list[Row]) -> None:
        """The title, start and detail of each activity. It takes no lock, so it never waits."""
        text = _ROW.join([f"{title}{_FIELD}{started:.1f}{_FIELD}{more}" for title, started, more in rows])
        data = text.encode(errors="replace")[: BOARD_BYTES - _STATE.size - 1] + _END
        self._memory[_STATE.size : _STATE.size + len(data)] = data

    def rows(self) -> list[Row]:
        """What was last posted. A row that is being written just now may be missing."""
        text, rows = self._memory[_STATE.size :].partition(_END)[0].decode(errors="replace"), []
        for row in text.split(_ROW):
            try:
                title, started, more = row.split(_FIELD)
                rows.append((title, float(started), more))
            except ValueError:
                continue
        return rows

    def erase(self, write: Callable[[str], object]) -> None:
        """Take the status off the screen, and put the cursor back where the run left it."""
        if self.drawn:
            self.drawn = False
            write(CLEAR + (f"\x1b[A\x1b[{self.column + 1}G" if self.column else ""))

    def close(self) -> None:
        self._memory.close()

    def _lock_file(self, operation: int) -> None:
        if self._descriptor >= 0:
            try:
                fcntl.lockf(self._descriptor, operation)
            except OSError:
                return  # On a file system without locks, the worst outcome is a garbled line.


def watch(board: Board, write: Callable[[str], object], ended: Callable[[float], object]) -> None:
    """Until `ended`, which waits for up to the seconds it is given."""
    explained, when = None, 0.0
    while not ended(LOOK_SECONDS):
        with board:
            now, rows = monotonic(), board.rows()
            if not board.patience or not rows or now - board.spoke < board.patience:
                continue
            if board.redraws:
                # It stands below a bar. A line that wrapped could not be erased, so wrapping is off.
                start = "\n" if board.column and not board.drawn else ""
                write(f"{start}{CLEAR}\x1b[?7l{describe(rows, now, _width())}\x1b[?7h")
                board.drawn = True
                continue
            titles = [row[0] for row in rows]
            if not board.eager or titles != explained or now - when >= _REMINDER * board.patience:
                write(f"working: {describe(rows, now)}\n")
                explained, when, board.spoke = titles, now, now


def describe(rows: list[Row], now: float, width: int = BOARD_BYTES) -> str:
    """Such as "Step 2 (40 s) > Solving (9 s): iteration 12". Middle activities give way if it is too wide."""
    parts = [
        title + (f" ({span(now - started)})" if now - started >= 1 else "") + (more and f": {more}")
        for title, started, more in rows
    ]
    while len(parts) > 1 and len(" > ".join(parts)) >= width:
        del parts[len(parts) > 2]
    return " ".join(" > ".join(parts).split())


def span(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}" if seconds < 1000 * 86400 else "years"
    return f"{seconds:.0f} s"


def _width() -> int:
    try:
        return os.get_terminal_size(1).columns or 80
    except OSError:
        return 80


def _serve(descriptor: int, encoding: str) -> None:
    """Standard input is a pipe that closes when the run ends, however it ends."""

    def write(text: str) -> None:
        os.write(1, text.encode(encoding, "backslashreplace"))

    board = Board(descriptor)
    watch(board, write, lambda seconds: select.select([0], [], [], seconds)[0])
    with board:
        board.erase(write)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2])
