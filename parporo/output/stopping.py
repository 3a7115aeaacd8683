"""Requests to stop a run between two steps. Nothing heavy is imported, so that it can listen early."""

from __future__ import annotations

import signal
from time import perf_counter
from typing import Any

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP)


class Stop:
    """Ends a recorded run between two steps: at a wall time or, in a `with` block, on a signal.

    The signals are SIGTERM, SIGUSR1 and, except under nohup, SIGHUP. It is one process's view; the recorder
    makes all ranks agree.

    max_walltime: in seconds from now, or None.
    started: the `perf_counter` reading when it was made.
    received: the number of the last signal, or 0.

    With `case` from the example of `Case`, and no time to spare:

    >>> with Stop(max_walltime=0) as stop, Simulation(case) as simulation:
    ...     simulation.record("stopped", stop=stop)
    ...     simulation.run().step, simulation.finished
    (1, False)
    """

    def __init__(self, max_walltime: float | None = None) -> None:
        self.max_walltime, self.started, self.received = max_walltime, perf_counter(), 0
        self._earlier: dict[int, Any] = {}

    def listen(self) -> Stop:
        """Take the signals as requests from now on. Only the main thread may call it.

        >>> import signal
        >>> stop = Stop().listen()
        >>> signal.raise_signal(signal.SIGUSR1)
        >>> stop.close()
        >>> stop.received == signal.SIGUSR1
        True
        """
        for number in SIGNALS:
            if number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN:
                continue
            self._earlier.setdefault(number, signal.signal(number, self._receive))
            # Libraries in C do not all retry an interrupted read or write.
            signal.siginterrupt(number, False)
        return self

    def __enter__(self) -> Stop:
        return self.listen()

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self, ignore: bool = False) -> None:
        """Give the signals back to their earlier handlers, or else `ignore` them.

        >>> stop = Stop().listen()
        >>> stop.close()
        """
        while self._earlier:
            number, handler = self._earlier.popitem()
            signal.signal(number, signal.SIG_IGN if ignore else handler or signal.SIG_DFL)

    def is_late(self, margin: float) -> bool:
        """Whether `margin` more seconds would pass the wall time.

        >>> Stop(max_walltime=3600).is_late(margin=60)
        False
        """
        return self.max_walltime is not None and perf_counter() - self.started + margin >= self.max_walltime

    def _receive(self, number: int, _: object) -> None:
        self.received = number
